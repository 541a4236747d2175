"""Ordinary slips warn, the option that settles each silences it, and clean tables stay quiet."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skrecur import AndersenGillRate, GEEPoissonCounts, datasets, events
from skrecur.events import TableWarning
from tests.helpers import CASES, build
from validation import traps

TOTALS = pd.read_csv(CASES / "tables/unsorted_ids.csv")
ROLES = {"subject": "id", "stop": "days", "count": "n"}


def ratio(*arguments):
    return np.exp(GEEPoissonCounts().fit(*arguments).coef_[0])


def test_sorting_a_row_per_subject_warns():
    with pytest.warns(TableWarning, match="'S1', 'S2'.*'S7', 'S2'.*sort=False"):
        events.from_panels(TOTALS, **ROLES)
    assert events.from_panels(TOTALS, **ROLES, sort=True)[1]["subject"][0] == "S1"
    y = events.from_panels(TOTALS, **ROLES, sort=False)[1]
    assert ratio(TOTALS[["arm"]], y) == pytest.approx(0.778, abs=5e-4)
    assert ratio(TOTALS[["arm"]], y, TOTALS["w"]) == pytest.approx(0.306, abs=5e-4)


def test_a_row_per_period_keeps_its_place():
    frame = pd.DataFrame(
        {"id": [2, 1, 2, 1], "start": [5, 5, 0, 0], "x": [1, 2, 3, 4]}, list("abcd")
    )
    X, y = build(frame.assign(stop=frame["start"] + 5, event=0), ["x"], sort=False)
    assert X.equals(frame[["x"]]) and y["subject"].tolist() == [2, 1, 2, 1]
    assert build(frame.assign(stop=frame["start"] + 5, event=0), sort=False)[1][
        "subject"
    ].tolist() == [2, 1]


@pytest.mark.filterwarnings("ignore:Few subjects or clusters")
def test_weights_and_clusters_are_matched_by_label():
    X, y = events.from_panels(TOTALS, **ROLES, covariates=["arm"], sort=True)
    assert ratio(X, y, TOTALS.set_index("id")["w"]) == pytest.approx(0.306, abs=5e-4)
    with pytest.raises(ValueError, match="lacks subject 'S7'"):
        ratio(X, y, TOTALS.set_index("id")["w"][1:])
    with pytest.warns(
        TableWarning, match="X is indexed by the subjects of y, but in another order"
    ):
        ratio(TOTALS.set_index("id")[["arm"]], y)
    cgd = datasets.load_cgd()
    X, y = events.cut_at(cgd.data[["age"]], cgd.target, [100])
    people = cgd.frame.drop_duplicates("id").set_index("id").sample(frac=1, random_state=0)
    weight, centre = people["height"], people["center"]
    expected = AndersenGillRate().fit(
        X[["age"]], y, *(s[y["subject"]].to_numpy() for s in (weight, centre))
    )
    piped = make_pipeline(StandardScaler(), AndersenGillRate())
    piped.fit(
        X[["age"]], y, andersengillrate__sample_weight=weight, andersengillrate__cluster=centre
    )
    assert_allclose(piped[-1].summary()["z"], expected.summary()["z"])
    assert expected.score(X[["age"]], y, weight) == expected.score(
        X[["age"]], y, weight[y["subject"]]
    )


def test_an_index_that_contradicts_that_of_x_warns():
    X, y = datasets.load_bladder(return_X_y=True)
    X, weight, order = X[["number"]], X["size"], np.random.default_rng(0).permutation(len(y))
    for arguments in ((X, y, weight.iloc[order]), (X.iloc[order], y[order], weight)):
        with pytest.warns(TableWarning, match="index of sample_weight is not that of X"):
            AndersenGillRate().fit(*arguments)
    for covariates in (X, X.to_numpy()):
        scores = cross_val_score(
            AndersenGillRate(), covariates, y, params={"sample_weight": weight}
        )
        assert np.isfinite(scores).all()


@pytest.mark.parametrize("name", traps.SLIPS)
def test_slips_in_simulated_tables_warn(name):
    assert all(traps.warns(traps.SLIPS[name], np.random.default_rng(s), 80) for s in range(3))


@pytest.mark.parametrize("name", traps.CLEAN)
def test_clean_simulated_tables_are_quiet(name):
    assert not any(traps.warns(traps.CLEAN[name], np.random.default_rng(s), 30) for s in range(5))


def test_advice_for_a_log_is_safe_to_follow():
    log = pd.DataFrame({"id": [1, 1, 2], "day": [3, 9, None], "status": [1, 0, 0]})
    roles = {"subject": "id", "time": "day", "event": "status"}
    with pytest.raises(ValueError, match="A subject without events must stay"):
        events.from_event_log(log, **roles)
    backwards = log.assign(day=[3, 9, 7], status=[0, 1, 1])
    with pytest.raises(ValueError, match="if 1 means censored, say censor_value=1"):
        events.from_event_log(backwards, **roles)
    with pytest.raises(ValueError, match=r"status means no event \(1\)"):
        events.from_event_log(backwards.assign(status=[0, 0, 1]), **roles, censor_value=1)


def test_closing_rows_beside_a_follow_up_column():
    log = pd.DataFrame({"id": [1, 1, 2, 3, 4], "day": [3, 9, 7, 5, 6], "end": [9, 9, 7, 5, 6]})
    with pytest.warns(TableWarning, match="closing rows"):
        events.from_event_log(log, subject="id", time="day", follow_up="end")


def test_rows_numbered_from_1_are_not_taken_for_subjects():
    frame = TOTALS.assign(id=[7, 2, 5, 4, 1, 8, 3, 6]).set_axis(range(1, 9))
    y = events.from_panels(frame, **ROLES, sort=False)[1]
    with pytest.warns(TableWarning, match="taken by position"):
        assert ratio(frame[["arm"]].to_numpy(), y, frame["w"]) == pytest.approx(0.306, abs=5e-4)


def test_running_totals_with_a_typing_error_and_in_a_diary():
    frame = pd.DataFrame({"id": np.repeat(range(30), 6), "day": np.tile(range(1, 7), 30)})
    frame["n"] = pd.Series(np.random.default_rng(0).poisson(2, 180)).groupby(frame["id"]).cumsum()
    frame.loc[5, "n"] = 0
    with pytest.warns(TableWarning, match="hardly ever falls.*cumulative=True"):
        events.from_panels(frame, subject="id", stop="day", count="n")
    with pytest.warns(TableWarning, match="hardly ever falls.*confirm='count'"):
        events.from_diary(frame, subject="id", day="day", count="n")


def test_omitted_columns_of_events():
    frame = pd.DataFrame({"id": ["a", "b"], "Event 1": [1, 2], "event_2": [3, None], "Event 4": 9})
    frame["Event 3"], frame["Dose 1"] = np.nan, 5
    roles = {"subject": "id", "follow_up": "Event 4"}
    with pytest.warns(TableWarning, match="values in 'event_2', named like"):
        events.from_wide(frame, times=["Event 1"], **roles)
    assert events.from_wide(frame, times="Event 1", confirm="times", **roles)[1]["count"].sum() == 2
    assert events.from_wide(frame, times=["Event 1", "event_2"], **roles)[1]["count"].sum() == 3


def _with_dates_of_death(layout, deaths, **options):
    def dates(*days):
        return pd.Timestamp("2020-01-01") + pd.to_timedelta(list(days), "D")

    people = pd.DataFrame({"id": list("abc"), "end": dates(30, 40, 50), "death": dates(*deaths)})
    log = pd.DataFrame({"id": list("abc"), "day": dates(5, 6, 7)})
    frame = people.merge(log).assign(start=dates(0, 0, 0), n=[1, 0, 2])
    halves = pd.concat([frame.assign(end=frame["day"], n=1), frame.assign(start=frame["day"], n=0)])
    options |= {"subject": "id", "terminal": "death", "origin": "2020-01-01"}
    timed = {"time": "day", "follow_up": "end"}
    return {
        "tables": lambda: events.from_tables(people, log, **timed, **options),
        "log": lambda: events.from_event_log(frame, **timed, **options),
        "closed log": lambda: events.from_event_log(halves, time="end", event="n", **options),
        "wide": lambda: events.from_wide(frame, times=["day"], follow_up="end", **options),
        "panels": lambda: events.from_panels(halves, stop="end", count="n", **options),
        "intervals": lambda: events.from_intervals(
            halves, start="start", stop="end", event="n", **options
        ),
    }[layout]()[1]["terminal"].tolist()


@pytest.mark.parametrize("layout", ["tables", "log", "closed log", "wide", "panels", "intervals"])
def test_dates_of_death(layout):
    for options in ({}, {"unit": "years", "first_day": 1}):
        assert _with_dates_of_death(layout, [None, 40, None], **options) == [False, True, False]
    with pytest.raises(ValueError, match="goes on after the date in 'death' for subject 'b'"):
        _with_dates_of_death(layout, [None, 39, None])
    with pytest.warns(TableWarning, match="after the end of follow-up for subject 'c'"):
        assert _with_dates_of_death(layout, [30, None, 51]) == [True, False, False]
    assert not any(_with_dates_of_death(layout, [None, None, 51], confirm="terminal"))
