"""Deviances of observed against expected counts."""

import numpy as np
from scipy import special

from skrecur._utils.notes import warn
from skrecur._utils.typing import Array
from skrecur.events._array import Histories


def poisson_deviance(observed: Array, expected: Array) -> float:
    """Twice the log likelihood ratio of the observed counts to the expected ones."""
    return 2 * float(special.kl_div(observed, expected).sum())


def explained(deviance: float, null_deviance: float, size: float) -> float:
    """The share of the null deviance that a model removes; `size` sets what counts as none."""
    if null_deviance > 1e-12 * size:
        return 1 - deviance / null_deviance
    # As scikit-learn's r2_score does, so that one such fold does not spoil a search.
    perfect = deviance <= 1e-12 * size
    warn(
        "D² is undefined: one constant rate fits the scored subjects exactly, as it does when "
        f"there is one subject or no event. The score is set to {int(perfect)}; score more "
        "subjects at once."
    )
    return float(perfect)


def binomial_d2(flat: Histories, expected: Array, weight: Array) -> float:
    """D² of each subject's share of panels with an event, against one constant probability."""
    panels = np.bincount(flat.spans.row, minlength=len(flat))
    observed, expected, trials = (
        flat.by_subject(weight * v) for v in (flat.count, expected, panels)
    )
    if not trials.sum() > 0:
        raise ValueError(
            "There is nothing to score: no subject has both weight and a whole interval."
        )

    def of(events: Array) -> float:
        events = np.clip(events, 1e-15 * trials, (1 - 1e-15) * trials)
        return poisson_deviance(observed, events) + poisson_deviance(
            trials - observed, trials - events
        )

    return explained(of(expected), of(trials * observed.sum() / trials.sum()), float(trials.sum()))


def poisson_d2(flat: Histories, expected: Array, weight: Array) -> float:
    """D² of each subject's count, against one constant rate."""
    observed, expected, exposure = (
        flat.by_subject(weight * values) for values in (flat.count, expected, flat.exposure)
    )
    if not exposure.sum() > 0:
        raise ValueError("There is nothing to score: no subject has both weight and time at risk.")
    constant = exposure * (observed.sum() / exposure.sum())
    deviances = poisson_deviance(observed, expected), poisson_deviance(observed, constant)
    return explained(*deviances, float(observed.sum()))
