"""Recurrent-event analysis as scikit-learn estimators."""

from skrecur._inference.hypothesis import ChiSquareTest
from skrecur.models.andersen_gill import AndersenGillRate
from skrecur.nonparametric import MeanCumulativeFunction

__version__ = "0.1.0"

__all__ = ["AndersenGillRate", "ChiSquareTest", "MeanCumulativeFunction"]
