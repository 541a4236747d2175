"""The constructor for start-stop rows."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from skrecur._utils.typing import Array, Columns, Frame
from skrecur.events._assemble import Assembly
from skrecur.events._source import Table
from skrecur.events._status import read_statuses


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
    is_event, ends = read_statuses(
        table, event, terminal, event_value, terminal_value, censor_value
    )
    assembly = Assembly(table, starts, stops, ends, covariates, baseline_count, baseline_duration)
    return assembly.exact(np.flatnonzero(is_event), stops[is_event])
