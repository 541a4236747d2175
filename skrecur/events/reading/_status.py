"""Read status codes and counts without guessing what they mean, and select events."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from skrecur._utils.frames import among, as_list
from skrecur._utils.messages import counted, listing, otherwise
from skrecur._utils.names import suggests
from skrecur._utils.notes import warn
from skrecur._utils.typing import Array, Codes
from skrecur.events._ledger import FILTERED
from skrecur.events.reading._amounts import status_from_amounts
from skrecur.events.reading._codes import CodeColumn
from skrecur.events.reading._source import Table
from skrecur.events.reading._traps import ending_traps, layout_traps
from skrecur.events.reading._whole_table import anywhere

_SAY_WHAT = (
    "Say what they mean with event_value=, terminal_value= (death) or censor_value=; each takes "
    "one code or a list."
)
_CLOSING = r"end(ed)?|stop(ped)?|clos(ed?|ing)|censor(ed|ing)?|no|none"
_MOST_EVENTS = 200_000_000


class Statuses(NamedTuple):
    """The lines that a status marks as events, as deaths, and as opening a window."""

    is_event: Array
    is_death: Array
    opens: Array


class _Meanings(NamedTuple):
    event: Array
    death: Array
    opening: Array
    censor: Array
    rest: Array


def _meanings(codes: CodeColumn) -> _Meanings:
    options = codes.table.options
    apart = options.terminal is not None and options.terminal != codes.name
    death = codes.marks(None if apart else options.terminal_value)
    censor, opening = codes.marks(options.censor_value), codes.marks(options.entry_value)
    if options.event_value is not None:
        event = codes.marks(options.event_value)
    else:
        event = _implied_events(codes, death | opening, censor, options.censor_value)
    if np.any(censor & (event | death)):
        raise ValueError("censor_value= shares a code with the events or the terminal events.")
    if np.any(opening & (event | death | censor)):
        raise ValueError(
            "entry_value= shares a code with event_value=, terminal_value= or censor_value=. "
            "Name each code once."
        )
    return _Meanings(event, death, opening, censor, ~(event | death | opening | censor))


def _implied_events(codes: CodeColumn, other: Array, censor: Array, censor_value: Codes) -> Array:
    """Find the event code when none is named: 1, or the only code that is not censoring."""
    left = ~(other | censor)
    if censor_value is not None and left.sum() == 1 and censor.any():
        # 0 and an empty cell mean "no", so they are events only in a column that flags censoring.
        reversed_flag = among(np.array(as_list(censor_value), dtype=object), 1).any()
        if reversed_flag or not (left & (codes.marks(0) | codes.empty)).any():
            return left
    return codes.marks(1) & left


def read_statuses(
    table: Table, name: Hashable, time: Array, lines: Array | slice = slice(None), *, is_log: bool
) -> Statuses:
    """Read the status of a log, or of start-stop rows. Other lines than `lines` have none."""
    found = np.zeros((3, len(table)), dtype=bool)
    if name == table.options.amount:
        found[0, lines] = status_from_amounts(table, np.arange(len(table))[lines])
        return Statuses(*found)
    codes, options, time = CodeColumn(table, name, lines, "status"), table.options, time[lines]
    event, death, opening, _, rest = _meanings(codes)
    # Once the event codes are known, a single other code, or an empty cell, means "no event".
    named = options.event_value is not None or rest[codes.empty].any()
    explained = named and options.censor_value is None and rest.sum() == 1
    if is_log and (options.cut_off is not None or options.ends_at_event):
        # Closing rows are then optional, so nothing shows that the other code is theirs.
        explained &= bool(codes.empty[rest].all()) or any(
            suggests(label, _CLOSING) for label in codes.distinct[rest]
        )
    if not explained and (unexplained := rest & ~codes.marks(0)).any():
        unnamed = options.event_value is None and event.any()
        assumed = " Unless told otherwise, 1 is read as the event." if unnamed else ""
        advice = layout_traps.advice_on_counts(codes, time, "" if is_log else " in from_panels")
        advice = layout_traps.advice_on_amounts(codes) or advice
        advice = (layout_traps.advice_on_windows(codes, time) if is_log else "") or advice
        codes.require_explained(unexplained, otherwise(advice, _SAY_WHAT) + assumed)
    layout_traps.counts_as_status(codes, event, "" if is_log else " in from_panels")
    ending_traps.unread_deaths(codes, rest)
    if is_log:
        layout_traps.windows_as_one(codes, time, event)
    no_event = "no event" if options.entry_value is None else "the end of a window"
    codes.record(_words(event, death) | {"the start of a window": opening}, no_event)
    for row, marks in zip(found, (event, death, opening), strict=True):
        if marks.any():
            row[lines] = marks[codes.of_line]
    return Statuses(*found)


def read_kinds(table: Table, name: Hashable, wanted: Array) -> tuple[Array, Array, Array]:
    """Mark the events, deaths and withdrawals in a table of events.

    Every code of a `wanted` line must be explained, since one that is no event ends follow-up.
    """
    codes = CodeColumn(table, name, is_read_as="status")
    event, death, _, censor, rest = _meanings(codes)
    if (unexplained := rest & (np.bincount(codes.of_line, wanted, len(rest)) > 0)).any():
        table.refuse(
            (unexplained & codes.empty)[codes.of_line] & wanted,
            f"Column {name!r} has missing values",
            "Say what kind of row each is.",
        )
        codes.require_explained(
            unexplained,
            otherwise(layout_traps.advice_on_counts(codes, None, ""), _SAY_WHAT)
            + " A code in censor_value= is a withdrawal, and ends follow-up. Rows that are "
            "neither events nor ends can be left aside by selecting the events with where=.",
        )
    ending_traps.unselected_endings(codes, rest)
    layout_traps.counts_as_status(codes, event, "")
    codes.record(_words(event, death) | {"withdrawal": censor}, "a row that is not selected")
    return event[codes.of_line], death[codes.of_line], censor[codes.of_line]


def _words(event: Array, death: Array) -> dict[str, Array]:
    return {"an event and death": event & death, "an event": event, "death": death}


def require_status(table: Table, *options: str) -> None:
    """Refuse options that explain codes, where there is no column of codes."""
    if any(getattr(table.options, name) is not None for name in options):
        named = " and ".join(f"{name}=" for name in options)
        raise ValueError(f"{named} need{'s' * (len(options) == 1)} event=, the column of codes.")


def read_numbers(table: Table, name: Hashable, lines: Array, is_event: Array) -> Array:
    """The events that each of some lines stands for, from a column of counts."""
    unknown = (
        "If a number is unknown, so is the subject's total: leave that subject out, or end its "
        "follow-up before that row."
    )
    count = table.counts(name, optional=True, lines=lines, if_unknown=unknown)
    table.refuse(
        lines[is_event & np.isnan(count)],
        f"Column {name!r} has missing values",
        f"Give the number of events in each such row. {unknown}",
    )
    # A frequency of 1 on every row, closing rows included, is a convention and not an event.
    others = ~is_event & (count > 0)
    if others.any() and ((count[others] > 1).any() or (count[~is_event] == 0).any()):
        table.suspect(
            "count",
            f"Column {name!r} is above 0 on rows whose status is not an event, for "
            f"{table.named(table.subject[lines[others]])}. Those were not counted.",
        )
    number = np.where(is_event, count, 0)
    table.refuse(
        lines[(number == number.max(initial=0)) & (number.sum() > _MOST_EVENTS)],
        f"Column {name!r} has too many events to hold one by one",
        "Check that it holds counts, and not ids or amounts.",
    )
    layout_traps.status_as_counts(table, name, number)
    return number.astype(np.int64)


def wanted_lines(table: Table, is_event: Array) -> Array:
    """Mark the lines that match ``where=``."""
    wanted = np.ones(len(table), dtype=bool)
    for name, given in (table.options.where or {}).items():
        codes = CodeColumn(table, name)
        values = ["" if pd.isna(value) else value for value in as_list(given) or [None]]
        marks = [among(codes.distinct, [value], loosely=True) for value in values]
        found = [anywhere(("where", name, place), mark.any()) for place, mark in enumerate(marks)]
        absent = [value for value, is_found in zip(values, found, strict=True) if not is_found]
        if absent and len(table):
            warn(
                f"No row has {listing(absent)} in column {name!r}, which where= asks for. Its "
                f"values are {listing(codes.distinct, 10)}."
            )
        matches = np.any(marks, axis=0)[codes.of_line]
        without_event = (matches & ~is_event).any() and not matches.all()
        if without_event and (matches == matches[table.first_lines][table.subject]).all():
            warn_of_subject_column(table, name)
        if name not in {code.column for code in table.ledger.codes}:
            codes.record({"selected": np.any(marks, axis=0)}, "not selected")
        wanted &= matches
    return wanted


def filter_out(table: Table, lines: Array, events: float) -> None:
    """Enter in the account the rows of events that ``where=`` did not select."""
    if not len(lines):
        return
    rules = " and ".join(
        f"{listing(as_list(wanted) or [None], 10)} in {name!r}"
        for name, wanted in (table.options.where or {}).items()
    )
    table.ledger.mark(lines, FILTERED)
    size = counted(events, "event") if events else counted(len(lines), "row")
    table.ledger.omissions.append(
        f"Left out {size} that where= did not select: it asks for {rules}."
    )


def warn_of_subject_column(table: Table, name: Hashable) -> None:
    """Warn of selecting events by a column that seems to select subjects."""
    table.suspect(
        "where",
        f"Column {name!r} seems to describe whole subjects, but where= selects only events: the "
        "other subjects stay, with none. To analyse a population, keep only its subjects' rows.",
    )
