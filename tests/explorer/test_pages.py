import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skrecur import datasets
from tests.helpers import ROOT

testing = pytest.importorskip("streamlit.testing.v1")
EXPLORER = ROOT / "explorer"
# Streamlit leaves its temporary folders for the interpreter to remove.
pytestmark = [pytest.mark.filterwarnings("ignore::ResourceWarning"), pytest.mark.slow]


@pytest.fixture(autouse=True)
def pages_on_the_path(monkeypatch):
    monkeypatch.syspath_prepend(EXPLORER)
    # Streamlit leaves the page as the main module, which a process spawned later would run.
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])


def opened(page):
    app = testing.AppTest.from_file(str(EXPLORER / "app.py"), default_timeout=120).run()
    return app.switch_page(f"page_{page}.py").run()


def widget(widgets, label):
    return next(w for w in widgets if w.label.startswith(label))


def figure(app, label):
    return float(widget(app.metric, label).value.rstrip("%").replace(",", ""))


def assert_drawn(app):
    assert not app.exception
    assert not [error.value for error in app.error]
    assert len(app.get("vega_lite_chart")) >= 2


def uploaded(content, name="trial.csv"):
    app = opened("analyse")
    return app.file_uploader[0].upload(name, content).run()


def test_which_analysis():
    app = opened("which_analysis")
    assert_drawn(app)
    assert (
        figure(app, "Subjects, joint")
        < figure(app, "Subjects, conditional")
        < figure(app, "Subjects, marginal")
    )
    widget(app.slider, "Dispersion").set_value(0.0)
    assert_drawn(app.radio[0].set_value("joint").run())
    assert figure(app, "Subjects, conditional") > figure(app, "Subjects, marginal")


def test_visits():
    app = opened("visits")
    assert_drawn(widget(app.slider, "Equally").set_value(1).run())
    assert figure(app, "Design effect") == 1.49
    widget(app.slider, "Month").set_value(32)
    widget(app.selectbox, "Design").set_value("Bt*z")
    assert_drawn(widget(app.selectbox, "Show").set_value("Where to put two visits").run())
    assert figure(app, "Efficiency, treatment") > 99


def test_balance():
    app = opened("balance")
    assert figure(app, "Efficiency") > 99.9
    assert_drawn(widget(app.slider, "Its follow-up").set_value(25).run())
    assert figure(app, "Efficiency") < 90


def test_balance_of_panel_data_from_the_analysis_page():
    app = opened("analyse")
    widget(app.selectbox, "Or a bundled").set_value("Epilepsy").run()
    app.switch_page("page_balance.py").run()
    app.radio[0].set_value("The data on Analyse data").run()
    widget(app.slider, "Its follow-up").set_value(60).run()
    assert not app.error
    assert figure(app, "Efficiency") < 50


def test_measurement_error():
    app = opened("measurement_error")
    assert_drawn(app)
    assert abs(figure(app, "Corrected") + 0.5) < 0.1 < abs(figure(app, "Naive") + 0.5)
    widget(app.slider, "Reliability").set_value(1.0).run()
    assert figure(app, "Corrected") == figure(app, "Naive")


def test_diaries():
    app = opened("diaries")
    assert_drawn(app)
    assert figure(app, "Separate") > figure(app, "Truth") + 1 > figure(app, "Joint")
    gap = figure(app, "Separate") - figure(app, "Joint")
    app.select_slider[0].set_value(0.0).run()
    assert abs(figure(app, "Separate") - figure(app, "Joint")) < gap / 3


def test_simulation():
    app = opened("simulation")
    for design in app.radio[0].options:
        app.radio[0].set_value(design)
        app.select_slider[0].set_value(100)
        assert_drawn(app.button[0].click().run())
        power, size, _ = app.session_state["study"]
        assert (power.summary["rejection"] > size.summary["rejection"]).all()


def assert_the_code_gives_the_same_numbers(app):
    names = {}
    exec(app.code[0].value, names)
    scores, shown = app.dataframe[-2].value, app.dataframe[-1].value
    summaries = pd.concat([model.summary() for model in names["models"].values()])
    assert_allclose(summaries[["coef", "se"]], shown[["coef", "se"]])
    assert_allclose(list(names["scores"].values()), np.ravel(scores), atol=5e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_bundled_study_and_its_code():
    app = opened("analyse")
    for study in widget(app.selectbox, "Or a bundled").options:
        assert_drawn(widget(app.selectbox, "Or a bundled").set_value(study).run())
        assert_the_code_gives_the_same_numbers(app)


def test_an_upload_with_odd_names_and_its_code(tmp_path, monkeypatch):
    odd = """age"'); print(1) # **a.b** <b>"""
    frame = datasets.load_cgd().frame.rename(columns={"age": odd, "id": " Patient ID"})
    frame["status"] = frame["status"].map({0: "left", 1: "ill"})
    content = frame.to_csv(index=False, sep=";", decimal=",").encode("utf-16")
    app = uploaded(content, "it's.csv")
    assert "unexplained status codes" in app.error[0].value
    widget(app.multiselect, "Codes of an event").select("ill")
    assert_drawn(widget(app.multiselect, "Covariates").select(odd).run())
    assert app.dataframe[-1].value["coef"][:2].tolist() == pytest.approx(
        [-1.122182284, -0.030467403]
    )
    (tmp_path / "it's.csv").write_bytes(content)
    monkeypatch.chdir(tmp_path)
    assert_the_code_gives_the_same_numbers(app)


@pytest.mark.parametrize(
    ("content", "sentence"),
    [
        (b"", "empty"),
        (b"PK\x03\x04 broken", "cannot be read as Excel"),
        (b"a,b\n1,2\n", "Choose a column for"),
        (b"id,start,stop,event\n**x**,5,1,0\n", r"\*\*x\*\*"),
        (b"id,start,stop,event\n1,0,1,0\n2,0,1,0\n", "no events"),
    ],
)
def test_bad_input_is_a_sentence(content, sentence):
    app = uploaded(content)
    assert not app.exception
    assert sentence in app.error[0].value
