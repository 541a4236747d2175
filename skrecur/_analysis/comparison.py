"""Fit every estimator that suits a data set, and keep what each had to say."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import cross_val_score

from skrecur._analysis.recipe import Model
from skrecur._utils import grouped
from skrecur._utils.notes import listening
from skrecur._utils.typing import Array
from skrecur.events import censor_at
from skrecur.events._array import Histories
from skrecur.model_selection import SubjectKFold


@contextmanager
def collecting(notes: list[str] | None = None, prefix: str = "") -> Iterator[list[str]]:
    """Add the warnings that a block gives to a list, once each."""
    notes = [] if notes is None else notes
    with listening() as caught:
        try:
            yield notes
        finally:
            found = (f"{prefix}{note.text}" for note in caught)
            notes += [text for text in dict.fromkeys(found) if text not in notes]


def suitable_models(X: pd.DataFrame, y: Array) -> dict[str, Model]:
    """The estimators that can use this kind of data, under the names that a reader sees."""
    flat, models = Histories.of(y), {}
    visits = np.union1d(flat.spans.start, flat.spans.stop)
    on_grid = (
        not flat.is_panel or (np.diff(np.searchsorted(visits, flat.spans[1:]), axis=0) == 1).all()
    )
    if on_grid:
        models["Andersen-Gill"] = Model("AndersenGillRate")
    if not np.isnan(y["baseline_count"]).all() or len(y) > len(flat.labels):
        conditional = Model("MixedPoissonLikelihood", {"model": "conditional"})
        models["Conditional"] = Model("ConditionalMixedPoisson") if on_grid else conditional
    models["Panel quasi-likelihood"] = Model("PanelQuasiLikelihood")
    models["Negative binomial"] = Model("MixedPoissonLikelihood")
    if flat.is_panel and not flat.span_counts.all():
        models["Logistic GEE (odds)"] = Model(
            "GEELogisticIntervals", {"correlation": "exchangeable"}
        )
    return models


@dataclass(frozen=True)
class Comparison:
    """The models that could be fitted, with their summaries and median D² over five folds."""

    models: dict[str, Model]
    summaries: dict[str, pd.DataFrame]
    scores: dict[str, float]
    notes: list[str]

    @property
    def table(self) -> pd.DataFrame:
        """All summaries in one flat table."""
        table = pd.concat(self.summaries, names=["model"]).reset_index()
        return table.assign(cross_validated_d2=table["model"].map(self.scores))


def compare(X: pd.DataFrame, y: Array, models: dict[str, Model]) -> Comparison:
    """Fit and cross-validate each model. One that fails leaves a note."""
    result = Comparison({}, {}, {}, [])
    for name, model in models.items():
        try:
            with collecting(result.notes, f"{name}: "):
                result.summaries[name] = model.make().fit(X, y).summary()
            result.models[name], result.scores[name] = model, np.nan
            folds: Any = SubjectKFold(5, shuffle=True, random_state=0)
            with collecting() as in_folds:
                scores = cross_val_score(model.make(), X, y, cv=folds, error_score="raise")
            result.scores[name] = float(np.median(scores))
            if fresh := [text for text in in_folds if f"{name}: {text}" not in result.notes]:
                result.notes.append(f"{name}, in cross-validation: {fresh[0]}")
        except ValueError as error:
            step = "cross-validated" if name in result.models else "fitted"
            result.notes.append(f"{name} could not be {step}. {error}")
    return result


def shorten(y: Array, chosen: Array, time: float) -> Array:
    """End the follow-up of some rows by a time; for panel counts, at their last visit by then."""
    flat, end = Histories.of(y), np.full(len(y), float(time))
    if flat.is_panel:
        spans, size = flat.spans, len(flat.labels)
        owner, early = flat.subject[spans.row], spans.stop <= time
        last = grouped.largest(owner[early], spans.stop[early], size)
        end = np.maximum(last, grouped.smallest(owner, spans.stop, size).clip(max=y["stop"].max()))[
            flat.subject
        ]
    return censor_at(y, np.where(chosen, end, y["stop"]))
