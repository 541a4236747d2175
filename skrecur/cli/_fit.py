"""``skrecur fit``: show what was read, and summarise a model."""

import sys
from typing import Any

from skrecur._analysis.overview import Overview
from skrecur._utils.notes import Note
from skrecur.cli import _flags
from skrecur.cli._loading import among, chosen_model, load
from skrecur.cli._printing import overview_text, show, summary_text


def fit(given: dict[str, Any], notes: list[Note]) -> str:
    """Show what is read, and give the summary. `notes` holds the warnings so far."""
    model = chosen_model(given, among(given, _flags.MODEL_OPTIONS))
    data = load(given, notes)
    X = data.X[data.modelled]
    if not given["quiet"]:
        overview = Overview.of(
            X, data.y, data.fitting.get("sample_weight"), given.get("strata", [])
        )
        show(overview_text(overview, notes, data.time_unit), sys.stderr)
    model.fit(X if data.formula is None else data.formula.fit_transform(X), data.y, **data.fitting)
    return summary_text(model.summary(given["level"], variance=given["variance"]), given["format"])
