"""The last steps of every constructor: incomplete subjects, reference levels and row order."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from skrecur._utils import frames
from skrecur._utils.messages import counted, listing, subjects
from skrecur._utils.notes import TableWarning, warn
from skrecur._utils.typing import Array
from skrecur.events._account import attach
from skrecur.events.reading._source import Table
from skrecur.events.reading._whole_table import anywhere, decided


def arrange(table: Table, y: Array, source: Array) -> tuple[pd.DataFrame, Array]:
    """Build ``(X, y)``. `y` is sorted by subject, and `source` is each row's line in the table."""
    X, y = _in_order(table, y, source)
    attach(y, [part.ledger for part in (table, table.events) if part is not None])
    return X, y


def _in_order(table: Table, y: Array, source: Array) -> tuple[pd.DataFrame, Array]:
    options = table.options
    X, lines = table.covariates(frames.as_list(options.covariates), source), len(table)
    if options.missing == "drop":
        complete = _complete_subjects(table, X, source)
        keep, lines = complete[table.subject[source]], complete[table.subject].sum()
        X, y, source = X[keep].reset_index(drop=True), y[keep], source[keep]
    for name, level in (options.reference or {}).items():
        X[name] = with_reference(X, name, level)
    row_for_row = len(y) == lines
    if options.sort is None and row_for_row and (np.diff(source) < 0).any():
        warn(
            f"X and y are sorted by subject ({listing(y['subject'][:3])}, …), and the table is in "
            f"another order ({listing(table.labels[table.subject[np.sort(source)[:3]]])}, …). It "
            "has as many rows, so columns, weights or clusters taken from it would attach to the "
            "wrong subjects. Say sort=False to keep its order, or sort=True if you use only X.",
            TableWarning,
        )
    if options.sort is None or options.sort:
        return X, y
    order = np.argsort(
        source if row_for_row else table.first_lines[table.subject[source]], kind="stable"
    )
    if moved := (np.diff(order) < 0).any():
        X, y = X.take(order), y[order]
    if row_for_row and isinstance(table.frame, pd.DataFrame):
        index = table.frame.index
        X.index = index.copy() if len(y) == len(index) else index[source[order]]
    elif moved:
        X.index = pd.RangeIndex(len(X))
    return X, y


def _complete_subjects(table: Table, X: pd.DataFrame, source: Array) -> Array:
    blank, complete = [], np.ones(len(table.labels), dtype=bool)
    for name, values in X.items():
        mask = frames.is_blank(values)
        seen = {"empty": mask.any(), "more": not (mask.all() or frames.is_only_a_flag(values))}
        if decided(("flag", name), seen, lambda seen: seen["empty"] > 0 and not seen["more"]):
            frames.require_more_than_a_flag(name, values)
        if mask.any():
            blank.append(name)
            complete[table.subject[source[mask]]] = False
    if not anywhere("complete subjects", complete.any()):
        raise ValueError(f"Every subject lacks one of {listing(blank)}. Use fewer covariates.")
    if blank:
        for part in (table, table.events):
            if part is not None:
                part.ledger.leave_out(~complete[part.subject], "a missing covariate")
        table.omit(
            f"Left out {counted((~complete).sum(), 'subject')} with a missing value in "
            f"{listing(blank)}: {subjects(table.labels[~complete], 20)}."
        )
    return complete


def with_reference(
    X: pd.DataFrame, name: Hashable, level: Hashable, may_lack: bool = False
) -> pd.Categorical:
    """A column as categories, with one level first. A part of a table `may_lack` that level."""
    if name not in X.columns:
        raise ValueError(
            f"reference= names {name!r}, which is not a covariate. Add it to covariates=."
        )
    known = ~frames.is_blank(X[name])
    codes = np.full(len(X), -1)
    codes[known], labels = frames.levels([X[name][known]])
    is_whole = labels.dtype.kind == "f" and (labels % 1 == 0).all()
    if is_whole and np.abs(labels).max(initial=0) < 2**63:
        labels = labels.astype(np.int64)
    first = frames.among(labels, [level])
    if first.sum() != 1 and not may_lack:
        raise ValueError(
            f"reference= asks for {level!r} in column {name!r}. Choose one of its values: "
            f"{listing(labels, 20)}."
        )
    order = np.argsort(~first, kind="stable")
    recoded = np.append(np.argsort(order), -1)[codes]
    return pd.Categorical.from_codes(recoded, pd.Index(labels[order].tolist(), tupleize_cols=False))
