"""Recurrent-event analysis as scikit-learn estimators."""

from skrecur import _migration
from skrecur._inference.hypothesis import ChiSquareTest
from skrecur.models.andersen_gill import AndersenGillRate
from skrecur.models.conditional_mixed_poisson import ConditionalMixedPoisson
from skrecur.models.flexible_rate import FlexibleRate
from skrecur.models.gee import GEELogisticIntervals, GEEPoissonCounts
from skrecur.models.ghosh_lin import GhoshLinRegression
from skrecur.models.hurdle_severity import HurdleSeverityModel
from skrecur.models.joint_frailty import JointFrailty
from skrecur.models.mixed_poisson_likelihood import MixedPoissonLikelihood
from skrecur.models.naive_bridge import NaiveBridgeCorrector
from skrecur.models.panel_quasi_likelihood import PanelQuasiLikelihood
from skrecur.models.shared_frailty import SharedFrailty
from skrecur.nonparametric import MeanCumulativeFunction

_migration.register_moved_modules()

__version__ = "0.1.0"

__all__ = [
    "AndersenGillRate",
    "ChiSquareTest",
    "ConditionalMixedPoisson",
    "FlexibleRate",
    "GEELogisticIntervals",
    "GEEPoissonCounts",
    "GhoshLinRegression",
    "HurdleSeverityModel",
    "JointFrailty",
    "MeanCumulativeFunction",
    "MixedPoissonLikelihood",
    "NaiveBridgeCorrector",
    "PanelQuasiLikelihood",
    "SharedFrailty",
]
