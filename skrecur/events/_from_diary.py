"""The constructor for daily diaries of counts and severities."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from skrecur._utils import grouped
from skrecur._utils.messages import listing, warn
from skrecur._utils.typing import Array, Columns, Frame
from skrecur.events._array import Histories, pack_panels
from skrecur.events._assemble import Assembly
from skrecur.events._source import Table
from skrecur.events._spans import Spans
from skrecur.events._status import read_terminal
from skrecur.events._times import parse_numbers


def from_diary(
    frame: Frame,
    *,
    subject: Columns,
    day: Hashable,
    count: Hashable,
    severe: Hashable,
    covariates: Columns = (),
    baseline_count: Hashable | None = None,
    baseline_duration: Any = None,
    terminal: Hashable | None = None,
    terminal_value: Any = None,
    origin: Any = None,
) -> tuple[pd.DataFrame, Array]:
    """Build ``(X, y)`` from a row per day, with its events and whether it was severe.

    `HurdleSeverityModel` uses the severities. Other estimators see daily panel counts.

    Parameters
    ----------
    frame : pandas or Polars DataFrame
        A row per subject and day, in any order. Days may be absent.
    subject : str or list of str
        The column or columns that identify a subject.
    day : str
        The day's number, or its date. Day 1 is the time ``(0, 1]``.
    count : str
        The events on that day. An empty cell is a missed day.
    severe : str
        1 for a severe day and 0 for another. It is 0 or empty on a day without events, and
        empty on a day whose events were not rated.
    covariates : list of str, optional
        The columns of `X`.
    baseline_count, baseline_duration, terminal, terminal_value : optional
        As in `from_intervals`.
    origin : str, number or date, optional
        What `day` is on day 1: a column, or one value. Dates need it.

    Returns
    -------
    X : pandas.DataFrame
    y : numpy.ndarray
    """
    table = Table(frame, subject, origin)
    days, counts = table.times(day) + (origin is not None), table.counts(count, optional=True)
    if origin is None and days.min() == 0:
        warn(f"Column {day!r} starts at 0, which is taken as day 1. Give origin=0 to confirm it.")
        days = days + 1

    def refuse(lines: Array, problem: str, remedy: str) -> None:
        if len(lines := np.arange(len(table))[lines]):
            line = lines[np.lexsort((days[lines], table.subject[lines]))[:1]]
            more = f" {len(lines) - 1:,} more rows are like it." if len(lines) > 1 else ""
            given = table.column(day).iloc[line[0]]
            table.refuse(line, f"{problem} on day {given}", remedy + more)

    refuse(days % 1 != 0, "The day is not whole", "Give whole days, or dates without times.")
    refuse(days < 1, "There is an entry before the diary starts,", "Give its start as origin=.")
    refuse(days > 50_000, "The diary has run for over a century", "Give its start as origin=.")
    order = grouped.order_by(table.subject, days)
    refuse(
        order[~grouped.opens(grouped.pairs(table.subject[order], days[order]))],
        "A day is given twice: there are several rows",
        "Keep one row per day. If ids repeat across centres, list both columns in subject=.",
    )
    source = table.column(severe)
    if source.dtype.kind == "O":
        source = source.astype(object).mask(source.astype(object).isin(["", " "]))
    rating = parse_numbers(source)
    odd = source.notna().to_numpy() & ~np.isin(rating, (0, 1))
    refuse(
        odd,
        f"Column {severe!r} has codes other than 0 and 1 ({listing(source[odd].unique())}), as",
        "Recode it: 1 for a severe day, 0 for another, and empty if unknown.",
    )
    refuse(
        (rating == 1) & ~(counts > 0),
        "There is a severity but no events",
        f"Correct the count, or leave {severe!r} empty or 0.",
    )
    ends = read_terminal(table, terminal, terminal_value)
    assembly = Assembly(table, days - 1, days, ends, covariates, baseline_count, baseline_duration)
    X, y = assembly.panels(counts, np.where(counts > 0, rating, np.nan))
    return X, _day_by_day(y)


def _day_by_day(y: Array) -> Array:
    """Store an absent day as one with an empty count, so that both give the same array."""
    flat = Histories.of(y)
    assert flat.panels is not None and flat.panel_counts is not None and flat.severe is not None
    source, offset = grouped.expand((flat.panels.stop - flat.panels.start).astype(np.intp))
    start = flat.panels.start[source] + offset
    days = Spans(flat.panels.row[source], start, start + 1)
    return pack_panels(flat.rows, days, flat.panel_counts[source], flat.severe[source])
