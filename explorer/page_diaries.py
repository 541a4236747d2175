"""Severity is seen only on days with events, so by itself it misleads."""

import numpy as np
import streamlit as st

from page_parts import show, side_by_side
from skrecur import HurdleSeverityModel, plots
from skrecur.simulate import make_diary

CORRELATIONS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9)
WEEKS = 20
# The control arm's logit of severity in the generator, in the middle of the diary.
TRUTH = -1.51 + 0.025 * (WEEKS + 1) / 2


@st.cache_resource(max_entries=30, show_spinner="Fitting the joint and the separate models")
def fitted(correlation: float, seed: int) -> tuple[np.ndarray, np.ndarray, dict]:
    """The arms, the diary and both fits."""
    X, y = make_diary(40, n_days=7 * WEEKS, correlation=correlation, random_state=seed)
    arms = np.where(X["treatment"], "treated", "control")
    links = {"Joint": "shared", "Separate": "separate"}
    models = {
        name: HurdleSeverityModel(link, curve="linear").fit(X.assign(treatment=arms), y)
        for name, link in links.items()
    }
    return arms, y, models


with st.sidebar:
    chosen = st.select_slider("Correlation of the random effects", CORRELATIONS, 0.7)
    seed = st.number_input("Seed of the simulated diary", 0, 1000, 1)

st.write(
    "A day is rated only if it had events. When bad weeks bring both more events and worse ones, "
    "the rated days are the worst, so a model of severity alone overstates it; the joint model "
    "does not. Lower the correlation, and watch the two models' curves meet."
)
arms, y, models = fitted(chosen, seed)
levels = {"Truth": TRUTH} | {name: model.intercept_[2] for name, model in models.items()}
for column, (name, value) in zip(st.columns(3), levels.items(), strict=True):
    column.metric(name, f"{value:.2f}")
st.caption("The logit of a severe day in a typical week of the control arm.")

bias, curves, counts, severities = side_by_side(4)
with bias:
    show(plots.severity_bias({value: fitted(value, seed)[2] for value in CORRELATIONS}, TRUTH))
with curves:
    show(plots.diary_curves(models))
with counts:
    show(plots.diary_heat_map(y, arms))
with severities:
    show(plots.diary_heat_map(y, arms, outcome="severity"))
