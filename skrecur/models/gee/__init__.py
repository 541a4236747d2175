"""Marginal models for intervals, by generalised estimating equations (Koch and Stokes 2004)."""

from skrecur.models.gee._logistic import SPECIFICATIONS, GEELogisticIntervals
from skrecur.models.gee._poisson import GEEPoissonCounts

__all__ = ["SPECIFICATIONS", "GEELogisticIntervals", "GEEPoissonCounts"]
