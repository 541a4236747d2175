"""The robust conditional analysis of Cook, Wei and Yi (2005)."""

from skrecur.models.conditional_mixed_poisson._estimator import ConditionalMixedPoisson

__all__ = ["ConditionalMixedPoisson"]
