"""An analysis of a table as plain data, which can be run and can be written out as code.

The command line and the explorer both build these, so what they show is what the code gives.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import skrecur
from skrecur import events
from skrecur._utils.typing import Array

# Each layout's constructor, and the roles that it cannot do without.
LAYOUTS: dict[str, tuple[Callable[..., tuple[pd.DataFrame, Array]], tuple[str, ...]]] = {
    "intervals": (events.from_intervals, ("start", "stop", "event")),
    "log": (events.from_event_log, ("time", "event")),
    "wide": (events.from_wide, ("times", "follow_up")),
    "panels": (events.from_panels, ("stop", "count")),
    "tables": (events.from_tables, ("time", "follow_up")),
    "counts": (events.from_counts, ("count", "exposure")),
    "diary": (events.from_diary, ("day", "count")),
}


def _literal(value: Any) -> str:
    """Python source for a value. repr() is what keeps a column's name from becoming code."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_literal, value))}]"
    return repr(value.item() if isinstance(value, np.generic) else value)


def call(function: str, *first: str, **options: Any) -> str:
    """Source for a call, on one line if it fits."""
    parts = [*first, *(f"{name}={_literal(value)}" for name, value in options.items())]
    line = f"{function}({', '.join(parts)})"
    return (
        line
        if len(line) < 70
        else f"{function}(\n" + "".join(f"    {part},\n" for part in parts) + ")"
    )


@dataclass(frozen=True)
class Model:
    """An estimator, by the name of its class."""

    estimator: str
    options: Mapping[str, Any] = field(default_factory=dict)

    def make(self) -> Any:
        """A new, unfitted instance."""
        return getattr(skrecur, self.estimator)(**self.options)


@dataclass(frozen=True)
class Recipe:
    """How to turn a table into ``(X, y)``: a layout, and the arguments of its constructor."""

    layout: str
    roles: Mapping[str, Any]

    def build(self, *frames: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
        """Run the constructor on its table, or its two."""
        return LAYOUTS[self.layout][0](*frames, **self.roles)

    def code(self, loading: str, models: Mapping[str, Model]) -> str:
        """A program that fits and scores the models. `loading` must define ``frame``."""
        constructor = LAYOUTS[self.layout][0].__name__
        listed = "".join(
            f"    {name!r}: skrecur.{call(m.estimator, **m.options)},\n"
            for name, m in models.items()
        )
        return (
            "from statistics import median\n\n"
            "import skrecur\n"
            "from sklearn.model_selection import cross_val_score\n"
            f"from skrecur.events import {constructor}\n"
            "from skrecur.model_selection import SubjectKFold\n"
            f"{loading}\n"
            f"X, y = {call(constructor, 'frame', **self.roles)}\n"
            f"models = {{\n{listed}}}\n"
            "folds = SubjectKFold(5, shuffle=True, random_state=0)\n"
            "scores = {}\n"
            "for name, model in models.items():\n"
            "    print(name, model.fit(X, y).summary().to_string(), sep='\\n')\n"
            "    scores[name] = median(cross_val_score(model, X, y, cv=folds).tolist())\n"
            "print('Median cross-validated D2:', scores)\n"
        )
