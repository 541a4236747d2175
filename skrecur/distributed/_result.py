"""The parts of a fit that sums alone can give. They stand in for those that hold subjects' rows."""

from dataclasses import dataclass
from typing import NoReturn, cast

import numpy as np
import pandas as pd

from skrecur._inference.leverage import DegreesOfFreedom, Leverage
from skrecur._inference.linear import eigen, inverse
from skrecur._inference.rates.proportional_rates import RateFit
from skrecur._inference.rates.steps import Steps
from skrecur._inference.solver import Solution, Solved
from skrecur._utils.typing import Array
from skrecur.distributed._equations import Fixed, SummedLikelihood
from skrecur.events._array import Rows
from skrecur.events._describe import Tally
from skrecur.models._base.record import NEEDS_SUBJECTS, Record


class SummedRates(RateFit):
    """A rate fit without its problem, so that whatever would need the data says so."""

    def __init__(self, solution: Solution[SummedLikelihood], steps: Steps, subjects: int) -> None:
        state, self.steps, self.subjects = solution.state, steps, subjects
        self.kept, self.coef, self.shift = state.parts.kept, solution.value, state.whole.shift
        self.iterations, self.log_likelihood = solution.iterations, state.objective
        self.infinite, self.naive_covariance = solution.infinite, inverse(state.information)
        variances = state.variances(steps, self.naive_covariance)
        robust, naive = variances.robust, variances.naive
        self.baseline, self._bands = naive.baseline, {False: robust, True: naive}
        self.influences = _root(robust.covariance, min(subjects, len(self.coef) + 2))
        self.solved = Solved.of(self.kept, solution, self.influences, self.naive_covariance)
        fixed = state.parts.fixed
        self.unpenalised, self.limits = self.solved, (fixed.starts, fixed.ends)
        self.weight_moments = fixed.weight_moments

    def __getattr__(self, name: str) -> NoReturn:
        raise ValueError(NEEDS_SUBJECTS) if name == "problem" else AttributeError(name)

    def leverage(self) -> Leverage:
        return cast(Leverage, _ManySubjects(self.subjects))


def _root(covariance: Array, rows: int) -> Array:
    """Influences of a few made-up clusters, whose sandwich is this covariance."""
    scale = np.sqrt(covariance.diagonal().clip(1e-300))
    roots, vectors = eigen(covariance / np.outer(scale, scale))
    root = (np.sqrt(roots.clip(0))[:, None] * vectors.T * scale)[::-1]
    return np.pad(root, ((0, rows), (0, 0)))[:rows]


@dataclass(frozen=True)
class _ManySubjects:
    """In place of the leverages: all subjects are taken to inform every term."""

    subjects: int

    def each(self, contrasts: Array) -> DegreesOfFreedom:
        values = max(self.subjects - 1, 1), 1, self.subjects, 1
        return DegreesOfFreedom(*np.outer(values, np.ones(len(contrasts))))

    def joint(self, contrasts: Array) -> DegreesOfFreedom:
        return self.each(contrasts[:1])


@dataclass(frozen=True)
class _Counts(Tally):
    """Counts that have been made already, by group and for everyone."""

    counts: pd.DataFrame
    totals: pd.Series

    def total(self, column: str) -> float:
        return float(self.totals[column])

    def table(self) -> pd.DataFrame:
        return self.counts.assign(rate=self.counts["events"] / self.counts["time_at_risk"])


def record_of(fixed: Fixed, arm: pd.Series | None) -> Record:
    """The record of a fit that has no rows. `arm` has the levels by which they were counted."""
    counts, none = fixed.counted.counts, np.zeros(0)
    if arm is not None:
        order = arm.groupby(arm, observed=True).size().index
        counts = counts.reindex(order.tolist()).set_axis(order)
    tally = _Counts(None, {}, counts, fixed.counted.totals)
    rate = float(fixed.term_weight.sum() / fixed.exposure)
    return Record(Rows(none, none, none), none, float(fixed.ends.max()), rate, tally, None, None)
