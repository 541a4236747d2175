"""Small dense linear algebra on information and covariance matrices."""

import numpy as np

from skrecur._typing import Array

_BLOCK = 8192


def gram(matrix: Array, weight: Array) -> Array:
    """``matrix' diag(weight) matrix``, in blocks that stay in the cache."""
    result = np.zeros((matrix.shape[1], matrix.shape[1]))
    for start in range(0, len(matrix), _BLOCK):
        block = matrix[start : start + _BLOCK]
        result += (block.T * weight[start : start + _BLOCK]) @ block
    return result


def independent_columns(information: Array, size: Array | None = None) -> Array:
    """Mark the columns that earlier ones do not determine.

    A pivoted factorisation would keep the largest columns; users expect the first. `size` is
    the magnitude against which what is left of a column counts as rounding.
    """
    left = np.array(information, dtype=float)
    floor = 1e-11 * (np.diag(information) if size is None else size)
    keep = np.zeros(len(left), dtype=bool)
    for column in range(len(left)):
        if left[column, column] > max(floor[column], 0.0):
            keep[column] = True
            pivot = left[column:, column]
            left[column:, column:] -= np.outer(pivot, pivot / pivot[0])
    return keep


def solve(matrix: Array, right: Array) -> Array:
    """Solve a square system; by least squares if it is singular to the last digit."""
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(matrix, right, rcond=None)[0]


def inverse(matrix: Array) -> Array:
    """Invert a matrix, as `solve` would."""
    return solve(matrix, np.eye(len(matrix)))
