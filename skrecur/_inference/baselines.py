"""Parametric baseline rates, with time scaled so that the longest follow-up is 1.

Each is log-linear in some functions of time, its *basis*. So the derivative of the log of its
integral over a span is the mean of the basis there, and the information in event times beyond
their number is the variance of the basis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.interpolate import CubicSpline

from skrecur._inference.linear import gram, quotient
from skrecur._utils.typing import Array


class Integral(NamedTuple):
    """The integral of the baseline rate over some spans of time.

    Attributes
    ----------
    total, gradient
        Its integral over each span, and the derivative of the log of that in the shape.
    spread
        Gives the sum over spans of a weight times the variance of the basis.
    """

    total: Array
    gradient: Array
    spread: Callable[[Array], Array]


class Baseline(Protocol):
    """A family of rates ``exp((shape − flat) @ basis(t) + level(shape))``."""

    @property
    def flat(self) -> Array:
        """The shape of a constant rate."""

    def basis(self, time: Array) -> Array:
        """The basis functions at these times, as times × shape parameters."""

    def level(self, shape: Array) -> tuple[float, Array]:
        """The part of the log rate that does not depend on time, and its derivative."""

    def over(self, start: Array, stop: Array) -> Callable[[Array], Integral]:
        """Return a function that integrates the rate over these spans, given a shape."""


def weibull_moments(log_start: Array, log_stop: Array, shape: Array) -> tuple[Array, Array, Array]:
    """The integral, its log-derivative and the variance of log time; all 0 on an empty span."""
    empty = ~(log_stop > log_start)
    log_stop = np.where(empty, 0.0, log_stop)
    # Beyond 700 the start cannot be told from time 0, and exp() would overflow.
    width = np.minimum(shape * (log_stop - np.where(empty, -1.0, log_start)), 700.0)
    covered = -np.expm1(-width)
    lag = width * np.exp(-width) / covered
    square = width**2
    variance = np.where(width < 1e-2, square / 12 - square**2 / 240, 1 - lag * width / covered)
    moments = np.exp(shape * log_stop) * covered, log_stop + lag / shape, variance / shape**2
    total, gradient, variance = (np.where(empty, 0.0, values) for values in moments)
    return total, gradient, variance


def log_time(time: Array) -> Array:
    """The logarithm, with minus infinity at 0."""
    with np.errstate(divide="ignore"):
        return np.log(time)


class Weibull:
    """The cumulative baseline ``t ** shape``."""

    flat = np.ones(1)

    def basis(self, time: Array) -> Array:
        """The log of time."""
        return np.log(time)[:, None]

    def level(self, shape: Array) -> tuple[float, Array]:
        """The log of the shape."""
        return float(np.log(shape[0])), 1 / shape

    def over(self, start: Array, stop: Array) -> Callable[[Array], Integral]:
        """Integrate in closed form."""
        return partial(self._integrate, log_time(start), log_time(stop))

    @staticmethod
    def _integrate(log_start: Array, log_stop: Array, shape: Array) -> Integral:
        positive = np.where(shape > 0, shape, np.nan)
        total, gradient, variance = weibull_moments(log_start, log_stop, positive)
        return Integral(total, gradient[:, None], lambda weight: np.full((1, 1), weight @ variance))


@dataclass(frozen=True)
class LogLinear:
    """Constant, log-linear, piecewise constant and spline rates, integrated numerically.

    Attributes
    ----------
    knots
        Where the pieces meet; for a spline, its two ends too.
    """

    kind: str
    knots: Array

    @property
    def flat(self) -> Array:
        """The shape of a constant rate, which is all zeros."""
        return np.zeros(self.basis(np.zeros(1)).shape[1])

    def basis(self, time: Array) -> Array:
        """For pieces and splines, each parameter is a log ratio to the first piece or knot."""
        if self.kind == "log-linear":
            return time[:, None]
        if self.kind == "spline":
            spline = CubicSpline(self.knots, np.eye(len(self.knots))[:, 1:], bc_type="natural")
            return spline(np.clip(time, self.knots[0], self.knots[-1]))
        piece = np.searchsorted(self.knots, time)
        return (piece[:, None] == np.arange(1, len(self.knots) + 1)).astype(float)

    def level(self, shape: Array) -> tuple[float, Array]:
        """The level and its derivative are zero for these rates."""
        return 0.0, np.zeros(len(shape))

    def over(self, start: Array, stop: Array) -> Callable[[Array], Integral]:
        """Integrate by Gauss–Legendre between all the spans' ends, and add up."""
        smooth = self.kind in ("log-linear", "spline")
        ends = np.concatenate([[0.0], self.knots, [stop.max(initial=1.0)]])
        fine = np.linspace(ends[:-1], ends[1:], 65 if smooth else 2).ravel()
        grid, index = np.unique(np.concatenate([start, stop, fine]), return_inverse=True)
        first, last = index[: len(start)], index[len(start) : 2 * len(start)]
        nodes, weights = leggauss(3 if smooth else 1)
        half = np.diff(grid)[:, None] / 2
        basis = self.basis((grid[:-1, None] + half * (1 + nodes)).ravel())

        def integrate(shape: Array) -> Integral:
            mass = (half * weights).ravel() * np.exp(basis @ shape)
            parts = np.column_stack([mass, mass[:, None] * basis])
            parts = parts.reshape(len(half), len(nodes), -1)
            running = np.pad(parts.sum(axis=1).cumsum(axis=0), ((1, 0), (0, 0)))
            sums = running[last] - running[first]
            total = sums[:, 0]
            inverse = quotient(1.0, total)
            gradient = sums[:, 1:] * inverse[:, None]

            def spread(weight: Array) -> Array:
                density, size = weight * inverse, len(grid)
                change = np.bincount(first, density, size) - np.bincount(last, density, size)
                cover = np.cumsum(change)
                second_moments = gram(basis, mass * np.repeat(cover[:-1], len(nodes)))
                return second_moments - gram(gradient, weight)

            return Integral(total, gradient, spread)

        return integrate
