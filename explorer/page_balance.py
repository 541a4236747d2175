"""Are the arms alike in follow-up and covariates, and does it matter?"""

import numpy as np
import pandas as pd
import streamlit as st

from page_parts import plain, show, side_by_side
from skrecur import PanelQuasiLikelihood, plots
from skrecur._analysis.comparison import shorten
from skrecur.datasets import load_bladder
from skrecur.design import balance

MEASURES = {
    "efficiency": "Efficiency of the visits",
    "imbalance": "Imbalance that matters",
    "follow_up_imbalance": "Imbalance in follow-up",
    "covariate_imbalance": "Imbalance in",
    "correlation": "Correlation of follow-up with",
    "raw_follow_up": "Raw difference in follow-up",
    "raw_joint": "Raw difference, with covariates",
    "timing_kept": "Timing information kept",
}


@st.cache_resource(max_entries=4)
def fitted(key: str, _X: pd.DataFrame, _y: np.ndarray) -> PanelQuasiLikelihood:
    """Fit once for each data set. Event arrays cannot be hashed, so `key` stands for them."""
    return PanelQuasiLikelihood().fit(_X, _y)


def measure_name(column: str) -> str:
    """A column of the balance table in words."""
    measure, _, covariate = column.removesuffix("]").partition("[")
    return f"{MEASURES[measure]} {covariate}".strip()


st.write(
    "Visits lose nothing on a treatment effect while the arms' follow-up curves coincide, as they "
    "nearly do in the bladder cancer trial. A difference in a covariate matters only as far as it "
    "goes with follow-up. Shorten follow-up in one arm, and watch the efficiency fall."
)
with st.sidebar:
    sources = ["Bladder cancer trial", "The data on Analyse data"][
        : 1 + ("data" in st.session_state)
    ]
    if st.radio("Data", sources, help="Open Analyse data to add your own.") == sources[0]:
        X, y = load_bladder(return_X_y=True)
        key, X, unit = "bladder", X[["treatment", "number"]], "months"
    else:
        key, X, y, unit = st.session_state["data"]
    choices = [
        name
        for name in X
        if X[name].nunique() == 2 or (X[name].dtype.kind == "O" and 1 < X[name].nunique() <= 8)
    ]
    if not choices:
        raise ValueError(
            "These data have no covariate that could be the arm. Add one on Analyse data."
        )
    treatment = st.selectbox("Column of arms", choices)
    arm = st.selectbox("Arm to shorten", X[treatment].drop_duplicates().sort_values().tolist())
    share = st.slider("Its follow-up ends by (% of the study)", 10, 100, 100, 5)
    number = st.slider("Equally spaced visits", 1, 8, 1)

end = y["stop"].max()
shortened = shorten(y, (X[treatment] == arm).to_numpy(), end * share / 100)
table = balance(
    fitted(key, X, y), X, shortened, treatment=treatment, visits=np.linspace(0, end, number + 1)
)
row = st.container(horizontal=True)
for name, value in zip(table["arm"], table["efficiency"], strict=True):
    row.metric(plain(f"Efficiency, {name}"), f"{value:.1%}", width=260)

others = [name for name in X if name != treatment]
left, right = side_by_side()
with left:
    show(plots.balance(shortened, X[treatment], time_unit=unit))
if others:
    with right:
        place = st.empty()
        covariate = st.selectbox("Covariate", others) if len(others) > 1 else others[0]
        with place:
            show(plots.balance(y, X[treatment], X[covariate]))
measures = table.drop(columns="segment").set_index("arm").rename(columns=measure_name).T.round(3)
st.dataframe(measures.rename_axis("Measure"))
st.caption(
    "Each arm is compared with the first. Efficiency is the variance with exact times over that "
    "with the visits."
)
