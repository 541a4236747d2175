"""Time the explorer's reruns, and its analysis of a large upload."""

import sys
import time
from importlib import import_module
from statistics import median

from playwright.sync_api import sync_playwright
from streamlit.testing.v1 import AppTest

from benchmarks.common import ROOT, duration, machine, publish, table
from skrecur.events import to_frame
from skrecur.simulate import make_trial
from tests.explorer.serving import CHROMIUM, served

MARKS = ".stVegaLiteChart:not(.st-key-loader *) :is(g.role-mark > *, canvas)"
LOADS = 5
# Every value is new to its page.
SLIDERS = {
    "Which analysis?": ("which_analysis", "Dispersion", [0.2, 0.4, 0.7, 0.9, 1.1, 1.3, 1.6]),
    "How many visits?, their number": ("visits", "Equally spaced", [1, 3, 4, 6, 8, 10, 12]),
    "How many visits?, the dispersion": ("visits", "Dispersion", [0.2, 0.4, 0.7, 1, 1.1, 1.3, 1.6]),
    "Balance": ("balance", "Its follow-up", [20, 30, 40, 50, 60, 70, 80]),
}


def opened(page):
    app = AppTest.from_file(str(ROOT / "explorer" / "app.py"), default_timeout=900).run()
    return app.switch_page(f"page_{page}.py").run()


def timed(app):
    start = time.perf_counter()
    app.run()
    assert not app.exception and not app.error
    return time.perf_counter() - start


def reruns(page, label, values):
    app = opened(page)
    for value in values:
        next(s for s in app.slider if s.label.startswith(label)).set_value(value)
        yield timed(app)


def first_picture(browser, path, title, from_menu):
    """A browser with an empty cache, as the first visitor of a server that has just started."""
    # Chromium spends a second of CPU on a new window's own toolbar, so the window comes first.
    with browser.new_page() as page, served() as address:
        start = time.perf_counter()
        page.goto(address + path * (not from_menu))
        if from_menu:
            page.get_by_test_id("stPageLink").last.wait_for()
            page.evaluate(f"document.querySelectorAll({MARKS!r}).forEach(m => m.remove())")
            start = time.perf_counter()
            page.get_by_test_id("stSidebarNavLink").filter(has_text=title).click()
        # Unlike a wait for a selector, this looks at every frame.
        page.wait_for_function(f"document.querySelector({MARKS!r}) !== null")
        return time.perf_counter() - start


def first_pictures():
    groups = import_module("page_parts").PAGES.values()
    titles = {"": "Home"} | {f"page_{n}": own[0] for group in groups for n, own in group.items()}
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM)
        # The pages take turns, so that a slow spell of the machine falls on them all.
        rounds = [
            [first_picture(browser, *own, False) for own in titles.items()] for _ in range(LOADS)
        ]
        return [
            {
                "Page": title,
                "From the menu": f"{first_picture(browser, path, title, True):.1f} s"
                if path
                else "",
                "By its address, median": f"{median(times):.1f} s",
                "Slowest": f"{max(times):.1f} s",
            }
            for (path, title), times in zip(titles.items(), zip(*rounds, strict=True), strict=True)
        ]


def main():
    sys.path.insert(0, str(ROOT / "explorer"))
    first, rows = first_pictures(), []
    for name, slider in SLIDERS.items():
        times = list(reruns(*slider))
        rows.append(
            {"Page": name, "Median rerun": duration(median(times)), "Slowest": duration(max(times))}
        )
    X, y = make_trial(100_000, random_state=0)
    frame = to_frame(y, X)
    content = frame.to_csv(index=False).encode()
    app = opened("analyse")
    app.file_uploader[0].upload("large.csv", content)
    seconds = timed(app)
    publish(
        "benchmarks.md",
        "explorer",
        table(rows),
        f"An upload of 100,000 simulated subjects ({len(frame):,} rows, {len(content) / 1e6:.0f} "
        f"MB) gives its finding and its charts in {duration(seconds)}. The next rerun takes "
        f"{duration(timed(app))}.",
        "The time to the first picture, in a headless Chromium that shares the machine with the "
        "server. Each visit is the first to a new server, from a window that is already open. By "
        f"its address, a page also loads Streamlit into an empty cache, and is opened {LOADS} "
        "times. The aim is under 3 s.",
        table(first),
        machine("streamlit", "altair"),
    )


if __name__ == "__main__":
    main()
