"""Noise shrinks a coefficient; the correction restores it, at a price."""

import numpy as np
import streamlit as st

from page_parts import show, side_by_side
from skrecur import NaiveBridgeCorrector, plots
from skrecur.simulate import make_biomarker_trial

with st.sidebar:
    reliability = st.slider(
        "Reliability of the measurement",
        0.3,
        1.0,
        0.5,
        0.05,
        help="The share of its variance that is true.",
    )
    effect = st.slider("True log rate ratio of the biomarker", -1.0, 1.0, -0.5, 0.1)
    correlation = st.slider("Its correlation with an exact covariate", 0.0, 0.6, 0.4, 0.1)
    subjects = st.select_slider("Subjects", [500, 1000, 2000, 5000], 5000)

st.write(
    "In this simulated trial a biomarker is measured with noise, so the naive fit understates its "
    "effect and credits part of it to a correlated covariate. The correction restores both, with "
    "wider intervals. Lower the reliability, and watch the naive estimate fade."
)
X, y = make_biomarker_trial(
    subjects,
    effect=effect,
    reliability=reliability,
    correlation=correlation,
    rate_ratio=0.8,
    random_state=1,
)
model = NaiveBridgeCorrector(reliability={"biomarker": reliability}).fit(X, y)
row = model.comparison().loc["biomarker"]
for column, (name, value) in zip(
    st.columns(3),
    {"Truth": effect, "Naive": row["naive_coef"], "Corrected": row["coef"]}.items(),
    strict=True,
):
    column.metric(name, f"{value:.2f}")

left, right = side_by_side()
with left:
    show(plots.correction(model).properties(height=320))
    st.caption(
        f"The true ratios are 0.80 for treatment, 1.35 for the covariate and {np.exp(effect):.2f} "
        "for the biomarker."
    )
with right:
    grid = np.linspace(max(0.25, reliability - 0.2), 1, 16)
    show(plots.correction(model, "biomarker", reliabilities=grid, truth=effect))
    st.caption(
        "The correction is only as good as the reliability assumed. The real one here is "
        f"{reliability:.2f}."
    )
