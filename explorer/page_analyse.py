"""Analyse a bundled study or an upload."""

from typing import Any

import numpy as np
import pandas as pd
import streamlit as st

from page_inputs import choose_roles, choose_source
from page_parts import guarded, show, show_notes, side_by_side
from skrecur import MeanCumulativeFunction, plots
from skrecur._analysis.comparison import Comparison, collecting, compare, suitable_models
from skrecur._analysis.recipe import Recipe
from skrecur.events import describe
from skrecur.events._array import Histories
from skrecur.io._write import to_csv
from skrecur.nonparametric import compare_with_lifelines


# Event arrays cannot be hashed, so each cache is keyed on the table and the roles.
@st.cache_resource(max_entries=3, show_spinner="Checking the data")
def built(key: str, _recipe: Recipe, _frame: pd.DataFrame) -> tuple[Any, np.ndarray, list[str]]:
    """The covariates, the event array and any warnings."""
    with collecting() as notes:
        X, y = _recipe.build(_frame)
    return X, y, notes


@st.cache_resource(max_entries=3, show_spinner="Estimating mean functions")
def mean_chart(key: str, unit: str | None, _groups: Any, _y: np.ndarray) -> Any:
    """Mean functions, beside lifelines' where it can be run."""
    if Histories.of(_y).is_panel:
        return plots.mean_functions(
            MeanCumulativeFunction().fit(_groups, _y), compare="naive", time_unit=unit
        )
    return plots.mean_functions(
        compare_with_lifelines(_groups, _y), compare="lifelines", time_unit=unit
    )


@st.cache_resource(max_entries=3, show_spinner="Fitting and cross-validating")
def compared(key: str, _X: pd.DataFrame, _y: np.ndarray) -> Comparison:
    """Every model that suits the data."""
    return compare(_X, _y, suitable_models(_X, _y))


st.write(
    "See who had events and when, how the mean count grows in each group, and what each suitable "
    "model makes of it. The dashed band is lifelines' binomial one, which tied times alone make "
    "narrower; for counts at visits it is the Poisson one. Choose another study, or drop in your "
    "own file and check its column roles."
)
source = choose_source()
st.session_state.pop("data", None)
with st.expander("Column roles: guessed, so please check", expanded=source.covariates is None):
    st.dataframe(source.frame.head(4).astype(str), hide_index=True)
    recipe = choose_roles(source)

key, unit = f"{source.key}{recipe}", recipe.roles.get("unit", source.unit)
X, y, notes = built(key, recipe, source.frame)
st.session_state["data"] = key, X, y, unit
show_notes(notes)
grouped = X.shape[1] > 0 and X.iloc[:, 0].nunique() <= 6 and X.iloc[:, 0].notna().all()
groups = X.iloc[:, :1] if grouped else None
counts = describe(y).iloc[0]
st.caption(
    f"{counts['subjects']:,.0f} subjects, {counts['events']:,.0f} events, "
    f"{counts['terminal_events']:,.0f} deaths."
)

left, right = side_by_side()
with left, guarded():
    show(
        plots.event_timelines(y, X.iloc[:, 0] if grouped else None, max_subjects=50, time_unit=unit)
    )
with right, guarded():
    show(mean_chart(key, unit, groups, y))

st.subheader("Models", anchor=False)
result = compared(key, X, y)
show_notes(result.notes)
if not result.models:
    raise ValueError("No model could be fitted to these data; the notes above say why.")
left, right = side_by_side()
with left, guarded():
    if X.shape[1]:
        show(plots.forest(result.summaries))
    else:
        st.info("Choose covariates to see their ratios.")
with right:
    scores = pd.Series(result.scores, name="Median D² of 5 folds").rename_axis("Model")
    st.dataframe(scores.round(3))
    st.caption(
        "D² is the share of the variation in held-out subjects' counts that a model explains; "
        "higher is better. In the conditional model a ratio is relative to the subject's own "
        "baseline or other period, and the logistic model's D² is for intervals with an event."
    )
numbers = st.column_config.NumberColumn(format="%.3f")
shown = result.table.drop(columns=["z", "cross_validated_d2"])
st.dataframe(
    shown,
    hide_index=True,
    height="content" if len(shown) < 30 else 600,
    placeholder="",
    column_config=dict.fromkeys(shown.columns[2:], numbers),
)
code = recipe.code(source.code, result.models)
row = st.container(horizontal=True)
row.download_button(
    "Download the results", to_csv(result.table).encode("utf-8-sig"), "results.csv", "text/csv"
)
row.download_button("Download the code", code, "analysis.py", "text/x-python")
st.subheader("The same analysis in Python", anchor=False)
st.code(code)
