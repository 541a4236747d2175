"""The weight at which the dead stay at risk (Ghosh and Lin 2002).

With G the Kaplan–Meier chance of remaining uncensored, it is G(t−) / G(D−) at time t after a death
at D. Up to a constant, G(t−) is the number followed at t over the chance S(t−) of being alive: the
*cohort*, or how many there would be if nobody died. In that form the weight holds under late entry
too. Only those outside a gap count in the numerator, so that the dead are out of view
as often as the living.
"""

import numpy as np

from skrecur._inference.linear import scale_rows
from skrecur._inference.rates.risk_sets import rank
from skrecur._inference.sandwich import Clusters
from skrecur._utils import grouped
from skrecur._utils.typing import Array
from skrecur.events._spans import Spans


class _Count:
    """The total weight of the spans that hold a time."""

    def __init__(self, spans: Spans, weight: Array) -> None:
        self._ends = []
        for times in (spans.stop, spans.start):
            order = np.argsort(times)
            later = np.cumsum(weight[spans.row[order]][::-1])[::-1]
            self._ends.append((times[order], np.append(later, 0.0)))

    def at(self, time: Array) -> Array:
        (stops, open_weight), (starts, waiting) = self._ends
        stopped, started = np.searchsorted(stops, time), np.searchsorted(starts, time)
        return np.where(started > stopped, open_weight[stopped] - waiting[started], 0.0)


class Censoring:
    """The follow-up of one group of rows, which share a distribution of censoring.

    Attributes
    ----------
    dead
        The rows that end in death.
    extinction
        The time at which all who were followed died; infinity if they never did.
    """

    def __init__(self, lives: Spans, died: Array, at_risk: Spans, weight: Array) -> None:
        self.lives, self.dead, self.death_time = lives, lives.row[died], lives.stop[died]
        self._at_risk, self._weight = at_risk, weight
        self._followed, self._seen = _Count(lives, weight), _Count(at_risk, weight)
        self._times, self._death = np.unique(self.death_time, return_inverse=True)
        self._sizes = self._followed.at(self._times)
        self._hazard = np.bincount(self._death, weight[self.dead], len(self._times)) / self._sizes
        everyone = self._hazard > 1 - 1e-12
        self.extinction = float(self._times[everyone].min(initial=np.inf))
        self._living = np.where(everyone, 1.0, 1 - self._hazard)
        self._alive = np.append(1.0, np.cumprod(self._living))

    def cohort(self, time: Array) -> Array:
        """How many would be followed if nobody died. After an extinction, nobody is censored."""
        time = np.minimum(time, self.extinction)
        return self._followed.at(time) / self._alive[np.searchsorted(self._times, time)]

    def in_view(self, time: Array) -> Array:
        """The part of the cohort that is not in a gap."""
        seen = self._seen.at(time) / self._alive[np.searchsorted(self._times, time)]
        return np.where(time > self.extinction, self.cohort(np.array([np.inf])), seen)

    def per_death(self, time: Array) -> Array:
        """What a death at these times weighs, per unit of the cohort in view."""
        cohort = self.cohort(time)
        return np.divide(1.0, cohort, out=np.zeros(len(cohort)), where=cohort > 0)

    def time_after(self, time: Array, end: float) -> Array:
        """How long subjects who died at these times would still have been in view, on average."""
        knots = np.unique(np.concatenate([[0.0, end], *self._at_risk[1:], self._times]))
        area = np.append(0.0, np.cumsum(np.diff(knots) * self.in_view(knots[1:])))
        return (area[-1] - np.interp(time, knots, area)) * self.per_death(time)

    def influences(self, time: Array, by_time: Array, by_death: Array) -> Array:
        """Rows × sums: each row's influence on sums over the dead, through their weights.

        The sums are given twice: in parts for each of some sorted times, and for each death.
        """
        size, rows = len(self._times), len(self._weight)
        deaths, late = grouped.totals(self._death, by_death, size), time > self.extinction
        deaths[-1] -= by_time[late].sum(axis=0)
        time, by_time = time[~late], by_time[~late]
        # What each death time's hazard bears on: later times, less later deaths.
        after = _from_each(by_time)[np.searchsorted(time, self._times, side="right")]
        per_death = scale_rows(1 / (self._sizes * self._living), after - _from_each(deaths)[1:])
        followed = scale_rows(1 / self._sizes, deaths) + scale_rows(self._hazard, per_death)
        seen = self._seen.at(time)
        seen = scale_rows(1 / np.where(seen > 0, seen, np.inf), by_time)
        result = Clusters(self._at_risk.row, rows).total(_within(self._at_risk, time, seen))
        result -= Clusters(self.lives.row, rows).total(_within(self.lives, self._times, followed))
        result[self.dead] += per_death[self._death]
        return scale_rows(self._weight, result)


def _from_each(values: Array) -> Array:
    """The sum from each row on, and then zeros."""
    sums = np.zeros((len(values) + 1, values.shape[1]))
    np.cumsum(values[::-1], axis=0, out=sums[-2::-1][: len(values)])
    return sums


def _within(spans: Spans, time: Array, values: Array) -> Array:
    """For each span, the sum of the values at the sorted times that it holds."""
    sums = _from_each(values)
    first, after = (rank(time, ends) for ends in spans[1:])
    return sums.take(first, axis=0) - sums.take(after, axis=0)
