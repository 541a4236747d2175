import json
from pathlib import Path

import numpy as np
import pandas as pd

from skrecur.events import from_intervals

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
CASES = DATA / "cases"
COLUMNS = {"subject": "id", "start": "start", "stop": "stop", "event": "event"}


def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


def trial_frame():
    """Simulated start-stop rows with ties, gaps, delayed entry and a time-varying dose."""
    return pd.read_csv(DATA / "coxph.csv")


def build(frame, covariates=(), **options):
    return from_intervals(frame, **{**COLUMNS, **options}, covariates=covariates)


def intervals(*rows, columns=("id", "start", "stop", "event")):
    return pd.DataFrame(list(rows), columns=list(columns))


def assert_same_events(actual, expected, fields=None):
    assert actual.dtype.names == expected.dtype.names
    for name in fields or expected.dtype.names:
        if expected[name].dtype == object:
            assert actual[name].tolist() == expected[name].tolist(), name
        else:
            np.testing.assert_array_equal(actual[name], expected[name], err_msg=name)


def dense(frame):
    """Event times, and lines × times matrices of who is at risk and who has an event."""
    times = np.unique(frame.loc[frame["event"] > 0, "stop"])
    start, stop = frame[["start"]].to_numpy(), frame[["stop"]].to_numpy()
    return times, (start < times) & (times <= stop), (stop == times) * frame[["event"]].to_numpy()


def numerical_influences(estimate, groups, weight=None, step=1e-5):
    """The derivative of estimate(weights) in the log weight of each group: groups × outputs."""
    groups = np.asarray(groups)
    weight = np.ones(len(groups)) if weight is None else np.asarray(weight)
    rows = []
    for group in np.unique(groups):
        change = step * weight * (groups == group)
        rows.append((estimate(weight + change) - estimate(weight - change)) / (2 * step))
    return np.array(rows)


def recreg_trial():
    """A simulated trial with deaths and no ties."""
    codes = {"event": "status", "event_value": 1, "terminal_value": 2}
    return build(pd.read_csv(DATA / "recreg.csv"), ["arm", "x"], **codes)
