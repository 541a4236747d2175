"""The widgets that choose a table and the roles of its columns."""

import hashlib
from dataclasses import dataclass
from typing import Any

import pandas as pd
import streamlit as st

from page_parts import show_notes
from skrecur import datasets
from skrecur._analysis.comparison import collecting
from skrecur._analysis.recipe import LAYOUTS, Recipe, call
from skrecur._analysis.roles import guess
from skrecur.events import to_frame
from skrecur.io import read_table

# Each bundled set: its loader, its unit of time and the covariates to start with.
BUNDLED = {
    "CGD infections": ("load_cgd", "days", ["treat", "age"]),
    "Bladder cancer": ("load_bladder", "months", ["treatment", "number"]),
    "Cystic fibrosis": ("load_rhdnase", "days", ["trt", "fev"]),
    "Epilepsy": ("load_epilepsy", "weeks", ["trt"]),
    "Respiratory status": ("load_respiratory", "visits", ["treat", "baseline"]),
    "Tumours in rats": ("load_rats", "days", ["trt"]),
    "Engine valve seats": ("load_valve_seats", "days", []),
}
LAYOUT_NAMES = {
    "intervals": "Start-stop rows",
    "log": "A row per event",
    "wide": "A row per subject",
    "panels": "A row per visit",
}
ROLE_NAMES = {
    "start": "Start",
    "stop": "Stop, or visit",
    "event": "Event status",
    "time": "Time",
    "follow_up": "End of follow-up",
    "count": "Count",
    "entry": "Late entry",
    "terminal": "Death",
    "baseline_count": "Baseline count",
    "baseline_duration": "Baseline duration",
}
OPTIONAL = {"intervals": [], "log": ["entry"], "wide": ["entry"], "panels": ["start"]}


@dataclass(frozen=True)
class Source:
    """A table, a key that stands for it in caches, and code that loads it."""

    key: str
    frame: pd.DataFrame
    code: str
    unit: str | None = None
    covariates: list[str] | None = None


@st.cache_resource(max_entries=3, show_spinner="Reading the file")
def _read(digest: str, options: dict[str, Any], _content: bytes) -> tuple[pd.DataFrame, list[str]]:
    with collecting() as notes:
        frame = read_table(_content, **options)
    return frame, notes


def choose_source() -> Source:
    """An upload, or else a bundled set."""
    upload = st.sidebar.file_uploader("Your file: CSV, Excel, Parquet, SAS, Stata or SPSS")
    if upload is None:
        loader, unit, covariates = BUNDLED[st.sidebar.selectbox("Or a bundled study", BUNDLED)]
        X, y = getattr(datasets, loader)(return_X_y=True)
        code = (
            f"from skrecur.datasets import {loader}\n"
            "from skrecur.events import to_frame\n"
            "\n"
            f"data = {loader}()\n"
            "frame = to_frame(data.target, data.data)"
        )
        return Source(loader, to_frame(y, X), code, unit, covariates)
    with st.sidebar.expander("How to read the file"):
        options = {
            "separator": st.selectbox(
                "separator", [",", ";", "tab", "|"], None, placeholder="Detect"
            ),
            "decimal": st.selectbox("decimal", [".", ","], None, placeholder="Detect"),
            "day_first": st.selectbox("day_first", [True, False], None, placeholder="Detect"),
            "header_row": st.number_input("header_row", 1, value=None, placeholder="Detect"),
            "sheet": st.text_input("sheet", placeholder="The first") or None,
            "encoding": st.text_input("encoding", placeholder="Detect") or None,
            "keep_case": st.checkbox("keep_case") or None,
            "keep_rows": st.checkbox("keep_rows") or None,
            "keep_types": st.checkbox("keep_types", True),
            "missing_values": st.text_input("missing_values", placeholder="NA . null").split()
            or None,
            "latest_year": st.number_input("latest_year", 1900, 2200, None, placeholder="Today"),
        }
    options = {name: value for name, value in options.items() if value is not None}
    digest = hashlib.sha256(upload.getvalue()).hexdigest()
    frame, notes = _read(digest, options, upload.getvalue())
    show_notes(notes)
    code = (
        "from skrecur.io import read_table\n"
        "\n"
        f"frame = {call('read_table', repr(upload.name), **options)}"
    )
    return Source(f"{digest}{options}", frame, code)


def choose_roles(source: Source) -> Recipe:
    """The guessed roles, in widgets that can correct them. A required one may be None."""
    frame, guessed, columns = source.frame, guess(source.frame), list(source.frame.columns)
    row = st.container(horizontal=True)
    # Keys include the table's, so that a new table gets new guesses.
    size: dict[str, Any] = {"width": 200}
    layout = row.selectbox(
        "Layout",
        LAYOUT_NAMES,
        list(LAYOUT_NAMES).index(guessed.layout),
        format_func=LAYOUT_NAMES.__getitem__,
        key=f"layout{source.key}",
        **size,
    )

    def one(role: str, label: str) -> str | None:
        first = guessed.roles.get(role)
        index = None if first is None else columns.index(first)
        return row.selectbox(
            label,
            [*columns, None],
            index,
            format_func=lambda c: "(none)" if c is None else c,
            placeholder="(none)",
            key=f"{role}{source.key}",
            **size,
        )

    def several(
        role: str, label: str, options: list[Any], default: Any, width: int = 200
    ) -> list[Any]:
        return row.multiselect(
            label, options, default, placeholder="(none)", key=f"{role}{source.key}", width=width
        )

    roles: dict[str, Any] = {
        "subject": several("subject", "Subject", columns, guessed.roles["subject"])
    }
    for role in (*LAYOUTS[layout][1], *OPTIONAL[layout], "terminal", "baseline_count"):
        wide = role == "times"
        roles[role] = (
            several(role, "Event times", columns, guessed.roles.get(role))
            if wide
            else one(role, ROLE_NAMES[role])
        )
    if roles["baseline_count"]:
        roles["baseline_duration"] = one("baseline_duration", ROLE_NAMES["baseline_duration"])
    if layout == "panels":
        roles["cumulative"] = row.checkbox("Counts are running totals")
    codes = frame[roles["event"]].dropna().unique().tolist() if roles.get("event") else []
    if (
        0 < len(codes) <= 20
        and frame[roles["event"]].dtype.kind != "M"
        and not set(codes) <= {0, 1}
    ):
        meanings = {"event_value": "Codes of an event", "censor_value": "Codes of no event"}
        meanings |= {} if roles["terminal"] else {"terminal_value": "Codes of death"}
        roles |= {
            role: several(role + roles["event"], f"{label} ({role})", codes, None)
            for role, label in meanings.items()
        }
    times = [roles.get(role) for role in ("stop", "time", "follow_up")]
    if any(name and frame[name].dtype.kind == "M" for name in times):
        roles["origin"] = one("origin", "Time 0 (origin)")
        if roles["origin"] is None and (
            day := row.date_input("Or one date for all", None, "1900-01-01", **size)
        ):
            roles["origin"] = day.isoformat()
        roles["unit"] = row.selectbox("Unit", ["days", "weeks", "months", "years"], **size)
    first = guessed.roles["covariates"] if source.covariates is None else source.covariates
    roles["covariates"] = several(
        "covariates", "Covariates (the first sets the groups)", columns, first, 416
    )
    if missing := [role for role in ("subject", *LAYOUTS[layout][1]) if not roles[role]]:
        raise ValueError(
            f"Choose a column for: {', '.join(ROLE_NAMES.get(r, r.title()) for r in missing)}."
        )
    # The page takes every column from X, so sorting the subjects can mislead nobody.
    return Recipe(layout, {role: value for role, value in roles.items() if value} | {"sort": True})
