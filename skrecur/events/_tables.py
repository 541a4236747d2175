"""Event arrays as tables, to store or to read."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from skrecur import _frames as frames
from skrecur import _grouped as grouped
from skrecur._messages import listing, refuse
from skrecur._typing import Array, Covariates
from skrecur.events._array import Histories
from skrecur.events._spans import Spans


def to_frame(y: Array, X: Covariates = None) -> pd.DataFrame:
    """Write an event array as a flat table.

    `from_intervals` reads exact times back from it, and `from_panels` reads panel counts.
    A diary also has ``severe``, and `from_diary` reads it with ``day="stop"``.

    Parameters
    ----------
    y : numpy.ndarray
        The event array.
    X : DataFrame or array-like, optional
        Covariates to add as columns.

    Returns
    -------
    pandas.DataFrame
        ``subject``, ``start``, ``stop``, then ``event`` (exact times) or ``count`` (panels),
        and ``terminal``; ``baseline_count`` and ``baseline_duration`` if `y` has them. A row
        of no length is a further event at one time, or an end of follow-up inside a gap.
    """
    flat = Histories.of(y)
    if flat.panels is None or flat.panel_counts is None:
        outcome, (lines, values) = "event", _start_stop_lines(flat)
    else:
        outcome, lines, values = "count", flat.panels, flat.panel_counts
    marks = _unreached_ends(flat, lines)
    lines = Spans(*map(np.append, lines, marks))
    values = np.append(values, np.zeros(len(marks.row), dtype=values.dtype))
    order = np.lexsort((lines.stop, lines.start, lines.row))
    lines, rows = lines.take(order), flat.rows.take(lines.row[order])
    columns = {
        "subject": rows.subject,
        "start": lines.start,
        "stop": lines.stop,
        outcome: pd.array(values[order], dtype="Int64") if flat.is_panel else values[order],
        "terminal": (rows.terminal & grouped.closes(lines.row)).astype(np.int64),
    }
    if flat.severe is not None:
        severe = np.append(flat.severe, np.full(len(marks.row), np.nan))
        columns["severe"] = pd.array(severe[order], dtype="Int64")
    for name in ("baseline_count", "baseline_duration"):
        if not np.isnan(getattr(rows, name)).all():
            columns[name] = getattr(rows, name)
    if rows.event_type.any():
        columns["event_type"] = rows.event_type
    covariates = covariate_frame(X, len(flat), columns).iloc[lines.row].reset_index(drop=True)
    return pd.concat([pd.DataFrame(columns), covariates], axis=1)


def _start_stop_lines(flat: Histories) -> tuple[Spans, Array]:
    events = flat.events
    first = grouped.opens(grouped.pairs(events.row, events.time))
    pieces = flat.spans.split(events.time[first], events.row[first])[0]
    repeats = Spans(events.row, events.time, events.time).take(~first)
    flags = np.append(flat.count_in(pieces) > 0, np.ones(len(repeats.row), dtype=np.int64))
    return Spans(*map(np.append, pieces, repeats)), flags


def _unreached_ends(flat: Histories, lines: Spans) -> Spans:
    """Lines of no length, at the ends of each subject's follow-up that no other line reaches."""
    rows, size = flat.rows, len(flat.labels)
    owner = flat.subject[lines.row]
    marks = []
    for own, given, sign in ((rows.start, lines.start, -1), (rows.stop, lines.stop, 1)):
        reached = grouped.largest(owner, sign * given, size)[flat.subject]
        furthest = grouped.largest(flat.subject, sign * own, size)[flat.subject]
        row = np.flatnonzero((sign * own == furthest) & (sign * own > reached))
        row = row[np.unique(flat.subject[row], return_index=True)[1]]
        marks.append(grouped.pairs(row, own[row]))
    keys = np.unique(np.concatenate(marks))
    return Spans(keys.real.astype(np.intp), keys.imag, keys.imag)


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


def covariate_frame(X: Covariates, size: int, reserved: Iterable[Hashable]) -> pd.DataFrame:
    """`X` as a pandas frame with one row per row of `y`, and none of the reserved names."""
    if X is None:
        return pd.DataFrame(index=pd.RangeIndex(size))
    if frames.is_frame(X):
        frame = frames.to_pandas(X)
    else:
        frame = pd.DataFrame(X.toarray() if sparse.issparse(X) else np.asarray(X)).add_prefix("x")
    if len(frame) != size:
        raise ValueError(f"X has {len(frame)} rows and y has {size}. They must match row for row.")
    if taken := [name for name in reserved if name in frame.columns]:
        raise ValueError(f"X has columns that the result needs: {listing(taken)}. Rename them.")
    return frame
