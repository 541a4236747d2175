"""What was read from a table, for a person to check before any model is fitted."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from skrecur._utils import frames
from skrecur._utils.typing import Array
from skrecur.events._array import Histories
from skrecur.events._describe import Tally, arm_column
from skrecur.events._matching import check_weights


@dataclass(frozen=True)
class Overview:
    """The facts that show most slips in reading a table.

    Attributes
    ----------
    counts
        As from `describe`: by arm if there is one, and then for all.
    references
        The first level of each categorical covariate.
    coded
        The values of each number that may be a code for categories.
    changing
        The covariates that change within a subject.
    weightless
        How many subjects have no weight, and so are not counted.
    """

    counts: pd.DataFrame
    references: dict[Hashable, Any]
    coded: dict[Hashable, list[Any]]
    changing: list[Hashable]
    weightless: int

    @classmethod
    def of(
        cls,
        X: pd.DataFrame,
        y: Array,
        weight: Any = None,
        strata: Collection[Hashable] = (),
        treatment: str | None = None,
    ) -> Self:
        """Count as a fit does."""
        flat = Histories.of(y)
        used, arm = (
            check_weights(weight, flat, X) > 0,
            arm_column(X) if treatment is None else X[treatment],
        )
        counts = Tally.of(flat, None, used).table()
        if arm is not None:
            counts = pd.concat([Tally.of(flat, arm, used).table(), counts]).rename_axis(arm.name)
        references, coded = {}, {}
        for name, values in X[used & (flat.exposure > 0)].drop(columns=list(strata)).items():
            if values.isna().all():
                continue
            levels = frames.levels([values.dropna()])[1].tolist()
            if values.dtype.kind in "OU":
                references[name] = levels[0]
            elif arm is not None and name == arm.name and levels != [0, 1]:
                coded[name] = levels
        changing = [
            name for name in X if (X[name].groupby(flat.subject).nunique(dropna=False) > 1).any()
        ]
        weightless = len(flat.labels) - len(np.unique(flat.subject[used]))
        return cls(counts, references, coded, changing, weightless)
