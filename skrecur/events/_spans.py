"""Arithmetic on the time intervals of many rows at once."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from skrecur._utils import grouped
from skrecur._utils.typing import Array


class Spans(NamedTuple):
    """Intervals ``(start, stop]``, sorted by row and time, and disjoint within a row."""

    row: Array
    start: Array
    stop: Array

    @classmethod
    def union(cls, row: Array, start: Array, stop: Array) -> Self:
        """Join intervals that come in any order and may overlap."""
        order = grouped.order_by(row, start)
        row, start = row[order], start[order]
        reach = pd.Series(stop[order]).groupby(row).cummax().to_numpy()
        return cls(row, start, reach).joined()

    def take(self, index: Array) -> Self:
        return type(self)(self.row[index], self.start[index], self.stop[index])

    def nonempty(self) -> Self:
        """The spans that have a length."""
        has_length = self.stop > self.start
        return self if has_length.all() else self.take(has_length)

    def joined(self) -> Self:
        """Merge the spans of a row that touch."""
        opens = grouped.opens(self.row)
        opens[1:] |= self.start[1:] > self.stop[:-1]
        first = np.flatnonzero(opens)
        last = np.append(first[1:], len(opens))[: len(first)] - 1
        return type(self)(self.row[first], self.start[first], self.stop[last])

    def complement(self, start: Array, stop: Array) -> Self:
        """What the spans leave uncovered of each row's ``(start, stop]``."""
        if not len(self.row):
            return type(self)(np.arange(len(start)), start, stop).nonempty()
        row = np.repeat(np.arange(len(start)), np.bincount(self.row, minlength=len(start)) + 1)
        lower, upper = start[row], stop[row]
        before = np.arange(len(self.row)) + self.row
        upper[before], lower[before + 1] = self.start, self.stop
        return type(self)(row, lower, upper).nonempty()

    def locate(self, row: Array, time: Array) -> Array:
        """The span that holds each time of each row; -1 where none does."""
        if not len(self.row):
            return np.full(len(row), -1)
        index = row
        if not np.array_equal(self.row, np.arange(len(self.row))):
            index = np.searchsorted(grouped.pairs(self.row, self.stop), grouped.pairs(row, time))
        index = np.minimum(index, len(self.row) - 1)
        inside = (self.row[index] == row) & (self.start[index] < time) & (time <= self.stop[index])
        return np.where(inside, index, -1)

    def split(self, cuts: Array, cut_row: Array | None = None) -> tuple[Self, Array]:
        """Cut at sorted, distinct times: common ones, or each row's own if `cut_row` is given.

        Returns the pieces and the span that each came from.
        """
        keys, starts, stops = cuts, self.start, self.stop
        if cut_row is not None:
            keys = grouped.pairs(cut_row, cuts)
            starts, stops = grouped.pairs(self.row, starts), grouped.pairs(self.row, stops)
        first = np.searchsorted(keys, starts, side="right")
        inner = np.maximum(np.searchsorted(keys, stops) - first, 0)
        parent, position = grouped.expand(inner + 1)
        stop = self.stop[parent]
        at_cut = position < inner[parent]
        stop[at_cut] = cuts[(first[parent] + position)[at_cut]]
        start = grouped.previous(parent, stop, self.start[parent])
        return type(self)(self.row[parent], start, stop), parent


def starts_afresh(row: Array, start: Array, stop: Array, order: Array) -> Array:
    """Mark the intervals that start after all earlier ones of their row. `order` sorts them."""
    reach = pd.Series(stop[order]).groupby(row[order]).cummax().to_numpy()
    fresh = np.empty(len(row), dtype=bool)
    fresh[order] = start[order] > grouped.previous(row[order], reach, -np.inf)
    return fresh


class Events(NamedTuple):
    """Events sorted by row and time. Those of a panel are counted at its end.

    Attributes
    ----------
    amount
        The cost or other amount of each entry's events together; None if events have none.
    """

    row: Array
    time: Array
    number: Array
    amount: Array | None = None

    @classmethod
    def single(cls, row: Array, time: Array, amount: Array | None = None) -> Self:
        """One event at each time, given in any order."""
        # Tied events are put in order of amount, so that a table's order cannot change y.
        order = grouped.order_by(row, time) if amount is None else np.lexsort((amount, time, row))
        amount = None if amount is None else amount[order]
        return cls(row[order], time[order], np.ones(len(row)), amount)

    def take(self, index: Array) -> Self:
        amount = None if self.amount is None else self.amount[index]
        return type(self)(self.row[index], self.time[index], self.number[index], amount)
