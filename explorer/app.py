"""The explorer's entry point: start it with ``skrecur explore``."""

import streamlit as st

from page_parts import guarded

PAGES = {
    "which_analysis": "Which analysis?",
    "visits": "How many visits?",
    "balance": "Balance",
    "analyse": "Analyse data",
    "measurement_error": "Measurement error",
    "simulation": "Simulation",
    "diaries": "Diaries",
}

st.set_page_config(page_title="skrecur", layout="wide", initial_sidebar_state=270)
st.html("<style>.stMainBlockContainer {padding: 3.5rem 2rem 3rem; max-width: 1200px}</style>")
page = st.navigation([st.Page(f"page_{name}.py", title=title) for name, title in PAGES.items()])
st.header(page.title, anchor=False)
with guarded():
    page.run()
