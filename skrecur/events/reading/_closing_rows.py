"""Logs whose own rows end follow-up, or open and close its windows."""

import numpy as np
import pandas as pd

from skrecur._utils import grouped
from skrecur._utils.frames import as_list
from skrecur._utils.messages import listing
from skrecur._utils.typing import Array
from skrecur.events.reading._amounts import event_amounts
from skrecur.events.reading._assemble import Assembly
from skrecur.events.reading._columns import SAME_IDS
from skrecur.events.reading._deaths import flagged_subjects
from skrecur.events.reading._follow_up import FollowUp
from skrecur.events.reading._log_rows import LogRows
from skrecur.events.reading._parsing import Times
from skrecur.events.reading._placing import check_first_day, place
from skrecur.events.reading._traps import layout_traps, status_traps, subject_traps
from skrecur.events.reading._whole_table import anywhere, decided


def with_closing_rows(rows: LogRows) -> tuple[pd.DataFrame, Array]:
    """Assemble a log in which a subject's last row without an event ends its follow-up."""
    table, time, died = rows.table, rows.times.value, rows.is_death | rows.flags
    timed, closing = np.flatnonzero(rows.is_timed), rows.is_timed & (~rows.is_event | died)
    if rows.status is not None:
        status_traps.censoring_flag(table, rows.status, rows.is_event)
    advice = ""
    if rows.times.dates is None:
        advice = layout_traps.gaps_with_closing_rows(
            table, rows.name, timed, time[timed], closing[timed]
        )
    ends = _ends(rows, closing, advice)
    subject_traps.reused_ids_in_log(table, np.nan_to_num(time), closing)
    is_end = time >= ends.value[table.subject] - 1e-9 * np.abs(time)
    flagged = flagged_subjects(table, died, is_end | ~rows.is_timed)
    is_death = died & is_end
    is_death &= ~(rows.is_event & rows.subjects_of(is_death & ~rows.is_event)[table.subject])
    log = rows.log(is_death, closing & is_end)
    follow = FollowUp(table, table.first_lines, rows.entries, ends, flagged, log)
    if table.options.cut_off is not None:
        _check_open_log(rows, closing, np.isnan(ends.value))
    assembly, events = _line_by_line(rows, closing, follow), follow.log.events()
    check_first_day(table, events.times.value)
    keep, placed = place(events, follow.bounds(events), advice)
    amounts = event_amounts(events, keep)
    return assembly.exact(*events.each_event(keep, events.lines, placed, amounts))


def _ends(rows: LogRows, closing: Array, advice: str) -> Times:
    """The time of each subject's last closing row; NaN if its follow-up is open."""
    table, options, time = rows.table, rows.table.options, rows.times.value
    end = grouped.largest(table.subject[closing], time[closing], len(table.labels))
    if options.ends_at_event and rows.status is None:
        # Counts of 0 along the way do not close a test that stops at a failure.
        end[~rows.subjects_of(rows.is_last & closing)] = -np.inf
    is_backwards = _seems_backwards(rows, closing)
    if (time > end[table.subject]).any() or np.isinf(end).any():
        _check_closing_rows(rows, closing, end[table.subject], advice, is_backwards)
    line, last = table.first_lines.copy(), np.flatnonzero(closing & (time == end[table.subject]))
    line[table.subject[last]] = last
    dates = rows.times.take(line).dates
    is_open = np.isinf(end)
    return Times(np.where(is_open, np.nan, end), None if dates is None else dates.mask(is_open))


def _seems_backwards(rows: LogRows, closing: Array) -> bool:
    """Whether each subject has one event, on its last row, and some have other rows."""
    is_event = rows.is_timed & ~closing
    once = (np.bincount(rows.table.subject, is_event) == 1).all() and rows.is_last[is_event].all()
    seen = {"otherwise": not once, "closing": closing.any()}
    return decided("last rows", seen, lambda seen: seen["closing"] > 0 and not seen["otherwise"])


def _check_closing_rows(
    rows: LogRows, closing: Array, end: Array, advice: str, is_backwards: bool
) -> None:
    """Refuse a log without closing rows, and first suspect a status that was read backwards."""
    table, options, event = rows.table, rows.table.options, rows.status
    is_flag = event is not None and options.event_value is None and options.censor_value is None
    if is_flag and is_backwards:
        table.refuse(
            rows.times.value > end,
            "There is no closing row, or an event comes after the end of follow-up",
            f"{advice}Column {event!r} is 1 only on each subject's last row: if 1 means censored, "
            "say censor_value=1. If it is the event, say event_value=1.",
        )
    if options.cut_off is not None or options.ends_at_event:
        return
    meaning = "count is 0"
    if event is not None:
        codes = listing(pd.unique(table.column(event)[closing].dropna().to_numpy(dtype=object)), 1)
        meaning = "status means no event" + (f" ({codes})" if codes else "")
    table.refuse(
        np.isinf(end),
        "There is no closing row",
        f"{advice}Name a column that holds the end of follow-up with follow_up=. Or add a row at "
        f"that time whose {meaning}, even if an event falls there too. If it ended for all on one "
        "date, give that with cut_off=. If it ends at the last event by design, say "
        "ends_at_event=True.",
    )


def _check_open_log(rows: LogRows, closing: Array, is_open: Array) -> None:
    """With a cut-off, doubt that rows without an event are closing rows if others follow them."""
    table = rows.table
    if (passed := closing & ~rows.is_last & ~rows.is_event).any():
        table.suspect(
            "event",
            "Rows without an event are followed by others, for "
            f"{table.named(table.subject[passed])}. Yet a subject's last such row was taken to end "
            "its follow-up before the cut-off. If they are only inspections, name a column of the "
            "real ends with follow_up=; its cells may be empty.",
        )
    is_listed = not (is_open.any() and rows.is_timed.all())
    subject_traps.missing_subjects(table, np.zeros(0), np.zeros(0), is_listed)


def _line_by_line(rows: LogRows, closing: Array, follow: FollowUp) -> Assembly:
    """An assembly in which each line covers the time that leads up to it."""
    table = rows.table
    entry, end = follow.start[table.subject], follow.end[table.subject]
    # A row without a time is the subject's data, or else an open closing row.
    known = follow.log.times.value
    low, high = known.min(initial=0) - 1, known.max(initial=follow.end.max()) + 1
    time = np.full(len(table), low if table.options.fill else high)
    time[follow.log.lines] = known
    table.refuse(
        closing & (time < entry) & ~follow.by_date[table.subject],
        "A time comes before entry",
        "Correct the time, the entry or the origin.",
    )
    order = grouped.order_by(table.subject, time)
    simultaneous = ~grouped.opens(grouped.pairs(table.subject[order], time[order]))
    table.refuse(
        order[simultaneous & table.changes(as_list(table.options.covariates), order)],
        "Rows at the same time have different covariates",
        f"Make them agree, or use start-stop rows to say when each value holds. {SAME_IDS}",
    )
    # An event outside follow-up gets a line of no length at its edge.
    stop, start = time.clip(entry, end), np.empty(len(table))
    stop[order[grouped.closes(table.subject[order])]] = follow.end
    start[order] = grouped.previous(table.subject[order], stop[order], entry[order])
    return Assembly(table, start, stop, follow.died)


def in_windows(rows: LogRows) -> FollowUp:
    """Pair each subject's opening rows with its closing rows, in order of time."""
    table, time, size = rows.table, rows.times.value, len(rows.table.labels)
    if not anywhere("windows", rows.opens.any()):
        raise ValueError(
            f"No row has {listing(as_list(table.options.entry_value))} in column {rows.status!r}, "
            "which entry_value= asks for. Name the code that opens a window."
        )
    is_closing = rows.is_timed & ~(rows.is_event | rows.opens | rows.is_death)
    closings = np.flatnonzero(is_closing)
    closings = closings[grouped.order_by(table.subject[closings], time[closings])]
    lines, start = _openings(rows, closings)
    subject, closed = table.subject[lines], np.bincount(table.subject[closings], minlength=size)
    opened = np.bincount(subject, minlength=size)
    remedy = "Opening and closing rows must take turns. Add the row that is missing."
    problem = "A window is closed twice, or closed but not opened,"
    table.refuse_subjects(np.flatnonzero(closed > opened), problem, f"{remedy} {SAME_IDS}")
    owner, position = grouped.expand(closed)
    window = (np.cumsum(opened) - opened)[owner] + position
    closing_line, stop = lines.copy(), np.full(len(lines), np.nan)
    closing_line[window], stop[window] = closings, time[closings]
    table.refuse(lines[stop < start], problem, remedy)
    is_inner = ~grouped.closes(subject)
    problem = "A window is opened before the last one is closed"
    table.refuse(lines[is_inner & ~(stop <= np.roll(start, -1))], problem, f"{remedy} {SAME_IDS}")
    dates = rows.times.take(closing_line).dates
    ends = Times(stop, None if dates is None else dates.mask(np.isnan(stop)))
    flagged = flagged_subjects(table, rows.flags, rows.is_last | ~rows.is_timed)
    flagged |= rows.subjects_of(rows.is_death & ~rows.is_timed)
    return FollowUp(table, lines, start, ends, flagged, rows.log(rows.is_death, is_closing))


def _openings(rows: LogRows, closings: Array) -> tuple[Array, Array]:
    """The line and the start of each window. One without an opening row starts at entry."""
    table, time, size = rows.table, rows.times.value, len(rows.table.labels)
    lines = np.flatnonzero(rows.opens)
    first_opening, first_closing = (
        grouped.smallest(table.subject[some], time[some], size) for some in (lines, closings)
    )
    is_implied = np.isinf(first_opening) | (first_closing < first_opening)
    if is_implied.any() and not is_implied.all() and table.options.entry is None:
        table.suspect(
            "event",
            f"No row opens the first window of {table.named(np.flatnonzero(is_implied))}, so it "
            "was taken to open at time 0. If it opened later, add its row.",
        )
    table.refuse(
        lines[time[lines] < rows.entries[table.subject[lines]]],
        "A window opens before time 0 or entry",
        "Correct the time, the entry or the origin.",
    )
    line = table.first_lines.copy()
    line[table.subject[closings[::-1]]] = closings[::-1]
    start = time[lines]
    if table.options.first_day:
        # A window takes in the day on which it opens, unless the one before it has.
        opening, closing = (grouped.pairs(table.subject[k], time[k]) for k in (lines, closings))
        is_taken = np.isin(opening, closing) & (start > first_opening[table.subject[lines]])
        start = start - table.options.day * ~is_taken
    start, lines = np.append(rows.entries[is_implied], start), np.append(line[is_implied], lines)
    order = np.lexsort((start, table.subject[lines]))
    return lines[order], start[order]
