"""A whole report beside one fit of the rate model: python -m benchmarks.report."""

from functools import partial

from benchmarks.common import duration, in_turns, machine, publish, table
from benchmarks.deaths import trial
from skrecur import AndersenGillRate
from skrecur._utils.notes import listening
from skrecur.report import report


def measure(subjects):
    X, y = trial(subjects)
    calls = partial(AndersenGillRate().fit, X, y), partial(report, X, y, treatment="treatment")
    with listening():
        fit, whole = in_turns(calls, 9)
    return {
        "Subjects": f"{subjects:,}",
        "Rate fit": duration(fit),
        "Report": duration(whole),
        "Ratio": f"{whole / fit:.0f}",
    }


if __name__ == "__main__":
    publish(
        "docs/benchmarks.md",
        "report",
        table(list(map(measure, (1000, 50_000, 100_000)))),
        machine(),
    )
