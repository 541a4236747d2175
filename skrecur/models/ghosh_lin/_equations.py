"""The proportional rates equation with the dead kept at risk, and its sandwich.

A dead subject's weight is a factor of its own times a factor of time. So the dead add a running
total to each sum over a risk set, and everything else is as for the living.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skrecur._inference.linear import scale_rows
from skrecur._inference.rates.partial_likelihood import PartialLikelihood
from skrecur._inference.rates.proportional_rates import RateFit, RateProblem
from skrecur._inference.rates.risk_sets import RiskSets, Timeline
from skrecur._inference.sandwich import Clusters
from skrecur._utils import grouped
from skrecur._utils.typing import Array
from skrecur.models.ghosh_lin._censoring import Censoring

_BATCH = 2_000_000


class Dead:
    """Rows that died at some times, on the points of a timeline."""

    def __init__(
        self, group: Censoring, points: tuple[Array, Array], stratum: Array, time: Array
    ) -> None:
        self.group, self._stratum = group, points[0]
        first = np.searchsorted(points[1], time, side="right")
        if self._stratum[-1]:
            first = np.searchsorted(grouped.pairs(*points), grouped.pairs(stratum, time), "right")
        self._first = np.minimum(first, len(self._stratum) - 1)
        later = (first == self._first) & (self._stratum[self._first] == stratum)
        self.own, self.in_view = later * group.per_death(time), group.in_view(points[1])

    def sums(self, values: Array) -> Array:
        """For each point, the weighted sum of values of those who died before it."""
        added = Clusters(self._first, len(self._stratum)).total(values, self.own)
        return scale_rows(self.in_view, grouped.running_totals(self._stratum, added))

    def accumulate(self, values: Array) -> Array:
        """For each of the dead, the weighted sum of the values of the points after its death."""
        later = grouped.running_totals(self._stratum[::-1], scale_rows(self.in_view, values)[::-1])
        return scale_rows(self.own, later[::-1][self._first])


class SetsWithDead(RiskSets):
    """Risk sets that hold the dead too. Each point is its own term."""

    def __init__(self, timeline: Timeline, weight: Array, groups: tuple[Censoring, ...]) -> None:
        super().__init__(timeline, weight, merge=False)
        points = timeline.stratum, timeline.time
        self.dead = [
            Dead(group, points, timeline.row_stratum[group.dead], group.death_time)
            for group in groups
        ]

    def sums(self, values: Array, depth: int) -> Array:
        """For each term, the sum of the values over the living and the dead."""
        result = super().sums(values, depth)
        for dead in self.dead:
            result += dead.sums(values[dead.group.dead])
        return result

    def scaled_sums(self, factor: Array, values: Array, depth: int) -> Array:
        """`sums` of rows that are each multiplied by a factor."""
        return self.sums(scale_rows(factor, values), depth)

    def accumulate(self, values: Array, depth: int) -> Array:
        """For each row, the sum of the terms' values over its life and after."""
        result = super().accumulate(values, depth)
        for dead in self.dead:
            result[dead.group.dead] += dead.accumulate(values)
        return result


@dataclass(frozen=True)
class ProblemWithDead(RateProblem):
    """A rate problem, and those of its censoring groups that have deaths."""

    groups: tuple[Censoring, ...] = ()

    def risk_sets(self, merge: bool = True) -> RiskSets:
        """Index the data by event time."""
        return SetsWithDead(self.timeline, self.weight, self.groups)

    def cluster_scores(self, state: PartialLikelihood, factor: Array | None = None) -> Array:
        """Each cluster's part in the score, with its influence on the weights."""
        jump = state.jump if factor is None else factor * state.jump
        rows, centre = np.zeros(state.design.shape), scale_rows(jump, state.mean)
        for dead, risk, order in _groups(state):
            own = scale_rows(risk, state.design[dead.group.dead])
            by_point = scale_rows(jump, dead.sums(own)) - scale_rows(dead.sums(risk), centre)
            by_death = scale_rows(dead.accumulate(jump), own)
            by_death -= scale_rows(risk, dead.accumulate(centre))
            rows += dead.group.influences(
                state.sets.timeline.time[order], by_point[order], by_death
            )
        return super().cluster_scores(state, factor) - self.clusters.total(rows)

    def baseline_influences(self, state: PartialLikelihood, per_event: Array) -> Array:
        """As for the living, with each row's influence on the weights."""
        rows, lost = (
            super().baseline_influences(state, per_event),
            scale_rows(state.jump, per_event),
        )
        for dead, risk, order in _groups(state):
            by_point = scale_rows(dead.sums(risk), lost)
            by_death = scale_rows(risk, dead.accumulate(lost))
            rows -= dead.group.influences(
                state.sets.timeline.time[order], by_point[order], by_death
            )
        return rows


def _groups(state: PartialLikelihood) -> Iterator[tuple[Dead, Array, Array]]:
    """Each group's dead, their weighted rates, and the points in order of time."""
    assert isinstance(state.sets, SetsWithDead)
    order = np.argsort(state.sets.timeline.time, kind="stable")
    for dead in state.sets.dead:
        yield dead, state.risk[dead.group.dead], order


def mean_errors(
    fit: RateFit,
    design: Array,
    stratum: Array,
    times: Array,
    influences: Array,
    factor: Array | None,
) -> Array:
    """Rows × times: robust standard errors of the mean function, a batch of times at once."""
    state, steps, problem = fit.state(), fit.steps, fit.problem
    errors, covariance = np.zeros((len(design), len(times))), influences.T @ influences
    width = max(_BATCH // (len(problem.weight) + len(steps.time)), 1)
    for own in np.unique(stratum[stratum >= 0]):
        rows, index = np.flatnonzero(stratum == own), steps.index(own, times)
        for columns in np.split(np.arange(len(times)), np.arange(width, len(times), width)):
            reached = np.arange(len(steps.time))[:, None] <= index[columns]
            reached = reached * (steps.stratum == own)[:, None].astype(float)
            baseline, drift = state.jump @ reached, scale_rows(state.jump, state.mean).T @ reached
            moved = problem.baseline_influences(state, scale_rows(1 / state.at_risk, reached))
            moved = problem.clusters.total(moved, factor) - influences @ drift
            variance = (moved**2).sum(axis=0) + 2 * baseline * (
                design[rows] @ (influences.T @ moved)
            )
            variance += np.outer(
                ((design[rows] @ covariance) * design[rows]).sum(axis=1), baseline**2
            )
            errors[np.ix_(rows, columns)] = np.sqrt(np.maximum(variance, 0.0))
    return scale_rows(fit.relative_rate(design), errors) * (1.0 if len(influences) > 1 else np.nan)
