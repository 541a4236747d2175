"""The one reader behind uploads and the command line."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from skrecur._utils.frames import as_list
from skrecur._utils.messages import check_choice
from skrecur._utils.typing import Columns
from skrecur.io import _binary, _limits, _text
from skrecur.io._grid import tidy, tidy_names, with_header
from skrecur.io._values import typed_columns


def read_table(
    source: Any,
    *,
    sheet: str | int | None = None,
    header_row: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    text_columns: Columns = (),
    keep_case: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, SAS or Stata file as a tidy table.

    The format is told from the content. A title above the header, empty rows and stray spaces
    are removed. Yes/no and true/false become 1 and 0; ``NA``, ``.`` and empty cells become
    missing; dates become dates; whole numbers with leading zeros stay text. Where the file is
    ambiguous, the error names the option below that settles it.

    The limits are 200 MB (500 MB unpacked), 5 million rows, 2,000 columns and 50 million cells.
    Excel and Parquet need the ``files`` extra.

    Parameters
    ----------
    source : path, bytes or file
        The file.
    sheet : str or int, optional
        The sheet of a workbook, by name or counted from 0; by default the first with content.
    header_row : int, optional
        The row with the names of the columns, counted from 1.
    separator : str, optional
        The character between cells, or "tab".
    decimal : {".", ","}, optional
        The decimal mark of numbers, such as ``1,234``, that could be read either way.
    day_first : bool, optional
        Whether ``01/02/2024`` is in February.
    encoding : str, optional
        The encoding of text that is neither Unicode nor in the Western Windows code page.
    text_columns : list of str, optional
        Columns to keep as text, in any letter case.
    keep_case : bool, default=False
        Whether labels that differ only in case stay apart. Otherwise they take their most
        common spelling, with a warning.

    Returns
    -------
    pandas.DataFrame
    """
    check_choice("decimal", decimal, (None, ".", ","))
    data = _content(source)
    kind, used_separator = _binary.kind_of(data), ""
    if kind is None:
        grid, used_separator = _text.cells(_text.decode(data, encoding), separator)
        table = with_header(grid, header_row)
    elif kind.endswith("Excel"):
        table = with_header(_binary.workbook_cells(data, kind, sheet), header_row)
    else:
        table = _binary.typed_table(data, kind, encoding)
        _limits.check_shape(*table.shape)
    if not table.empty:
        kept = {tidy(name).casefold() for name in as_list(text_columns)}
        table = typed_columns(
            tidy_names(table), used_separator, decimal, day_first, kept, keep_case
        )
        table = table.dropna(how="all", ignore_index=True)
    if table.empty:
        raise ValueError("The file has a header but no rows of data.")
    return table


def _content(source: Any) -> bytes:
    if isinstance(source, str | os.PathLike):
        _limits.check_bytes(Path(source).stat().st_size)
        with open(source, "rb") as file:
            return _content(file)
    data = source if isinstance(source, bytes | bytearray) else source.read(_limits.MOST_BYTES + 1)
    _limits.check_bytes(len(data))
    return data.encode() if isinstance(data, str) else bytes(data)
