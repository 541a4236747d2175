"""Simulated cohorts with a rising rate, for the tests and the validation of prediction."""

import numpy as np
import pandas as pd

from skrecur.events import from_times

SHAPE = 2.0


def curved(X):
    return 0.9 * np.sin(2 * X["a"]) + 0.5 * (X["b"] > 0) * X["c"].clip(-2, 2) + 0.3 * X["d"]


def straight(X):
    return 0.4 * X["a"] - 0.3 * X["b"] + 0.2 * X["d"]


def cohort(rng, size, log_rate=curved, dispersion=0.3, level=2.0, noise=2):
    """Follow-up depends on `d`. Gives X, y, and each subject's true mean by time 1 and frailty."""
    names = ["a", "b", "c", "d", *(f"noise{index}" for index in range(noise))]
    X = pd.DataFrame(rng.normal(size=(size, len(names))), columns=names)
    end = np.clip(0.7 - 0.2 * X["d"].to_numpy() + 0.2 * rng.normal(size=size), 0.1, 1.2)
    rate = level * np.exp(np.asarray(log_rate(X)))
    frailty = rng.gamma(1 / dispersion, dispersion, size) if dispersion else np.ones(size)
    counts = rng.poisson(frailty * rate * end**SHAPE)
    times = np.repeat(end, counts) * (1 - rng.random(counts.sum())) ** (1 / SHAPE)
    return X, from_times(np.split(times, np.cumsum(counts)[:-1]), end), rate, frailty
