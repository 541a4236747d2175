"""``skrecur fit``: from flags to a recipe and a model."""

import inspect
import sys
from typing import Any

import pandas as pd

import skrecur
from skrecur._analysis.overview import Overview
from skrecur._analysis.recipe import LAYOUTS, Model, Recipe
from skrecur._analysis.roles import find_column
from skrecur._utils.frames import column as column_of
from skrecur._utils.notes import Note
from skrecur.cli import _flags
from skrecur.cli._printing import overview_text, show, summary_text
from skrecur.io import _limits
from skrecur.io._formats import SheetWarning
from skrecur.io._read import read_and_convert, warn_of_converted

# The first of these flags that is given tells the layout.
_MARKS = {
    "event_file": "tables",
    "event_sheet": "tables",
    "exposure": "counts",
    "day": "diary",
    "count": "panels",
    "times": "wide",
    "time": "log",
    "follow_up": "wide",
}


def fit(given: dict[str, Any], notes: list[Note]) -> str:
    """Show what is read, and give the summary. `notes` holds the warnings so far."""

    def among(names: Any) -> dict[str, Any]:
        return {name: given[name] for name in names if name in given}

    given = _with_mappings(given)
    layout = next((name for role, name in _MARKS.items() if role in given), "intervals")
    estimator = _flags.MODELS[given["model"]]
    roles, options = among(_flags.ROLES | _flags.READING), among(_flags.MODEL_OPTIONS)
    roles |= {"missing": "drop" if roles.pop("complete_cases", False) else "keep", "sort": True}
    _check_layout(layout, roles)
    _check_accepted(options, getattr(skrecur, estimator), f"--model {given['model']}")
    frames = _read(given, among(_flags.FILE_OPTIONS), layout == "tables")
    if layout == "tables" and "event_file" not in given:
        notes[:] = [note for note in notes if note.category is not SheetWarning]
    for name in given.get("categorical", []):
        frames[0][name] = column_of(frames[0], name).astype("category")
    aside = among(["cluster", "weight"])
    listed = [n for key in ("covariates", "strata", "replicates") for n in given.get(key, [])]
    modelled = list(dict.fromkeys(listed))
    roles["covariates"] = list(dict.fromkeys([*modelled, *aside.values()]))
    X, y = Recipe(layout, roles).build(*frames)
    fitting = {"sample_weight" if key == "weight" else key: X[name] for key, name in aside.items()}
    if not given["quiet"]:
        weight, strata = fitting.get("sample_weight"), given.get("strata", [])
        unit = given.get("unit", "days" if "input_unit" in given else None)
        show(overview_text(Overview.of(X[modelled], y, weight, strata), notes, unit), sys.stderr)
    model = Model(estimator, options).make().fit(X[modelled], y, **fitting)
    return summary_text(model.summary(given["level"], variance=given["variance"]), given["format"])


def _with_mappings(given: dict[str, Any]) -> dict[str, Any]:
    """Gather the pairs of flags that can be repeated."""
    where: dict[str, list[str]] = {}
    for name, value in given.get("where", []):
        where.setdefault(name, []).append(value)
    reference = dict(given.get("reference", []))
    if len(reference) < len(given.get("reference", [])):
        raise ValueError("--reference takes one level for each column. Quote one that has a comma.")
    return given | {name: v for name, v in (("where", where), ("reference", reference)) if v}


def _read(given: dict[str, Any], options: dict[str, Any], two_tables: bool) -> list[pd.DataFrame]:
    first = sys.stdin.buffer.read(_limits.MOST_BYTES + 1) if given["file"] == "-" else given["file"]
    sources = [(first, options)]
    if two_tables:
        sheet = {"sheet": given.get("event_sheet")}
        sources.append((given.get("event_file", first), options | sheet))
    # Columns take the spelling of the flags, so the output does not depend on the file's.
    named = [name for key in _flags.COLUMN_OPTIONS for name in _flags.names_in(given.get(key))]
    frames, converted = zip(
        *(read_and_convert(s, text_columns=given.get("subject"), **own) for s, own in sources),
        strict=True,
    )
    if "keep_types" not in given:
        categories = [
            *given.get("categorical", []),
            *given.get("reference", []),
            *given.get("strata", []),
        ]
        slopes = set(given.get("covariates", [])) - set(categories)
        warn_of_converted(sorted(n for n in slopes if find_column(frames[0], n) in converted[0]))
    return [frame.rename(columns={find_column(frame, n): n for n in named}) for frame in frames]


def _check_layout(layout: str, roles: dict[str, Any]) -> None:
    constructor, needed = LAYOUTS[layout]
    if layout == "log" and "follow_up" in roles:
        needed = ()
    if missing := [_flags.flag(role) for role in needed if role not in roles]:
        other = {
            "log": ", or --follow-up",
            "panels": ", the time of each visit; or --exposure, the time at risk of each count",
        }
        raise ValueError(
            f"The {layout} layout needs {' and '.join(missing)}{other.get(layout, '')}. "
            "See skrecur fit --help."
        )
    _check_accepted(roles, constructor, f"the {layout} layout")


def _check_accepted(options: dict[str, Any], function: Any, what: str) -> None:
    if extra := [
        _flags.flag(name) for name in options if name not in inspect.signature(function).parameters
    ]:
        raise ValueError(f"{' and '.join(extra)} cannot be used with {what}.")
