"""Count what an event array holds."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skrecur._utils import frames
from skrecur._utils.messages import refuse
from skrecur._utils.typing import Array
from skrecur.events._array import Histories


def describe(y: Array, by: ArrayLike | None = None) -> pd.DataFrame:
    """Count subjects, events and time at risk, to check against the source.

    Parameters
    ----------
    y : numpy.ndarray
        The event array.
    by : array-like or DataFrame, optional
        A group for each row, such as ``X["treat"]``.

    Returns
    -------
    pandas.DataFrame
        A row per group: ``subjects``, ``with_events``, ``without_follow_up``, ``events``,
        ``most_events`` (of one subject), ``terminal_events``, ``time_at_risk``,
        ``longest_follow_up`` and ``rate`` (events per unit of time at risk).
    """
    flat = Histories.of(y)
    if frames.is_frame(by):
        table = frames.to_pandas(by)
        by = table.iloc[:, 0] if table.shape[1] == 1 else list(table.itertuples(False, None))
    groups = pd.Series(["all"] * len(flat) if by is None else by).reset_index(drop=True)
    if len(groups) != len(flat):
        raise ValueError(f"by has {len(groups)} values for {len(flat)} rows. Give one per row.")
    refuse(flat.rows.subject[groups.isna().to_numpy()], "The group is missing", "Fill it in.")
    rows = pd.DataFrame(
        {
            "events": flat.count.astype(np.int64),
            "time": flat.exposure,
            "stop": flat.rows.stop,
            "terminal": flat.rows.terminal,
        }
    )
    each = rows.groupby([groups, flat.subject], observed=True).agg(
        {"events": "sum", "time": "sum", "stop": "max", "terminal": "any"}
    )
    each = each.assign(some=each["events"] > 0, idle=each["time"] == 0)
    table = each.groupby(level=0, observed=True).agg(
        subjects=("events", "size"),
        with_events=("some", "sum"),
        without_follow_up=("idle", "sum"),
        events=("events", "sum"),
        most_events=("events", "max"),
        terminal_events=("terminal", "sum"),
        time_at_risk=("time", "sum"),
        longest_follow_up=("stop", "max"),
    )
    return table.assign(rate=table["events"] / table["time_at_risk"]).rename_axis(groups.name)
