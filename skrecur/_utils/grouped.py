"""Vectorised operations on values that belong to groups, such as times within subjects."""

from typing import Literal

import numpy as np
import pandas as pd

from skrecur._utils.typing import Array

# From this many values on, it is quicker to sort keys than to sort indices by their values.
_MANY = 2000


def pairs(group: Array | int, value: Array) -> Array:
    """Complex keys, which NumPy sorts and searches by group and then by value."""
    keys = np.empty(np.broadcast(group, value).shape, dtype=complex)
    keys.real, keys.imag = group, value
    return keys


def argsort(values: Array) -> Array:
    """Indices that sort finite values. Ties keep their order."""
    if len(values) < _MANY or not 0 < (span := np.ptp(values)) < np.inf:
        return np.argsort(values, kind="stable")
    # A key holds the leading digits of a value, and then its index.
    bits = (len(values) - 1).bit_length()
    order = ((values - values.min()) / span * 2.0 ** (62 - bits)).astype(np.int64)
    order <<= bits
    order |= np.arange(len(values))
    order.sort()
    order &= (1 << bits) - 1
    ordered = values[order]
    return (
        order[np.argsort(ordered, kind="stable")] if (ordered[1:] < ordered[:-1]).any() else order
    )


def search(known: Array, values: Array, side: Literal["left", "right"] = "left") -> Array:
    """As `numpy.searchsorted`, which is several times as fast for values that are in order."""
    order, found = argsort(values), np.empty(len(values), dtype=np.intp)
    found[order] = np.searchsorted(known, values[order], side)
    return found


def within_groups(group: Array, order: Array) -> Array:
    """Sort the indices in `order` stably by group."""
    return order[argsort(group[order])]


def order_by(group: Array, value: Array) -> Array:
    """Indices that sort by group, then by value. Ties keep their order."""
    step = np.diff(group)
    if np.all((step > 0) | ((step == 0) & (value[1:] >= value[:-1]))):
        return np.arange(len(group))
    # Two plain sorts are several times quicker than np.lexsort.
    return within_groups(group.astype(np.int64, copy=False), argsort(value))


def opens(group: Array) -> Array:
    """Mark the first of each run of equal values."""
    first = np.ones(len(group), dtype=bool)
    first[1:] = group[1:] != group[:-1]
    return first


def closes(group: Array) -> Array:
    """Mark the last of each run of equal values."""
    return opens(group[::-1])[::-1]


def previous(group: Array, value: Array, first: Array | float) -> Array:
    """The value before each one in its sorted group, or `first` where there is none."""
    return np.where(opens(group), first, np.concatenate([value[-1:], value[:-1]]))


def expand(sizes: Array) -> tuple[Array, Array]:
    """The group and the position in it of every member of groups with these sizes."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    return group, np.arange(len(group)) - (np.cumsum(sizes) - sizes)[group]


def totals(group: Array, values: Array, size: int) -> Array:
    """Sum a vector, or the rows of a matrix, by group."""
    if values.ndim == 1:
        return np.bincount(group, values, size).astype(float, copy=False)
    result = np.empty((size, values.shape[1]))
    for column in range(values.shape[1]):
        result[:, column] = np.bincount(group, values[:, column], size)
    return result


def largest(group: Array, values: Array, size: int) -> Array:
    """The maximum by group; minus infinity for an empty group."""
    result = np.full(size, -np.inf)
    np.maximum.at(result, group, values.astype(float, copy=False))
    return result


def smallest(group: Array, values: Array, size: int) -> Array:
    """The minimum by group; infinity for an empty group."""
    return -largest(group, -values, size)


def running_totals(group: Array, values: Array) -> Array:
    """Cumulative sums within each sorted group, free of rounding errors from other groups."""
    if values.size == 0 or group[0] == group[-1]:
        return np.cumsum(values, axis=0)
    if len(starts := np.flatnonzero(opens(group))) <= 32:
        return np.concatenate([part.cumsum(axis=0) for part in np.split(values, starts[1:])])
    sums = pd.DataFrame(values).groupby(group, sort=False).cumsum()
    return np.array(sums).reshape(values.shape)


def quantiles(values: Array, shares: Array | float, weight: Array) -> Array:
    """Weighted quantiles without interpolation, allowing for rounding in the summed weights."""
    return np.quantile(values, np.multiply(shares, 1 - 1e-9), weights=weight, method="inverted_cdf")
