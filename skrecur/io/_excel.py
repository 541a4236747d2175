"""The cells of a workbook's sheet."""

import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import pandas as pd

from skrecur._utils.extras import require
from skrecur._utils.messages import listing
from skrecur._utils.names import suggests
from skrecur._utils.notes import TableWarning, warn
from skrecur.io._formats import find_sheet, reading, warn_of_other_sheets
from skrecur.io._limits import check_bytes, check_shape

Rows = list[list[Any]]
_COVER = r"^(cover( page| sheet)?|read ?me|title( page)?|about|notes?|info|instructions|contents)$"
_FACTS = r"^(study|trial|protocol|sponsor|title|date|version|author|source|contact|prepared)\D*$"
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")


class Padded(int):
    """A number whose format pads it with zeros. Only as text does it show them."""

    width = 0

    def __str__(self) -> str:
        return f"{int(self):0{self.width}}"


def cell_name(row: int, column: int) -> str:
    """As in ``AB7``, from a row that counts from 1 and a column that counts from 0."""
    high, low = divmod(column, 26)
    return f"{cell_name(row, high - 1).rstrip('0123456789') if high else ''}{chr(65 + low)}{row}"


def workbook_cells(data: bytes, kind: str, sheet: str | int | None) -> pd.DataFrame:
    """The cells of one sheet, with a row for each of its rows."""
    book = _OldWorkbook(data) if kind == "old Excel" else _Workbook(data)
    if sheet is None:
        index, rows = _first_table(book.names, book.lines)
    else:
        index = find_sheet(book.names, sheet)
        rows = _rows(book.lines(index))
    if isinstance(book, _Workbook) and rows:
        book.check_cells(index, rows)
    width = max(map(len, rows), default=0)
    return pd.DataFrame([row + [None] * (width - len(row)) for row in rows], dtype=object)


def sheets_of_data(data: bytes, kind: str) -> list[str]:
    """The names of the sheets that are neither empty nor a cover."""
    book = _OldWorkbook(data) if kind == "old Excel" else _Workbook(data)
    heads = {name: _rows(islice(book.lines(i), 200)) for i, name in enumerate(book.names)}
    return [name for name, rows in heads.items() if any(rows) and not _is_cover(name, rows)]


def _rows(lines: Iterable[list[Any]]) -> Rows:
    source, width = iter(lines), 0
    rows: Rows = []
    while True:
        with reading("Excel"):
            block = list(islice(source, 200))
        if not block:
            return rows
        for line in block:
            while line and line[-1] is None:
                line.pop()
        rows += block
        width = max([width, *map(len, block)])
        check_shape(len(rows), width)


def _first_table(names: list[str], lines: Callable[[int], Iterable[list[Any]]]) -> tuple[int, Rows]:
    covers: list[tuple[int, Rows]] = []
    for index, name in enumerate(names):
        rows = _rows(lines(index))
        if any(rows) and _is_cover(name, rows):
            covers.append((index, rows))
        elif any(rows):
            if covers:
                warn(
                    f"Sheet {listing([names[i] for i, _ in covers])} looks like a cover sheet, so "
                    f"{name!r} was read. For another of {listing(names, 20)}, give sheet=.",
                    TableWarning,
                )
            else:
                warn_of_other_sheets(names, index)
            return index, rows
    if covers:
        warn_of_other_sheets(names, covers[0][0])
    return covers[0] if covers else (0, [])


def _is_cover(name: str, rows: Rows) -> bool:
    """Lines of text, or a few pairs of a name and its value."""
    if len(rows) > 100:
        return False
    filled = [cells for row in rows if (cells := [cell for cell in row if cell is not None])]
    wide = [cells for cells in filled if len(cells) > 1]
    if len(wide) < 2:
        return all(isinstance(cells[0], str) for cells in filled)
    if max(map(len, wide)) > 2:
        return False
    keys = [str(cells[0]).endswith(":") or suggests(cells[0], _FACTS) for cells in wide]
    return suggests(name, _COVER) or sum(keys) >= max(2, len(keys) / 2)


def _stored(cell: Any) -> Any:
    value = cell.value
    if type(value) is int and cell.has_style and re.fullmatch("00+", cell.number_format):
        value = Padded(value)
        value.width = len(cell.number_format)
    elif value is None and cell.data_type == "str":
        # A formula whose saved value is empty text.
        return ""
    return value


class _Workbook:
    def __init__(self, data: bytes) -> None:
        self._data, self._openpyxl = data, require("openpyxl", "files")
        with reading("Excel"):
            self._archive = zipfile.ZipFile(io.BytesIO(data))
        check_bytes(sum(part.file_size for part in self._archive.infolist()), unpacked=True)
        self._sheets = self._open(data_only=True)
        self.names = [sheet.title for sheet in self._sheets]

    def _open(self, data_only: bool) -> list[Any]:
        with reading("Excel"):
            book = self._openpyxl.load_workbook(io.BytesIO(self._data), True, data_only=data_only)
            for sheet in book.worksheets:
                # The size that a sheet declares is often wrong, in either direction.
                sheet.reset_dimensions()
        return list(book.worksheets)

    def lines(self, index: int) -> Iterator[list[Any]]:
        for row in self._sheets[index].iter_rows():
            yield list(map(_stored, row))

    def check_cells(self, index: int, rows: Rows) -> None:
        """Refuse formulas that no spreadsheet has worked out, and dates beyond any calendar."""
        with reading("Excel"):
            parts = [name for name in self._archive.namelist() if name.endswith(".xml")]
            sheets = [self._archive.read(name) for name in parts if "worksheets/" in name]
            # openpyxl gives this error for a date that it cannot hold, though the file has none.
            errors = [
                (r, row.index("#VALUE!")) for r, row in enumerate(rows, 1) if "#VALUE!" in row
            ]
            held = sum(sheet.count(b"#VALUE!<") for sheet in sheets) >= len(errors) or any(
                b"#VALUE!" in self._archive.read(name) for name in parts if "Strings" in name
            )
            settings = b"".join(self._archive.read(n) for n in parts if n.endswith("workbook.xml"))
            saved = self._formula_values(index, rows) if any(map(_FORMULA.search, sheets)) else {}
        if not held:
            names = listing([cell_name(*place) for place in errors])
            raise ValueError(f"Cell {names} has a date that cannot be held. Correct it.")
        unsaved = [name for name, value in saved.items() if value is None]
        # Some libraries save 0 for every formula, and ask for all to be worked out on opening.
        if b'fullCalcOnLoad="1"' in settings and all(value == 0 for value in saved.values()):
            unsaved = list(saved)
        if unsaved:
            raise ValueError(
                f"The formula in cell {listing(unsaved)} of sheet {self.names[index]!r} has no "
                "saved value. Open the workbook in a spreadsheet program, and save it."
            )

    def _formula_values(self, index: int, rows: Rows) -> dict[str, Any]:
        return {
            cell.coordinate: _at(rows, cell.row - 1, cell.column - 1)
            for row in self._open(data_only=False)[index].iter_rows()
            for cell in row
            if cell.data_type == "f"
        }


def _at(rows: Rows, row: int, column: int) -> Any:
    return rows[row][column] if row < len(rows) and column < len(rows[row]) else None


class _OldWorkbook:
    def __init__(self, data: bytes) -> None:
        self._xlrd = require("xlrd", "files")
        with reading("Excel"):
            self._book = self._xlrd.open_workbook(
                file_contents=data, logfile=io.StringIO(), ragged_rows=True
            )
        self.names = self._book.sheet_names()

    def _value(self, cell: Any) -> Any:
        xlrd = self._xlrd
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, self._book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value)
        return None if cell.value == "" else cell.value

    def lines(self, index: int) -> Iterator[list[Any]]:
        for row in self._book.sheet_by_index(index).get_rows():
            yield list(map(self._value, row))
