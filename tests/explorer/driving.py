"""Run the pages without a browser."""

import re

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skrecur._analysis.report.finding import finding as report_finding
from tests.helpers import CASES, ROOT

testing = pytest.importorskip("streamlit.testing.v1")
# Streamlit leaves its temporary folders for the interpreter to remove.
MARKS = [pytest.mark.filterwarnings("ignore::ResourceWarning"), pytest.mark.slow]


def opened(page):
    app = testing.AppTest.from_file(str(ROOT / "explorer" / "app.py"), default_timeout=120).run()
    return app.switch_page(f"views/page_{page}.py").run()


def on_tab(app, name):
    app.session_state["tab"] = name
    return app.run()


def widget(widgets, label):
    return next(w for w in widgets if _seen(w.label).startswith(label))


def figure(app, label):
    return float(widget(app.metric, label).value.rstrip("%").replace(",", ""))


def _seen(markdown):
    return re.sub(r"\\(.)|\u2060", r"\1", markdown)


def text(elements):
    """What a reader sees of some Markdown."""
    return _seen(" ".join(element.value for element in elements))


def tables(place):
    """The Markdown tables of a page, or of a part of it."""
    found = []
    for block in (block for block in place.markdown if block.value.startswith("|")):
        header, _, *rows = (line[2:-2].split(" | ") for line in block.value.split("\n"))
        found.append(pd.DataFrame(rows, columns=header).map(_seen))
    return found


def assert_drawn(app, charts=2):
    assert not app.exception
    assert not [error.value for error in app.error]
    assert len(app.get("vega_lite_chart")) >= charts


def uploaded(content, name="trial.csv", **others):
    """The page that shows how some files were read."""
    app = opened("analyse")
    for other, rows in others.items():
        app.file_uploader[0].upload(f"{other}.csv", rows.encode())
    return app.file_uploader[0].upload(name, content).run()


def case(name, folder="trial"):
    return uploaded((CASES / folder / name).read_bytes(), name)


def analysed(app):
    return widget(app.button, "Analyse").click().run()


def finding(app):
    found = [block for block in app.markdown if block.value.startswith(("**Over", "**By the"))]
    return text(found)


def assert_the_code_gives_the_same_numbers(app):
    names, analysis = {}, app.session_state["data"][1]
    exec(on_tab(app, "Code").code[0].value, names)
    variance = analysis.plan.variance
    summaries = pd.concat([model.summary(variance=variance) for model in names["models"].values()])
    assert_allclose(summaries[["coef", "se"]], analysis.coefficients[["coef", "se"]])
    assert names["result"].finding == report_finding(analysis.results)
    # The page shows the report's own crude rates.
    assert names["result"].rates["rate"].tolist() == analysis.results.rates["rate"].tolist()
    return names


def assert_is_written_for_the_page(app):
    cells = " ".join(table.to_csv() for table in tables(app))
    assert not re.search(r"\b0\.000\b|intercept|nan\b", cells)
    messages = [text([alert]) for alert in (*app.warning, *app.error)]
    assert len(set(messages)) == len(messages)
    assert not [line for line in messages if re.search(r"\w=|from_\w|\bof X\b|constructor", line)]
