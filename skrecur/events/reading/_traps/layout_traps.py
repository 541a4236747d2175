"""Recognise a table that has another layout than the one that it is read as.

An ``advice_…`` function gives the sentence with which an error names that layout, or else nothing.
The others warn, since the table can be read as it is.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import special

from skrecur._utils import frames, grouped
from skrecur._utils.messages import listing
from skrecur._utils.names import suggests
from skrecur._utils.notes import TableWarning, warn
from skrecur._utils.typing import Array
from skrecur.events.reading._codes import CodeColumn
from skrecur.events.reading._parsing import parse_numbers
from skrecur.events.reading._source import Table

_COUNT = r"^(n|num|number|no)( of)? \w+s$|^(\w+ )?(counts?|cnt|freq|frequency)$"
_MANY = r"^(n|events|failures|repairs|replacements|claims|qty|quantity|num|number)$"
_STATUS = r"status|state|type|kind|code|cause|category|outcome|mode|reason|what|grade"
MONEY = r"costs?|price|amounts?|paid|spend|charges?|usd|eur|gbp|kosten|co[uû]ts?|coste|importe"
_OPENING = r"start\w*|begin\w*|ent(er|ry|ered)|open(s|ed)?|enrol\w*|install\w*|resume[ds]?"
_GAP = r"gaps?|tbf|inter ?arrival|between|since (the )?(last|prev\w*)"
_SAY_GAP = "If each time runs from the subject's previous row, say scale='gap'. "


def _whole_numbers(codes: CodeColumn) -> Array | None:
    """The codes as numbers, if they could be counts and are more than a flag."""
    numbers = np.where(codes.empty, 0, parse_numbers(pd.Series(codes.distinct)))
    are_counts = len(codes.of_line) and (numbers >= 0).all() and (numbers % 1 == 0).all()
    return numbers if are_counts and numbers.max() > 1 else None


def _named_as_count(name: Hashable) -> bool:
    return suggests(name, f"{_COUNT}|{_MANY}")


def advice_on_counts(codes: CodeColumn, time: Array | None, constructor: str) -> str:
    """Name ``count=`` for a status whose codes may be numbers of events."""
    if (numbers := _whole_numbers(codes)) is None or suggests(codes.name, f"{_STATUS}|{MONEY}"):
        return ""
    if np.median(numbers[codes.of_line]) > 30 and not _named_as_count(codes.name):
        return ""
    if time is not None and not _named_as_count(codes.name):
        # Codes that only ever end follow-up are deaths and withdrawals.
        last = grouped.largest(codes.subject, np.nan_to_num(time), len(codes.table.labels))
        if not (time < last[codes.subject])[numbers[codes.of_line] > 1].any():
            return ""
    return f"If it counts the events of each row, name it with count={constructor} instead. "


def advice_on_amounts(codes: CodeColumn) -> str:
    """Name ``amount=`` for a status that is named like money."""
    if not suggests(codes.name, MONEY) or suggests(codes.name, _STATUS):
        return ""
    return "If it holds each event's cost, and 0 means no event, name it with amount= too. "


def counts_as_status(codes: CodeColumn, is_event: Array, constructor: str) -> None:
    """Warn of a status that seems to count events, though each row was read as one at most."""
    numbers = _whole_numbers(codes)
    if numbers is None or suggests(codes.name, _STATUS):
        return
    if _named_as_count(codes.name) or (is_event.sum() > 2 and (is_event == (numbers > 0)).all()):
        found = listing(np.unique(numbers).astype(int))
        codes.table.suspect(
            "event",
            f"Column {codes.name!r} seems to count events ({found}), but no row was read as more "
            f"than one. If it does, name it with count={constructor} instead.",
        )


def status_as_counts(table: Table, name: Hashable, count: Array) -> None:
    """Warn of a column of counts that is named like a status, or like money."""
    if suggests(name, "counts?|n|num|number") or not (count > 1).any():
        return
    if suggests(name, MONEY):
        table.suspect(
            "count",
            f"Column {name!r} is named like money, but its values were read as numbers of events. "
            "Each event's cost belongs in amount=, where a row stands for one event.",
        )
    elif suggests(name, _STATUS):
        table.suspect(
            "count",
            f"Column {name!r} is named like a status, but its values were read as numbers of "
            "events. If they are codes, name it with event= instead.",
        )


def _opening_code(codes: CodeColumn, time: Array) -> int | None:
    """The code that seems to open windows: it starts histories, and takes turns with an end."""
    if not 2 < len(codes.distinct) <= 12 or codes.table.options.entry_value is not None:
        return None
    size, known = len(codes.table.labels), np.flatnonzero(~np.isnan(time))
    subject, code, time = codes.subject[known], codes.of_line[known], time[known]
    first, last = (
        np.bincount(code, time == end(subject, time, size)[subject], len(codes.distinct))
        for end in (grouped.smallest, grouped.largest)
    )
    rows = np.bincount(code, minlength=len(codes.distinct))
    for index, label in enumerate(codes.distinct):
        # Were the code an event, it would not be as frequent in each subject as the ends are.
        closing = (last > 0) & (np.arange(len(last)) != index)
        balance = np.bincount(subject, (code == index) * 1.0 - closing[code], size)
        in_turns = first[index] == size and not balance.any() and rows.sum() > 2 * rows[index]
        if rows[index] and (in_turns or (isinstance(label, str) and suggests(label, _OPENING))):
            return index
    return None


def advice_on_windows(codes: CodeColumn, time: Array) -> str:
    """Name ``entry_value=`` for a status that seems to open windows of observation."""
    if (index := _opening_code(codes, time)) is None:
        return ""
    label = listing([codes.distinct[index]])
    return f"If {label} opens a window of observation, say entry_value={label}. "


def windows_as_one(codes: CodeColumn, time: Array, is_event: Array) -> None:
    """Warn of rows that seem to open windows, though all the time before them counts as at risk."""
    index, table = _opening_code(codes, time), codes.table
    if index is None or (is_event[index] and is_event.sum() == 1):
        return
    lines = np.flatnonzero(codes.of_line == index)
    again = len(np.unique(codes.subject[lines])) < len(lines)
    if is_event[index] or again or (table.options.entry is None and (time[lines] > 0).any()):
        label = listing([codes.distinct[index]])
        table.suspect(
            "event",
            f"In column {codes.name!r}, {label} seems to open windows of observation, but the "
            f"time before and between them was counted as at risk. Say entry_value={label}.",
        )


def unused_counts(table: Table, lines: Array, taken: list[Hashable]) -> None:
    """Warn if rows that were each read as one event have a column that seems to count them."""
    taken = [
        *taken,
        table.options.amount,
        *table.names,
        *table.fields,
        *(table.options.where or ()),
    ]
    names = list(table.frame.columns)
    for name in names:
        if name not in taken and suggests(name, _COUNT) and names.count(name) == 1:
            values = table.column(name).iloc[lines]
            if values.dtype.kind in "iuf":
                _unused_count(table, name, lines, parse_numbers(values))


def _unused_count(table: Table, name: Hashable, lines: Array, count: Array) -> None:
    known = ~np.isnan(count)
    subject, count = table.subject[lines[known]], count[known]
    if not (count > 1).any() or (count % 1).any() or (count < 0).any():
        return
    # A subject's total, or the event's place in its sequence, is not a count of the row's events.
    size = len(table.labels)
    low, high = (end(subject, count, size)[subject] for end in (grouped.smallest, grouped.largest))
    rows = np.bincount(subject)[subject]
    if not ((high == rows).all() or ((low == high).all() and (rows > 1).any() and np.ptp(count))):
        table.suspect(
            "count",
            f"Each row was read as one event, but column {name!r} seems to count them. If it "
            "does, name it with count=.",
        )


class _Order:
    """How the times of each subject run, in the order of the table."""

    def __init__(self, subject: Array, time: Array) -> None:
        self.in_blocks = grouped.opens(subject).sum() == np.count_nonzero(np.bincount(subject))
        order = slice(None) if self.in_blocks else np.argsort(subject, kind="stable")
        subject, time = subject[order], time[order]
        step = np.where(grouped.opens(subject), 0, time - np.roll(time, 1))
        self.falls = bool((step < 0).any())
        self.rises = np.bincount(subject, step > 0)
        self.sizes = np.bincount(subject)

    def rises_beyond_chance(self) -> bool:
        """Whether the times never fall, which gaps would do in all but 1 table of 200."""
        return not self.falls and special.gammaln(self.rises + 2).sum() > np.log(200)


def totals_as_gaps(table: Table, name: Hashable, subject: Array, total: Array) -> None:
    """Warn of times that were read as gaps, but always rise. `total` has their running sums."""
    order = np.argsort(subject, kind="stable")
    gap = total[order] - grouped.previous(subject[order], total[order], 0.0)
    if len(gap) and _Order(subject[order], gap.astype(np.float32)).rises_beyond_chance():
        table.suspect(
            "time",
            f"The times in {name!r} never fall within a subject, as times from the origin do, but "
            "were added up as gaps. If they all run from the origin, say scale='total'.",
        )


def gaps_with_closing_rows(
    table: Table, name: Hashable, lines: Array, time: Array, closing: Array
) -> str:
    """Warn of a log with closing rows whose times seem to be gaps, or give advice for its error."""
    options, subject, size = table.options, table.subject[lines], len(table.labels)
    if options.scale is not None or len(lines) <= size or closing.all():
        return ""
    position = np.arange(len(lines))
    closes = grouped.largest(subject[closing], position[closing], size)
    if (position > closes[subject])[np.isfinite(closes)[subject]].any():
        return ""
    events, named = _Order(subject[~closing], time[~closing]), suggests(name, _GAP)
    unordered = events.falls and _Order(subject, time).in_blocks
    end = grouped.largest(subject[closing], time[closing], size)[subject]
    late = np.unique(subject[(time > end) & np.isfinite(end)])
    if np.isinf(end).any():
        seen, refused = unordered, not options.ends_at_event and options.cut_off is None
    elif len(late):
        seen, refused = events.falls or len(late) > 0.3 * size, options.outside == "raise"
    else:
        # With gaps, the closing row is the longest of a subject's only by chance.
        seen, refused = unordered and np.log(events.sizes + 1).sum() < np.log(10_000), False
    if refused:
        plausible = len(late) and not events.rises_beyond_chance()
        return _SAY_GAP if named or seen or plausible else ""
    if named or (seen and not events.rises_beyond_chance()):
        _warn_of_gaps(name)
    return ""


def gaps_within_follow_up(
    table: Table, name: Hashable, subject: Array, time: Array, end: Array, ordered: bool = False
) -> None:
    """Warn of event times that are out of order, and whose sums would fit in the follow-up.

    `ordered` says that the layout implies an order, as numbered columns do.
    """
    if table.options.scale is not None or len(subject) < 2:
        return
    by_design = table.options.ends_at_event
    if not (by_design or (np.bincount(subject, time, len(end)) <= end * (1 + 1e-9)).all()):
        return
    order = _Order(subject, time)
    # Times from the origin would seldom have so small a sum in every subject.
    unlikely = by_design or special.gammaln(order.sizes + 1).sum() > np.log(10 if ordered else 500)
    named = suggests(name, _GAP) and (order.sizes > 1).any()
    if named or (order.falls and order.in_blocks and unlikely):
        _warn_of_gaps(name)


def _warn_of_gaps(name: Hashable) -> None:
    warn(
        f"The times in {name!r} look like gaps between events, but were read as times from the "
        f"origin. {_SAY_GAP}If they all run from the origin, say scale='total'.",
        TableWarning,
    )


def advice_on_gap_intervals(table: Table, start: Array, stop: Array) -> str:
    """Name the log of gap times for start-stop rows that all start at 0."""
    repeated = len(np.unique(grouped.pairs(table.subject, stop))) <= len(table.labels)
    if start.any() or repeated or _Order(table.subject, stop).rises_beyond_chance():
        return ""
    return (
        "Every row starts at 0. If each time runs from the subject's previous row, name the stop "
        "with time= in from_event_log, and say scale='gap'. "
    )


def advice_on_spans(table: Table, follow_up: Hashable | None) -> str:
    """Name ``spans=True`` for a table of subjects whose repeated rows have different entries."""
    entry = table.options.entry
    if entry is None:
        ends = None if follow_up is None else frames.encode(table.column(follow_up))[0]
        if ends is None or len(np.unique(grouped.pairs(table.subject, ends))) == len(table.labels):
            return ""
        return "If each is a span of enrolment, say spans=True, and name its start with entry=. "
    starts = frames.encode(table.column(entry))[0]
    if len(np.unique(grouped.pairs(table.subject, starts))) == len(table.labels):
        return ""
    return "If each is a span of enrolment, say spans=True. "
