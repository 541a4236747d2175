"""Choose the estimators that suit a data set, and collect their warnings."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from sklearn.base import BaseEstimator

import skrecur
from skrecur._utils.notes import listening
from skrecur.events._array import Histories


@contextmanager
def collecting(notes: list[str] | None = None) -> Iterator[list[str]]:
    """Add the warnings that a block gives to a list, once each."""
    notes = [] if notes is None else notes
    with listening() as caught:
        try:
            yield notes
        finally:
            found = dict.fromkeys(note.text for note in caught)
            notes += [text for text in found if text not in notes]


@contextmanager
def trying(what: str, warnings: list[str], most: int | None = None) -> Iterator[None]:
    """Add a block's new warnings, up to `most`, under the name `what`. An error becomes one."""
    notes: list[str] = []
    try:
        with collecting(notes):
            yield
    except ValueError as error:
        notes.append(f"Left out. {error}")
    new = [n for n in notes if not any(k.endswith(n.removeprefix("In a fold: ")) for k in warnings)]
    warnings += [f"{what[0].upper()}{what[1:]}: {text}" for text in new[:most]]


def has_totals(flat: Histories) -> bool:
    """Whether each subject has one count, so that nothing shows when the events came."""
    return flat.is_panel and len(flat.spans.row) <= len(flat.labels)


def _has_common_visits(flat: Histories) -> bool:
    visits = np.union1d(flat.spans.start, flat.spans.stop)
    return bool((np.diff(np.searchsorted(visits, flat.spans[1:]), axis=0) == 1).all())


def suitable_models(flat: Histories) -> dict[str, BaseEstimator]:
    """The unfitted estimators that can use this kind of data."""
    models = {}
    on_grid = not flat.is_panel or _has_common_visits(flat)
    if on_grid:
        models["Andersen-Gill"] = skrecur.AndersenGillRate()
    if not np.isnan(flat.rows.baseline_count).all() or len(flat) > len(flat.labels):
        conditional = skrecur.MixedPoissonLikelihood(model="conditional")
        models["Conditional"] = skrecur.ConditionalMixedPoisson() if on_grid else conditional
    models["Panel quasi-likelihood"] = skrecur.PanelQuasiLikelihood()
    models["Negative binomial"] = skrecur.MixedPoissonLikelihood()
    if flat.is_panel and on_grid and not flat.span_counts.all():
        models["Logistic GEE"] = skrecur.GEELogisticIntervals(correlation="exchangeable")
    return models
