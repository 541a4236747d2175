"""Quasi-likelihood for panel counts and exact times (Juarez-Colunga 2011, eq. 2.6–2.10).

At a fixed dispersion, equations 2.6 and 2.7 are the score of a gamma mixed Poisson process, so
the panels are the cells of `MixedPoisson`, and a subject's segment is what shares a frailty.
Exact times add one term, for where in its span each event fell.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skrecur._inference.baselines import Baseline, Integral
from skrecur._inference.hypothesis import ChiSquareTest, restricted_score_test
from skrecur._inference.linear import gram, independent_columns, inverse
from skrecur._inference.mixed_poisson import Cells, MixedPoisson
from skrecur._inference.risk_sets import scale_rows
from skrecur._inference.solver import Solution, Solved, newton, nonnegative_root
from skrecur._typing import Array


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
    def _integrate(self) -> Callable[[Array], Integral]:
        return self.baseline.over(self.start, self.stop)

    def at(self, value: Array, dispersion: float) -> "PanelState":
        """Evaluate the equations."""
        coef, shape = np.split(value, [self.design.shape[1]])
        return PanelState(self, coef, shape, self._integrate(shape), dispersion)


class PanelState:
    """The equations for the mean's parameters, at one value of them and of the dispersion."""

    def __init__(
        self,
        problem: PanelProblem,
        coef: Array,
        shape: Array,
        integral: Integral,
        dispersion: float,
    ) -> None:
        self.problem, self.integral, self.dispersion = problem, integral, dispersion
        cells, self._shape = problem.cells, slice(len(coef), None)
        mean = np.exp(problem.design @ coef) * integral.total
        design = np.hstack([problem.design, integral.gradient])
        self.counts = counts = MixedPoisson(cells, mean, design, dispersion)
        self.objective, self.score, self._timing = counts.objective, counts.score, None
        if problem.basis_totals is not None:
            level, slope = problem.baseline.level(shape)
            self._timing = problem.basis_totals + scale_rows(cells.count, slope - integral.gradient)
            self.score[self._shape] += cells.weight @ self._timing
            own = problem.basis_totals @ (shape - problem.baseline.flat)
            own += cells.count * (level - np.log(np.where(cells.count > 0, integral.total, 1.0)))
            self.objective += float(cells.weight @ own)

    def _with_timing(self, information: Array, mean: Array) -> Array:
        if self._timing is None:
            return information
        result = information.copy()
        result[self._shape, self._shape] += self.integral.spread(self.problem.cells.weight * mean)
        return result

    @cached_property
    def information(self) -> Array:
        """The derivative given each frailty, with which the solver converges fastest."""
        return self._with_timing(self.counts.information, self.counts.mean * self.counts.frailty)

    @cached_property
    def expected_information(self) -> Array:
        """Eq. 2.10."""
        return self._with_timing(self.counts.expected_information, self.counts.mean)

    @cached_property
    def unit_design(self) -> Array:
        """The derivative of the log of each unit's mean: (X Z W) in the thesis."""
        counts = self.counts
        sums = counts.cells.total(scale_rows(counts.mean, counts.design))
        return sums / np.where(counts.subject_mean > 0, counts.subject_mean, 1.0)[:, None]

    def cluster_scores(self) -> Array:
        """Each cluster's part in the equations."""
        scores, cells = self.counts.cluster_scores(), self.problem.cells
        if self._timing is not None:
            scores[:, self._shape] += cells.clusters.total(scale_rows(cells.weight, self._timing))
        return scores

    def dispersion_terms(self) -> Array:
        """Each unit's unweighted term of eq. 2.9."""
        cells, mean, design = self.problem.cells, self.counts.subject_mean, self.unit_design
        # The lightest row counts as one subject: whole weights then equal repeated subjects,
        # and the scale of the weights does not matter.
        crossed = gram(design, mean * cells.subject_weight / cells.weight.min())
        kept = independent_columns(crossed)
        design = design[:, kept]
        leverage = mean * ((design @ inverse(crossed[kept][:, kept])) * design).sum(axis=1)
        spread = 1 + self.dispersion * mean
        return ((cells.subject_count - mean) ** 2 - (1 - leverage) * mean * spread) / spread**2


class PanelFit:
    """A solution of all the equations.

    Attributes
    ----------
    kept
        The estimable parameters. The others stay at their start.
    value
        All parameters but the dispersion.
    """

    def __init__(self, problem: PanelProblem, start: Array, max_iter: int, tol: float) -> None:
        self.problem, self._start, self._options = problem, start, (max_iter, tol)
        first = problem.at(start, 0.0)
        size = np.diag(gram(first.counts.design, problem.cells.weight * first.counts.mean))
        self.kept = kept = independent_columns(first.information, size)
        self._reach = np.maximum(np.abs(first.counts.design).max(axis=0), 1.0)
        solution = self._solve(start, kept)
        self.value, self.dispersion = solution.value, solution.state.dispersion
        self.iterations = solution.iterations
        self.solved = self._uncertainty(solution)

    def _solve(self, start: Array, free: Array) -> Solution[PanelState]:
        cells, warm = self.problem.cells, start

        def given(dispersion: float) -> Solution[PanelState]:
            nonlocal warm
            solution = newton(
                lambda value: self.problem.at(value, dispersion),
                warm,
                reach=self._reach,
                size=float(cells.weight @ cells.count),
                max_iter=self._options[0],
                tol=self._options[1],
                free=free,
            )
            # Starting again from a runaway estimate would push it further each time.
            warm = start if solution.infinite.any() else solution.value
            return solution

        def equation(dispersion: float) -> float:
            state = given(dispersion).state
            mean = state.counts.subject_mean
            slope = cells.subject_weight @ (mean / (1 + dispersion * mean)) ** 2
            # Over its slope the equation is nearly a straight line; the margin is for rounding.
            return float(cells.subject_weight @ state.dispersion_terms() / slope) - 1e-12

        return given(nonnegative_root(equation, 1.0))

    def _uncertainty(self, solution: Solution[PanelState]) -> Solved:
        state, kept, cells = solution.state, self.kept, self.problem.cells
        naive = inverse(state.expected_information[kept][:, kept])
        influences = state.cluster_scores()[:, kept] @ naive
        parts = {name: getattr(solution, name)[kept] for name in ("value", "step", "unsettled")}
        solved = Solved.of(kept, replace(solution, **parts), influences, naive)
        mean, weight, dispersion = state.counts.subject_mean, cells.subject_weight, state.dispersion
        spread = 1 + dispersion * mean
        mixed = (weight * mean * (1 + 2 * dispersion * mean) / spread**2) @ state.unit_design[
            :, kept
        ]
        own = weight @ (mean / spread) ** 2
        scores = cells.lead_scores(state.dispersion_terms())
        scores = scores - scores.mean() * (dispersion == 0) - influences @ mixed
        # The model-based variance takes the third and fourth moments of the negative binomial.
        fourth = weight @ (mean / spread**3 + (2 + 6 * dispersion) * (mean / spread) ** 2)
        return solved.plus(dispersion, scores / own, (fourth - mixed @ naive @ mixed) / own**2)

    def score_test(self, tested: Array, null: Array) -> ChiSquareTest:
        """The robust score test, with the dispersion estimated under the null hypothesis."""
        return restricted_score_test(
            self._solve, PanelState.cluster_scores, self._start, tested, null, self.kept
        )
