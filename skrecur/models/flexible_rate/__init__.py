"""A free baseline times the relative rate of any regressor."""

from skrecur.models.flexible_rate._estimator import FlexibleRate

__all__ = ["FlexibleRate"]
