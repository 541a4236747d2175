"""The levels of a column, and tables in which every row has one of them."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from skrecur._utils.messages import listing
from skrecur._utils.notes import warn
from skrecur._utils.typing import Array, Columns
from skrecur.effects._model_data import ModelData
from skrecur.models._base.encoding import Levels, column_name, find_columns, name_rows

_MOST_NUMBERS = 20
_MOST_CELLS = 1_000_000


@dataclass(frozen=True)
class Arms:
    """The levels that some columns take together, in the order in which a model codes them.

    Attributes
    ----------
    codes
        The level of each row.
    examples
        A row of each level, with only these columns.
    """

    name: str
    positions: list[int]
    labels: Array
    codes: Array
    examples: pd.DataFrame

    @classmethod
    def of(cls, frame: pd.DataFrame, wanted: Columns, argument: str) -> Self:
        """Find the columns that an argument names, and their levels."""
        if not (positions := find_columns(frame, wanted, argument)):
            raise ValueError(f"{argument} must name a column of X.")
        levels = Levels.learn(frame, positions, name_rows)
        labels, name = levels.labels, levels.name
        if len(labels) < 2:
            raise ValueError(
                f"Column {name!r} has only the level {listing(labels)}, so there is nothing to "
                "compare. Pass a table that has all the levels."
            )
        has_numbers = any(frame.dtypes.iloc[i].kind in "iuf" for i in positions)
        if has_numbers and len(labels) > _MOST_NUMBERS:
            raise ValueError(
                f"{argument} names {name!r}, a number with {len(labels):,} values. Cut it into "
                "groups with pandas.cut, or give it a categorical type."
            )
        codes = levels.codes(frame, name_rows)
        first = np.unique(codes, return_index=True)[1]
        return cls(name, positions, labels, codes, frame.iloc[first, positions])

    def led_by(self, reference: Hashable) -> Self:
        """With another level first."""
        if reference not in self.labels.tolist():
            raise ValueError(
                f"reference must be one of {listing(self.labels, 20)}; got {reference!r}."
            )
        order = np.argsort([label != reference for label in self.labels], kind="stable")
        codes, examples = np.argsort(order)[self.codes], self.examples.iloc[order]
        return type(self)(self.name, self.positions, self.labels[order], codes, examples)

    def set_to(self, frame: pd.DataFrame, level: int | Array) -> pd.DataFrame:
        """A copy of a table with these columns at one level, or at one for each row."""
        result, chosen = frame.copy(deep=False), np.broadcast_to(level, len(frame))
        for position, (_, values) in zip(self.positions, self.examples.items(), strict=True):
            result.isetitem(position, values.iloc[chosen].set_axis(frame.index))
        return result

    def warn_of_followers(self, fitted: ModelData, rows: Array) -> None:
        """Warn of a number that is 0 throughout a level, as a dose or a ready-made product is."""
        sizes = np.bincount(self.codes, minlength=len(self.labels))
        for position, (label, values) in enumerate(fitted.frame.iloc[rows].items()):
            if position in self.positions or values.dtype.kind not in "biuf":
                continue
            zeros = np.bincount(self.codes, values.to_numpy(float, na_value=np.nan) == 0)
            # By chance, a rare condition can be absent from a small arm.
            surprise = (zeros.sum() / sizes.sum()) ** sizes[zeros == sizes]
            if (surprise < 1e-5).any() and fitted.uses(position, rows):
                warn(
                    f"Column {column_name(label, position)!r} is 0 for everyone at one level of "
                    f"{self.name!r}, as a dose or a product with the arm is, but it was not "
                    "changed with the arm. Make such terms inside the pipeline, with "
                    "skrecur.preprocessing.Formula, or name both columns in by=."
                )


def reference_grid(
    frame: pd.DataFrame, weight: Array, arms: Arms, categories: set[int]
) -> pd.DataFrame:
    """Every combination of the other categorical columns' levels, with numbers at their means."""
    categorical, centre = [], frame.iloc[:1].copy()
    for position, (_, values) in enumerate(frame.items()):
        if position in arms.positions or values.isna().all():
            continue
        if (values.dtype.kind in "iuf" and position not in categories) or _holds_numbers(values):
            numbers = values.to_numpy(dtype=float, na_value=np.nan)
            known = ~np.isnan(numbers)
            centre.isetitem(position, [np.average(numbers[known], weights=weight[known])])
        else:
            categorical.append(position)
    factors = _factors(frame, categorical)
    examples = [_example_rows(frame.iloc[:, positions]) for positions in factors]
    shape = list(map(len, examples))
    if (size := int(np.prod(shape, dtype=float))) > _MOST_CELLS:
        raise ValueError(
            f"The categorical columns of X have {size:,} combinations of levels. Leave out those "
            "that the model does not use, such as identifiers, or use average='subjects'."
        )
    grid = centre.iloc[np.zeros(size, dtype=np.intp)].reset_index(drop=True)
    for positions, rows, codes in zip(factors, examples, np.indices(shape), strict=True):
        for position in positions:
            grid.isetitem(position, frame.iloc[rows[codes.ravel()], position].set_axis(grid.index))
    return grid


def _example_rows(columns: pd.DataFrame) -> Array:
    """A row for each level of one column, or of a block of dummies."""
    values = columns.iloc[:, 0]
    if columns.shape[1] > 1:
        values = columns.to_numpy(bool) @ np.arange(1, 1 + columns.shape[1])
    codes = pd.factorize(values)[0]
    return np.unique(codes, return_index=True)[1][int(codes.min() < 0) :]


def _factors(frame: pd.DataFrame, categorical: list[int]) -> list[list[int]]:
    """The columns of each factor: one, or the neighbouring true-or-false dummies of one.

    Dummies are never true together, as independent columns would often be.
    """
    runs, taken = list[list[tuple[int, int]]](), None
    for position in categorical:
        values = frame.iloc[:, position]
        flag = values.to_numpy(bool) if values.dtype.kind == "b" and not values.hasnans else None
        if flag is None or taken is None or (flag & taken).any():
            runs.append([])
            taken = flag
        else:
            taken = taken | flag
        runs[-1].append((position, 0 if flag is None else int(flag.sum())))
    joined: list[list[int]] = []
    for run in runs:
        positions, sizes = np.array(run).T
        by_chance = (sizes.sum() ** 2 - sizes @ sizes) / 2 / len(frame)
        joined += [positions.tolist()] if by_chance > 5 else positions[:, None].tolist()
    return joined


def _holds_numbers(values: pd.Series) -> bool:
    """Whether a column of objects, as in a mixed array, is one that the models take as numbers."""
    numeric = "floating", "integer", "mixed-integer-float", "decimal"
    return values.dtype == object and pd.api.types.infer_dtype(values) in numeric
