"""Each subject's likelihood, integrated over its frailty u, with two derivatives.

The integrand is ``u**events * exp(-u * A) * (u**power)**died * exp(-u**power * B)``, where A and B
are the subject's expected events and its cumulative hazard of death at a frailty of 1. Derivatives
are in A, B, the power and the log of the frailty's variance, in that order.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from skrecur._utils.typing import Array

# The integrand is followed down to exp(-_DROP) of its peak.
_DROP = 21.0
_BLOCK = 30_000
_MOST_NODES = 4096


class Integrals(NamedTuple):
    """The log integrals, with gradients (4 × subjects) and Hessians (4 × 4 × subjects)."""

    log: Array
    first: Array
    second: Array


def _stirling(shape: Array | float) -> tuple[Array, Array, Array]:
    """``shape * log(shape) - shape - lgamma(shape)`` and two derivatives, without cancellation."""
    s, large = np.asarray(shape, dtype=float), np.asarray(shape) > 100
    series = (
        np.log(s / (2 * np.pi)) / 2 - 1 / (12 * s) + 1 / (360 * s**3),
        1 / (2 * s) + 1 / (12 * s**2) - 1 / (120 * s**4),
        -1 / (2 * s**2) - 1 / (6 * s**3) + 1 / (30 * s**5),
    )
    return (
        np.where(large, series[0], s * np.log(s) - s - special.gammaln(s)),
        np.where(large, series[1], np.log(s) - special.digamma(s)),
        np.where(large, series[2], 1 / s - special.polygamma(1, s)),
    )


def integrate(
    events: Array, died: Array, expected: Array, hazard: Array, power: float | None, variance: float
) -> Integrals:
    """Integrate over the frailty. A power of None is fixed at 0, which gives a closed form."""
    size = len(events)
    result = Integrals(-expected - hazard, np.zeros((4, size)), np.zeros((4, 4, size)))
    result.first[:2] = -1.0
    if variance > 0 and power is None:
        _gamma(result, events, expected, hazard, 1 / variance)
    elif variance > 0 and power is not None:
        _trapezoids(result, events, died, expected, hazard, power, 1 / variance)
    return result


def _gamma(result: Integrals, events: Array, expected: Array, hazard: Array, prior: float) -> None:
    index, counts = pd.factorize(events)
    gain = [a - b[index] for a, b in zip(_stirling(prior), _stirling(counts + prior), strict=True)]
    shape, rate = events + prior, expected + prior
    excess = (events - expected) / rate
    log_mean = np.log1p(excess)
    slope = gain[1] + log_mean - excess
    result.log[:] = gain[0] - events + shape * log_mean - hazard
    result.first[0], result.first[3] = -shape / rate, -prior * slope
    result.second[0, 0] = shape / rate**2
    result.second[0, 3] = result.second[3, 0] = -prior * excess / rate
    result.second[3, 3] = prior**2 * (gain[2] + excess**2 / shape) + prior * slope


def _find_mode(
    shape: Array, rate: Array, hazard: Array, power: float
) -> tuple[Array, Array, Array]:
    """Find the mode of the integrand in log u, and its terms in u and in u**power there."""
    mode = np.log(np.maximum(shape, 0.1) / rate)
    for _ in range(200):
        linear, powered = rate * np.exp(mode), hazard * np.exp(power * mode)
        step = (shape - linear - power * powered) / (linear + power**2 * powered + 1e-300)
        # The log integrand is concave. Each bound keeps one of its exponentials from blowing up.
        step = step.clip(-1 / np.clip(abs(power), 0.02, 1), np.maximum(-mode / 2, 1))
        if not np.abs(step).max() > 1e-3 / np.sqrt(1 + rate.max()):
            break
        mode += step
    return mode, linear, powered


def _limit(shape: Array, linear: Array, powered: Array, power: float, guess: Array) -> Array:
    """Find the distance from the mode at which the log integrand has fallen by `_DROP` or more."""
    for _ in range(4):
        first, second = linear * np.exp(guess), powered * np.exp(power * guess)
        fall = first - linear + second - powered - shape * guess
        # Newton's method uses the log of a steep fall, which is nearly linear, or else the fall.
        slope = first + power * second - shape
        miss = np.where(fall > 2 * _DROP, fall * np.log(np.maximum(fall, 1) / _DROP), fall - _DROP)
        guess = guess - miss.clip(-1e300) / slope
        highest = (30 - np.log(linear + 1e-250).clip(max=0)) / max(1, power)
        guess = guess.clip(-600 / max(1, -power), highest)
    return guess


def _trapezoids(
    result: Integrals,
    events: Array,
    died: Array,
    expected: Array,
    hazard: Array,
    power: float,
    prior: float,
) -> None:
    """The trapezoid rule in log u, which converges exponentially; each subject has its own grid."""
    count = events + power * died
    shape = count + prior
    mode, linear, powered = _find_mode(shape, expected + prior, hazard, power)
    curvature = linear + power**2 * powered
    near = np.sqrt(2 * _DROP / curvature)
    low = _limit(shape, linear, powered, power, -np.minimum(near, 40 / max(1, -8 * power)))
    high = _limit(shape, linear, powered, power, np.minimum(near, 5 / max(1, power)))
    needed = 1 + (high - low) * np.sqrt(4 * max(1, power**2) + 1.3 * curvature)
    rounded_up = np.ceil(1.25 ** np.ceil(np.log(np.fmax(needed, 8)) / np.log(1.25)))
    nodes = np.minimum(rounded_up, _MOST_NODES)
    constant, slope, bend = _stirling(prior)
    for size in np.unique(nodes).astype(int):
        rows = np.flatnonzero(nodes == size)
        for at in np.array_split(rows, 1 + len(rows) * size // _BLOCK):
            step = (high[at] - low[at]) / (size - 1)
            log = (mode[at] + low[at]) + step * np.arange(size)[:, None]
            # These are the negated complete-data scores. `frailty` holds u - 1, not u.
            parts = np.empty((4, size, len(at)))
            frailty = np.expm1(log, out=parts[0])
            # Without any hazard, a negative power of the frailty need not have a mean.
            scaled = np.exp((power * (hazard[at] > 0)) * log, out=parts[1])
            deviation, risk = np.multiply(log - frailty, prior, out=parts[3]), hazard[at] * scaled
            np.multiply(risk - died[at], log, out=parts[2])
            density = count[at] * log - expected[at] * frailty - risk + deviation
            top = density.max(axis=0)
            density = np.exp(density - top)
            mass = density.sum(axis=0)
            density /= mass
            result.log[at] = top + np.log(mass * step) - expected[at] + constant
            mixed = density * scaled * log
            means = np.einsum("kns,ns->ks", parts, density)
            parts -= means[:, None]
            second = np.einsum("kns,lns->kls", parts * density, parts)
            means[0] += 1
            means[3] += prior * slope
            second[1, 2] = second[2, 1] = second[1, 2] - mixed.sum(axis=0)
            second[2, 2] -= hazard[at] * np.einsum("ns,ns->s", mixed, log)
            second[3, 3] += means[3] + prior**2 * bend
            result.first[:, at], result.second[:, :, at] = -means, second
