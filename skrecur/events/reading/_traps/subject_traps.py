"""Warn of a subject column that gives different subjects one id, or one subject several."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from skrecur._utils import frames, grouped
from skrecur._utils.messages import listing
from skrecur._utils.names import suggests
from skrecur._utils.typing import Array
from skrecur.events.reading._columns import SAME_IDS
from skrecur.events.reading._parsing import parse_numbers
from skrecur.events.reading._source import Table
from skrecur.events.reading._whole_table import anywhere

_SITE = (
    r"^((study|trial) )?(site|cent(er|re)|study|trial|country|depot|plant|fleet)"
    r"( ?(id|no|number|num|code|name))?$"
)
_PERSON = (
    r"^(id|u?subj(ect)?|pat(ient)?|pt|p|participant|person|child|animal|rat|unit|engine|machine"
    r"|vehicle|truck|van|car|pump|device|asset|system|serial)( ?(id|no|nr|num|number))?$"
)
_ROW = r"^$|^(unnamed 0|column 1|x|v 1|index|row|obs|n)( ?(names?|no|number|num|id))?$"
# The first subjects are enough to show a pattern, however large the table is.
_SUBJECTS_SEEN = 400


def row_numbers(table: Table, start: Array | None = None, stop: Array | None = None) -> None:
    """Warn if every row is a separate subject, although rows seem to belong together."""
    if len(table.labels) < len(table) or len(table) < 4 or len(table.names) > 1:
        return
    seen = ""
    if start is not None and stop is not None:
        goes_on = ((start[1:] == stop[:-1]) & (start[1:] > 0)).sum()
        if goes_on >= max(2, 0.8 * (start > 0).sum()) and (start > 0).mean() < 0.99:
            seen = f"{goes_on:,} rows start where the row before them stops"
    others = [name for name in table.frame.columns if suggests(name, _PERSON)]
    for name in others if _ids_are_row_numbers(table) else ():
        values = table.column(name)
        repeats = 2 < values.nunique() < values.count()
        if repeats and name not in frames.as_list(table.options.covariates):
            seen = f"column {name!r} repeats its values"
    if seen:
        table.suspect(
            "subject",
            f"Every row was taken for a subject of its own, but {seen}. A row number given as the "
            "subject makes standard errors too small: name the real one with subject=.",
        )


def _ids_are_row_numbers(table: Table) -> bool:
    if suggests(table.names[0], _ROW):
        return True
    numbers = parse_numbers(pd.Series(table.labels[table.subject]))
    return bool(np.ptp(numbers) == len(table) - 1)


class _Division(NamedTuple):
    """How another column splits the subjects into pieces, among the lines that are checked."""

    name: Hashable
    piece: Array
    divided: int
    # How many subjects have pieces that overlap in time.
    interleaved: int


def _divisions(table: Table, lines: Array, time: Array, blocks: Array) -> Iterator[_Division]:
    subject = table.subject[lines]
    order, size = np.lexsort((time, subject)), subject.max() + 1
    names = [name for name in pd.unique(pd.Index(table.frame.columns)) if name not in table.names]
    for name in [*names, None]:
        try:
            codes = blocks if name is None else pd.factorize(table.column(name).iloc[lines])[0]
        except (TypeError, ValueError):
            # A column of lists, or one whose name is repeated, cannot be part of an id.
            continue
        piece = pd.factorize(codes * size + subject)[0]
        pieces = np.bincount(subject[np.unique(piece, return_index=True)[1]], minlength=size)
        if codes.min() >= 0 and pieces.max() > 1:
            runs = np.bincount(subject[order][grouped.opens(piece[order])], minlength=size)
            yield _Division(name, piece, (pieces > 1).sum(), (runs > pieces).sum())


def _first_subjects(table: Table, time: Array) -> tuple[Array, Array, Array]:
    """The first subjects' lines, their times, and their runs of one id with rising time."""
    lines = np.flatnonzero(table.subject < _SUBJECTS_SEEN)
    time = time[lines]
    fresh = grouped.opens(table.subject[lines]) | (time < np.roll(time, 1))
    return lines, time, np.cumsum(fresh) - 1


def reused_ids_in_log(table: Table, time: Array, closing: Array) -> None:
    """Warn of ids that split into several histories, each with a closing row."""
    if closing.sum() <= len(table.labels):
        return
    lines, time, blocks = _first_subjects(table, time)
    closing, size = closing[lines], min(len(table.labels), _SUBJECTS_SEEN)
    for name, piece, divided, interleaved in _divisions(table, lines, time, blocks):
        last = grouped.largest(piece, time, piece.max() + 1)[piece]
        closed = (np.bincount(piece, closing) == 1).all() and (time == last)[closing].all()
        by_site = name is not None and suggests(name, _SITE)
        if closed and (interleaved >= 2 or (by_site and (interleaved or divided > size / 2))):
            return _suspect_reuse(table, name, "each with its own closing row")


def reused_ids_in_visits(table: Table, time: Array) -> None:
    """Warn of ids that split into several series of visits over the same time."""
    if len(table) < 2 * len(table.labels):
        return
    lines, time, blocks = _first_subjects(table, time)
    in_blocks = len(np.unique(table.subject[lines])) < blocks[-1] + 1 <= len(lines) / 2
    if not (in_blocks or any(suggests(name, _SITE) for name in table.frame.columns)):
        return
    for name, piece, divided, interleaved in _divisions(table, lines, time, blocks):
        by_site = suggests(name, _SITE) and interleaved > divided / 2
        if name is not None and interleaved >= 2 and (by_site or np.array_equal(piece, blocks)):
            return _suspect_reuse(table, name, "whose visits cover the same time")


def reused_ids_by_name(table: Table, eventless: Array | None = None) -> None:
    """Warn if the site varies within an id, although rows without events have a site too."""
    for name in table.frame.columns:
        if suggests(name, f"{_SITE}|^(hospital|clinic)( id)?$") and name not in table.names:
            codes = pd.factorize(table.column(name))[0]
            filled = not frames.is_blank(table.column(name)).any()
            shared = eventless is None or np.isin(codes[eventless], codes[~eventless]).any()
            if filled and shared and (codes != codes[table.first_lines][table.subject]).any():
                return _suspect_reuse(table, name, "which were joined")


def _suspect_reuse(table: Table, name: Hashable, detail: str) -> None:
    where = "in separate parts of the table" if name is None else f"one for each value of {name!r}"
    table.suspect(
        "subject",
        f"An id in {listing(table.names)} seems to stand for several histories, {where}, {detail}. "
        f"{SAME_IDS}",
    )


def missing_subjects(table: Table, count: Array, exposure: Array, is_listed: bool) -> None:
    """Warn of a log that seems to lack the subjects without events.

    `is_listed` says that the log has a row for some such subject.
    """
    if anywhere("subjects without events", is_listed) or table.options.ends_at_event:
        return
    if table.options.cut_off is None:
        # Subjects that differ would more often be without events than Poisson's law says.
        expected = exposure * count.sum() / max(exposure.sum(), 1e-300)
        if np.log(-np.expm1(-expected[expected > 0])).sum() > np.log(0.002):
            return
    table.suspect(
        "subject",
        "The log does not list subjects without events. If there were any, they are missing, and "
        "every rate is too high. Add a row with an empty time for each, or give a table of all "
        "subjects to from_tables.",
    )
