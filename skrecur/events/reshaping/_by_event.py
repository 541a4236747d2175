"""Rows for the models of event order."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from skrecur._utils import frames, grouped
from skrecur._utils.messages import check_choice, check_number, refuse
from skrecur._utils.notes import warn
from skrecur._utils.typing import Array, Columns, Covariates
from skrecur.events._array import Histories
from skrecur.events._covariates import covariate_frame
from skrecur.events._spans import Events, Spans
from skrecur.events._times import snap
from skrecur.events.reshaping._stack import with_separate_effects

_MOST_ROWS, _MOST_EVENTS = 20_000_000, np.iinfo(np.int16).max
_FEWEST_EVENTS = 5


class _RiskPeriods(NamedTuple):
    """The periods at risk for each subject's k-th event, and the events that end each one.

    `amount` holds any amounts of those events, in the order of the periods.
    """

    subject: Array
    number: Array
    start: Array
    stop: Array
    events: Array
    amount: Array | None


def split_by_event(
    X: Covariates,
    y: Array,
    scale: str = "total",
    *,
    max_events: int | None = None,
    pool_from: int | None = None,
    separate: Columns = (),
    late_entry: str = "raise",
) -> tuple[pd.DataFrame, Array]:
    """Give each subject a row for each event that it waits for, with the event's number.

    Fit the result with ``AndersenGillRate(strata="event_number")``, whose ratios are then hazard
    ratios. Subjects stay the clusters. Predictions and scores from such rows are of cumulative
    hazards, and not of a subject's count.

    Events at one time end the same wait together, and the numbering then goes on from their total;
    on the marginal scale each has its own row. Time that is not at risk stays so, and the gap-time
    clock runs on through it. Death ends a wait as censoring does.

    Parameters
    ----------
    X : DataFrame, array-like or None
        Covariates, row for row with `y`. They may change.
    y : numpy.ndarray
        An event array of exact times.
    scale : {"total", "gap", "marginal"}, default="total"
        A subject waits for an event only after the one before, with time counted from 0 or from
        that event (Prentice, Williams and Peterson 1981). Or it waits for all its events at once,
        from time 0 (Wei, Lin and Weissfeld 1989).
    max_events : int, optional
        Leave out later events and the time after this one. With 1, this is the first event alone.
    pool_from : int, optional
        Give this number to all later events too, so that they share a stratum.
    separate : str or list, optional
        Columns that get an effect for each event number, as in ``"treat[rIFN-g]:2"``, or
        ``"treat[rIFN-g]:3+"`` for pooled ones.
    late_entry : {"raise", "count"}, default="raise"
        The events before a late entry are unknown. "count" numbers those after it from 1, and
        starts the gap-time clock at entry.

    Returns
    -------
    X : pandas.DataFrame
        With the new column ``event_number``. Take weights and clusters along as columns of `X`.
    y : numpy.ndarray

    Examples
    --------
    >>> from skrecur.events import from_times
    >>> X, y = split_by_event(None, from_times([[2, 5]], 9), "gap")
    >>> X["event_number"].tolist(), y["stop"].tolist(), y["count"].tolist()
    ([1, 2, 3], [2.0, 3.0, 4.0], [1, 1, 0])
    """
    check_choice("scale", scale, ("total", "gap", "marginal"))
    check_choice("late_entry", late_entry, ("raise", "count"))
    for name, value in (("max_events", max_events), ("pool_from", pool_from)):
        check_number(name, 1 if value is None else value, 1, _MOST_EVENTS, whole=True)
    options = scale, max_events, pool_from, separate, late_entry
    frame, flat = by_event(X, Histories.of(y), *options)
    return frame, flat.packed()


def by_event(
    X: Covariates,
    flat: Histories,
    scale: str = "total",
    max_events: int | None = None,
    pool_from: int | None = None,
    separate: Columns = (),
    late_entry: str = "raise",
) -> tuple[pd.DataFrame, Histories]:
    """As `split_by_event`, in the flat form."""
    frame = covariate_frame(X, flat, ["event_number"])
    if flat.is_panel or np.any(flat.rows.event_type):
        raise ValueError(
            "The order of events needs the exact times of one type of event, not yet split. Counts "
            "between visits do not show it: use AndersenGillRate or SharedFrailty on those."
        )
    entry = grouped.smallest(flat.process, flat.rows.start, int(flat.process.max()) + 1)
    if late_entry == "raise":
        refuse(
            flat.rows.subject[entry[flat.process] > 0],
            "The number of earlier events is unknown, as follow-up starts after time 0,",
            "To number events from entry, say late_entry='count'.",
        )
    periods = _risk_periods(flat, entry, scale == "marginal", max_events)
    result, parent, number = _rows(flat, periods, scale == "gap")
    pooled = pool_from is not None and number.max() > pool_from
    number = np.minimum(number, pool_from or _MOST_EVENTS)
    numbers, codes = np.unique(number, return_inverse=True)
    labels = [f"{k}{'+' * bool(pooled and k == pool_from)}" for k in numbers]
    rare = numbers[np.bincount(codes, result.count) < _FEWEST_EVENTS]
    if frames.as_list(separate) and len(rare) and rare[0] > 1:
        warn(
            f"Event number {rare[0]} has under {_FEWEST_EVENTS} events, too few for effects of its "
            f"own. Say pool_from={rare[0] - 1} or max_events={rare[0] - 1}."
        )
    columns = with_separate_effects(frame, parent, separate, codes, labels)
    return pd.DataFrame(columns | {"event_number": number}), result


def _risk_periods(flat: Histories, entry: Array, marginal: bool, most: int | None) -> _RiskPeriods:
    size, process = len(entry), flat.process[flat.events.row]
    order = grouped.order_by(process, flat.events.time)
    end = grouped.largest(flat.process, flat.rows.stop, size)
    counts = np.bincount(process, minlength=size)
    if most is None:
        most = max(int(counts.max()), 1) + (not marginal)
    sizes = np.full(size, most) if marginal else np.minimum(counts + 1, most)
    if sizes.sum() > _MOST_ROWS or sizes.max() > _MOST_EVENTS:
        raise ValueError(
            f"That would be {sizes.sum():,} rows, for up to {sizes.max():,} events. Lower "
            "max_events."
        )
    subject, before = grouped.expand(sizes)
    happened, times = before < counts[subject], np.append(flat.events.time[order], 0.0)
    place = np.minimum((np.cumsum(counts) - counts)[subject] + before, len(order))
    stop = np.where(happened, times[place], end[subject])
    start = entry[subject] if marginal else grouped.previous(subject, stop, entry[subject])
    # A period of no length is a tied event, which joins the one before, or the end of follow-up.
    kept = (stop > start) | (before == 0)
    count = np.bincount(np.cumsum(kept) - 1, happened).astype(np.intp)
    amount = flat.events.take(order[place[happened]]).amount
    return _RiskPeriods(subject[kept], before[kept] + 1, start[kept], stop[kept], count, amount)


def _overlaps(spans: Spans, row: Array, start: Array, stop: Array) -> tuple[Spans, Array]:
    """Intersect intervals with the spans of their rows. Also give the span of each piece."""
    first = np.searchsorted(
        grouped.pairs(spans.row, spans.stop), grouped.pairs(row, start), "right"
    )
    after = np.searchsorted(grouped.pairs(spans.row, spans.start), grouped.pairs(row, stop))
    interval, position = grouped.expand(np.maximum(after - first, 0))
    span = first[interval] + position
    lower = np.maximum(spans.start[span], start[interval])
    upper = np.minimum(spans.stop[span], stop[interval])
    return Spans(interval, lower, upper), span


def _rows(
    flat: Histories, periods: _RiskPeriods, from_last: bool
) -> tuple[Histories, Array, Array]:
    """The new histories, and the old row and the event number of each new row."""
    rows = flat.rows
    order = grouped.order_by(flat.process, rows.start + rows.stop)
    # A subject without follow-up keeps a row.
    reach = np.where(periods.stop > periods.start, 0.0, 1.0)
    whole = Spans(flat.process[order], rows.start[order], rows.stop[order])
    pieces, place = _overlaps(whole, periods.subject, periods.start - reach, periods.stop + reach)
    period, parent = pieces.row, order[place]
    spans = _overlaps(flat.spans, parent, pieces.start, pieces.stop)[0].nonempty()
    ending = np.flatnonzero((pieces.stop == periods.stop[period]) & (pieces.stop > pieces.start))
    ending = np.repeat(ending, periods.events[period[ending]])
    terminal = rows.terminal[parent] & (pieces.stop == rows.stop[parent])
    times = [pieces.start, pieces.stop, spans.start, spans.stop]
    if from_last:
        # Gaps that are equal but for rounding must stay tied.
        origin = periods.start[period]
        origins = [origin, origin, origin[spans.row], origin[spans.row]]
        times = snap(*map(np.subtract, times, origins))
    number = periods.number[period]
    new = replace(
        rows.take(parent), start=times[0], stop=times[1], terminal=terminal, event_type=-number
    )
    events = Events(ending, times[1][ending], np.ones(len(ending)), periods.amount)
    return Histories.exact(new, Spans(spans.row, *times[2:]), events), parent, number
