"""Working correlations, estimated as SAS GENMOD estimates them.

Each is applied by *whitening*: a linear map of a unit's observations after which they are
uncorrelated. Only the unstructured one needs a matrix for that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skrecur._inference.factored import Factored, product
from skrecur._inference.linear import scale_rows
from skrecur._inference.sandwich import Clusters
from skrecur._utils import grouped
from skrecur._utils.typing import Array

_SMALLEST_EIGENVALUE = 1e-6


class NotPositiveDefiniteError(ArithmeticError):
    """The estimate cannot be used as a correlation matrix."""


@dataclass(frozen=True)
class Layout:
    """Observations sorted by unit and by their place in time.

    Attributes
    ----------
    weight
        Each unit's weight, scaled so that 1 is one subject.
    """

    units: Clusters
    position: Array
    weight: Array

    @cached_property
    def sizes(self) -> Array:
        """The number of observations of each unit."""
        return np.bincount(self.units.of_row)

    @cached_property
    def lag(self) -> Array:
        """Each observation's position minus that of the one before; 0 for a unit's first."""
        return self.position - grouped.previous(self.units.of_row, self.position, self.position)

    @cached_property
    def patterns(self) -> list[tuple[Array, Array, Array]]:
        """For each size of unit: the rows, the distinct sets of positions, and each unit's set."""
        first, result = np.cumsum(self.sizes) - self.sizes, []
        for size in np.unique(self.sizes):
            index = first[self.sizes == size][:, None] + np.arange(size)
            places, which = np.unique(self.position[index], axis=0, return_inverse=True)
            result.append((index, places, which.ravel()))
        return result


class Working(NamedTuple):
    """An estimated correlation: one number or a matrix, and its whitening."""

    value: Array | float
    whiten: Callable[[Array], Array]


def estimate(kind: str, layout: Layout, residual: Array, parameters: int) -> Working:
    """Estimate a working correlation from Pearson residuals."""
    if kind == "independence":
        return Working(0.0, lambda values: values)
    weight = layout.weight[layout.units.of_row]
    scale = _ratio(weight @ residual**2, weight.sum() - parameters)
    if not scale > 1e-12:
        raise NotPositiveDefiniteError("the model fits every interval exactly")
    return _ESTIMATORS[kind](layout, residual / np.sqrt(scale), parameters)


def _ratio(total: Array | float, degrees: Array | float) -> Array:
    if np.any(np.less_equal(degrees, 0)):
        raise NotPositiveDefiniteError("too few subjects have the pairs of intervals that it needs")
    return np.divide(total, degrees)


def _require(smallest_eigenvalue: float, shown: str) -> None:
    if not smallest_eigenvalue > _SMALLEST_EIGENVALUE:
        raise NotPositiveDefiniteError(f"it is not positive definite ({shown})")


def _exchangeable(layout: Layout, residual: Array, parameters: int) -> Working:
    units, sizes = layout.units, layout.sizes
    products = layout.weight @ (units.total(residual) ** 2 - units.total(residual**2)) / 2
    value = float(_ratio(products, layout.weight @ (sizes * (sizes - 1) / 2) - parameters))
    _require(min(1 - value, 1 + (sizes.max() - 1) * value), f"the estimate is {value:.3f}")
    shrink = (1 - np.sqrt((1 - value) / (1 + (sizes - 1) * value))) / sizes

    def whiten(values: Array) -> Array:
        return (values - scale_rows(shrink, units.total(values))[units.of_row]) / np.sqrt(1 - value)

    return Working(value, whiten)


def _autoregressive(layout: Layout, residual: Array, parameters: int) -> Working:
    weight = layout.weight[layout.units.of_row] * (layout.lag == 1)
    value = float(_ratio(weight @ (residual * np.roll(residual, 1)), weight.sum() - parameters))
    _require(1 - abs(value), f"the estimate is {value:.3f}")
    carried = np.where(layout.lag > 0, value**layout.lag, 0.0)

    def whiten(values: Array) -> Array:
        innovations = values - scale_rows(carried, values[np.arange(len(values)) - 1])
        return scale_rows(1 / np.sqrt(1 - carried**2), innovations)

    return Working(value, whiten)


def _unstructured(layout: Layout, residual: Array, parameters: int) -> Working:
    def crossed(values: Array) -> Array:
        root = np.sqrt(layout.weight)[layout.units.of_row]
        matrix = sparse.csr_array((root * values, (layout.units.of_row, layout.position)))
        return (matrix.T @ matrix).toarray()

    pairs = crossed(np.ones(len(residual)))
    needed = (pairs > 0) & ~np.eye(len(pairs), dtype=bool)
    matrix = np.eye(len(pairs))
    matrix[needed] = _ratio(crossed(residual)[needed], pairs[needed] - parameters)
    roots = []
    for _, places, _ in layout.patterns:
        blocks = matrix[places[:, :, None], places[:, None, :]]
        smallest = np.linalg.eigvalsh(blocks).min()
        _require(smallest, f"it has an eigenvalue of {smallest:.3f}")
        roots.append(np.linalg.inv(np.linalg.cholesky(blocks)))

    def whiten(values: Array) -> Array:
        if isinstance(values, Factored):
            return product(_block_diagonal(layout, roots), values)
        columns = values.reshape(len(values), -1)
        result = np.empty_like(columns)
        for (index, _, which), root in zip(layout.patterns, roots, strict=True):
            result[index] = (root if len(root) == 1 else root[which]) @ columns[index]
        return result.reshape(values.shape)

    return Working(np.where(needed | np.eye(len(pairs), dtype=bool), matrix, np.nan), whiten)


def _block_diagonal(layout: Layout, roots: list[Array]) -> sparse.csr_array:
    """Each unit's lower triangular block, from those of the patterns, as one sparse matrix."""
    rows, columns, values = [], [], []
    for (index, _, which), root in zip(layout.patterns, roots, strict=True):
        down, across = np.tril_indices(index.shape[1])
        rows.append(index[:, down].ravel())
        columns.append(index[:, across].ravel())
        values.append(root[:, down, across][which].ravel())
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), places))


_ESTIMATORS = {"exchangeable": _exchangeable, "ar1": _autoregressive, "unstructured": _unstructured}
