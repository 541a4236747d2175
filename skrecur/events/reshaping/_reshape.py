"""Coarsen, cut and shorten event arrays."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from itertools import chain
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skrecur._utils import grouped
from skrecur._utils.messages import refuse, subjects
from skrecur._utils.notes import warn
from skrecur._utils.typing import Array, Covariates
from skrecur.events._array import Histories, Rows, pack_panels
from skrecur.events._covariates import covariate_frame
from skrecur.events._rounding import coarse_step
from skrecur.events._spans import Events, Spans
from skrecur.events._times import aligned, check_times


def to_panels(y: Array, visits: ArrayLike) -> Array:
    """Keep only the counts between visits.

    Panels end at the visits, and wherever a row's time at risk ends, so no event is lost.

    Parameters
    ----------
    y : numpy.ndarray
        Exact times, or panel counts to merge into longer panels.
    visits : array-like
        Visit times common to all rows, or a list of visit times for each row.

    Returns
    -------
    numpy.ndarray
        Panel counts, row for row with `y`.

    Examples
    --------
    >>> from skrecur.events import from_times
    >>> to_panels(from_times([[1, 2, 7]], 8), visits=[3, 6])[["visits", "counts"]].tolist()
    [((3.0, 6.0, 8.0), (2, 0, 1))]
    """
    flat = Histories.of(y)
    return _panels_at(flat, *visit_times(flat, visits))


def unrounded(y: Array) -> Array:
    """If times are coarsely rounded, say only that each event fell in the step that it ends."""
    flat = Histories.of(y)
    if not (step := coarse_step(flat)):
        return y
    row, time = flat.events.row, flat.events.time
    ends = np.append(time, aligned(flat, np.maximum(time - step, 0.0)))
    keys = np.unique(grouped.pairs(np.tile(row, 2), ends))
    return _panels_at(flat, keys.imag, keys.real)


def _panels_at(flat: Histories, cuts: Array, cut_row: Array | None) -> Array:
    _require_whole_panels(flat, cuts, cut_row)
    # Gaps are cut too, so that each missed panel keeps its place in the schedule.
    at_risk = flat.spans.joined()
    observed = at_risk.split(cuts, cut_row)[0]
    missed = at_risk.complement(flat.rows.start, flat.rows.stop).split(cuts, cut_row)[0]
    panels = Spans(*map(np.append, observed, missed))
    counts = np.append(flat.count_in(observed), np.full(len(missed.row), np.nan))
    order = grouped.order_by(panels.row, panels.stop)
    panels = panels.take(order)
    return pack_panels(flat.rows, panels, counts[order], amounts=flat.amount_in(panels))


def cut_at(
    X: Covariates, y: Array, times: ArrayLike, *, name: Hashable = "period"
) -> tuple[pd.DataFrame, Array]:
    """Cut rows at given times, so that a covariate or an effect can change there.

    Parameters
    ----------
    X : DataFrame, array-like or None
        Covariates, row for row with `y`.
    y : numpy.ndarray
        The event array. Panel counts can be cut only at visits.
    times : array-like
        Where to cut. An event at such a time belongs to the earlier row.
    name : str, default="period"
        The new column of `X`, which numbers the periods from 0.

    Returns
    -------
    X : pandas.DataFrame
    y : numpy.ndarray
    """
    flat = Histories.of(y)
    frame = covariate_frame(X, flat, [name])
    cuts = np.unique(aligned(flat, check_times(times, "times")))
    result, parent = cut_rows(flat, cuts)
    frame = frame.iloc[parent].reset_index(drop=True)
    frame[name] = np.searchsorted(cuts[cuts > 0], result.rows.start, side="right")
    return frame, result.packed()


def cut_rows(flat: Histories, cuts: Array, cut_row: Array | None = None) -> tuple[Histories, Array]:
    """Cut rows as `Spans.split` cuts spans. Also give each new row's parent."""
    _require_whole_panels(flat, cuts, cut_row)
    whole = Spans(np.arange(len(flat)), flat.rows.start, flat.rows.stop)
    pieces, parent = whole.split(cuts, cut_row)
    rows = flat.rows.take(parent)
    terminal = rows.terminal & grouped.closes(parent)
    rows = replace(rows, start=pieces.start, stop=pieces.stop, terminal=terminal)
    spans, source = _stored_spans(flat).split(cuts, cut_row)
    spans = spans._replace(row=pieces.locate(spans.row, spans.stop))
    events = flat.events._replace(row=pieces.locate(flat.events.row, flat.events.time))
    return _rebuilt(flat, rows, spans, source, events), parent


def censor_at(y: Array, time: ArrayLike) -> Array:
    """End follow-up at a given time.

    Parameters
    ----------
    y : numpy.ndarray
        The event array. Panel counts can be censored only at visits.
    time : float or array-like
        One time for all, or one for each row. An event at this time is kept.

    Returns
    -------
    numpy.ndarray
        Row for row with `y`. A row that starts later stays, without any time at risk.
    """
    flat = Histories.of(y)
    end = per_row(flat, aligned(flat, check_times(time, "time")), "time")
    _require_whole_panels(flat, end, np.arange(len(flat)))
    rows = replace(
        flat.rows,
        start=np.minimum(flat.rows.start, end),
        stop=np.minimum(flat.rows.stop, end),
        terminal=flat.rows.terminal & (flat.rows.stop <= end),
    )
    spans = _stored_spans(flat)
    kept = np.flatnonzero(spans.start < end[spans.row])
    spans = spans._replace(stop=np.minimum(spans.stop, end[spans.row])).take(kept)
    warn_of_emptied_subjects(flat, spans)
    events = flat.events.take(flat.events.time <= end[flat.events.row])
    return _rebuilt(flat, rows, spans, kept, events).packed()


def per_row(flat: Histories, values: Array, name: str) -> Array:
    """Give a value for each row, from either a single value or one per row."""
    if len(values) not in (1, len(flat)):
        raise ValueError(
            f"{name} has {len(values)} values for {len(flat)} rows. Give one, or one each."
        )
    return np.broadcast_to(values, len(flat))


def visit_times(flat: Histories, visits: ArrayLike) -> tuple[Array, Array | None]:
    """Sorted, distinct visits, and their rows if each row has its own."""
    if not pd.api.types.is_list_like(visits):
        raise ValueError(f"visits must be a list of times, such as [{visits!r}].")
    visits = list(cast(Iterable[Array], visits))
    if not any(map(pd.api.types.is_list_like, visits)):
        return np.unique(aligned(flat, check_times(visits, "visits"))), None
    if len(visits) != len(flat):
        raise ValueError(f"visits has {len(visits)} lists for {len(flat)} rows. Give one per row.")
    times = aligned(flat, check_times(list(chain.from_iterable(visits)), "visits"))
    row = np.repeat(np.arange(len(flat)), list(map(len, visits)))
    keys = np.unique(grouped.pairs(row, times))
    return keys.imag, keys.real


def _require_whole_panels(flat: Histories, cuts: Array, cut_row: Array | None) -> None:
    """Refuse cuts that would split an observed panel into several pieces."""
    if flat.is_panel:
        pieces, parent = flat.spans.split(cuts, cut_row)
        refuse(
            flat.rows.subject[pieces.row[~grouped.opens(parent)]],
            "A time falls inside a panel, whose count cannot be divided,",
            "Choose times at which these subjects had a visit.",
        )


def _stored_spans(flat: Histories) -> Spans:
    return flat.spans if flat.panels is None else flat.panels


def _rebuilt(flat: Histories, rows: Rows, spans: Spans, source: Array, events: Events) -> Histories:
    """New histories of the same kind. `source` is the stored span that each of `spans` was."""
    if flat.panel_counts is None:
        return Histories.exact(rows, spans, events)
    severe = None if flat.severe is None else flat.severe[source]
    counts = flat.panel_counts[source]
    return Histories(rows, spans.take(~np.isnan(counts)), events, spans, counts, severe)


def warn_of_emptied_subjects(flat: Histories, remaining: Spans) -> None:
    """Warn of subjects that had time at risk, and have none in what remains."""
    emptied = flat.by_subject(flat.exposure) > 0
    emptied[flat.subject[remaining.row]] = False
    if emptied.any():
        warn(
            f"No time at risk is left for {subjects(flat.labels[emptied])}. Such a subject "
            "keeps its row, and adds nothing to a fit or a score."
        )
