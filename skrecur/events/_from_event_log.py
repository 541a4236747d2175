"""The constructor for a row per event."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from skrecur._utils import grouped
from skrecur._utils.frames import as_list
from skrecur._utils.typing import Array, Columns, Frame
from skrecur.events._assemble import AFTER_THE_END, Assembly
from skrecur.events._source import Table
from skrecur.events._status import read_statuses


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
    entries, times = table.snap(table.entries(entry), table.times(time))
    table.per_subject(entries, entry)
    is_event, ends = read_statuses(
        table, event, terminal, event_value, terminal_value, censor_value
    )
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


def _check_closing_rows(table: Table, times: Array, closing: Array) -> None:
    end = grouped.largest(table.subject[closing], times[closing], len(table.labels))[table.subject]
    table.refuse(
        np.isinf(end),
        "There is no closing row",
        "Add a row with event 0 at the end of follow-up, even if that is the last event's time.",
    )
    table.refuse(times > end, AFTER_THE_END, "Move the closing row, or remove the event.")
