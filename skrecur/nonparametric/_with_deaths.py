"""The mean number of events when death stops them (Ghosh and Lin 2000).

It adds up the rate of events times the Kaplan–Meier chance of still being alive. Variances are
the infinitesimal jackknife of that whole estimate.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from skrecur._inference.hypothesis import ChiSquareTest, chi_square
from skrecur._inference.leverage import Leverage
from skrecur._inference.linear import quotient
from skrecur._inference.rates.proportional_rates import RateProblem
from skrecur._inference.rates.risk_sets import depth_for, layered, rank
from skrecur._inference.rates.steps import Steps
from skrecur._inference.sandwich import Clusters, sandwich
from skrecur._utils import grouped
from skrecur._utils.typing import Array
from skrecur.events._spans import Events, Spans


class FollowUp(NamedTuple):
    """Follow-up for death, which goes on through gaps in the time at risk.

    The rows are those of the rate problem, followed by any that have no time at risk.
    """

    start: Array
    stop: Array
    died: Array
    weight: Array
    stratum: Array
    cluster: Array

    def bridged(self, subject: Array) -> Self:
        """Let each row last until the subject's next; one without a group takes its neighbour's."""
        start, stop, stratum = self.start, self.stop.copy(), self.stratum.copy()
        owner, distinct = pd.factorize(subject)
        if len(distinct) == len(owner):
            return self
        order = np.lexsort((stop, start, owner))
        known = pd.Series(stratum[order]).where(stratum[order] >= 0).groupby(owner[order]).ffill()
        stratum[order] = known.groupby(owner[order]).bfill().fillna(-1)
        keys, first = np.unique(grouped.pairs(owner, start), return_inverse=True)
        following = keys[np.minimum(first + 1, len(keys) - 1)]
        bridges = (following.real == owner) & (following.imag > stop) & ~self.died
        stop[bridges] = following.imag[bridges]
        return self._replace(stop=stop, stratum=stratum)

    def clusters(self) -> Clusters:
        return Clusters(self.cluster, int(self.cluster.max()) + 1)

    def time_before(self, horizon: float) -> Array:
        """Each row's weighted follow-up before a horizon."""
        return self.weight * (np.minimum(self.stop, horizon) - self.start).clip(0)


class _Process(NamedTuple):
    """Events, or deaths, of one group on a common grid of times."""

    span_row: Array
    first: Array
    after: Array
    event_row: Array
    point: Array
    event_weight: Array
    at_risk: Array
    rate: Array

    @classmethod
    def on(cls, time: Array, spans: Spans, events: Events, weight: Array) -> "_Process":
        first, after = (rank(time, ends) for ends in spans[1:])
        size, point = len(time) + 1, grouped.search(time, events.time)
        at_risk = layered(
            lambda w: np.cumsum(grouped.totals(first, w, size) - grouped.totals(after, w, size)),
            weight[spans.row],
            1 + depth_for(weight / weight.max(), 0.0),
        )[:-1]
        event_weight = weight[events.row] * events.number
        rate = quotient(grouped.totals(point, event_weight, len(time)), at_risk)
        return cls(spans.row, first, after, events.row, point, event_weight, at_risk, rate)

    def clock(self, factor: Array) -> Array:
        """The compensator of a unit weight before each point, and at the end."""
        return np.append(0.0, np.cumsum(factor * self.rate))

    def residuals(self, factor: Array, weight: Array) -> Array:
        """Each row's weighted events less its expected ones, each times the factor then."""
        clock, size = self.clock(factor), len(weight)
        expected = grouped.totals(self.span_row, clock[self.after] - clock[self.first], size)
        observed = grouped.totals(self.event_row, self.event_weight * factor[self.point], size)
        return observed - weight * expected


class _Group:
    """The rows that `inside` marks, on given times or else on those of their events and deaths."""

    def __init__(
        self, problem: RateProblem, follow_up: FollowUp, inside: Array, time: Array | None = None
    ) -> None:
        self.weight, self.cluster = follow_up.weight, follow_up.cluster
        rows, dead = np.flatnonzero(inside), np.flatnonzero(inside & follow_up.died)
        spans = problem.spans.take(inside[problem.spans.row])
        events = problem.events.take(inside[problem.events.row])
        deaths = Events.single(dead, follow_up.stop[dead])
        if time is None:
            # The last time is there for a group without any of its own.
            time = np.unique(np.concatenate([events.time, deaths.time, [follow_up.stop.max()]]))
        self.steps = Steps(np.zeros(len(time), dtype=np.intp), time, problem.visits)
        self.events = _Process.on(time, spans, events, self.weight)
        followed = Spans(rows, follow_up.start[rows], follow_up.stop[rows])
        self.deaths = _Process.on(time, followed, deaths, self.weight)
        living = np.where(self.deaths.rate < 1 - 1e-12, 1 - self.deaths.rate, 0.0)
        # With late entry, all who are followed can die while others are still to come.
        last_entry = follow_up.start[inside & (follow_up.stop > follow_up.start)].max()
        self.extinct = (living == 0) & (time <= last_entry)
        living[self.extinct] = 1.0
        self.survival = np.cumprod(living)
        alive = np.append(1.0, self.survival[:-1])
        self.jump = alive * self.events.rate
        self.per_event = quotient(alive, self.events.at_risk)
        self.per_death = quotient(1.0, self.deaths.at_risk * living * ~self.extinct)

    def weighted_total(self, factor: Array) -> tuple[float, Array]:
        """The sum of the mean's jumps times a factor, and each row's influence on it."""
        running = np.cumsum(factor * self.jump)
        by_deaths = self.deaths.residuals((running[-1] - running) * self.per_death, self.weight)
        return running[-1], self.events.residuals(factor * self.per_event, self.weight) - by_deaths

    def time_alive(self, horizon: float) -> tuple[float, Array]:
        """The area under the survival curve up to a horizon, and each row's influence on it."""
        time = self.steps.time
        areas = np.diff(np.minimum(np.append(time, np.inf), horizon)) * self.survival
        later = np.cumsum(areas[::-1])[::-1]
        influences = -self.deaths.residuals(later * self.per_death, self.weight)
        return min(time[0], horizon) + later[0], influences

    def standard_errors(self, leave_one_out: bool) -> Array:
        """At every time.

        A cluster's influence is a fixed vector of four clocks times a state that changes only
        at its own events, entries and exits. So it is enough to track the states' squares.
        """
        events, deaths, mean = self.events, self.deaths, np.cumsum(self.jump)
        by_event = events.clock(self.per_event)
        by_death, by_lost = deaths.clock(self.per_death), deaths.clock(mean * self.per_death)
        died = deaths.event_weight * self.per_death[deaths.point]
        counted = events.event_weight * self.per_event[events.point]
        kinds: list[tuple[Array | int, ...]] = [
            (events.event_row, events.point, counted, 0, 0, 0),
            (deaths.event_row, deaths.point, died * mean[deaths.point], died, 0, 0),
        ]
        for side, sign in (("first", 1), ("after", -1)):
            point, weight = getattr(events, side), sign * self.weight[events.span_row]
            kinds.append((events.span_row, point, weight * by_event[point], 0, weight, 0))
            point, weight = getattr(deaths, side), sign * self.weight[deaths.span_row]
            lost = weight * by_lost[point]
            kinds.append((deaths.span_row, point, lost, weight * by_death[point], 0, weight))
        row, point, *parts = (
            np.concatenate(c) for c in zip(*(np.broadcast_arrays(*k) for k in kinds), strict=True)
        )
        order = grouped.order_by(self.cluster[row], point)
        cluster, change = self.cluster[row][order], np.column_stack(parts)[order]
        if leave_one_out:
            expected = events.clock(np.ones(len(mean)))
            mass = self.weight[events.span_row] * (expected[events.after] - expected[events.first])
            share = np.bincount(self.cluster[events.span_row], mass, self.cluster.max() + 1)
            change /= np.maximum(1 - share / (share.sum() or 1.0), 1e-3)[cluster, None]
        state = grouped.running_totals(cluster, change)
        clocks = [np.ones(len(mean)), -mean, -by_event[1:], mean * by_death[1:] - by_lost[1:]]
        variance, point = np.zeros(len(mean)), point[order]
        change, doubled = change.T.copy(), (2 * state - change).T.copy()
        for i, j in combinations_with_replacement(range(4), 2):
            steps = change[i] * doubled[j]
            steps += change[j] * doubled[i] if i < j else 0.0
            squares = np.cumsum(np.bincount(point, steps, len(mean) + 1))[:-1]
            variance += clocks[i] * clocks[j] * squares
        return np.sqrt(np.maximum(variance, 0.0))


class UpTo(NamedTuple):
    """Each group's mean events and time alive by a horizon, and clusters × groups of influences.

    Attributes
    ----------
    shares
        Each cluster's share of each group's follow-up.
    entry, end
        When each group's follow-up begins and ends.
    """

    events: Array
    on_events: Array
    time: Array
    on_time: Array
    shares: Array
    entry: Array
    end: Array


class GhoshLin:
    """The mean of each stratum of a problem without covariates."""

    def __init__(self, problem: RateProblem, follow_up: FollowUp) -> None:
        self._problem, self.follow_up = problem, follow_up

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_known"}

    @cached_property
    def _known(self) -> dict[int, _Group]:
        """The groups that were made so far. A table and its chart need each several times."""
        return {}

    def _group(self, stratum: int) -> _Group:
        if stratum not in self._known:
            inside = (self.follow_up.stratum == stratum) | (stratum < 0)
            self._known[stratum] = _Group(self._problem, self.follow_up, inside)
        return self._known[stratum]

    def _groups(self) -> Iterator[tuple[int, _Group]]:
        return ((stratum, self._group(stratum)) for stratum in np.unique(self._problem.stratum))

    def extinctions(self) -> list[tuple[int, float]]:
        """The groups in which all who were followed died before others entered, and when."""
        if not self.follow_up.start.any():
            return []
        times = {stratum: group.steps.time[group.extinct] for stratum, group in self._groups()}
        return [(stratum, time[0]) for stratum, time in times.items() if len(time)]

    def read(self, stratum: Array, times: Array, variance: str | None = None) -> Array:
        """Rows × times of the mean, or of its standard error. Stratum -1 is everyone."""

        def of_group(group: _Group) -> Array:
            is_small = variance == "small-sample"
            values = group.standard_errors(is_small) if variance else np.cumsum(group.jump)
            return group.steps.read(values, 0, times)

        strata, index = np.unique(stratum, return_inverse=True)
        return np.array([of_group(self._group(code)) for code in strata])[index]

    def survival(self, stratum: int, times: Array) -> Array:
        """The Kaplan–Meier chance of being alive after each time."""
        group = self._group(stratum)
        passed = np.searchsorted(group.steps.time, times * (1 + 1e-13), side="right")
        return np.append(1.0, group.survival)[passed]

    def up_to(self, horizon: float, area: bool = False) -> UpTo:
        """Total each stratum. With `area`, its events are the area under its mean function."""
        follow_up, clusters, found = self.follow_up, self.follow_up.clusters(), []
        for stratum, group in self._groups():
            reached = (group.steps.areas if area else group.steps.reached)(horizon)
            events, on_events = group.weighted_total(reached)
            alive, on_time = group.time_alive(horizon)
            inside = follow_up.stratum == stratum
            followed = inside * follow_up.time_before(horizon)
            shares = clusters.total(followed) / max(followed.sum(), 1e-300)
            ends = follow_up.start[inside].min(), follow_up.stop[inside].max()
            found.append(
                (events, clusters.total(on_events), alive, clusters.total(on_time), shares, *ends)
            )
        return UpTo(*(np.array(column).T for column in zip(*found, strict=True)))

    def leverage(self, horizon: float) -> Leverage:
        """Each cluster's part in the groups' log rates, by its follow-up up to a horizon."""
        follow_up = self.follow_up
        groups = follow_up.stratum[:, None] == np.unique(self._problem.stratum)
        pieces = np.sqrt(follow_up.time_before(horizon))[:, None] * groups
        return Leverage(pieces, follow_up.weight, follow_up.clusters())

    def test(self) -> ChiSquareTest:
        """Compare the means' jumps, with the weights of the log-rank test."""
        problem, follow_up = self._problem, self.follow_up
        time = np.union1d(problem.events.time, follow_up.stop[follow_up.died])
        groups = [
            _Group(problem, follow_up, follow_up.stratum == stratum, time)
            for stratum in np.unique(problem.stratum)
        ]
        with np.errstate(divide="ignore"):
            factor = 1 / np.sum([1 / group.events.at_risk for group in groups], axis=0)
        totals, rows = zip(*(group.weighted_total(factor) for group in groups), strict=True)
        influences = follow_up.clusters().total(np.diff(np.column_stack(rows), axis=1))
        return chi_square(np.diff(totals), sandwich(influences))
