"""Tall matrices that are never made dense, for columns with many levels.

The dummies of such a column are sparse. What a fit makes of them, such as score residuals and
influences, is not. But each is a sum of a few products of a tall factor, which is sparse or
narrow, and a short one. That form has all that the equations need of a matrix, so they are written
once. Any operation that it lacks makes the matrix dense, which is slow and still right.
"""

from collections.abc import Iterable, Sequence
from copy import copy
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from skrecur._utils import grouped
from skrecur._utils.typing import Array

# A product with no more columns than this is as cheap in full.
_NARROW = 8


class Product(NamedTuple):
    """``tall @ short``. Either is an array or a sparse array in CSR format."""

    tall: Any
    short: Any


def _dense(matrix: Any) -> Array:
    return cast(Array, matrix.toarray() if sparse.issparse(matrix) else matrix)


def _scaled(factor: Array, tall: Any) -> Any:
    if not sparse.issparse(tall):
        return tall * factor[:, None]
    result = copy(tall)
    result.data = tall.data * np.repeat(factor, np.diff(tall.indptr))
    return result


def _crossed(left: Any, right: Any) -> Any:
    """``left.T @ right``, which is dense unless it is mostly zeros."""
    if sparse.issparse(right) and not sparse.issparse(left):
        return (right.T @ left).T
    result = left.T @ right
    is_full = sparse.issparse(result) and result.nnz > 0.02 * np.prod(result.shape)
    return _dense(result) if is_full else result


def _row_products(left: Any, middle: Array, right: Any) -> Array:
    """The diagonal of ``left @ middle @ right.T``."""
    if not sparse.issparse(right):
        return cast(Array, np.einsum("rk,rk->r", left @ middle, right))
    if not sparse.issparse(left):
        return _row_products(right, middle.T, left)
    row = np.repeat(np.arange(left.shape[0]), np.diff(left.indptr))
    entry, offset = grouped.expand(np.diff(right.indptr)[row])
    other = right.indptr[row[entry]] + offset
    values = (
        left.data[entry] * right.data[other] * middle[left.indices[entry], right.indices[other]]
    )
    return np.bincount(row[entry], values, left.shape[0])


class Factored(NDArrayOperatorsMixin):
    """A matrix as a sum of products. It cannot be written to, so ``+=`` makes a new one."""

    ndim = 2

    def __init__(self, products: Iterable[tuple[Any, Any]]) -> None:
        merged: dict[int, Product] = {}
        for tall, short in products:
            known = merged.get(id(short))
            merged[id(short)] = Product(tall if known is None else known.tall + tall, short)
        self.products = list(merged.values())
        self.shape = self.products[0].tall.shape[0], self.products[0].short.shape[1]

    def __len__(self) -> int:
        return int(self.shape[0])

    @property
    def size(self) -> int:
        return int(self.shape[0] * self.shape[1])

    def __array__(self, dtype: object = None, copy: bool | None = None) -> Array:
        return cast(Array, sum(_dense(tall @ short) for tall, short in self.products))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key if isinstance(key, tuple) and len(key) == 2 else (key, slice(None))
        if isinstance(rows, slice) and rows == slice(None) and columns is not None:
            if isinstance(columns, int | np.integer):
                return self @ (np.arange(self.shape[1]) == columns % self.shape[1]).astype(float)
            chosen = Factored((tall, short[:, columns]) for tall, short in self.products)
            return chosen if chosen.shape[1] > _NARROW else np.asarray(chosen)
        if not isinstance(key, tuple) and (isinstance(rows, slice) or np.ndim(rows) == 1):
            return _compact(Factored((tall[rows], short) for tall, short in self.products))
        return np.asarray(self)[key]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(target, Factored) for target in options.get("out", ())):
            del options["out"]
        if method == "__call__" and not options and len(inputs) == 2:
            result = _in_factors(ufunc, *inputs)
            if result is not None:
                return result
        dense = (np.asarray(each) if isinstance(each, Factored) else each for each in inputs)
        return getattr(ufunc, method)(*dense, **options)

    def times(self, matrix: Any) -> Any:
        """``self @ matrix``."""
        if matrix.ndim == 1 or matrix.shape[1] <= _NARROW:
            return sum(tall @ _dense(short @ matrix) for tall, short in self.products)
        return Factored((tall, short @ matrix) for tall, short in self.products)

    def scaled(self, factor: Array) -> "Factored":
        """Each row times its factor."""
        return Factored((_scaled(factor, tall), short) for tall, short in self.products)

    def gram(self, weight: Array | None, other: "Factored") -> Array:
        """``self.T @ diag(weight) @ other``."""
        weighted = self if weight is None else self.scaled(weight)
        result = np.zeros((self.shape[1], other.shape[1]))
        for i, (tall, short) in enumerate(weighted.products):
            # Of a symmetric result, half the pairs are enough.
            half = sum(
                _dense(_crossed(tall, right.tall) @ right.short)
                * (0.5 if self is other and i == j else 1)
                for j, right in enumerate(other.products)
                if self is not other or j >= i
            )
            result += short.T @ half
        return result + result.T if self is other else result

    def row_forms(self, matrix: Array) -> Array:
        """Each row's quadratic form in a symmetric matrix."""
        result = np.zeros(len(self))
        for left, right in combinations_with_replacement(self.products, 2):
            middle = (right.short @ (left.short @ matrix).T).T
            result += (1 if left is right else 2) * _row_products(left.tall, middle, right.tall)
        return result

    def reach(self) -> Array:
        """For each column, a bound on the size of its entries."""
        bounds = (
            _dense(abs(tall).max(axis=0)).ravel() @ abs(short) for tall, short in self.products
        )
        return cast(Array, sum(bounds))


def _compact(matrix: Factored) -> Any:
    """The matrix in full, if it has so few rows that it is no larger than a covariance matrix."""
    return np.asarray(matrix) if len(matrix) <= matrix.shape[1] else matrix


def _in_factors(ufunc: np.ufunc, left: Any, right: Any) -> Any:
    """The result of an operation that keeps the factors apart; None for any other."""
    both = isinstance(left, Factored) and isinstance(right, Factored)
    if ufunc is np.matmul and not both:
        if isinstance(left, Factored):
            return left.times(right)
        return sum((left @ tall) @ short for tall, short in right.products)
    if ufunc is np.multiply and not isinstance(left, Factored):
        left, right = right, left
    if not isinstance(left, Factored):
        return None
    if ufunc in (np.add, np.subtract):
        if not both and np.shape(right) in ((left.shape[1],), (1, left.shape[1])):
            right = Factored([(np.ones((len(left), 1)), np.reshape(right, (1, -1)))])
        if isinstance(right, Factored):
            signed = [(t if ufunc is np.add else -t, short) for t, short in right.products]
            return Factored([*left.products, *signed])
    if ufunc in (np.multiply, np.divide) and not both and np.shape(right) in ((), (len(left), 1)):
        return left.scaled(ufunc(np.ones(len(left)), np.ravel(right)))
    return None


def indicators(codes: Array, size: int) -> sparse.csr_array:
    """Rows × size, with a 1 at each row's code. A negative code gives a row of zeros."""
    known = codes >= 0
    pointers = np.append(0, np.cumsum(known))
    return sparse.csr_array((np.ones(pointers[-1]), codes[known], pointers), (len(codes), size))


def as_factored(matrix: Any) -> Factored:
    """Any matrix in the same form."""
    if isinstance(matrix, Factored):
        return matrix
    columns = matrix.reshape(len(matrix), -1).astype(float, copy=False)
    return Factored([(columns, sparse.eye_array(columns.shape[1], format="csr"))])


def product(tall: sparse.sparray, values: Array, factored: bool = False) -> Array:
    """A sparse matrix times any other. The result is `Factored` if `values` is, or on request."""
    if isinstance(values, Factored):
        parts = ((tall @ inner, short) for inner, short in values.products)
        return cast(Array, _compact(Factored((_by_rows(t), short) for t, short in parts)))
    return cast(Array, Factored([(tall.tocsr(), values)]) if factored else tall @ values)


def diagonal(first: Array, second: Array) -> Array:
    """Two matrices corner to corner, as by `scipy.linalg.block_diag`."""
    rows = sparse.eye_array(len(first) + len(second), format="csr")
    return beside([product(rows[:, : len(first)], first), product(rows[:, len(first) :], second)])


def _by_rows(matrix: Any) -> Any:
    return matrix.tocsr() if sparse.issparse(matrix) else matrix


def beside(blocks: Sequence[Array]) -> Array:
    """Matrices and vectors side by side, as by `numpy.column_stack`."""
    if not any(isinstance(block, Factored) for block in blocks):
        return np.column_stack(blocks)
    parts = [as_factored(block) for block in blocks if block.size]
    edges = np.cumsum([0, *(part.shape[1] for part in parts)])
    placed = [
        (tall, short @ sparse.eye_array(part.shape[1], edges[-1], k=at, format="csr"))
        for part, at in zip(parts, edges, strict=False)
        for tall, short in part.products
    ]
    # The narrow factors become one, so that the number of pairs in a product stays small.
    narrow = [(tall, _dense(short)) for tall, short in placed if not sparse.issparse(tall)]
    joined = (
        [(np.hstack([t for t, _ in narrow]), np.vstack([s for _, s in narrow]))] if narrow else []
    )
    return cast(Array, Factored([*joined, *(p for p in placed if sparse.issparse(p[0]))]))
