"""The explorer as the command starts it, in headless Chromium."""

import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import suppress
from urllib.parse import urlparse
from urllib.request import urlopen

import pandas as pd
import pytest

from skrecur import datasets

playwright = pytest.importorskip("playwright.sync_api")
CHROMIUM = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
pytestmark = [
    pytest.mark.skipif(CHROMIUM is None and not os.environ.get("CI"), reason="needs Chromium"),
    pytest.mark.xdist_group("browser"),
    pytest.mark.slow,
]
MARKS = ".vega-embed svg g.role-mark"
WAIT = 120_000


@pytest.fixture(scope="module")
def address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "skrecur", "explore", "--no-browser", "--port", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
        for _ in range(300):
            with suppress(OSError), urlopen(f"http://localhost:{port}/_stcore/health"):
                break
            time.sleep(0.2)
        yield f"http://localhost:{port}/"
        server.terminate()


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        yield driver.chromium.launch(executable_path=CHROMIUM, args=quiet)


@pytest.fixture
def page(browser):
    page, hosts = browser.new_page(viewport={"width": 1280, "height": 1400}), set()
    page.set_default_timeout(WAIT)
    page.on("request", lambda request: hosts.add(urlparse(request.url).hostname))
    yield page
    page.close()
    assert hosts <= {"localhost", None}


def settled(page):
    # Streamlit draws a chart of many marks on a canvas.
    page.wait_for_selector(MARKS, state="attached")
    page.wait_for_selector("[data-test-script-state=notRunning]")
    page.wait_for_function(
        "() => [...document.querySelectorAll('.vega-embed')].every(c => "
        "c.querySelector('g.role-mark, canvas'))"
    )
    assert page.locator("[data-testid=stException], [data-testid=stAlertContentError]").count() == 0


# A line's label describes only its first point, so its path is compared too.
SHAPES = (
    f"() => [...document.querySelectorAll('{MARKS} > *')].map(m => m.getAttribute('aria-label') + "
    "m.getAttribute('fill') + m.getAttribute('d')).join()"
)


@pytest.mark.parametrize(
    ("path", "slider", "key"),
    [
        ("", "Dispersion", "ArrowRight"),
        ("page_visits", "Equally spaced visits", "ArrowLeft"),
        ("page_balance", "Its follow-up ends by", "Home"),
        ("page_measurement_error", "Reliability of the measurement", "ArrowRight"),
        ("page_diaries", "Correlation of the random effects", "ArrowLeft"),
        ("page_simulation", "Trials to simulate", "ArrowLeft"),
    ],
)
def test_charts_draw_and_a_slider_changes_them(page, address, path, slider, key):
    page.goto(address + path)
    settled(page)
    before = page.evaluate(SHAPES)
    page.get_by_role("slider", name=slider).press(key)
    if path == "page_simulation":
        page.wait_for_timeout(500)
        page.get_by_role("button", name="Simulate").click()
    page.wait_for_function(f"before => ![before, ''].includes(({SHAPES})())", arg=before)
    settled(page)


def test_an_upload_is_analysed_and_its_text_stays_text(page, address, tmp_path):
    odd = "a<b>x</b> **y** :red[z] https://a.example"
    frame = datasets.load_rats().frame
    frame["trt"] = frame["trt"].map({0: "!control", 1: odd})
    frame.loc[len(frame)] = [99, odd, 1, 60, 60, 0]
    frame["id"] = odd + frame["id"].astype(str)
    frame.to_excel(tmp_path / "rats.xlsx", index=False)
    page.goto(address + "page_analyse")
    settled(page)
    page.locator("input[type=file]").set_input_files(tmp_path / "rats.xlsx")
    page.get_by_text("49 subjects,").wait_for()
    settled(page)
    assert page.get_by_text("49 subjects, 210 events").count() == 1
    warning = page.locator("[data-testid=stAlertContentWarning]").first
    assert odd in warning.inner_text().replace("\u2060", "")
    assert warning.locator("a, b, strong").count() == 0
    with page.expect_download() as download:
        page.get_by_role("button", name="Download the results").click()
    results = pd.read_csv(download.value.path())
    assert results["term"][0] == f"trt[{odd}]"
    assert results["ratio"][0] == pytest.approx(0.45, abs=0.01)
