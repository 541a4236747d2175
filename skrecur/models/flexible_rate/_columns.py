"""Give a regressor the covariates in the form that it takes."""

import re
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from skrecur._utils.notes import warn
from skrecur.models._base.encoding import (
    Levels,
    Namer,
    column_name,
    is_categorical,
    require_present,
    to_numbers,
)
from skrecur.models._base.text_columns import check_levels

# A split could leave a column with fewer values than this quite empty, which boosting refuses.
_FEWEST_VALUES = 8


def searched(regressor: Any) -> Any:
    """The regressor that a search tunes, or the regressor itself."""
    return searched(regressor.estimator) if hasattr(regressor, "refit") else regressor


def takes_missing(regressor: Any) -> bool:
    """Whether NaN may reach it. A pipeline's own steps decide that."""
    own = searched(regressor)
    if isinstance(own, Pipeline) or not hasattr(own, "__sklearn_tags__"):
        return True
    return bool(get_tags(own).input_tags.allow_nan)


class Columns:
    """Numbers stay as they are. Text becomes categories, or dummies for a regressor without them.

    A pipeline gets the columns untouched, since its steps are there to code them.
    """

    def __init__(
        self, frame: pd.DataFrame, set_aside: list[int], regressor: Any, namer: Namer
    ) -> None:
        own = searched(regressor)
        self._untouched, self._missing = isinstance(own, Pipeline), takes_missing(own)
        self._is_lightgbm = any(k.__module__.startswith("lightgbm") for k in type(own).__mro__)
        self._positions = [i for i in range(frame.shape[1]) if i not in set_aside]
        if not self._positions:
            raise ValueError(
                "X has no covariates for the regressor. Add some, or use MeanCumulativeFunction."
            )
        declared = getattr(own, "categorical_features", None)
        self._categories = self._is_lightgbm or declared is not None
        self._levels: dict[int, Levels] = {}
        self._empty: set[int] = set()
        for position in [] if self._untouched else self._positions:
            values, name = frame.iloc[:, position], column_name(frame.columns[position], position)
            if self._missing and values.count() < min(_FEWEST_VALUES, len(values) / 2):
                warn(f"Column {name!r} of X is missing in nearly every row, and is not used.")
                self._empty.add(position)
            elif is_categorical(values, name):
                levels = Levels.learn(frame[values.notna().to_numpy()], [position], namer)
                typed = isinstance(values.dtype, pd.CategoricalDtype)
                check_levels(name, levels.labels, len(frame), typed)
                self._levels[position] = levels

    def transform(self, frame: pd.DataFrame, namer: Namer, lenient: bool = False) -> pd.DataFrame:
        """The table that the regressor sees."""
        if self._untouched:
            return frame.iloc[:, self._positions]
        columns: list[tuple[str, Any]] = []
        for position in self._positions:
            values, name = frame.iloc[:, position], column_name(frame.columns[position], position)
            if position in self._levels:
                columns += self._coded(frame, self._levels[position], namer, lenient)
                continue
            numbers = np.zeros(len(frame)) if position in self._empty else to_numbers(values, name)
            unusable = np.isinf(numbers) if self._missing else ~np.isfinite(numbers)
            require_present(unusable, values, name, namer)
            columns.append((name, numbers))
        names = [name for name, _ in columns]
        if self._is_lightgbm or len(set(names)) < len(names):
            # LightGBM refuses punctuation in names.
            names = [re.sub(r"\W", "_", f"{index}_{name}") for index, name in enumerate(names)]
        return pd.DataFrame(dict(zip(names, (own for _, own in columns), strict=True)), copy=False)

    def _coded(
        self, frame: pd.DataFrame, levels: Levels, namer: Namer, lenient: bool
    ) -> list[tuple[str, Any]]:
        values, labels = frame.iloc[:, levels.positions[0]], levels.labels
        present, codes = values.notna().to_numpy(), np.full(len(frame), -1)
        require_present(~present & (not self._missing), values, levels.name, namer)
        instead = "missing" if self._categories else f"the reference level, {labels[0]!r}"
        if present.any():
            codes[present] = levels.codes(
                frame[present], namer, lenient, f"They are treated as {instead}."
            )
        if self._categories:
            return [(levels.name, pd.Categorical.from_codes(codes, range(len(labels))))]
        # A tree needs a split of its own for the first level too; a line has its intercept.
        first = int(len(labels) == 2 or (len(labels) > 2 and not self._missing))
        return [
            (f"{levels.name}[{labels[code]}]", np.where(present, codes == code, np.nan))
            for code in range(first, len(labels))
        ]
