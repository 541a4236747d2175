"""Decide what each column holds: numbers, yes and no, dates, or labels.

How numbers and dates are written is settled for the whole file, since one column often shows
what is ambiguous in another. All the work is on a column's distinct values.
"""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skrecur._utils.messages import listing
from skrecur._utils.notes import warn
from skrecur._utils.typing import Array
from skrecur.io._grid import tidy

_MISSING = {"", ".", "na", "n/a", "#n/a", "nan", "null", "<na>", "nat"}
_ANSWERS = {"yes": 1, "no": 0, "true": 1, "false": 0, "1": 1, "0": 0}
_LETTERS = ({"y": 1, "n": 0}, {"t": 1, "f": 0})
_NUMBERS = {
    mark: re.compile(
        rf"[-+−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_CLOCK = (
    r"(?:[ T:](?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?"
    r"(?: ?[AaPp][Mm])?(?: ?(?:Z|UTC|[-+]\d\d:?\d\d))?))?"
)
_MONTH = r"(?P<month>[A-Za-z]{3,9})\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DATES = [
    re.compile(pattern + _CLOCK, re.ASCII)
    for pattern in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/, ]*{_YEAR}",
        rf"{_MONTH}[- ](?P<day>\d\d?)(?:st|nd|rd|th)?[-, ]+{_YEAR}",
        rf"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?{_YEAR}",
        rf"(?P<first>\d\d?)[-/](?P<second>\d\d?)[-/]{_YEAR}",
    )
]
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:size]: i + 1 for i, name in enumerate(_MONTH_NAMES.split()) for size in range(3, 10)
}


@dataclass
class _Column:
    """A column as its distinct texts, with -1 as the code of a missing value."""

    name: str
    codes: Array
    texts: list[str]
    stored_as_text: bool
    marks: str = ""
    dates: pd.DataFrame | None = None

    def spread(self, values: Any) -> pd.Series:
        return pd.Series(pd.api.extensions.take(values, self.codes, allow_fill=True))


def _as_text(value: Any) -> str:
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    return value if isinstance(value, str) and value.isascii() and value.isalnum() else tidy(value)


def _read_texts(name: str, values: pd.Series) -> _Column:
    codes, distinct = pd.factorize(values)
    stored = distinct.tolist()
    texts = np.array(
        [None if (t := _as_text(v)).lower() in _MISSING else t for v in stored], object
    )
    merged, kept = pd.factorize(texts)
    is_text = all(isinstance(value, str) for value in stored)
    return _Column(name, np.append(merged, -1)[codes], kept.tolist(), is_text)


def _classify(column: _Column) -> None:
    texts = column.texts
    # A number that starts with 0, or is too long for a float, is an identifier.
    if all(re.fullmatch(r"\d+", text) for text in texts) and any(
        (text[0] == "0" and len(text) > 1) or len(text) > 15 for text in texts
    ):
        return
    column.marks = "".join(m for m, form in _NUMBERS.items() if all(map(form.fullmatch, texts)))
    if column.marks:
        return
    parts = []
    for text in texts:
        match = next(filter(None, (form.fullmatch(text) for form in _DATES)), None)
        month = match and match.groupdict().get("month")
        if not match or (month and not month.isdigit() and month.lower() not in _MONTHS):
            return
        parts.append(match.groupdict())
    column.dates = pd.DataFrame(parts, columns=["year", "month", "day", "first", "second", "clock"])


def _decimal_mark(column: _Column, seen: set[str], given: str | None, separator: str) -> str:
    if len(column.marks) == 1:
        return column.marks
    example = next((text for text in column.texts if "." in text or "," in text), None)
    if example is None:
        return "."
    if given or len(seen) == 1:
        return given or next(iter(seen))
    # A semicolon is the separator where the comma marks decimals.
    usual = "," if separator == ";" else "."
    if not seen and usual in example:
        return usual
    raise ValueError(
        f"The number {example!r} in column {column.name!r} is ambiguous: its mark may be for "
        "decimals or for thousands. Say which marks decimals with decimal='.' or decimal=','."
    )


def _numbers(column: _Column, mark: str) -> Array:
    table = str.maketrans(mark + "−", ".-", " '’" + ("," if mark == "." else "."))
    return np.array([float(text.translate(table)) for text in column.texts])


def _day_comes_first(columns: list[_Column], given: bool | None) -> bool:
    orders, example = set(), None
    for column in columns:
        if column.dates is not None:
            first, second = (column.dates[part].astype(float) for part in ("first", "second"))
            orders |= {
                order for order, part in ((True, first), (False, second)) if (part > 12).any()
            }
            if (differ := (first - second).abs() > 0).any():
                example = example or f"{column.texts[differ.argmax()]!r} in column {column.name!r}"
    if given is not None or example is None:
        return bool(given)
    if len(orders) != 1:
        reason = "the file has both orders" if orders else "no date in the file has a day above 12"
        raise ValueError(
            f"The day and the month of {example} are ambiguous: {reason}. Settle it with "
            "day_first=True or day_first=False."
        )
    return orders.pop()


def _dates(column: _Column, day_first: bool) -> Any:
    parts = column.dates
    assert parts is not None
    day, month = ("first", "second") if day_first else ("second", "first")
    months = parts["month"].where(parts["month"].notna(), parts[month])
    year = parts["year"].astype(int)
    # A year of two digits is the latest one that is not far in the future.
    latest = datetime.date.today().year + 10
    fields = {
        "year": year.where(parts["year"].str.len() > 2, latest - (latest - year) % 100),
        "month": months.map(lambda text: _MONTHS.get(text.lower()) or int(text)),
        "day": parts["day"].where(parts["day"].notna(), parts[day]).astype(int),
    }
    written = [f"{y:04}-{m:02}-{d:02}" for y, m, d in zip(*fields.values(), strict=True)]
    dates = pd.to_datetime(pd.Series(written), format="%Y-%m-%d", errors="coerce")
    if parts["clock"].notna().any():
        stamps = (pd.Series(written) + " " + parts["clock"].fillna("00:00")).where(dates.notna())
        dates = pd.to_datetime(stamps, format="mixed", errors="coerce", utc=True).dt.tz_localize(
            None
        )
    if dates.isna().any():
        raise ValueError(
            f"Column {column.name!r} has {column.texts[dates.isna().argmax()]!r}, which is no "
            "date. Correct it, or check day_first=."
        )
    return dates.to_numpy()


def _answers(texts: list[str]) -> Array | None:
    found = {text.lower() for text in texts}
    # One letter alone, such as F, may as well be a label.
    meanings = next((m for m in _LETTERS if found == set(m)), _ANSWERS)
    return (
        np.array([float(meanings[text.lower()]) for text in texts])
        if found <= set(meanings)
        else None
    )


def _labels(column: _Column, keep_case: bool) -> Array:
    texts = pd.Series(column.texts, dtype=object)
    folded = pd.factorize(texts.map(str.casefold))[0]
    if keep_case or folded.max(initial=-1) + 1 == len(texts):
        return texts.to_numpy()
    commonest = pd.Series(np.bincount(column.codes[column.codes >= 0])).groupby(folded).idxmax()
    merged = texts.to_numpy()[commonest.to_numpy()[folded]]
    warn(
        f"In column {column.name!r}, {listing(texts[texts != merged].tolist())} and the same "
        "spelling in another case were taken as one label. To keep them apart, set keep_case=True."
    )
    return merged


def _whole_if_possible(values: pd.Series) -> pd.Series:
    numbers = values.to_numpy()
    whole = np.isfinite(numbers).all() and np.all(
        (numbers == numbers.round()) & (np.abs(numbers) < 2**53)
    )
    return values.astype(np.int64) if whole else values


def typed_columns(
    table: pd.DataFrame,
    separator: str,
    decimal: str | None,
    day_first: bool | None,
    text_columns: set[str],
    keep_case: bool,
) -> pd.DataFrame:
    """Give each column its type."""
    result, columns = {}, []
    for name, values in table.reset_index(drop=True).items():
        kind = pd.api.types.infer_dtype(values, skipna=True)
        if name.casefold() in text_columns:
            columns.append(_read_texts(name, values))
        elif kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"):
            exact = kind == "integer" and values.notna().all() and values.abs().max() < 2**63
            numbers = (
                values.astype(np.int64)
                if exact
                else _whole_if_possible(pd.to_numeric(values).astype(float))
            )
            result[name] = (
                values if values.dtype == np.float32 and numbers.dtype.kind == "f" else numbers
            )
        elif kind in ("datetime", "datetime64", "date"):
            result[name] = pd.to_datetime(values, errors="coerce")
        elif kind == "timedelta64" or (kind == "categorical" and _is_tidy(values.cat.categories)):
            result[name] = values
        else:
            columns.append(_read_texts(name, values.map(_hashable) if kind == "mixed" else values))
            _classify(columns[-1])
    seen = {column.marks for column in columns if len(column.marks) == 1}
    day_first = _day_comes_first(columns, day_first)
    for column in columns:
        answers = None if column.name.casefold() in text_columns else _answers(column.texts)
        if answers is not None:
            result[column.name] = _whole_if_possible(column.spread(answers))
        elif column.marks:
            mark = _decimal_mark(
                column, seen, decimal if column.stored_as_text else decimal or ".", separator
            )
            result[column.name] = _whole_if_possible(column.spread(_numbers(column, mark)))
        elif column.dates is not None:
            result[column.name] = column.spread(_dates(column, day_first))
        else:
            result[column.name] = column.spread(_labels(column, keep_case))
    return pd.DataFrame({name: result[name] for name in table.columns})


def _hashable(value: Any) -> Any:
    return str(value) if pd.api.types.is_list_like(value) else value


def _is_tidy(labels: pd.Index) -> bool:
    """Whether declared categories can stay as they are, with their order."""
    texts = [str(label) for label in labels]
    return _answers(texts) is None and len(
        {tidy(t).casefold() for t in texts if t == tidy(t)}
    ) == len(texts)
