"""Constructors for events at known times."""

from collections.abc import Hashable, Iterable
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skrecur import _grouped as grouped
from skrecur._frames import as_list
from skrecur._typing import Array, Columns, Frame
from skrecur.events._assemble import Assembly
from skrecur.events._status import read_status, read_terminal
from skrecur.events._table import Table

_AFTER_THE_END = "An event comes after the end of follow-up"


def from_intervals(
    frame: Frame,
    *,
    subject: Columns,
    start: Hashable,
    stop: Hashable,
    event: Hashable,
    covariates: Columns = (),
    baseline_count: Hashable | None = None,
    baseline_duration: Any = None,
    terminal: Hashable | None = None,
    event_value: Any = None,
    terminal_value: Any = None,
    censor_value: Any = None,
    origin: Any = None,
    unit: str | None = None,
) -> tuple[pd.DataFrame, Array]:
    """Build ``(X, y)`` from start-stop rows, as R and SAS take them.

    Parameters
    ----------
    frame : pandas or Polars DataFrame
        A row per interval at risk, in any order. Time between rows is not at risk.
        A further event at the same time is a row with ``start == stop``.
    subject : str or list of str
        The column or columns that identify a subject.
    start, stop : str
        The columns that bound the interval ``(start, stop]``.
    event : str
        The status at `stop`: 1 or True for an event, 0 or False for none.
    covariates : list of str, optional
        The columns of `X`.
    baseline_count : str, optional
        The events that the subject had in a baseline period before follow-up.
    baseline_duration : str or float, optional
        The length of that period. Left out, it is taken to be the same for everyone.
    terminal : str, optional
        A 0/1 column that says whether follow-up ended for good, as by death.
        Flag the last row of the subject, or all its rows.
    event_value, censor_value : scalar or list, optional
        The codes in `event` that mean an event, and no event.
    terminal_value : scalar or list, optional
        The codes that mean a terminal event: in `terminal` if given, otherwise in `event`.
    origin : str, date or float, optional
        Where time starts: a column, or one value for everyone. Dates require it.
    unit : str, optional
        What dates and durations are counted in: "seconds", "minutes", "hours", "days" (the
        default), "weeks", "months" or "years". A year is 365.25 days; a month is a twelfth.

    Returns
    -------
    X : pandas.DataFrame
        A row per subject, sorted by subject, and a further row where a covariate changes.
    y : numpy.ndarray
        The event array, row for row with `X`.

    Examples
    --------
    >>> import pandas as pd
    >>> frame = pd.DataFrame({"id": [1, 1, 2], "a": [0, 4, 0], "b": [4, 9, 7], "s": [1, 0, 0]})
    >>> X, y = from_intervals(frame, subject="id", start="a", stop="b", event="s")
    >>> y[["subject", "stop", "count"]].tolist()
    [(1, 9.0, 1), (2, 7.0, 0)]
    """
    table = Table(frame, subject, origin, unit)
    starts, stops = table.snap(table.times(start), table.times(stop))
    is_event, ends = _statuses(table, event, terminal, event_value, terminal_value, censor_value)
    assembly = Assembly(table, starts, stops, ends, covariates, baseline_count, baseline_duration)
    return assembly.exact(np.flatnonzero(is_event), stops[is_event])


def from_event_log(
    frame: Frame,
    *,
    subject: Columns,
    time: Hashable,
    event: Hashable,
    covariates: Columns = (),
    entry: Hashable | None = None,
    baseline_count: Hashable | None = None,
    baseline_duration: Any = None,
    terminal: Hashable | None = None,
    event_value: Any = None,
    terminal_value: Any = None,
    censor_value: Any = None,
    origin: Any = None,
    unit: str | None = None,
) -> tuple[pd.DataFrame, Array]:
    """Build ``(X, y)`` from a row per event and a closing row per subject.

    Parameters
    ----------
    frame : pandas or Polars DataFrame
        The log, in any order. A subject's last row without an event closes its follow-up.
    subject : str or list of str
        The column or columns that identify a subject.
    time : str
        The time of the event, or of the end of follow-up.
    event : str
        1 or True for an event, 0 or False for none.
    covariates : list of str, optional
        The columns of `X`. A row's values hold for the time that leads up to that row.
    entry : str, optional
        When the subject came under observation; by default at time 0.
    baseline_count, baseline_duration, terminal, origin, unit : optional
        As in `from_intervals`.
    event_value, terminal_value, censor_value : optional
        As in `from_intervals`.

    Returns
    -------
    X : pandas.DataFrame
    y : numpy.ndarray
    """
    table = Table(frame, subject, origin, unit)
    entries, times = table.snap(_entries(table, entry), table.times(time))
    table.per_subject(entries, entry)
    is_event, ends = _statuses(table, event, terminal, event_value, terminal_value, censor_value)
    _check_closing_rows(table, times, ~is_event | ends)
    table.refuse(
        times < entries, "A time comes before entry", "Correct the time, the entry or the origin."
    )
    order = grouped.order_by(table.subject, times)
    starts = np.empty(len(table))
    starts[order] = grouped.previous(table.subject[order], times[order], entries[order])
    simultaneous = ~grouped.opens(grouped.pairs(table.subject[order], times[order]))
    table.refuse(
        order[simultaneous & table.changes(as_list(covariates), order)],
        "Rows at the same time have different covariates",
        "Make them agree, or use from_intervals to say when each value holds.",
    )
    assembly = Assembly(table, starts, times, ends, covariates, baseline_count, baseline_duration)
    return assembly.exact(np.flatnonzero(is_event), times[is_event])


def from_wide(
    frame: Frame,
    *,
    subject: Columns,
    times: Columns,
    follow_up: Hashable,
    covariates: Columns = (),
    entry: Hashable | None = None,
    baseline_count: Hashable | None = None,
    baseline_duration: Any = None,
    terminal: Hashable | None = None,
    terminal_value: Any = None,
    origin: Any = None,
    unit: str | None = None,
) -> tuple[pd.DataFrame, Array]:
    """Build ``(X, y)`` from a row per subject, with event times in several columns.

    Parameters
    ----------
    frame : pandas or Polars DataFrame
        A row per subject.
    subject : str or list of str
        The column or columns that identify a subject.
    times : list of str
        The columns of event times. An empty cell is no event.
    follow_up : str
        The time at which follow-up ended.
    covariates : list of str, optional
        The columns of `X`.
    entry : str, optional
        When the subject came under observation; by default at time 0.
    baseline_count, baseline_duration, terminal, terminal_value, origin, unit : optional
        As in `from_intervals`.

    Returns
    -------
    X : pandas.DataFrame
    y : numpy.ndarray
    """
    table = Table(frame, subject, origin, unit)
    table.refuse(
        np.bincount(table.subject)[table.subject] > 1,
        "There is more than one row",
        "The wide layout has one row per subject; see from_event_log and from_intervals.",
    )
    cells = np.array([table.times(name, optional=True) for name in as_list(times)])
    cells = cells.reshape(-1, len(table))
    filled = ~np.isnan(cells)
    starts, stops, moments = table.snap(
        _entries(table, entry), table.times(follow_up), cells[filled]
    )
    ends = read_terminal(table, terminal, terminal_value)
    assembly = Assembly(table, starts, stops, ends, covariates, baseline_count, baseline_duration)
    return _with_listed_events(assembly, np.nonzero(filled)[1], moments)


def from_times(
    times: Iterable[ArrayLike],
    follow_up: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    baseline_count: ArrayLike | None = None,
    baseline_duration: ArrayLike | None = None,
    terminal: ArrayLike | None = None,
    terminal_value: Any = None,
    origin: Any = None,
    unit: str | None = None,
) -> Array:
    """Build `y` from a list of event times per subject.

    Parameters
    ----------
    times : list of array-like
        Each subject's event times. Subjects are labelled 0, 1, … in this order.
    follow_up : scalar or array-like
        The time at which follow-up ended.
    entry : scalar or array-like, optional
        When each subject came under observation; by default at time 0.
    baseline_count, baseline_duration, terminal, origin : scalar or array-like, optional
        As in `from_intervals`, but as values instead of column names.
    terminal_value, unit : optional
        As in `from_intervals`.

    Returns
    -------
    y : numpy.ndarray

    Examples
    --------
    >>> from_times([[2, 5], [], [1]], follow_up=[6, 4, 6])["count"].tolist()
    [2, 0, 1]
    """
    lists: list[Any] = list(times)
    if not lists or not all(map(pd.api.types.is_list_like, lists)):
        raise ValueError("times must hold a list of event times per subject; [] means no events.")
    frame, named = _frame_of(
        len(lists),
        follow_up=follow_up,
        entry=entry,
        baseline_count=baseline_count,
        baseline_duration=baseline_duration,
        terminal=terminal,
        origin=origin,
    )
    table = Table(frame, "subject", named.get("origin"), unit)
    line = np.repeat(np.arange(len(lists)), list(map(len, lists)))
    moments = table.elapsed(pd.Series(list(chain.from_iterable(lists)), name="times"), line)
    starts, stops, moments = table.snap(
        _entries(table, named.get("entry")), table.times("follow_up"), moments
    )
    ends = read_terminal(table, named.get("terminal"), terminal_value)
    baseline = named.get("baseline_count"), named.get("baseline_duration")
    return _with_listed_events(Assembly(table, starts, stops, ends, (), *baseline), line, moments)[
        1
    ]


def _frame_of(size: int, **arguments: Any) -> tuple[pd.DataFrame, dict[str, str]]:
    """A frame of the arguments that were given, and the names of those columns."""
    columns: dict[str, Any] = {"subject": np.arange(size)}
    for name, value in arguments.items():
        if pd.api.types.is_list_like(value):
            if len(value) != size:
                raise ValueError(
                    f"{name} has {len(value)} values for {size} subjects. "
                    "Give one value per subject, or a single value for all."
                )
            columns[name] = pd.Series(value).array
        elif value is not None:
            columns[name] = value
    return pd.DataFrame(columns), {name: name for name in columns}


def _with_listed_events(assembly: Assembly, line: Array, time: Array) -> tuple[pd.DataFrame, Array]:
    assembly.table.refuse(
        line[time > assembly.stop[line]],
        _AFTER_THE_END,
        "Correct the follow-up, or remove the event.",
    )
    return assembly.exact(line, time)


def _entries(table: Table, entry: Hashable | None) -> Array:
    return np.zeros(len(table)) if entry is None else table.times(entry)


def _statuses(
    table: Table,
    event: Hashable,
    terminal: Hashable | None,
    event_value: Any,
    terminal_value: Any,
    censor_value: Any,
) -> tuple[Array, Array]:
    if terminal is None or terminal == event:
        return read_status(table, event, event_value, terminal_value, censor_value)
    is_event = read_status(table, event, event_value, None, censor_value)[0]
    return is_event, read_terminal(table, terminal, terminal_value)


def _check_closing_rows(table: Table, times: Array, closing: Array) -> None:
    end = grouped.largest(table.subject[closing], times[closing], len(table.labels))[table.subject]
    table.refuse(
        np.isinf(end),
        "There is no closing row",
        "Add a row with event 0 at the end of follow-up, even if that is the last event's time.",
    )
    table.refuse(times > end, _AFTER_THE_END, "Move the closing row, or remove the event.")
