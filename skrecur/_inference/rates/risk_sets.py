"""Sums over the rows at risk at each event time, without a rows × times matrix."""

import math
from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from skrecur._inference.factored import product
from skrecur._inference.linear import scale_rows
from skrecur._inference.rates.steps import Steps
from skrecur._utils import grouped
from skrecur._utils.typing import Array
from skrecur.events._spans import Events, Spans

_FEW_STRATA = 16


class Timeline:
    """The distinct event times of each stratum, laid end to end, and where rows fall on them.

    Attributes
    ----------
    time, stratum
        The time and the stratum of each *point*, which is one distinct event time in a stratum.
    event_point
        The point of each event.
    first, after
        Each span is at risk at the points ``first <= point < after``.
    """

    def __init__(self, spans: Spans, events: Events, row_stratum: Array) -> None:
        self.span_row, self.events, self.row_stratum = spans.row, events, row_stratum
        order = grouped.argsort(events.time)
        stratum = row_stratum[events.row] if (stratified := row_stratum.any()) else None
        order = order if stratum is None else grouped.within_groups(stratum, order)
        time = events.time[order]
        new = grouped.opens(time)
        if stratum is not None:
            new |= grouped.opens(stratum := stratum[order])
        self.event_point = np.empty(len(time), dtype=np.intp)
        self.event_point[order] = np.cumsum(new) - 1
        self.time = time[new]
        self.stratum = np.zeros(len(self.time), dtype=np.intp) if stratum is None else stratum[new]
        self.first, self.after = (
            rank_within(self.stratum, self.time, row_stratum[spans.row], ends)
            if stratified
            else rank(self.time, ends)
            for ends in (spans.start, spans.stop)
        )

    @classmethod
    def on(cls, steps: Steps, spans: Spans, events: Events, row_stratum: Array) -> "Timeline":
        """Lay some of the data on the points of all of it."""
        timeline = cls.__new__(cls)
        timeline.span_row, timeline.events, timeline.row_stratum = spans.row, events, row_stratum
        timeline.stratum, timeline.time = steps.stratum, steps.time
        places = (spans.row, spans.start), (spans.row, spans.stop), (events.row, events.time)
        timeline.first, timeline.after, passed = (
            rank_within(steps.stratum, steps.time, row_stratum[row], time) if len(row) else row
            for row, time in places
        )
        timeline.event_point = passed - 1
        return timeline

    def __len__(self) -> int:
        return len(self.time)


def rank(ordered: Array, values: Array) -> Array:
    """How many ordered items are at or below each value."""
    if len(values) and values.min() == values.max():
        return np.full(len(values), np.searchsorted(ordered, values[0], side="right"))
    search = np.searchsorted if len(ordered) < 2000 else grouped.search
    return search(ordered, values, "right")


def rank_within(groups: Array, ordered: Array, group: Array, values: Array) -> Array:
    """As `rank`, for items and values that are ordered by their groups first."""
    if group.max() >= _FEW_STRATA:
        keys = grouped.pairs(groups, ordered)
        return np.searchsorted(keys, grouped.pairs(group, values), "right")
    found = np.zeros(len(values), dtype=np.intp)
    edges = np.searchsorted(groups, range(_FEW_STRATA + 1))
    for code in range(group.max() + 1):
        if len(at := np.flatnonzero(group == code)):
            found[at] = edges[code] + rank(ordered[edges[code] : edges[code + 1]], values[at])
    return found


def depth_for(relative: Array, weight_orders: float) -> int:
    """How many layers `layered` needs, for rates of at most 1 and weights of this spread."""
    orders = weight_orders - math.log10(max(relative.min(), 1e-300))
    return 1 + math.ceil(orders / 8) if orders > 4 else 1


def layered(add_up: Callable[[Array], Array], values: Array, depth: int) -> Array:
    """Apply a map that only adds and subtracts, without losing small values beside large ones.

    A sum over a window is a difference of cumulative sums, which cancels. So each layer takes
    the values rounded to a grid on which all their sums are exact, and leaves the remainder
    to the next.
    """
    total: Array | float = 0.0
    for _ in range(depth - 1):
        grid = np.ldexp(4.0, np.frexp(np.abs(values).sum(axis=0))[1])
        coarse = (values + grid) - grid
        total, values = total + add_up(coarse), values - coarse
    return add_up(values) if depth == 1 else total + add_up(values)


def _by_row(position: Array, row: Array, data: Array, rows: int, bins: int) -> sparse.csr_array:
    """A rows × bins matrix from entries that are sorted by row."""
    pointers = np.zeros(rows + 1, dtype=np.intp)
    np.bincount(row, minlength=rows).cumsum(out=pointers[1:])
    return sparse.csr_array((data, position, pointers), shape=(rows, bins))


class RiskSets:
    """Linear maps between rows and the terms of a partial likelihood.

    A *bin* is a run of points that share a risk set. With Breslow's ties a bin is one *term*.
    With Efron's, a bin of d tied events is d terms, and the k-th of them leaves out k/d of
    each row that has an event there. Callers see only terms, and so need not know the ties.

    Parameters
    ----------
    merge
        Whether points share bins. Otherwise each point is its own bin.
    """

    def __init__(
        self, timeline: Timeline, weight: Array, efron: bool = False, merge: bool = True
    ) -> None:
        self.timeline, self.row_weight, self.efron = timeline, weight, efron
        self.weight_orders = math.log10(weight.max()) - math.log10(weight.min())
        edge = np.full(len(timeline) + 1, efron or not merge)
        edge[timeline.first] = edge[timeline.after] = True
        edge[0], edge[-1] = False, True
        number = np.cumsum(edge)
        self.point_bin, self.bins = number[:-1], int(number[-1])
        self._edges_by_row = self._edge_matrix(number[timeline.first], number[timeline.after])
        events = timeline.events
        self._event_bin = event_bin = self.point_bin[timeline.event_point]
        self._edges = self._edges_by_row.T
        self.observed = np.bincount(events.row, events.number, len(weight))
        self.bin_weight = np.bincount(event_bin, weight[events.row] * events.number, self.bins)
        self.term_weight: Array = self.bin_weight
        if efron:
            ties = np.bincount(event_bin, events.number, self.bins).astype(np.intp)
            self._term_bin, position = grouped.expand(ties)
            self._left_out = position / ties[self._term_bin]
            self.term_weight = (self.bin_weight / ties)[self._term_bin]

    def _edge_matrix(self, first: Array, after: Array) -> sparse.csr_array:
        """+1 at the last bin of each span, and -1 at the bin before its first."""
        if first.any():
            position = np.column_stack([after, first]).ravel() - 1
            used = np.flatnonzero(np.repeat(after > first, 2) & (position >= 0))
            row, sign = self.timeline.span_row[used >> 1], 1.0 - 2.0 * (used & 1)
        else:
            position, used = after - 1, np.flatnonzero(after)
            row, sign = self.timeline.span_row[used], np.ones(len(used))
        self._cancels = bool((sign < 0).any())
        return _by_row(position[used], row, sign, len(self.row_weight), self.bins)

    @cached_property
    def _edge_row(self) -> Array:
        return np.repeat(np.arange(len(self.row_weight)), np.diff(self._edges_by_row.indptr))

    @cached_property
    def _events_by_row(self) -> sparse.csr_array:
        events = self.timeline.events
        return _by_row(self._event_bin, events.row, events.number, len(self.row_weight), self.bins)

    @cached_property
    def events(self) -> sparse.csc_array:
        """Bins × rows: the number of events."""
        return self._events_by_row.T

    @cached_property
    def tied(self) -> sparse.csc_array:
        """Bins × rows: 1 where the row has any event in the bin."""
        tied = self.events.copy()
        tied.sum_duplicates()
        tied.data[:] = 1.0
        return tied

    def sums(self, values: Array, depth: int) -> Array:
        """For each term, the sum of the values over the rows at risk."""
        depth = depth if self._cancels else 1
        result = layered(lambda v: _reverse_cumsum(product(self._edges, v)), values, depth)
        if not self.efron:
            return result
        tied = np.asarray(product(self.tied, values))
        return result[self._term_bin] - scale_rows(self._left_out, tied[self._term_bin])

    def scaled_sums(self, factor: Array, values: Array, depth: int) -> Array:
        """`sums` of rows that are each multiplied by a factor."""
        if self.efron or (depth > 1 and self._cancels):
            return self.sums(scale_rows(factor, values), depth)
        # The factors go into the matrix, which is far smaller than the values.
        edges = copy(self._edges)
        edges.data = edges.data * factor[self._edge_row]
        return _reverse_cumsum(product(edges, values))

    def accumulate(self, values: Array, depth: int, factored: bool = False) -> Array:
        """For each row, the sum of the terms' values over its time at risk."""
        depth, by_bin = depth if self._cancels else 1, self.to_bins(values)
        # Layers cancel exactly within a row, but not once their factors are squared.
        edges, factored = self._edges_by_row, factored and depth == 1
        result = layered(lambda v: product(edges, v.cumsum(axis=0), factored), by_bin, depth)
        if self.efron:
            return result - product(self.tied.T, self.left_out(values), factored)
        return result

    def at_events(self, values: Array, factored: bool = False) -> Array:
        """For each row, the sum of the terms' values over its events."""
        return product(self._events_by_row, self.bin_means(values), factored)

    def to_bins(self, values: Array) -> Array:
        """Sum the terms of each bin."""
        return grouped.totals(self._term_bin, values, self.bins) if self.efron else values

    def to_terms(self, values: Array) -> Array:
        """Give each term the value of its bin."""
        return values[self._term_bin] if self.efron else values

    def bin_means(self, values: Array) -> Array:
        """Average the terms of each bin."""
        if not self.efron:
            return values
        return scale_rows(1 / np.bincount(self._term_bin), self.to_bins(values))

    def left_out(self, values: Array) -> Array:
        """The part of each bin's sum that Efron's method takes from a row with an event there."""
        return self.to_bins(scale_rows(self._left_out, values))


def _reverse_cumsum(values: Array) -> Array:
    values = np.asarray(values)
    # Summing backwards never subtracts when everyone enters at time 0.
    np.add.accumulate(values[::-1], out=values[::-1])
    return values
