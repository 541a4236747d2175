"""Read the column that flags deaths, or that has their dates."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from skrecur._utils.frames import is_blank
from skrecur._utils.typing import Array
from skrecur.events.reading._codes import CodeColumn
from skrecur.events.reading._parsing import Times, is_open_end, parse_moments, unit_length
from skrecur.events.reading._source import Table

GOES_ON = "Follow-up goes on after a terminal event"


def read_terminal(table: Table, status: Hashable | None = None, takes_dates: bool = True) -> Array:
    """Mark the lines that the `terminal` column flags, unless it is the `status` or has dates."""
    name, value = table.options.terminal, table.options.terminal_value
    if name is None and status is None and value is not None:
        raise ValueError("terminal_value= needs terminal=, the column that holds the code.")
    if name is None or name == status:
        return np.zeros(len(table), dtype=bool)
    if _holds_dates(table, name):
        if takes_dates and table.options.origin is not None and value is None:
            return np.zeros(len(table), dtype=bool)
        raise ValueError(
            f"Column {name!r} holds dates, and terminal= takes a flag here. Make a column that is "
            "1 where follow-up ended by death, and 0 elsewhere."
        )
    codes = CodeColumn(table, name, is_read_as="death")
    flagged = codes.marks(1 if value is None else value)
    if (~flagged).sum() > 1 or (value is None and not codes.empty.any()):
        codes.require_explained(
            ~(flagged | codes.marks(0)),
            f"{table.advice_to_fill(name)}List those that end follow-up for good in "
            "terminal_value=. If more than one other code remains, merge them.",
        )
    codes.record({"death": flagged}, "no death")
    return flagged[codes.of_line]


def _holds_dates(table: Table, name: Hashable) -> bool:
    if name not in table.frame.columns and table.events is not None:
        return False
    values, options = table.column(name), table.options
    if values.dtype.kind in "Mb" or options.terminal_value is not None or options.origin is None:
        return bool(values.dtype.kind == "M")
    some = pd.Series(values[~is_blank(values)].unique()[:50])
    parsed = parse_moments(some)
    is_dates = parsed.dtype.kind == "M" and parsed.notna().any()
    return bool(is_dates or is_open_end(some).any())


def death_dates(table: Table) -> Times | None:
    """The date of each line's death, if the `terminal` column holds dates."""
    name = table.options.terminal
    return table.ends(name) if name is not None and _holds_dates(table, name) else None


def flagged_subjects(table: Table, flags: Array, is_last: Array) -> Array:
    """Mark the subjects that have a flag on their last line, or on all their lines."""
    size = len(table.labels)
    flagged = np.bincount(table.subject[flags], minlength=size)
    if flagged.any():
        partly = flagged < np.bincount(table.subject, minlength=size)
        table.refuse(
            flags & partly[table.subject] & ~is_last,
            GOES_ON,
            "Flag only the last row, or end follow-up at the terminal event.",
        )
    return flagged > 0


def on_last_day(table: Table, times: Times, end: Array) -> Array:
    """Mark the times that are the `end`, or that share its day where one of them is only a date."""
    same = np.isclose(times.value, end, rtol=1e-9, atol=0)
    if times.dates is None:
        return same
    clock = (times.dates - times.dates.dt.normalize()) / unit_length(table.options.unit)
    after_midnight = (
        end - times.value + clock.to_numpy(float, na_value=np.nan)
    ) / table.options.day
    within = (after_midnight > -1e-7) & (after_midnight < 1 - 1e-7)
    return same | (within & (times.at_midnight() | (after_midnight < 1e-7)))


def dated_deaths(table: Table, dates: Times, end: Array) -> Array:
    """Mark the subjects whose follow-up has its `end` on the date of their death."""
    name, end = table.options.terminal, end[table.subject]
    same = on_last_day(table, dates, end)
    refuse_early_deaths(table, (dates.value < end) & ~same, name)
    warn_of_late_deaths(table, table.subject[(dates.value > end) & ~same], name)
    return np.bincount(table.subject[same], minlength=len(table.labels)) > 0


def refuse_early_deaths(table: Table, lines: Array, name: Hashable) -> None:
    """Refuse follow-up that goes on after the date of death."""
    problem = f"Follow-up goes on after the date in {name!r}"
    table.refuse(lines, problem, "End it on the date of death.")


def warn_of_late_deaths(table: Table, subjects: Array, name: Hashable) -> None:
    """Warn of dates of death that come after the end of follow-up."""
    if len(subjects):
        seen = (
            f"The date in {name!r} is after the end of follow-up for {table.named(subjects)}, so "
            "no death is counted there."
        )
        table.ledger.omissions.append(seen)
        remedy = "If events were recorded until death, end follow-up on that date."
        table.suspect("terminal", f"{seen} {remedy}")
