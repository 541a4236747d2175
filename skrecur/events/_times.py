"""Turn numbers, dates and durations into elapsed times, and remove rounding noise."""

from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from skrecur._utils import grouped
from skrecur._utils.messages import check_choice
from skrecur._utils.typing import Array

_PRECISION = 1e-9
_SECONDS = {
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 7 * 86400.0,
    "months": 365.25 / 12 * 86400.0,
    "years": 365.25 * 86400.0,
}
_ABBREVIATIONS = {
    "s": "seconds",
    "min": "minutes",
    "h": "hours",
    "d": "days",
    "D": "days",
    "W": "weeks",
}


def unit_length(unit: str | None, option: str = "unit") -> timedelta:
    """The length of a unit of time; a day by default."""
    name = "days" if unit is None else _ABBREVIATIONS.get(unit, unit)
    name = f"{name}s" if f"{name}s" in _SECONDS else name
    check_choice(option, name, _SECONDS)
    return timedelta(seconds=_SECONDS[name])


def parse_times(values: pd.Series) -> pd.Series:
    """Read a column as floats, dates or durations. What is unreadable becomes missing.

    Text dates must be ISO 8601, the only spelling in which day and month cannot be confused.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if values.isna().all():
        return pd.Series(np.nan, index=values.index)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "mM":
        return values
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(values)
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(values)
    numbers = parse_numbers(values)
    if kind == "string" and np.isnan(numbers).any():
        whole = values.str.match(r"\s*\d{4}[-/. ]\d\d?[-/. ]\d|\s*\d{8}T", na=False).astype(bool)
        if whole.any() or np.isnan(numbers).all():
            # Among whole dates, one without its day is unknown, and not the first of the month.
            dates = values.where(whole) if whole.any() else values
            return pd.to_datetime(dates, format="ISO8601", errors="coerce")
    return pd.Series(numbers, index=values.index)


def parse_numbers(values: pd.Series) -> Array:
    """Read a column as floats. What is unreadable becomes NaN."""
    if values.dtype.kind not in "biuf":
        values = pd.to_numeric(values.astype(object), errors="coerce")
    return values.to_numpy(dtype=float, na_value=np.nan)


def widen(times: Array) -> Array:
    """Single-precision times as the decimals that they stand for: 0.3, not 0.30000001."""
    exact = times.astype(float)
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.maximum(6 - np.floor(np.log10(np.abs(exact))), 0)
        rounded = np.round(exact * scale) / scale
    return np.where(rounded.astype(np.float32) == times, rounded, exact)


def looks_like_dates(numbers: Array) -> bool:
    """Whether all numbers read as YYYYMMDD."""
    if not np.fmin.reduce(numbers, initial=np.inf) > 19_000_000:
        return False
    known = numbers[~np.isnan(numbers)]
    month, day = known // 100 % 100, known % 100
    valid = (known < 22e6) & (month >= 1) & (month <= 12) & np.isin(day, np.arange(1, 32))
    return bool(len(known) and valid.all())


def _tolerance(times: Array, lowest: float, highest: float, precision: float = _PRECISION) -> Array:
    # The first term is the error of arithmetic on a time; the second, that of a difference
    # of large ones. Capping by the range keeps timestamps a second apart distinct.
    return precision * np.minimum(np.abs(times), highest - lowest) + 1e-14 * max(highest, -lowest)


def snap(*times: Array, precision: float = _PRECISION) -> list[Array]:
    """Give times that differ only by rounding one value: the smallest of them, or zero."""
    parts = list(times)
    if len(parts) == 2 and len(parts[0]) == len(parts[1]) > 1000:
        # Most starts are the stop before them, or the first start again, and need no second look.
        starts, stops = parts
        parts[0] = np.append(
            starts[0], starts[1:][(starts[1:] != stops[:-1]) & (starts[1:] != starts[0])]
        )
    ordered = np.concatenate(parts)
    if not len(ordered):
        return list(times)
    ordered = ordered[grouped.argsort(ordered)]
    noise = 1e-14 * max(ordered[-1], -ordered[0])
    steps, limits = np.diff(ordered), (ordered[0], ordered[-1], precision)
    close = np.flatnonzero((steps > 0) & (steps <= _tolerance(ordered[[0, -1]], *limits).max()))
    close = close[steps[close] <= _tolerance(ordered[close + 1], *limits)]
    results = [np.where(np.abs(values) <= noise, 0.0, values) for values in times]
    if not len(close):
        return results
    lower, upper = ordered[close], ordered[close + 1]
    chain_start = np.append(True, lower[1:] != upper[:-1])
    target = lower[chain_start][np.cumsum(chain_start) - 1]
    target[np.abs(target) <= noise] = 0.0
    # Few values move, so their last bits pick out those that are worth looking up.
    marked = np.zeros(2**16, dtype=bool)
    marked[upper.view(np.int64).astype(np.uint16)] = True
    for values in results:
        maybe = np.flatnonzero(marked[values.view(np.int64).astype(np.uint16)])
        index = np.searchsorted(upper, values[maybe]).clip(max=len(upper) - 1)
        found = upper[index] == values[maybe]
        values[maybe[found]] = target[index[found]]
    return results


def align(times: Array, known: Array) -> Array:
    """Move times onto the known ones from which they differ only by rounding."""
    known = np.unique(known)
    if not len(known):
        return times
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, times)]
    close = np.abs(times - nearest) <= _tolerance(nearest, known[0], known[-1])
    return np.where(close, nearest, times)


def check_times(times: Any, name: str) -> Array:
    """An argument as a vector of finite times that are not negative."""
    try:
        values = np.atleast_1d(np.asarray(times))
        values = np.array([np.nan]) if values.dtype.kind in "mM" else values.astype(float)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError(
            f"{name} must be finite and not negative, given as plain numbers in the unit of y."
        )
    return values
