"""The power of a two-sided Wald test, and the subjects that it needs."""

from typing import Any

import numpy as np
from scipy import special

from skrecur._utils.messages import check_number


def _critical_value(significance: Any) -> Any:
    check_number("significance", significance, 0, 1, strict=True)
    return special.ndtri(1 - np.asarray(significance) / 2)


def wald_power(effect: Any, variance: Any, significance: Any) -> Any:
    """The chance of rejecting 0, on either side."""
    shift, critical = np.abs(effect) / np.sqrt(variance), _critical_value(significance)
    return special.ndtr(shift - critical) + special.ndtr(-shift - critical)


def subjects_needed(effect: Any, subject_variance: Any, power: Any, significance: Any) -> Any:
    """The total, rounded up, given the variance of the estimate times the number of subjects."""
    critical = _critical_value(significance)
    check_number("power", power, np.max(significance), 1, strict=True)
    if np.any(np.abs(effect) < 1e-6):
        raise ValueError("No number of subjects can detect a rate ratio of 1. Give another.")
    needed = np.ceil((critical + special.ndtri(power)) ** 2 * subject_variance / effect**2)
    return needed.astype(np.int64) if needed.ndim else int(needed)
