"""Workbooks, Parquet, SAS and Stata."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from skrecur._utils.extras import require
from skrecur._utils.messages import listing
from skrecur._utils.notes import warn
from skrecur.io._limits import check_bytes, check_shape

_SAS_MARK = bytes.fromhex("000000000000000000000000c2ea8160b31411cf")
_SAS_DATES = re.compile(r"(DATE|DDMMYY|MMDDYY|YYMMDD|[EB]8601DA|IS8601DA|WORDDAT)")


def kind_of(data: bytes) -> str | None:
    """The format that a file's first bytes announce; None for text."""
    marks = {
        b"PK\x03\x04": "Excel",
        b"\xd0\xcf\x11\xe0": "old Excel",
        b"PAR1": "Parquet",
        b"HEADER RECORD*******LIB": "SAS transport",
        _SAS_MARK: "SAS",
        b"<stata_dta>": "Stata",
    }
    if len(data) > 4 and 102 <= data[0] <= 115 and data[1] in (1, 2) and data[2] == 1:
        return "Stata"
    return next((kind for mark, kind in marks.items() if data.startswith(mark)), None)


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one plain error."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        raise ValueError(
            f"The file cannot be read as {kind} ({str(error)[:100]}). If it is damaged, protected "
            "or another format, save it again as CSV."
        ) from error


def _choose(names: list[str], sheet: str | int | None) -> list[int]:
    if sheet is None:
        return list(range(len(names)))
    folded = [name.casefold() for name in names]
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return [sheet]
    if str(sheet).casefold() not in folded:
        raise ValueError(f"There is no sheet {sheet!r}. The workbook has {listing(names, 20)}.")
    return [folded.index(str(sheet).casefold())]


def _first_filled(
    names: list[str],
    sheet: str | int | None,
    lines: Callable[[int], Iterable[list[Any]]],
    kind: str,
) -> pd.DataFrame:
    chosen, width = _choose(names, sheet), 0
    rows: list[list[Any]] = []
    for index in chosen:
        source, rows = iter(lines(index)), []
        while True:
            with _reading(kind):
                block = [line for _, line in zip(range(200), source, strict=False)]
            rows += block
            width = max([width, *map(len, block)])
            check_shape(len(rows), width)
            if not block:
                break
        if any(rows):
            if index != chosen[-1]:
                warn(
                    f"Sheet {names[index]!r} was read. For one of {listing(names, 20)}, give "
                    "sheet=."
                )
            break
    return pd.DataFrame([row + [None] * (width - len(row)) for row in rows], dtype=object)


def _trimmed(values: list[Any]) -> list[Any]:
    while values and values[-1] is None:
        values.pop()
    return values


def _shown(cell: Any) -> Any:
    """A cell's value; as text if its format pads it with zeros, as that of an id does."""
    value = cell.value
    if type(value) is int and cell.has_style and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    return value


def workbook_cells(data: bytes, kind: str, sheet: str | int | None) -> pd.DataFrame:
    """The cells of one sheet, with a row for each of its rows."""
    if kind == "old Excel":
        return _old_workbook_cells(data, sheet)
    openpyxl = require("openpyxl", "files")
    with _reading(kind):
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
    check_bytes(unpacked, unpacked=True)
    with _reading(kind):
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets

    def lines(index: int) -> Iterator[list[Any]]:
        # The size that a sheet declares is often wrong, in either direction.
        sheets[index].reset_dimensions()
        for row in sheets[index].iter_rows():
            yield _trimmed([_shown(cell) for cell in row])

    return _first_filled([own.title for own in sheets], sheet, lines, kind)


def _old_workbook_cells(data: bytes, sheet: str | int | None) -> pd.DataFrame:
    xlrd = require("xlrd", "files")
    with _reading("Excel"):
        book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value)
        return None if cell.value == "" else cell.value

    def lines(index: int) -> Iterator[list[Any]]:
        for row in book.sheet_by_index(index).get_rows():
            yield _trimmed(list(map(value, row)))

    return _first_filled(book.sheet_names(), sheet, lines, "Excel")


def typed_table(data: bytes, kind: str, encoding: str | None) -> pd.DataFrame:
    """A table whose format stores names and types."""
    if kind == "Parquet":
        return _parquet(data)
    stream = io.BytesIO(data)
    if kind == "Stata":
        # Stata's files are not packed, so their size bounds the table.
        with _reading(kind):
            return pd.read_stata(stream)
    with _reading(kind):
        reader = pd.read_sas(stream, format="sas7bdat" if kind == "SAS" else "xport", iterator=True)
    rows = reader.row_count if kind == "SAS" else reader.nobs
    check_shape(rows, len(reader.columns))
    check_bytes(
        rows * (reader.row_length if kind == "SAS" else reader.record_length), unpacked=True
    )
    with _reading(kind):
        table = reader.read()
        for name, field in zip(table, getattr(reader, "fields", []), strict=False):
            if table[name].dtype.kind == "f":
                table[name] = _transported(table[name], field["nform"].decode().upper())
        for name in table.columns[table.dtypes == "object"]:
            table[name] = table[name].map(lambda value: _sas_text(value, encoding))
    return table


def _transported(values: pd.Series, form: str) -> pd.Series:
    # pandas reads the transport format's zero as 5e-79, and leaves its dates as numbers.
    values = values.mask(np.abs(values) < 1e-75, 0.0)
    if form.startswith(("DATETIME", "E8601DT", "B8601DT", "IS8601DT")):
        return pd.to_datetime(values, unit="s", origin="1960-01-01")
    return (
        pd.to_datetime(values, unit="D", origin="1960-01-01") if _SAS_DATES.match(form) else values
    )


def _sas_text(value: Any, encoding: str | None) -> Any:
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        return value.decode("cp1252")


def _parquet(data: bytes) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "files")
    with _reading("Parquet"):
        facts = parquet.read_metadata(io.BytesIO(data))
        unpacked = sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups))
    check_shape(facts.num_rows, facts.num_columns)
    check_bytes(unpacked, unpacked=True)
    with _reading("Parquet"):
        # Reading text as a dictionary keeps a long, much repeated value from filling the memory.
        file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=facts.schema.names)
        table = file.read().to_pandas()
        table = table.reset_index(drop=not any(table.index.names))
        stored = (file.schema_arrow.pandas_metadata or {}).get("columns", [])
        declared = {column["name"] for column in stored if column["pandas_type"] == "categorical"}
        for name in table.columns[table.dtypes == "category"].difference(declared):
            table[name] = table[name].astype(object)
        return table
