"""Read pandas and Polars frames alike, without importing Polars."""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeGuard, cast

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from skrecur._utils import ids
from skrecur._utils.grouped import opens
from skrecur._utils.messages import listing
from skrecur._utils.typing import Array, Codes, Frame

if TYPE_CHECKING:
    import polars

_ANSWERS = {"y": 1, "yes": 1, "true": 1, "n": 0, "no": 0, "false": 0}
# Under this key of its attrs, a frame holds the numbers of rows that `read_table` removed.
REMOVED_ROWS = "skrecur.removed_rows"


def removed_rows(frame: Frame) -> dict[str, int]:
    """The rows of its file that a frame lacks, by their fate."""
    return frame.attrs.get(REMOVED_ROWS, {}) if isinstance(frame, pd.DataFrame) else {}


def is_frame(data: object) -> TypeGuard[Frame]:
    """Whether this is a pandas or Polars frame."""
    return isinstance(data, pd.DataFrame) or hasattr(data, "get_column")


def is_plain(dtype: object) -> bool:
    """Whether a column holds NumPy numbers, which need none of pandas' slower machinery."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def unwrap(series: pd.Series) -> Array | ExtensionArray:
    """The array behind a column."""
    return series.values if is_plain(series.dtype) else series.array


def encode(series: pd.Series, sort: bool = False) -> tuple[Array, Array | pd.Index]:
    """Number the distinct values of a column; a missing one gets -1."""
    if not (is_plain(series.dtype) and series.dtype.kind in "biu"):
        return pd.factorize(series, sort=sort)
    numbers = series.values
    if np.all(numbers[1:] >= numbers[:-1]):
        first = opens(numbers)
        return first.cumsum() - 1, numbers[first]
    if numbers.min() == 0 and numbers.max() == 1:
        return numbers.astype(np.intp), np.array([0, 1], dtype=numbers.dtype)
    return pd.factorize(numbers, sort=sort)


def has_more_values(values: pd.Series, than: int) -> bool:
    """Whether a column has more than so many distinct values. Its first rows mostly show that."""
    return any(part.nunique() > than for part in (values.iloc[: 50 * than], values))


def as_list(names: object) -> list[Any]:
    """One name or several, as a list."""
    if names is None:
        return []
    return list(cast(Iterable[Hashable], names)) if pd.api.types.is_list_like(names) else [names]


def column(frame: Frame, name: Hashable, title: str = "The table") -> pd.Series:
    """One column as a pandas series."""
    if not isinstance(name, Hashable) or name not in frame.columns:
        raise ValueError(
            f"{title} has no column {name!r}. Give the name of one of its columns: "
            f"{listing(list(frame.columns), 30)}."
        )
    if not isinstance(frame, pd.DataFrame):
        return _from_polars(frame.get_column(cast(str, name)))
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise ValueError(f"The table has several columns named {name!r}. Rename all but one.")
    return _from_dictionary(values) if _is_dictionary(values.dtype) else values


def _is_dictionary(dtype: object) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type")


def _from_dictionary(values: pd.Series) -> pd.Series:
    """Convert an Arrow dictionary column to a pandas categorical."""
    chunks = values.array.__arrow_array__().unify_dictionaries()
    return pd.Series(chunks.to_pandas().array, values.index, name=values.name)


def to_pandas(frame: Frame) -> pd.DataFrame:
    """A pandas frame with the same columns."""
    if isinstance(frame, pd.DataFrame):
        if arrow := [i for i, dtype in enumerate(frame.dtypes.tolist()) if _is_dictionary(dtype)]:
            frame = frame.copy(deep=False)
            for position in arrow:
                frame.isetitem(position, _from_dictionary(frame.iloc[:, position]).array)
        return frame
    return pd.DataFrame({name: column(frame, name) for name in frame.columns})


def _from_polars(values: "polars.Series") -> pd.Series:
    if _needs_python_integers(values):
        return pd.Series(values.to_list(), name=values.name, dtype=object)
    # Series.to_pandas would need pyarrow.
    series = pd.Series(values.to_numpy(), name=values.name)
    if type(values.dtype).__name__ == "Enum":
        categories = cast("polars.Enum", values.dtype).categories
        return series.astype(pd.CategoricalDtype(categories.to_list()))
    if zone := getattr(values.dtype, "time_zone", None):
        return series.dt.tz_localize("UTC").dt.tz_convert(zone)
    return series


def _needs_python_integers(values: "polars.Series") -> bool:
    """Whether NumPy would lose digits: of 128-bit integers, or of large ones beside a null."""
    if type(values.dtype).__name__ in ("Int128", "UInt128"):
        return True
    if not values.dtype.is_integer() or values.null_count() in (0, len(values)):
        return False
    return bool(np.abs(values.drop_nulls().to_numpy().astype(float)).max() >= ids.EXACT_BELOW)


def factorize(columns: Sequence[pd.Series], sort: bool = True) -> tuple[Array, Array]:
    """Number the distinct rows of columns of ids, by default in sorted order.

    The columns have no missing values. Ids that may have been rounded warn. Returns the
    codes and their labels, which are tuples for several columns.
    """
    encoded = [encode(values, sort or i > 0) for i, values in enumerate(columns)]
    for values, (_, distinct) in zip(columns, encoded, strict=True):
        ids.warn_if_rounded(np.asarray(distinct), values.name)
    return _combined(columns, encoded)


def _combined(
    columns: Sequence[pd.Series], encoded: list[tuple[Array, Array | pd.Index]]
) -> tuple[Array, Array]:
    codes, distinct = encoded[0]
    if len(columns) == 1:
        labels = np.asarray(distinct)
        return codes, labels if labels.dtype.kind in "iuf" else np.asarray(distinct, dtype=object)
    for inner, distinct in encoded[1:]:
        codes = pd.factorize(codes * len(distinct) + inner, sort=True)[0]
    first = np.unique(codes, return_index=True)[1]
    tuples = zip(*(values.iloc[first].tolist() for values in columns), strict=True)
    return codes, np.fromiter(tuples, dtype=object, count=len(first))


def levels(columns: Sequence[pd.Series]) -> tuple[Array, Array]:
    """As `factorize`, for values that need not be ids.

    Text is sorted without regard to case, so that case does not decide the reference level.
    """
    codes, labels = _combined(columns, [encode(values, sort=True) for values in columns])
    if len(columns) > 1 or isinstance(columns[0].dtype, pd.CategoricalDtype):
        return codes, labels
    if not all(isinstance(label, str) for label in labels):
        return codes, labels
    order = np.argsort([label.casefold() for label in labels], kind="stable")
    return np.argsort(order)[codes], labels[order]


def positions(labels: Array, known: Array) -> Array:
    """Where each label stands among distinct known ones; -1 if it is not there."""
    if labels.dtype == known.dtype == np.int64 and (known[1:] > known[:-1]).all() and len(known):
        found = np.searchsorted(known, labels).clip(max=len(known) - 1)
        return np.where(known[found] == labels, found, -1)
    # Numbers of two types would be compared as floats. Python compares them exactly.
    exactly = labels.dtype != known.dtype and any(map(_has_large_numbers, (labels, known)))
    index, wanted = (
        pd.Index(values, dtype=object if exactly else None, tupleize_cols=False)
        for values in (known, labels)
    )
    return index.get_indexer(wanted)


def _has_large_numbers(values: Array) -> bool:
    return values.dtype.kind in "iuf" and bool(ids.too_large(values.astype(float)).any())


def is_blank(values: pd.Series) -> Array:
    """Marks the cells that are missing, or hold only spaces, as SAS leaves empty text."""
    if values.dtype.kind not in "OU":
        return np.asarray(pd.isna(unwrap(values)))
    codes, distinct = pd.factorize(values)
    blank = [isinstance(value, str) and not value.strip() for value in distinct.tolist()]
    return np.array([*blank, True])[codes]


def _normalised(value: Hashable) -> Hashable:
    if not isinstance(value, str):
        return value
    text = value.strip().casefold()
    # A float would round a long code.
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return _ANSWERS.get(text, text)


def among(distinct: Array, wanted: Codes, loosely: bool = False) -> Array:
    """Mark the distinct values of a column that are among the wanted ones.

    A wanted value that does not occur as given also matches in another letter case, or as text
    that spells a number, yes or no. With `loosely`, every wanted value matches in these ways.
    """
    found = np.zeros(len(distinct), dtype=bool)
    for value in as_list(wanted):
        same = [bool(code == value) for code in distinct]
        if loosely or not any(same):
            same = [bool(_normalised(code) == _normalised(value)) for code in distinct]
        found |= np.array(same, dtype=bool)
    return found


def is_only_a_flag(values: pd.Series) -> bool:
    """Whether a column's only value means yes."""
    if has_more_values(values, 10):
        return False
    filled = np.asarray(values[~is_blank(values)].unique(), dtype=object)
    return len(filled) == 1 and bool(among(filled, 1).all())


def require_more_than_a_flag(name: Hashable, values: pd.Series) -> None:
    """Refuse a column that holds only yes and empty cells, since those may mean no."""
    if is_only_a_flag(values):
        filled = np.asarray(values[~is_blank(values)].iloc[:1], dtype=object)
        raise ValueError(
            f"Column {name!r} holds only {listing(filled)} and missing values. If an empty cell "
            "means no, write that in, as N or 0."
        )
