"""The event array that users hold, and the flat form that computations use."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from skrecur._utils import grouped
from skrecur._utils.messages import refuse
from skrecur._utils.typing import Array
from skrecur.events._spans import Events, Spans

_ByRow = TypeVar("_ByRow", Spans, Events)
_PLAIN: dict[str, DTypeLike] = {
    "start": float,
    "stop": float,
    "count": np.int64,
    "terminal": bool,
    "baseline_count": float,
    "baseline_duration": float,
    "event_type": np.int16,
}
# Ragged fields hold tuples: they print, compare and pickle well, and cannot be changed in place.
_EXACT = ("times", "gaps")
_PANEL = ("visits", "counts")

_HAND_EDITED = (
    "Do not edit y by hand: use skrecur.events.censor_at, or rebuild it from the source table."
)


@dataclass(frozen=True)
class Rows:
    """The scalar fields of an event array. The last four may hold one value for all rows.

    The baseline fields are NaN where there is no baseline period.
    """

    subject: Array
    start: Array
    stop: Array
    terminal: Array = field(default_factory=lambda: np.array(False))
    baseline_count: Array = field(default_factory=lambda: np.array(np.nan))
    baseline_duration: Array = field(default_factory=lambda: np.array(np.nan))
    event_type: Array = field(default_factory=lambda: np.array(0))

    @property
    def are_by_event(self) -> bool:
        """Whether the rows come from `split_by_event`, which stores event k as type -k."""
        return bool(np.any(np.less(self.event_type, 0)))

    def __len__(self) -> int:
        return len(self.subject)

    def take(self, index: Array) -> Self:
        return type(self)(*(np.broadcast_to(v, len(self))[index] for v in vars(self).values()))


def pack_exact(rows: Rows, spans: Spans, events: Events) -> Array:
    """Build an array of exact times from the time at risk and single events."""
    gaps = spans.complement(rows.start, rows.stop)
    y = _plain_array(rows, _EXACT + ("amounts",) * (events.amount is not None))
    y["count"] = np.bincount(events.row, minlength=len(rows))
    y["times"] = _tuples(events.time.tolist(), y["count"])
    if events.amount is not None:
        y["amounts"] = _tuples(events.amount.tolist(), y["count"])
    bounds = list(zip(gaps.start.tolist(), gaps.stop.tolist(), strict=True))
    y["gaps"] = _tuples(bounds, np.bincount(gaps.row, minlength=len(rows)))
    return y


def pack_panels(
    rows: Rows,
    panels: Spans,
    counts: Array,
    severe: Array | None = None,
    amounts: Array | None = None,
) -> Array:
    """Build an array of panel counts. NaN counts, and time outside the panels, are missed."""
    gaps = panels.complement(rows.start, rows.stop)
    row, visit = np.append(panels.row, gaps.row), np.append(panels.stop, gaps.stop)
    order = grouped.order_by(row, visit)
    sizes = np.bincount(row, minlength=len(rows))
    fields = {"counts": counts} | ({} if severe is None else {"severe": severe})
    fields |= {} if amounts is None else {"amounts": np.where(np.isnan(counts), np.nan, amounts)}
    y = _plain_array(rows, ("visits", *fields))
    y["count"] = grouped.totals(panels.row, np.nan_to_num(counts), len(rows))
    y["visits"] = _tuples(visit[order].tolist(), sizes)
    for name, values in fields.items():
        # None rather than NaN, so that equal arrays compare equal.
        stored = np.full(len(row), None)
        observed = np.flatnonzero(~np.isnan(values))
        stored[observed] = values[observed].astype(float if name == "amounts" else np.int64)
        y[name] = _tuples(stored[order].tolist(), sizes)
    return y


def _plain_array(rows: Rows, ragged: tuple[str, ...]) -> Array:
    fields = [("subject", rows.subject.dtype), *_PLAIN.items(), *((n, object) for n in ragged)]
    y = np.zeros(len(rows), dtype=fields)
    for name, values in vars(rows).items():
        y[name] = values
    return y


def _tuples(values: Sequence[object], sizes: Array) -> Array:
    result = np.empty(len(sizes), dtype=object)
    result.fill(())
    filled = np.flatnonzero(sizes)
    ends = np.cumsum(sizes[filled]).tolist()
    pieces = map(tuple(values).__getitem__, map(slice, [0, *ends], ends))
    result[filled] = np.fromiter(pieces, dtype=object, count=len(filled))
    return result


def _unravel(ragged: Array, dtype: DTypeLike = float) -> tuple[Array, Array]:
    """The row and the value of every item in a ragged field."""
    items = ragged.tolist()
    if not any(map(len, items)):
        return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=dtype)
    sizes = np.fromiter(map(len, items), dtype=np.intp, count=len(items))
    values = np.fromiter(chain.from_iterable(items), dtype=dtype, count=sizes.sum())
    return np.repeat(np.arange(len(items)), sizes), values


def check_event_array(y: Array | None) -> Array:
    """Return `y` if it is an event array; otherwise say how to make one."""
    if y is None:
        raise ValueError(
            "This requires y to be passed, but the target y is None. "
            "Build it with a constructor in skrecur.events."
        )
    names = set(getattr(getattr(y, "dtype", None), "names", None) or ())
    known = any(names >= {"subject", *_PLAIN, *ragged} for ragged in (_EXACT, _PANEL))
    if not known or y.ndim != 1:
        raise ValueError(
            "y must be a one-dimensional event array. Build it with a constructor in "
            "skrecur.events, such as from_intervals, from_event_log or from_panels."
        )
    return y


@dataclass(frozen=True)
class Histories:
    """An event array as contiguous arrays.

    Attributes
    ----------
    spans
        The time at risk. For panel counts, each observed panel is one span.
    panels, panel_counts
        Every panel, and its count or NaN if it was missed. None for exact times.
    severe
        For a diary, whether each panel was a severe day, or NaN if it was not rated.
    """

    rows: Rows
    spans: Spans
    events: Events
    panels: Spans | None = None
    panel_counts: Array | None = None
    severe: Array | None = None

    @classmethod
    def of(cls, y: Array | None) -> "Histories":
        """Check an event array and flatten it."""
        y = check_event_array(y)
        if (known := _FLATTENED.get()) is not None and known[0] is y:
            return known[1]
        rows = Rows(*(y[name].copy() for name in Rows.__dataclass_fields__))
        ordered = (rows.start >= 0) & (rows.start <= rows.stop) & np.isfinite(rows.stop)
        refuse(rows.subject[~ordered], "y has an impossible start or stop", _HAND_EDITED)
        flat = (_flatten_panels if "visits" in (y.dtype.names or ()) else _flatten_exact)(y, rows)
        refuse(rows.subject[flat.count != y["count"]], "y has a wrong count", _HAND_EDITED)
        return flat

    @classmethod
    def exact(cls, rows: Rows, spans: Spans, events: Events) -> "Histories":
        """Histories of exact times, as if they were packed and flattened again."""
        types = {"subject": rows.subject.dtype} | _PLAIN
        fields = (np.full(len(rows), values, types[name]) for name, values in vars(rows).items())
        return cls(Rows(*fields), spans.nonempty().joined(), events)

    def packed(self) -> Array:
        """The event array."""
        if self.panels is None or self.panel_counts is None:
            return pack_exact(self.rows, self.spans, self.events)
        amounts = self.amount_in(self.panels)
        return pack_panels(self.rows, self.panels, self.panel_counts, self.severe, amounts)

    def take(self, chosen: Array) -> "Histories":
        """The rows that a mask marks."""
        if chosen.all():
            return self
        number = np.cumsum(chosen) - 1

        def of_chosen(items: _ByRow) -> _ByRow:
            items = items.take(chosen[items.row])
            return items._replace(row=number[items.row])

        flat = Histories(self.rows.take(chosen), of_chosen(self.spans), of_chosen(self.events))
        if self.panels is None or self.panel_counts is None:
            return flat
        kept = chosen[self.panels.row]
        return replace(
            flat,
            panels=of_chosen(self.panels),
            panel_counts=self.panel_counts[kept],
            severe=None if self.severe is None else self.severe[kept],
        )

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def is_panel(self) -> bool:
        """Whether events are known only as counts between visits."""
        return self.panels is not None

    @cached_property
    def count(self) -> Array:
        """The events of each row."""
        return grouped.totals(self.events.row, self.events.number, len(self))

    @cached_property
    def exposure(self) -> Array:
        """The time at risk of each row."""
        return grouped.totals(self.spans.row, self.spans.stop - self.spans.start, len(self))

    @cached_property
    def span_counts(self) -> Array:
        """The events in each span."""
        if self.panel_counts is not None:
            return self.panel_counts[~np.isnan(self.panel_counts)]
        return self.count_in(self.spans)

    @cached_property
    def _subjects(self) -> tuple[Array, Array]:
        labels = self.rows.subject
        if labels.dtype.kind in "iu" and np.all(labels[1:] >= labels[:-1]):
            first = grouped.opens(labels)
            return np.cumsum(first) - 1, labels[first]
        return pd.factorize(labels, use_na_sentinel=False)

    @property
    def subject(self) -> Array:
        """The subject of each row, numbered in order of appearance."""
        return self._subjects[0]

    @property
    def labels(self) -> Array:
        """The user's label for each subject."""
        return self._subjects[1]

    @cached_property
    def is_entry(self) -> Array:
        """Marks the rows with which a subject's follow-up starts."""
        entry = grouped.smallest(self.subject, self.rows.start, len(self.labels))
        first = self.rows.start == entry[self.subject]
        if np.any(kind := self.rows.event_type):
            first &= (
                kind == grouped.smallest(self.subject[first], kind[first], len(entry))[self.subject]
            )
        return first

    @property
    def ends(self) -> Array:
        """When each subject's follow-up stops."""
        return grouped.largest(self.subject, self.rows.stop, len(self.labels))

    @property
    def copies(self) -> Array:
        """How often each subject appears, which is more than once after resampling."""
        return self.by_subject(self.is_entry)

    @cached_property
    def process(self) -> Array:
        """The counting process of each row: one per subject, resampled copy and event type."""
        if len(self) == len(self.labels):
            return self.subject
        keys = grouped.pairs(self.subject, self.rows.start)
        copy = pd.Series(keys).groupby(pd.factorize(keys)[0]).cumcount().to_numpy()
        return (
            pd.factorize(self.subject + copy * len(self.labels))[0] if copy.any() else self.subject
        )

    def by_subject(self, values: Array) -> Array:
        """Sum values of rows over each subject."""
        return grouped.totals(self.subject, values, len(self.labels))

    def count_in(self, spans: Spans) -> Array:
        """The events in each of some spans that cover the time at risk."""
        index = spans.locate(self.events.row, self.events.time)
        return grouped.totals(index, self.events.number, len(spans.row))

    def amount_in(self, spans: Spans) -> Array | None:
        """The amounts in each of some spans that cover the time at risk; None without amounts."""
        return None if self.events.amount is None else self.in_amounts().count_in(spans)

    def in_amounts(self) -> "Histories":
        """The same histories, with each event counted as its amount."""
        if self.events.amount is None:
            raise ValueError(
                "y has no amounts. Name their column with amount= in the constructor of y."
            )
        flat = replace(self, events=self.events._replace(number=self.events.amount))
        if self.panels is None or self.panel_counts is None:
            return flat
        return replace(flat, panel_counts=flat.count_in(self.panels) + 0 * self.panel_counts)


_FLATTENED: ContextVar[tuple[Array, Histories] | None] = ContextVar("flattened", default=None)


@contextmanager
def flattened_once(y: Array) -> Iterator[Histories]:
    """Let the many fits of one analysis share the flat form of `y`, which must not change."""
    token = _FLATTENED.set((y, flat := Histories.of(y)))
    try:
        yield flat
    finally:
        _FLATTENED.reset(token)


def _flatten_exact(y: Array, rows: Rows) -> Histories:
    gap_row, bounds = _unravel(y["gaps"], np.dtype((float, 2)))
    gaps = Spans(gap_row, bounds[:, 0], bounds[:, 1])
    row, time = _unravel(y["times"])
    for of_row, lower, upper in (gaps, (row, time, time)):
        start = rows.start[of_row]
        inside = (lower >= start) & (upper > start) & (upper <= rows.stop[of_row])
        refuse(rows.subject[of_row[~inside]], "y has times outside the follow-up", _HAND_EDITED)
    spans = gaps.complement(rows.start, rows.stop)
    return Histories(rows, spans, Events(row, time, np.ones(len(row)), _amounts(y, row)))


def _amounts(y: Array, row: Array) -> Array | None:
    """The amount of each time or visit, whose rows are given."""
    if "amounts" not in (y.dtype.names or ()):
        return None
    of_row, amounts = _unravel(y["amounts"])
    if not np.array_equal(of_row, row):
        sizes, wanted = (np.bincount(each, minlength=len(y)) for each in (of_row, row))
        refuse(y["subject"][sizes != wanted], "y has a wrong number of amounts", _HAND_EDITED)
    refuse(y["subject"][row[amounts < 0]], "y has a negative amount", _HAND_EDITED)
    return amounts


def _flatten_panels(y: Array, rows: Rows) -> Histories:
    row, visit = _unravel(y["visits"])
    counts = _unravel(y["counts"])[1]
    panels = Spans(row, grouped.previous(row, visit, rows.start[row]), visit)
    wrong = (visit <= panels.start) | (grouped.closes(row) & (visit != rows.stop[row]))
    refuse(rows.subject[row[wrong]], "y has visits that do not fit the follow-up", _HAND_EDITED)
    events = Events(row, visit, counts, _amounts(y, row)).take(counts > 0)
    severe = _unravel(y["severe"])[1] if "severe" in (y.dtype.names or ()) else None
    return Histories(rows, panels.take(~np.isnan(counts)), events, panels, counts, severe)
