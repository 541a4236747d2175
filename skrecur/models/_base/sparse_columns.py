"""Keep dummies sparse that were made before the fit, as by an encoder or a formula."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from skrecur._utils import grouped
from skrecur._utils.typing import Array

# With this many dummies, a column is quicker as a sparse matrix.
MANY_LEVELS = 20
# Sparse columns are quicker if each is this rarely filled, and a row has only a few entries in all.
_FULLEST, _MOST_IN_A_ROW = 0.1, 4.0
_SAMPLED_ROWS = 2000


def _rarest(filled: Array) -> Array:
    """Mark the columns that are worth keeping sparse, given the share of each that is not 0."""
    order, chosen = np.argsort(filled, kind="stable"), filled <= _FULLEST
    chosen[order] &= np.cumsum(filled[order]) <= _MOST_IN_A_ROW
    return chosen & (chosen.sum() >= MANY_LEVELS)


def as_frame(matrix: sparse.sparray | sparse.spmatrix) -> pd.DataFrame:
    """A sparse matrix as a frame, with a sparse type for the columns that gain from it."""
    matrix = sparse.csc_array(matrix, copy=True)
    matrix.sum_duplicates()
    stays = _rarest(np.diff(matrix.indptr) / max(matrix.shape[0], 1))
    if not stays.any():
        return pd.DataFrame(matrix.toarray(), copy=False)
    singles = (matrix[:, k : k + 1] for k in range(len(stays)))
    columns = [
        pd.arrays.SparseArray.from_spmatrix(column) if is_rare else column.toarray().ravel()
        for column, is_rare in zip(singles, stays, strict=True)
    ]
    return pd.DataFrame(dict(enumerate(columns)), columns=range(len(stays)), copy=False)


def mostly_zero(frame: pd.DataFrame, positions: Sequence[int]) -> frozenset[int]:
    """Those of some numeric columns that are worth keeping sparse, as a sample of rows shows."""
    if len(positions) < MANY_LEVELS or not len(frame):
        return frozenset()
    series = [values.array for _, values in frame.items()]
    rows = np.random.default_rng(0).integers(len(frame), size=_SAMPLED_ROWS)
    filled = [
        series[k].density
        if isinstance(series[k].dtype, pd.SparseDtype) and series[k].fill_value == 0
        else np.count_nonzero(series[k][rows].to_numpy(float, na_value=np.nan)) / len(rows)
        for k in positions
    ]
    return frozenset(np.array(positions)[_rarest(np.array(filled))].tolist())


def spread(matrix: sparse.csr_array, share: Array) -> tuple[Array, Array]:
    """Each column's standard deviation, with these shares for the rows, and its range about 0."""
    low, high = np.zeros((2, matrix.shape[1]))
    np.minimum.at(low, matrix.indices, matrix.data)
    np.maximum.at(high, matrix.indices, matrix.data)
    span = np.where(high > low, high - low, 1.0)
    values, weight = matrix.data / span[matrix.indices], np.repeat(share, np.diff(matrix.indptr))
    mean, square = (np.bincount(matrix.indices, weight * values**k, len(span)) for k in (1, 2))
    return span * np.sqrt((square - mean**2).clip(0)), span


def may_be_lone(matrix: sparse.csr_array, cluster: Array) -> Array:
    """Mark the columns whose zeros, or whose other entries, might all be in one cluster."""
    column, size = matrix.indices[matrix.data != 0], matrix.shape[1]
    owner = np.repeat(cluster, np.diff(matrix.indptr))[matrix.data != 0]
    in_one = grouped.smallest(column, owner, size) == grouped.largest(column, owner, size)
    zeros = matrix.shape[0] - np.bincount(column, minlength=size)
    return in_one | (zeros <= np.bincount(cluster).max())
