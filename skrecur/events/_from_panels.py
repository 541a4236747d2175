"""The constructor for counts between visits."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from skrecur._utils import grouped
from skrecur._utils.frames import as_list
from skrecur._utils.typing import Array, Columns, Frame
from skrecur.events._assemble import Assembly
from skrecur.events._source import Table
from skrecur.events._status import read_terminal


def from_panels(
    frame: Frame,
    *,
    subject: Columns,
    stop: Hashable,
    count: Hashable,
    start: Hashable | None = None,
    cumulative: bool = False,
    covariates: Columns = (),
    baseline_count: Hashable | None = None,
    baseline_duration: Any = None,
    terminal: Hashable | None = None,
    terminal_value: Any = None,
    origin: Any = None,
    unit: str | None = None,
) -> tuple[pd.DataFrame, Array]:
    """Build ``(X, y)`` from a row per visit, with the events counted since the last one.

    Parameters
    ----------
    frame : pandas or Polars DataFrame
        A row per visit, in any order.
    subject : str or list of str
        The column or columns that identify a subject.
    stop : str
        The time of the visit.
    count : str
        The events in the panel that the visit closes. An empty cell is a missed panel,
        whose time is not at risk.
    start : str, optional
        Where each panel starts; by default at the visit before, or at time 0.
    cumulative : bool, default=False
        Whether `count` is a running total. The next total covers an empty cell, so the
        two panels become one.
    covariates : list of str, optional
        The columns of `X`. A row's values hold for its panel.
    baseline_count, baseline_duration, terminal, terminal_value, origin, unit : optional
        As in `from_intervals`.

    Returns
    -------
    X : pandas.DataFrame
    y : numpy.ndarray
    """
    table = Table(frame, subject, origin, unit)
    starts, stops = table.snap(table.times(stop if start is None else start), table.times(stop))
    counts = table.counts(count, optional=True)
    order = grouped.order_by(table.subject, stops)
    owner = table.subject[order]
    table.refuse(
        order[~grouped.opens(grouped.pairs(owner, stops[order]))],
        "A visit is given twice, so panels overlap",
        "Keep one row per visit. If ids repeat across centres, list both columns in subject=.",
    )
    if start is None:
        starts[order] = grouped.previous(owner, stops[order], np.minimum(stops[order], 0.0))
    if cumulative:
        counts = _difference(table, order, counts, starts, stops, as_list(covariates))
    table.refuse(
        (stops == starts) & (counts > 0),
        "Events are counted in a panel of no length, such as a visit at time 0,",
        "Give events from before the study as baseline_count, and leave that cell empty.",
    )
    ends = read_terminal(table, terminal, terminal_value)
    assembly = Assembly(table, starts, stops, ends, covariates, baseline_count, baseline_duration)
    return assembly.panels(counts)


def _difference(
    table: Table, order: Array, totals: Array, starts: Array, stops: Array, covariates: list[Any]
) -> Array:
    """Counts per panel from running totals. Merges panels in `starts` and `stops`, in place."""
    known = ~np.isnan(totals[order])
    lines = order[known]
    counts = np.full(len(table), np.nan)
    counts[lines] = totals[lines] - grouped.previous(table.subject[lines], totals[lines], 0.0)
    table.refuse(
        counts < 0,
        "The cumulative count decreases",
        "Correct it, or leave out cumulative=True if each count covers only its own panel.",
    )
    # A block is a known total with the empty cells that lead up to it.
    opening = grouped.opens(table.subject[order]) | np.roll(known, 1)
    block = np.cumsum(opening) - 1
    merged = known[grouped.closes(block)][block]
    block_start = starts[order[opening]][block]
    table.refuse(
        order[merged & ~opening & (starts[order] != np.roll(stops[order], 1))],
        "A cumulative count covers panels that do not touch",
        "Give the missing total, or remove the row without one.",
    )
    recorded = np.ones(len(table), dtype=bool)
    for name in covariates:
        recorded &= table.column(name).notna().to_numpy()
    compared = merged & recorded[order]
    table.refuse(
        order[compared][
            table.changes(covariates, order[compared]) & ~grouped.opens(block[compared])
        ],
        "A covariate changes at a visit whose cumulative count is missing",
        "The events cannot be divided between the two values: give the total, or use one value.",
    )
    starts[order[merged]] = block_start[merged]
    stops[order[merged & ~known]] = block_start[merged & ~known]
    return counts
