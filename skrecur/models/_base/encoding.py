"""Turn a user's covariates into a numeric design, the same way in fit and in predict."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Self, cast

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from skrecur._inference.factored import Factored, indicators
from skrecur._inference.linear import blocks
from skrecur._utils import frames, grouped
from skrecur._utils.messages import listing
from skrecur._utils.notes import warn
from skrecur._utils.term_names import columns_of
from skrecur._utils.typing import Array, Columns, Covariates
from skrecur.models._base import sparse_columns
from skrecur.models._base.sparse_columns import MANY_LEVELS
from skrecur.models._base.text_columns import check_levels

# Names the subjects or the rows that a mask selects.
Namer = Callable[[Array], str]


def name_rows(mask: Array) -> str:
    """Name rows by position, where no subjects are known."""
    return f"rows {listing(np.flatnonzero(mask))} (counted from 0)"


def read_covariates(estimator: BaseEstimator, X: Covariates, reset: bool) -> pd.DataFrame:
    """Check the shape and the column names of `X`, and give it as a frame."""
    if frames.is_frame(X):
        frame = frames.to_pandas(X)
        if frame.columns.has_duplicates:
            twice = frame.columns[frame.columns.duplicated()]
            raise ValueError(f"X has several columns named {listing(twice)}. Rename all but one.")
        if not len(frame):
            raise ValueError("X has no rows. Check the filter that it came from.")
    else:
        values = check_array(
            X,
            accept_sparse=["csr", "csc", "coo"],
            dtype=None,
            ensure_all_finite=False,
            estimator=estimator,
            input_name="X",
        )
        is_sparse = sparse.issparse(values)
        frame = sparse_columns.as_frame(values) if is_sparse else pd.DataFrame(values, copy=False)
    names = frame.columns.tolist()
    if reset:
        estimator.n_features_in_ = len(names)
    # validate_data is a tenth of a small fit, so the plain case of named columns skips it.
    if names and all(type(name) is str for name in names) and reset:
        estimator.feature_names_in_ = np.array(names, dtype=object)
    elif reset or names or estimator.n_features_in_:
        validate_data(estimator, frame, reset=reset, skip_check_array=True)
    return frame


def as_frame(X: Covariates) -> pd.DataFrame:
    """Any table of covariates as a frame, with the checks that an estimator makes."""
    return read_covariates(BaseEstimator(), X, reset=True)


def column_name(label: Hashable, position: int) -> str:
    """What a column is called in summaries and messages."""
    return label if isinstance(label, str) else f"x{position}"


def column_names(frame: pd.DataFrame) -> list[str]:
    return [column_name(label, i) for i, label in enumerate(frame.columns.tolist())]


def find_columns(frame: pd.DataFrame, wanted: Columns | None, argument: str) -> list[int]:
    """The positions of columns given by name or by position."""
    names = column_names(frame)
    found = []
    for item in frames.as_list(wanted):
        if isinstance(item, int | np.integer) and -len(names) <= item < len(names):
            found.append(int(item) % len(names))
        elif item in names:
            found.append(names.index(item))
        elif isinstance(item, str) and (columns := columns_of(item, names)):
            found += map(names.index, columns)
        else:
            raise ValueError(
                f"{argument} names {item!r}, which is not a column of X ({listing(names, 20)}). "
                "Add it to the covariates. In a pipeline, use the name that the step before "
                "gives it under set_output(transform='pandas'), or its position."
            )
    return list(dict.fromkeys(found))


def require_present(missing: Array, values: pd.Series, name: str, namer: Namer) -> None:
    """Raise if any cell of a column is marked."""
    if missing.any():
        if missing.sum() > 1 and values.isna().any():
            frames.require_more_than_a_flag(name, values)
        raise ValueError(
            f"Column {name!r} of X has missing (NaN) or infinite values for {namer(missing)}. "
            "Fill them in, with an imputer in a pipeline for example, or leave out incomplete "
            "subjects with missing='drop' in the constructor."
        )


def is_categorical(values: pd.Series, name: str) -> bool:
    """Whether a column holds categories. One of dates is refused."""
    if values.dtype.kind in "biuf":
        return False
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind.startswith(("date", "time", "period", "complex", "interval")):
        raise ValueError(f"Column {name!r} of X holds {kind} values. Convert them to numbers.")
    return bool(kind == "string")


def to_numbers(values: pd.Series, name: str) -> Array:
    """A column as floats, with NaN where it is missing."""
    try:
        return values.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"Column {name!r} of X must be all numbers or all text, as in fit: {error}"
        ) from error


def _sparse_numbers(values: pd.Series, name: str, namer: Namer) -> sparse.csc_array:
    """A column that is mostly zeros, as a sparse matrix."""
    if isinstance(values.dtype, pd.SparseDtype) and values.dtype.fill_value == 0:
        rows, numbers = values.array.sp_index.indices, values.array.sp_values.astype(float)
    else:
        numbers = to_numbers(values, name)
        numbers = numbers[rows := np.flatnonzero(numbers != 0)]
    if not np.isfinite(numbers).all():
        require_present(~np.isfinite(to_numbers(values, name)), values, name, namer)
    return sparse.csc_array((numbers, rows, [0, len(rows)]), (len(values), 1))


@dataclass(frozen=True)
class Levels:
    """The values that some columns took together in training."""

    positions: list[int]
    name: str
    labels: Array
    # Categories that the column's type lists, whether or not they occurred.
    declared: frozenset[Hashable] = frozenset()

    @classmethod
    def learn(cls, frame: pd.DataFrame, positions: list[int], namer: Namer) -> Self:
        """Find the levels, in the order of a categorical type or else sorted."""
        name = ", ".join(column_name(frame.columns[i], i) for i in positions)
        if not positions:
            return cls(positions, name, np.array(["all"], dtype=object))
        labels = cls._factorize(frame, positions, name, namer)[1]
        declared = getattr(frame.dtypes.iloc[positions[0]], "categories", ())
        return cls(positions, name, labels, frozenset(declared))

    @staticmethod
    def _factorize(
        frame: pd.DataFrame, positions: list[int], name: str, namer: Namer
    ) -> tuple[Array, Array]:
        columns = [frame.iloc[:, i] for i in positions]
        for values in columns:
            require_present(values.isna().to_numpy(), values, name, namer)
        return frames.levels(columns)

    def codes(
        self, frame: pd.DataFrame, namer: Namer, lenient: bool = False, instead: str = ""
    ) -> Array:
        """Number each row's level; -1, with a warning that says what happens, for a new one."""
        if not self.positions:
            return np.zeros(len(frame), dtype=np.intp)
        codes, labels = self._factorize(frame, self.positions, self.name, namer)
        known = frames.positions(labels, self.labels)
        if (known < 0).any():
            new = labels[known < 0]
            problem = f"Column {self.name!r} has levels that fit did not see: {listing(new)}."
            if not lenient and not self.declared.issuperset(new):
                raise ValueError(f"{problem} Use one of {listing(self.labels, 20)}, or refit.")
            warn(f"{problem} {instead}")
        return known[codes]


class Encoder:
    """Dummy-code the columns of `X` that are not set aside.

    Attributes
    ----------
    terms
        The name of each column of the design.
    groups
        The terms that each column of `X` gave.
    """

    # The positions of numeric columns that are as sparse as the dummies of many levels.
    _mostly_zero: frozenset[int] = frozenset()

    def __init__(self, frame: pd.DataFrame, set_aside: Sequence[int], namer: Namer) -> None:
        self._columns: list[tuple[int, str, Levels | None]] = []
        self.groups: dict[str, list[str]] = {}
        dtypes = frame.dtypes.tolist()
        for position, (name, dtype) in enumerate(zip(column_names(frame), dtypes, strict=True)):
            if position in set_aside:
                continue
            levels = None
            self.groups[name] = [name]
            if dtype.kind not in "biuf" and is_categorical(frame.iloc[:, position], name):
                levels = Levels.learn(frame, [position], namer)
                declared = isinstance(dtype, pd.CategoricalDtype)
                check_levels(name, levels.labels, len(frame), declared)
                # A lone level is a constant column, and is reported as one.
                coded = levels.labels[1:] if len(levels.labels) > 1 else levels.labels
                self.groups[name] = [f"{name}[{level}]" for level in coded]
            self._columns.append((position, name, levels))
        self.terms = [term for terms in self.groups.values() for term in terms]
        numbers = [i for i, _, _ in self._columns if dtypes[i].kind in "biuf"]
        self._mostly_zero = sparse_columns.mostly_zero(frame, numbers)
        self._all_numbers = not set_aside and all(
            frames.is_plain(dtype) and dtype.kind != "b" for dtype in dtypes
        )

    def transform(
        self, frame: pd.DataFrame, namer: Namer, lenient: bool = False, factored: bool = False
    ) -> Array:
        """The design. It may share memory with the frame.

        If `factored`, the dummies of columns with many levels stay sparse, in a second product.
        """
        if self._all_numbers and not factored:
            design = frame.to_numpy()
            if design.dtype.kind in "iuf" and np.isfinite(design).all():
                return np.asfortranarray(design, dtype=float)
        apart = self.of_many_levels & factored
        design, dummies = np.empty(((~apart).sum(), len(frame))), []
        at = 0
        series = [values for _, values in frame.items()]
        for position, name, levels in self._columns:
            width = len(self.groups[name])
            if factored and position in self._mostly_zero:
                dummies.append(_sparse_numbers(series[position], name, namer))
                continue
            if levels is None:
                design[at] = to_numbers(series[position], name)
                require_present(~np.isfinite(design[at]), series[position], name, namer)
            else:
                instead = f"They are treated as the reference level, {levels.labels[0]!r}."
                codes = levels.codes(frame, namer, lenient, instead)
                if factored and width >= MANY_LEVELS:
                    dummies.append(indicators(codes - 1, width))
                    continue
                design[at : at + width] = codes == np.arange(1, width + 1)[:, None]
            at += width
        if not dummies:
            return design.T
        place, tall = sparse.eye_array(len(apart), format="csr"), sparse.hstack(dummies).tocsr()
        return cast(Array, Factored([(design.T, place[~apart]), (tall, place[apart])]))

    @property
    def of_many_levels(self) -> Array:
        """Marks the dummies of the columns that have many levels, and columns like them."""
        widths = [len(self.groups[name]) for _, name, _ in self._columns]
        is_categorical = np.array([levels is not None for _, _, levels in self._columns], bool)
        many = np.repeat(is_categorical & (np.array(widths) >= MANY_LEVELS), widths)
        return many | self.marks(list(self._mostly_zero))

    def lone_levels(self, design: Array, cluster: Array) -> list[str]:
        """The categorical and two-valued columns with a level that only one cluster has."""
        head = np.asarray(design[:50])
        few_values = ((head == head.min(axis=0)) | (head == head.max(axis=0))).all(axis=0)
        if isinstance(design, Factored):
            few_values[self.of_many_levels] &= sparse_columns.may_be_lone(
                design.products[1].tall, cluster
            )
        lone, at = [], 0
        for _, name, levels in self._columns:
            width = len(self.groups[name])
            at += width
            if levels is not None:
                level = (design[:, at - width : at] @ np.arange(1.0, width + 1)).astype(np.intp)
            elif few_values[at - 1]:
                column = design[:, at - 1]
                level = (column == column.max()).astype(np.intp)
                if not (level | (column == column.min())).all():
                    continue
            else:
                continue
            first = grouped.smallest(level, cluster, width + 1)
            if np.ptp(level) and (first == grouped.largest(level, cluster, width + 1)).any():
                lone.append(name)
        return lone

    def marks(self, columns: Sequence[int]) -> Array:
        """Marks the columns of the design that came from these columns of `X`."""
        return np.isin([p for p, name, _ in self._columns for _ in self.groups[name]], columns)

    def positions(self, columns: Sequence[int]) -> Array:
        """As `marks`, by position."""
        return np.flatnonzero(self.marks(columns))


@dataclass(frozen=True)
class Scaling:
    """Centres and scales of a design. Solving on this scale frees a fit from units and origins.

    Attributes
    ----------
    span
        The range of each column.
    """

    centre: Array
    scale: Array
    span: Array

    @classmethod
    def learn(cls, design: Array, weight: Array) -> Self:
        """Weighted means and standard deviations."""
        share = weight / weight.sum()
        if isinstance(design, Factored):
            (numbers, place), (dummies, others) = design.products
            part, (spread, span) = cls.learn(numbers, weight), sparse_columns.spread(dummies, share)
            # Centring would fill the dummies in. The baseline, or the intercept, takes their means.
            scale = part.scale @ place + spread @ others
            span = part.span @ place + span @ others
            return cls(part.centre @ place, np.where(scale > 0, scale, np.inf), span)
        low, high = design.min(axis=0), design.max(axis=0)
        centre = share @ design
        # Variation in the last few digits alone is rounding.
        varies = high - low > 1e-14 * np.maximum(high, -low)
        span = np.where(varies, high - low, 1.0)
        parts = (
            share[rows] @ ((design[rows] - centre) / span) ** 2 for rows in blocks(len(design))
        )
        spread = np.sqrt(sum(parts))
        scale = np.where(varies & (spread > 0), span * spread, np.inf)
        return cls(centre, scale, span)

    @classmethod
    def identity(cls, size: int) -> Self:
        return cls(np.zeros(size), np.ones(size), np.ones(size))

    @property
    def reach(self) -> Array:
        """The range of each scaled column; 0 for a constant one."""
        return self.span / self.scale

    def take(self, columns: Array) -> Self:
        return type(self)(self.centre[columns], self.scale[columns], self.span[columns])

    def apply(self, design: Array) -> Array:
        """Standardise. A column that was constant becomes zero."""
        if isinstance(design, Factored):
            (numbers, place), (dummies, others) = design.products
            numbers = self.take(place.indices).apply(numbers)
            return cast(
                Array,
                Factored(
                    [(numbers, place), (dummies, others @ sparse.diags_array(1 / self.scale))]
                ),
            )
        result = np.subtract(design, self.centre, order="C")
        result /= self.scale
        return result
