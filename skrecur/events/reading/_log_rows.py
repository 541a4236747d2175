"""Read what each row of a log stands for, before follow-up is known."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from skrecur._utils import frames, grouped
from skrecur._utils.messages import counted, otherwise
from skrecur._utils.typing import Array
from skrecur.events import _ledger
from skrecur.events.reading._amounts import doubt_other_rows
from skrecur.events.reading._deaths import read_terminal
from skrecur.events.reading._log import Log
from skrecur.events.reading._parsing import Times
from skrecur.events.reading._source import Table
from skrecur.events.reading._status import (
    Statuses,
    filter_out,
    read_numbers,
    read_statuses,
    wanted_lines,
)
from skrecur.events.reading._traps import ending_traps, layout_traps
from skrecur.events.reading._whole_table import Counts, decided

_INSTRUMENT = "redcap_repeat_instrument"


@dataclass(frozen=True)
class LogRows:
    """Every line of a log.

    Attributes
    ----------
    name, status
        The columns of the times and of any status.
    times
        NaN for a line without one.
    entries
        Each subject's entry.
    number
        The events that a line stands for, whether or not it is `wanted` by ``where=``.
    is_death, opens
        The lines whose status is death, or opens a window.
    flags
        The lines that a separate column flags with death.
    """

    table: Table
    name: Hashable
    status: Hashable | None
    times: Times
    entries: Array
    number: Array
    wanted: Array
    is_death: Array
    opens: Array
    flags: Array

    @cached_property
    def is_event(self) -> Array:
        return self.number > 0

    @cached_property
    def is_timed(self) -> Array:
        return ~np.isnan(self.times.value)

    @cached_property
    def is_last(self) -> Array:
        """Marks the lines that have their subject's latest time."""
        time, table = np.where(self.is_timed, self.times.value, -np.inf), self.table
        last = grouped.largest(table.subject, time, len(table.labels))
        return self.is_timed & (time == last[table.subject])

    def subjects_of(self, marks: Array) -> Array:
        """Mark the subjects that have a marked line."""
        return np.bincount(self.table.subject[marks], minlength=len(self.table.labels)) > 0

    def log(self, is_death: Array, is_closing: Array) -> Log:
        """The lines that have a time, after giving each a first fate."""
        ledger, lines = self.table.ledger, np.flatnonzero(self.is_timed)
        ledger.mark(lines, _ledger.NO_EVENT)
        ledger.mark(is_closing, _ledger.CLOSING)
        ledger.mark(self.opens, _ledger.OPENING)
        ledger.mark(self.is_event, _ledger.EVENT)
        ledger.mark(self.is_death & ~self.is_timed, _ledger.DEATH)
        filtered = np.flatnonzero(self.is_event & ~self.wanted)
        filter_out(self.table, filtered, self.number[filtered].sum())
        times = self.times if len(lines) == len(self.table) else self.times.take(lines)
        return Log(self.table, lines, times, (self.number * self.wanted)[lines], is_death[lines])


def read_rows(
    table: Table, name: Hashable, event: Hashable | None, count: Hashable | None, closes: bool
) -> LogRows:
    """Read a log. `closes` says that its own rows must end follow-up."""
    options = table.options
    entries = table.per_subject(table.snap(table.entries(options.entry))[0], options.entry)
    times = _read_times(table, name, entries)
    is_timed = ~np.isnan(times.value)
    is_data = _subjects_own_rows(table, is_timed)
    if event is None:
        none = np.zeros(len(table), dtype=bool)
        is_event, is_death, opens = Statuses(is_timed, none, none)
    else:
        # A row that only holds a subject's own data needs no status.
        skipped = is_data | (~is_timed & _is_alone(table) & (not closes))
        if skipped.any():
            skipped &= frames.is_blank(table.column(event))
        lines = np.flatnonzero(~skipped) if skipped.any() else slice(None)
        is_event, is_death, opens = read_statuses(table, event, times.value, lines, is_log=True)
    flags, number = read_terminal(table, event), is_event.astype(np.int8)
    if count is not None:
        if event is None:
            # Without a status, a row's count tells whether it has events. Deaths need none.
            is_empty = frames.is_blank(table.column(count))
            is_event = ~is_empty | (is_timed & ~flags)
        number = read_numbers(table, count, np.arange(len(table)), is_event)
    wanted = wanted_lines(table, number > 0)
    doubt_other_rows(table, np.flatnonzero((number == 0) & wanted))
    if closes and options.cut_off is None and (bare := ~is_timed & ~is_data & (number == 0)).any():
        table.refuse(
            bare,
            f"Column {name!r} has missing or infinite values",
            "A subject without events must stay: give its row the time at which follow-up ended, "
            "or name a column of those times with follow_up=. If that row only holds the "
            "subject's own data, as in REDCap, say fill=True.",
        )
    table.refuse(
        ~is_timed & ((number > 0) | opens), f"An event has no time in {name!r}", "Fill it in."
    )
    if event is None and count is None:
        _check_undated(table, name, ~is_timed & ~is_data & wanted & ~_flags_alone(table, flags))
        _doubt_bare_rows(table, name, is_timed, ~is_timed & _is_alone(table))
    if count is None:
        layout_traps.unused_counts(table, np.flatnonzero((number > 0) & wanted), [name, event])
    if event is None:
        ending_traps.unread_kinds(table, np.flatnonzero(number > 0), wanted, [name, count])
    return LogRows(table, name, event, times, entries, number, wanted, is_death, opens, flags)


def _is_alone(table: Table) -> Array:
    return (np.bincount(table.subject) == 1)[table.subject]


def _flags_alone(table: Table, flags: Array) -> Array:
    """Mark the lines that are the only one of their subject's with a flag of death."""
    return flags & (np.bincount(table.subject, flags) == 1)[table.subject]


def _read_times(table: Table, name: Hashable, entries: Array) -> Times:
    if table.options.scale != "gap":
        # A closing row may be open too.
        is_cut = table.options.cut_off is not None
        return table.ends(name) if is_cut else table.moments(name, optional=True)
    total = table.gaps(table.column(name), np.arange(len(table)), optional=True)
    known = ~np.isnan(total)
    layout_traps.totals_as_gaps(table, name, table.subject[known], total[known])
    return Times(total + entries[table.subject])


def _subjects_own_rows(table: Table, is_timed: Array) -> Array:
    """In a filled log, mark the rows without a time that are not those of an event's form."""
    if not table.options.fill or is_timed.all():
        return np.zeros(len(table), dtype=bool)
    if _INSTRUMENT in table.frame.columns:
        forms = table.column(_INSTRUMENT)
        if not (blank := frames.is_blank(forms))[is_timed].any():
            form = pd.factorize(forms)[0]
            return ~is_timed & (blank | (~np.isin(form, form[is_timed]) & is_timed.any()))
    # Otherwise such a row has a field that the rows of events leave empty.
    is_data = np.zeros(len(table), dtype=bool)
    for name in table.fields:
        if name in table.frame.columns:
            given = ~frames.is_blank(frames.column(table.frame, name))
            on_events = np.bincount(table.subject, given & is_timed) > 0
            is_data |= given & ~on_events[table.subject]
    return is_data


def _check_undated(table: Table, name: Hashable, undated: Array) -> None:
    """Refuse rows without a time, unless each is the row that stands for its subject."""
    rows, blanks = np.bincount(table.subject), np.bincount(table.subject, undated)
    seen = {"without one": (blanks != 1).sum(), "with others": (rows > 1).sum()}
    if decided("undated rows", seen, _open_each_subject) and not table.options.fill:
        return
    if not (undated := undated & (rows > 1)[table.subject]).any():
        return
    if not table.confirms("time"):
        advice = next(filter(None, map(table.advice_to_fill, table.fields)), "")
        table.refuse(
            undated,
            f"An event has no time in {name!r}",
            otherwise(advice, "Fill it in: only a subject without events has a row with no time.")
            + " To leave such rows out, say confirm='time'.",
        )
    table.ledger.leave_out(undated, "no time")
    size, names = counted(undated.sum(), "row"), table.named(table.subject[undated])
    table.omit(f"Left out {size} without a time, of {names}.")


def _open_each_subject(seen: Counts) -> bool:
    """Some logs open every subject with an undated row. Three show that to be no accident."""
    return not seen["without one"] and seen["with others"] >= 3


def _doubt_bare_rows(table: Table, name: Hashable, is_timed: Array, bare: Array) -> None:
    """Warn if a subject's only row has no time, but has a detail that only events have."""
    names, lines = list(table.frame.columns), np.flatnonzero(bare)
    for other in names if len(lines) and is_timed.any() else ():
        if other in (name, *table.names, *table.fields) or names.count(other) > 1:
            continue
        values = table.column(other)
        blank = frames.is_blank(values.iloc[lines])
        if blank.all() or not (blank.any() or other in (table.options.where or ())):
            continue
        timed = np.flatnonzero(is_timed)
        timed = timed[np.argsort(table.subject[timed], kind="stable")]
        varies = table.changes([other], timed) & ~grouped.opens(table.subject[timed])
        if varies.any() and not frames.is_blank(values.iloc[timed]).any():
            table.suspect(
                "time",
                f"No event was counted for {table.named(table.subject[lines[~blank]])}, whose row "
                f"has no time in {name!r}, but has a value in {other!r} as events do. If it is an "
                "event, fill in its time.",
            )
            return
