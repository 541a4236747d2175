"""The explorer's entry point: start it with ``skrecur explore``."""

import streamlit as st

from page_parts import PAGES, guarded, load_chart_library

# A close-set menu leaves the sidebar's controls on the first screen.
STYLE = """<style>
.stMainBlockContainer {padding: 2.6rem 2rem 3rem; max-width: 1200px}
[data-testid=stSidebarHeader] {height: 2rem; margin-bottom: 0}
[data-testid=stSidebarNavLink] {line-height: 1.5; margin: 0}
[data-testid=stNavSectionHeader] {line-height: 1.5; margin: 0.3rem 0 0}
[data-testid=stSidebarNavSeparator] {padding-bottom: 0.4rem}
.stVegaLiteChart {overflow-x: auto}
.stTable td {min-width: 4.5rem}
div:has(> .st-key-loader) {display: none}
</style>"""

st.set_page_config(page_title="skrecur", layout="wide")
st.html(STYLE)
load_chart_library()
menu = {
    group: [st.Page(f"page_{name}.py", title=title) for name, (title, _) in pages.items()]
    for group, pages in PAGES.items()
}
menu[""].insert(0, st.Page("page_home.py", title="skrecur", default=True))
page = st.navigation(menu, expanded=True)
st.header(page.title, anchor=False)
with guarded():
    page.run()
