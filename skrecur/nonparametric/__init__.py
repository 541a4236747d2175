"""Estimates and tests that assume no regression model."""

from skrecur.nonparametric._lifelines import compare_with_lifelines
from skrecur.nonparametric._mean_function import MeanCumulativeFunction

__all__ = ["MeanCumulativeFunction", "compare_with_lifelines"]
