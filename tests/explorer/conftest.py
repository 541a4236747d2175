import sys

import pytest

from tests.helpers import ROOT


@pytest.fixture(autouse=True)
def pages_on_the_path(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "explorer")
    # Streamlit leaves the page as the main module, which a process spawned later would run.
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])
