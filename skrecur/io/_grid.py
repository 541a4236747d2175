"""Find the header in a grid of cells."""

import re
import unicodedata
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from skrecur._utils.messages import listing
from skrecur._utils.typing import Array

_SEARCHED_ROWS = 200
# Invisible marks go, and the full-width letters and digits of East Asian keyboards become ASCII.
_PLAIN_FORMS: dict[int, int | None] = {
    **dict.fromkeys((0x200B, 0xFEFF, 0x200E, 0x200F)),
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
}


def tidy(text: Any) -> str:
    """Text without stray spaces or invisible marks, and with one form of each letter."""
    return " ".join(unicodedata.normalize("NFC", str(text)).translate(_PLAIN_FORMS).split())


def _filled(cells: pd.Series) -> Array:
    codes, distinct = pd.factorize(cells)
    blank = [isinstance(value, str) and not value.strip() for value in distinct.tolist()]
    return ~np.array([*blank, True])[codes]


def with_header(grid: pd.DataFrame, header_row: int | None) -> pd.DataFrame:
    """The rows below the header, without empty ones. The index holds their numbers in the file."""
    grid = grid.set_axis(np.arange(1, len(grid) + 1))
    filled = np.array([_filled(cells) for _, cells in grid.items()], dtype=bool).T.reshape(
        grid.shape
    )
    if not filled.any():
        raise ValueError("The file is empty.")
    rows, columns = filled.any(axis=1), filled.any(axis=0)
    grid, filled = grid.loc[rows, columns], filled[rows][:, columns]
    if header_row is None:
        top = _header(grid.iloc[:_SEARCHED_ROWS], filled[:_SEARCHED_ROWS])
    elif header_row in grid.index:
        top = grid.index.get_loc(header_row)
    else:
        raise ValueError(f"Row {header_row!r} is empty. header_row counts from 1.")
    names = [
        tidy(name) if named else "" for name, named in zip(grid.iloc[top], filled[top], strict=True)
    ]
    if not names[-1] and (stray := filled[top + 1 :, -1]).any():
        raise ValueError(
            f"Row {grid.index[top + 1 :][stray][0]} has more cells than the header in row "
            f"{grid.index[top]}. Look there for a stray separator, or name the header_row=."
        )
    table = grid.iloc[top + 1 :].set_axis(names, axis=1)
    return table.loc[:, filled[top:].any(axis=0)]


def _header(grid: pd.DataFrame, filled: Array) -> int:
    """The first row as full as most rows are; a title has fewer cells."""
    counts = filled.sum(axis=1)
    usual = np.quantile(counts, 0.75, method="higher")
    # R and pandas leave the first name empty when they write row names.
    unnamed_first = ~filled[:, 0] & (counts > 1)
    top = int(np.argmax(counts + unnamed_first >= usual))
    numeric = [bool(re.fullmatch(r"[-+]?[\d.,/: -]+", str(cell))) for cell in grid.iloc[top]]
    if 2 * sum(numeric) >= counts[top] and (top > 0 or numeric[0]):
        raise ValueError(
            f"Row {grid.index[top]} looks like data, not a header. Name every column in a row "
            "above the data, or say which row that is with header_row=."
        )
    return top


def tidy_names(table: pd.DataFrame) -> pd.DataFrame:
    """Give every column a distinct name."""
    names = [tidy(name) or f"column {i + 1}" for i, name in enumerate(table.columns)]
    if twice := [name for name, times in Counter(names).items() if times > 1]:
        raise ValueError(f"Several columns are named {listing(twice)}. Rename all but one.")
    return table.set_axis(names, axis=1)
