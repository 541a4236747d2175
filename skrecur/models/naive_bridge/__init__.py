"""The correction for measurement error of Jiang, Turnbull and Clark (1997)."""

from skrecur.models.naive_bridge._estimator import NaiveBridgeCorrector

__all__ = ["NaiveBridgeCorrector"]
