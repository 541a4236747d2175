"""Quasi-likelihood for panel counts and exact times (Juarez-Colunga 2011, eq. 2.6–2.10).

At a fixed dispersion, equations 2.6 and 2.7 are the score of a gamma mixed Poisson process, so
the panels are the cells of `MixedPoisson`, and a subject's segment is what shares a frailty.
Exact times add one term, for where in its span each event fell.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from skrecur._inference.baselines import Baseline, Integral
from skrecur._inference.factored import beside
from skrecur._inference.hypothesis import ChiSquareTest, Recoding, restricted_score_test
from skrecur._inference.leverage import Leverage
from skrecur._inference.linear import (
    gram,
    independent_columns,
    inverse,
    reach_of,
    row_forms,
    scale_rows,
)
from skrecur._inference.mixed_poisson import Cells, MixedPoisson
from skrecur._inference.saturation import is_saturated
from skrecur._inference.solver import Solution, Solved, dispersion_roots, newton, nonnegative_root
from skrecur._utils import grouped
from skrecur._utils.typing import Array


@dataclass(frozen=True)
class PanelProblem:
    """Spans of time with their counts. Parameters are those of the design, then the shape.

    Attributes
    ----------
    basis_totals
        For exact times, the sum of the baseline's basis over each span's events.
    """

    cells: Cells
    start: Array
    stop: Array
    design: Array
    baseline: Baseline
    basis_totals: Array | None

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def distinct(self) -> tuple[Array, Callable[[Array], Integral]]:
        # Shared visits make few distinct spans, and each needs integrating only once.
        index, spans = pd.factorize(grouped.pairs(self.start, self.stop))
        return index, self.baseline.over(spans.real, spans.imag)

    def at(self, value: Array, dispersion: float | None) -> "PanelState":
        """Evaluate the equations. A dispersion of None is estimated at this value, by eq. 2.9."""
        return PanelState(self, value, dispersion)


class PanelState:
    """The equations for the mean's parameters, at one value of them and of the dispersion."""

    def __init__(self, problem: PanelProblem, value: Array, dispersion: float | None) -> None:
        coef, shape = np.split(value, [problem.design.shape[1]])
        index, integrate = problem.distinct
        total, gradient, spread = integrate(shape)
        integral = Integral(
            total[index], gradient.take(index, 0), lambda weight: spread(np.bincount(index, weight))
        )
        self.problem, self.integral = problem, integral
        cells, self._shape = problem.cells, slice(len(coef), None)
        mean = np.exp(problem.design @ coef) * integral.total
        design = beside([problem.design, integral.gradient])
        self.counts = counts = MixedPoisson(cells, mean, design, dispersion or 0.0)
        self.dispersion = dispersion or 0.0
        self.objective = None if dispersion is None else counts.objective
        if dispersion is None and np.isfinite(counts.score).all():
            self.dispersion = min(nonnegative_root(self.dispersion_equation, 1.0), 1e12)
            self.counts = counts = MixedPoisson(cells, mean, design, self.dispersion)
        self.score, self._timing = counts.score, None
        if problem.basis_totals is not None:
            level, slope = problem.baseline.level(shape)
            self._timing = problem.basis_totals + scale_rows(cells.count, slope - integral.gradient)
            self.score[self._shape] += cells.weight @ self._timing
            if self.objective is not None:
                log_density = problem.basis_totals @ (shape - problem.baseline.flat)
                log_density += cells.count * (
                    level - np.log(np.where(cells.count, integral.total, 1.0))
                )
                self.objective += float(cells.weight @ log_density)

    def _with_timing(self, information: Array, mean: Array) -> Array:
        if self.problem.basis_totals is None:
            return information
        result = information.copy()
        result[self._shape, self._shape] += self.integral.spread(self.problem.cells.weight * mean)
        return result

    @cached_property
    def information(self) -> Array:
        """The information given the estimated frailties, which makes the solver fastest."""
        return self._with_timing(self.counts.information, self.counts.mean * self.counts.frailty)

    @cached_property
    def expected_information(self) -> Array:
        """The expected information, eq. 2.10."""
        return self._with_timing(self.counts.expected_information, self.counts.mean)

    @cached_property
    def unit_design(self) -> Array:
        """The derivative of the log of each unit's mean: (X Z W) in the thesis."""
        if self.problem.cells.subjects.are_rows:
            return self.counts.design
        mean = self.counts.subject_mean
        return self.counts.design_totals / np.where(mean > 0, mean, 1.0)[:, None]

    def cluster_scores(self) -> Array:
        scores, cells = self.counts.cluster_scores(), self.problem.cells
        if self._timing is None or not self._timing.size:
            return scores
        timing = cells.clusters.total(scale_rows(cells.weight, self._timing))
        return beside([scores[:, : self._shape.start], scores[:, self._shape] + timing])

    def _leverage_in(self, information: Array) -> Array:
        kept = independent_columns(information)
        design = self.unit_design if kept.all() else self.unit_design[:, kept]
        squares = row_forms(design, inverse(information[kept][:, kept]))
        return self.problem.cells.unit_weight * self.counts.subject_mean * squares

    def _leaves_no_degrees(self, leverage: Array) -> bool:
        cells = self.problem.cells
        return bool(cells.subject_weight @ (1 - leverage) < cells.unit_weight / 2)

    @cached_property
    def _leverage(self) -> Array:
        counts, cells = self.counts, self.problem.cells
        information = gram(self.unit_design, counts.subject_mean * cells.subject_weight)
        leverage = self._leverage_in(information)
        if not self._leaves_no_degrees(leverage):
            return leverage
        # The thesis counts the shape against the degrees of freedom of the units' totals, though
        # event times also inform it. With very few units that would leave no degree of freedom.
        poisson = gram(counts.design, cells.weight * counts.mean)
        return self._leverage_in(self._with_timing(poisson, counts.mean))

    @property
    def is_saturated(self) -> bool:
        """Whether the mean has a parameter for each unit's total, so that eq. 2.9 has no root."""
        return self._leaves_no_degrees(self._leverage)

    def dispersion_terms(self, dispersion: float) -> Array:
        """Each unit's unweighted term of eq. 2.9."""
        mean = self.counts.subject_mean
        spread, residual = 1 + dispersion * mean, self.problem.cells.subject_count - mean
        return (residual**2 / spread - (1 - self._leverage) * mean) / spread

    def dispersion_equation(self, dispersion: float) -> float:
        """Eq. 2.9 divided by its slope, to make it nearly linear, minus a margin for rounding."""
        mean, weight = self.counts.subject_mean, self.problem.cells.subject_weight
        slope = weight @ (mean / (1 + dispersion * mean)) ** 2
        return float(weight @ self.dispersion_terms(dispersion) / slope) - 1e-12


class PanelFit:
    """A solution of all the equations.

    Attributes
    ----------
    kept
        The estimable parameters. The others stay at their start.
    value
        All parameters but the dispersion.
    saturated
        Whether no dispersion can be estimated, so that this is the Poisson fit.
    """

    def __init__(self, problem: PanelProblem, start: Array, max_iter: int, tol: float) -> None:
        self.problem, self._start, self._options = problem, start, (max_iter, tol)
        first = problem.at(start, 0.0)
        size = np.diag(gram(first.counts.design, problem.cells.weight * first.counts.mean))
        self.kept = kept = independent_columns(first.information, size)
        self._reach = np.maximum(reach_of(first.counts.design), 1.0)
        solution = self._solve(problem, start, kept)
        counts = solution.state.counts
        self.saturated = solution.state.is_saturated or is_saturated(
            counts.cells.subject_count, counts.subject_mean
        )
        self.value, self.dispersion = solution.value, solution.state.dispersion
        self.iterations = solution.iterations
        self.solved = self._uncertainty(solution)

    def _solve(self, problem: PanelProblem, start: Array, free: Array) -> Solution[PanelState]:
        cells, warm = problem.cells, start

        def given(dispersion: float | None, tol: float = self._options[1]) -> Solution[PanelState]:
            nonlocal warm
            solution = newton(
                lambda value: problem.at(value, dispersion),
                warm,
                reach=self._reach,
                size=float(cells.weight @ cells.count),
                max_iter=min(self._options[0], 25) if dispersion is None else self._options[0],
                tol=tol,
                free=free,
            )
            # Starting again from a runaway estimate would push it further each time.
            warm = start if solution.infinite.any() else solution.value
            return solution

        def equation(dispersion: float) -> float:
            return given(dispersion).state.dispersion_equation(dispersion)

        found = given(0.0, tol=0.3)
        if found.state.is_saturated:
            return given(0.0)
        # The dispersion hardly depends on the rest, so updating it at every step is quick.
        # Where that does not settle, a bracketed search around complete fits is sure to.
        if not found.infinite.any():
            found = given(None)
        if (found.infinite | found.unsettled).any():
            warm = start
            found = given(nonnegative_root(equation, 1.0))
        # A subject with very many events can hide a root, or make a false one near 0.
        if found.state.dispersion == 0 or cells.has_outlier:
            roots = dispersion_roots(equation, found.state.counts.subject_mean.max())
            if roots and 1.001 * found.state.dispersion < roots[-1] < np.inf:
                return given(roots[-1])
        return found

    def _uncertainty(self, solution: Solution[PanelState]) -> Solved:
        state, kept, cells = solution.state, self.kept, self.problem.cells
        naive = inverse(state.expected_information[kept][:, kept])
        influences = state.cluster_scores()[:, kept] @ naive
        parts = {name: getattr(solution, name)[kept] for name in ("value", "step", "unsettled")}
        solved = Solved.of(kept, replace(solution, **parts), influences, naive)
        mean, weight, dispersion = state.counts.subject_mean, cells.subject_weight, state.dispersion
        spread = 1 + dispersion * mean
        by_log_mean = weight * mean * (1 + 2 * dispersion * mean) / spread**2
        mixed = by_log_mean @ state.unit_design[:, kept]
        slope = weight @ (mean / spread) ** 2
        scores = cells.lead_scores(state.dispersion_terms(dispersion))
        scores = scores - scores.mean() * (dispersion == 0) - influences @ mixed
        # The model-based variance takes the third and fourth moments of the negative binomial.
        fourth = weight @ (mean / spread**3 + (2 + 6 * dispersion) * (mean / spread) ** 2)
        return solved.plus(dispersion, scores / slope, (fourth - mixed @ naive @ mixed) / slope**2)

    def leverage(self) -> Leverage:
        """Each cluster's part in the information of the intercepts and the coefficients."""
        columns = np.flatnonzero(self.kept[: self.problem.design.shape[1]])
        return self.problem.at(self.value, self.dispersion).counts.leverage(columns)

    def score_test(
        self, tested: Array, null: Array, recoding: Recoding | None = None
    ) -> ChiSquareTest:
        """The robust score test, with the dispersion estimated under the null hypothesis."""
        problem = self.problem
        if recoding is not None:
            design = problem.design.copy()
            kept = np.flatnonzero(self.kept[: design.shape[1]])
            design[:, kept] = design[:, kept] @ recoding.transform[: len(kept), : len(kept)]
            problem = replace(problem, design=design)
        solve, tested = partial(self._solve, problem), np.flatnonzero(self.kept)[tested]
        return restricted_score_test(
            solve, PanelState.cluster_scores, self._start, tested, null, self.kept, recoding
        )
