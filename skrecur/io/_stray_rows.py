"""Rows of a spreadsheet that are not data: units under the header, and totals at the foot."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from skrecur._utils.messages import listing
from skrecur._utils.notes import TableWarning, warn
from skrecur.io._cells import MISSING_WORDS
from skrecur.io._dates import date_parts
from skrecur.io._grid import filled_cells, filled_rows, tidy
from skrecur.io._numbers import decimal_marks, is_number, to_numbers

_UNIT = re.compile(
    r"[(\[].*[)\]]|(in )?(second|minute|min|hour|day|week|month|year|yr|count|event|number)s?"
    r"|[dhn%]|[kmµc]?[glm](/\w+)?|mmhg|[dmy]+[-/.][dmy]+[-/.][dmy]+",
    re.IGNORECASE,
)
_TOTAL = re.compile(
    r"((grand|sub)[- ]?)?(totals?|sum|mean|average|overall)( \(.*\))?:?", re.IGNORECASE
)
_COMPARED_ROWS = 30


def _is_value(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, int | float | datetime.date) and not pd.isna(cell)
    return is_number(tidy(cell)) or date_parts([tidy(cell)]) is not None


def _is_word(cell: Any) -> bool:
    return (
        isinstance(cell, str)
        and tidy(cell).casefold() not in {"", *MISSING_WORDS}
        and not _is_value(cell)
    )


def _holds_values(cells: pd.Series) -> bool:
    return any(map(_is_value, cells)) and not any(map(_is_word, cells))


def without_stray_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Take out such rows, and name them."""
    top = filled_rows(table, _COMPARED_ROWS)
    if len(top) < 3:
        return table
    first = top.iloc[0]
    if not any(map(_is_value, first)):
        below = top.iloc[1 : max(3, len(top) - 2)]
        units = [
            cell for name, cell in first.items() if _is_word(cell) and _holds_values(below[name])
        ]
        if len(units) > 1 or (units and _UNIT.fullmatch(tidy(units[0]))):
            _name(top.index[0], f"a row of units ({listing(units)})")
            table = table.loc[top.index[0] + 1 :]
    foot = filled_rows(table, _COMPARED_ROWS, from_foot=True)
    # Several may follow each other, such as a sum and a mean.
    for above in range(min(4, len(foot) - 2), 0, -1):
        data, rows = table.loc[: foot.index[above]], foot.iloc[:above]
        labelled = [any(_TOTAL.fullmatch(tidy(cell)) for cell in row) for row in rows.to_numpy()]
        if all(labelled[:-1]) and _is_total(rows.iloc[-1:], labelled[-1], foot.iloc[above:], data):
            for row in rows.index[::-1]:
                _name(row, "a totals row")
            return data
    return table


def _is_total(row: pd.DataFrame, labelled: bool, above: pd.DataFrame, data: pd.DataFrame) -> bool:
    """Whether a row has a total's label and looks the part, or has no label and adds up."""
    cells, filled = row.iloc[0], filled_cells(row)[0]
    gaps = ~filled & filled_cells(above).all(axis=0)
    if labelled:
        name = next(name for name, cell in cells.items() if _TOTAL.fullmatch(tidy(cell)))
        if any(_TOTAL.fullmatch(tidy(cell)) for cell in above[name]):
            return False
        if gaps.any() or _holds_values(above[name]):
            return True
    elif not gaps[0] or any(map(_is_word, cells)):
        return False
    matches = [
        _adds_up(cell, data[name], labelled)
        for name, cell in cells.items()
        if is_number(tidy(cell))
    ]
    return any(matches) if labelled else bool(matches) and all(matches)


def _adds_up(cell: Any, column: pd.Series, labelled: bool) -> bool:
    texts = [text for text in map(tidy, [cell, *column.tolist()]) if is_number(text)]
    if len(texts) < 3 or not (marks := decimal_marks(texts)):
        return False
    total, *numbers = to_numbers(texts, marks[0]).tolist()
    if labelled and np.isclose(total, np.mean(numbers), rtol=0.01):
        return True
    return bool(np.isclose(total, sum(numbers), rtol=1e-4) and total > max(numbers))


def _name(row: int, what: str) -> None:
    warn(
        f"Row {row} is {what}, and was left out. Delete it from the file to end this warning.",
        TableWarning,
    )
