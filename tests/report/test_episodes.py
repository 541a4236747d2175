"""A report's means count the time in hospital, and say so where they do not."""

import numpy as np
import pandas as pd
import pytest

import skrecur
from skrecur import events
from skrecur._utils.notes import listening
from skrecur.events._array import Histories
from skrecur.models._base.deaths import episodes
from skrecur.report import report
from tests.report.pages import Page, ratio_text

ROLES = {"subject": "id", "start": "start", "stop": "stop", "event": "event"}
OPTIONS = {"treatment": "arm", "horizon": 365, "time_unit": "days"}


def admissions(deaths=True, longest=60):
    """The arms have one rate at home, and stays of 60 and of 3 days. Nobody is censored early."""
    rng, rows = np.random.default_rng(0), []
    for subject in range(400):
        arm, start = ["placebo", "active"][subject % 2], 0.0
        end, stay = min(rng.exponential(2000) if deaths else 365, 365), [longest, 3][subject % 2]
        while (time := start + rng.exponential(120)) + stay < end:
            rows.append((subject, arm, subject % 7, start, time, 1, False))
            start = time + stay
        rows.append((subject, arm, subject % 7, start, end, 0, end < 365))
    frame = pd.DataFrame(rows, columns=["id", "arm", "age", "start", "stop", "event", "died"])
    return frame.assign(pressure=rng.normal(size=len(frame)))


def written(frame, columns, **options):
    X, y = events.from_intervals(frame, **ROLES, terminal="died", covariates=columns)
    with listening():
        return report(X, y, **OPTIONS | options)


def test_an_episode_is_found_between_rows_and_through_them():
    frame = pd.DataFrame({"start": [0, 30, 50], "stop": [10, 40, 60], "event": [1, 0, 1]})
    _, y = events.from_intervals(frame.assign(id=1, x=[0, 1, 2]), **ROLES, covariates=["x"])
    assert [list(side) for side in episodes(Histories.of(y))] == [[0], [10], [30]]
    _, y = events.cut_at(*events.from_intervals(frame.assign(id=1), **ROLES), [15, 20, 45])
    _, start, stop = episodes(Histories.of(y))
    assert (start.min(), stop.max(), (stop - start).sum()) == (10, 30, 20)


def test_a_lapse_of_enrolment_that_happens_to_follow_an_event_is_no_episode():
    spans = pd.DataFrame({"id": np.repeat(range(10), 2), "from": [0, 60] * 10, "to": [30, 90] * 10})
    log = pd.DataFrame({"id": range(10), "day": [30, *range(1, 10)]})
    roles = {"subject": "id", "time": "day", "entry": "from", "follow_up": "to"}
    _, y = events.from_tables(spans, log, **roles, spans=True)
    assert not len(episodes(Histories.of(y)).row)


@pytest.mark.slow
@pytest.mark.parametrize("changing", [[], ["pressure"]])
def test_the_means_are_the_counts_however_the_rows_are_cut(changing):
    frame = admissions()
    result = written(frame, ["arm", *changing], covariates=[])
    counts = frame.groupby("arm")["event"].sum() / 200
    assert result.rates["mean"].to_dict() == pytest.approx(counts.to_dict())
    times = frame[frame["event"] == 1].groupby("id")["stop"].agg(list).to_dict()
    last = frame.groupby("id").last()
    y = events.from_times(
        [times.get(k, []) for k in last.index], last["stop"], terminal=last["died"]
    )
    arm = pd.DataFrame({"active": last["arm"].to_numpy() == "active"})
    row = skrecur.GhoshLinRegression(censoring_strata="active").fit(arm, y).summary().iloc[0]
    assert row["ratio"] == pytest.approx(counts["active"] / counts["placebo"])
    text = Page(result.html).text
    assert ratio_text(row) in text and "and the Ghosh–Lin ratio, and is otherwise not" in text
    assert "Episodes take" in text and "more than subjects really have" not in text


@pytest.mark.slow
def test_a_model_whose_means_leave_episodes_out_says_so():
    result = written(admissions(), ["arm"], model=skrecur.GhoshLinRegression())
    assert "against placebo, if episodes took no time, was" in result.finding
    assert "leave the episodes in the time at risk" in Page(result.html).text
    result = written(admissions(deaths=False, longest=3), ["arm", "age"])
    assert "episodes" not in result.finding
    assert "would be seen if episodes took no time" in Page(result.html).text
