"""The options that constructors share, and the tables of subjects, events and counts."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from skrecur import GEEPoissonCounts, events
from skrecur.events import LeftOutWarning, TableWarning
from tests.helpers import CASES, assert_same_events, build, intervals

FLEET = pd.DataFrame({"id": ["b", "a", "c"], "end": [50, 40, 30]}, index=[7, 3, 5])
ADAM = {
    "subject": "USUBJID",
    "time": "ASTDT",
    "episode_end": "AENDT",
    "follow_up": "EOSDT",
    "origin": "TRTSDT",
    "terminal": "DTHFL",
    "covariates": ["REGION"],
}


def repairs(*rows, **options):
    log = pd.DataFrame(list(rows), columns=["id", "in", "out"])
    return events.from_tables(FLEET, log, subject="id", time="in", follow_up="end", **options)[1]


@pytest.mark.parametrize(
    "read", [lambda path: pd.read_csv(path, keep_default_na=False), pl.read_csv]
)
def test_adam_tables(read):
    tables = [read(CASES / "tables" / f"{name}.csv") for name in ("subjects", "episodes")]
    with pytest.raises(
        ValueError, match="before time 0 or entry for subject 'S-2'.*outside='drop'"
    ):
        events.from_tables(*tables, **ADAM, first_day=1)
    with pytest.warns(LeftOutWarning, match="1 event outside follow-up, of subject 'S-2'"):
        X, y = events.from_tables(*tables, **ADAM, first_day=1, outside="drop")
    table = events.describe(y, y["subject"])[["events", "time_at_risk", "terminal_events"]]
    assert table.T.to_dict("list") == {"S-1": [1, 41, 1], "S-2": [0, 30, 0], "S-3": [2, 82, 0]}
    assert X["REGION"].tolist() == ["NA", "EU", "NA"]


def test_subjects_keep_their_order_and_index_and_need_no_events():
    X, y = events.from_tables(FLEET, FLEET[:0], subject="id", time="end", follow_up="end")
    assert X.index.tolist() == [7, 3, 5]
    assert y[["subject", "count"]].tolist() == [("b", 0), ("a", 0), ("c", 0)]


def test_an_unknown_subject_is_an_error():
    with pytest.raises(ValueError, match="no row in the table of subjects, for subject 'd'"):
        repairs(("d", 1, 2), outside="drop")


@pytest.mark.parametrize("washout", [3, "3 days", pd.to_timedelta(3, "D")])
def test_a_washout_joins_a_chain_of_events(washout):
    y = repairs(
        ("b", 5, 0), ("b", 8, 0), ("b", 11, 0), ("b", 15, 0), washout=washout, input_unit="days"
    )
    assert y[["times", "gaps"]].tolist()[0] == ((5, 15), ((5, 14), (15, 18)))


def test_an_episode_from_before_the_study_takes_its_time_and_its_sequels():
    with pytest.warns(LeftOutWarning):
        y = repairs(("b", -5, 4), ("b", 3, 9), ("b", 20, None), episode_end="out", outside="drop")
    assert y[["times", "gaps"]].tolist()[0] == ((20,), ((0, 9), (20, 50)))
    with pytest.raises(ValueError, match="ends before it starts for subject 'b'"):
        repairs(("b", 5, 4), episode_end="out", washout=3)


def test_an_event_at_entry_in_every_layout():
    rows = intervals((0, 0, 0, 1), (0, 0, 4, 1), (0, 4, 9, 0))
    log = pd.DataFrame({"id": 0, "t": [0, 4, 9], "e": [1, 1, 0], "end": 9})
    makers = [
        lambda **how: build(rows, **how)[1],
        lambda **how: events.from_event_log(log, subject="id", time="t", event="e", **how)[1],
        lambda **how: events.from_event_log(
            log[:2], subject="id", time="t", follow_up="end", **how
        )[1],
        lambda **how: events.from_tables(
            log[:1], log[:2], subject="id", time="t", follow_up="end", **how
        )[1],
        lambda **how: events.from_times([[0, 4]], 9, **how),
    ]
    for make in makers:
        with pytest.raises(ValueError, match="first_day=1.*at_entry='count'.*at_entry='drop'"):
            make()
        assert_same_events(make(at_entry="count"), events.from_times([[0.5, 4]], 9))
        assert_same_events(make(first_day=1), events.from_times([[1, 5]], 10))
        with pytest.warns(LeftOutWarning, match="1 event at entry, of subject 0"):
            assert_same_events(make(at_entry="drop"), events.from_times([[4]], 9))


def test_first_day_takes_each_day_once_and_doubts_study_days():
    touching, inclusive = (intervals((0, 0, 4, 1), (0, start, 9, 0)) for start in (4, 5))
    for rows in (touching, inclusive):
        assert_same_events(build(rows, first_day=1, origin=0)[1], events.from_times([[5]], 10))
    with pytest.warns(TableWarning, match="study days already"):
        build(touching, first_day=1)


def test_units():
    expected = events.from_times([[1]], 2, baseline_count=1, baseline_duration=4)
    in_days = {"baseline_count": 1, "baseline_duration": 28, "input_unit": "days", "unit": "weeks"}
    assert_same_events(events.from_times([[7]], 14, **in_days), expected)
    assert repairs(("b", 7, 0), washout=7, input_unit="days", unit="weeks")["gaps"][0] == ((1, 2),)
    dated = FLEET.assign(end=pd.Timestamp("2024-12-31"), day=pd.Timestamp("2024-06-01"))
    roles = {"subject": "id", "time": "day", "follow_up": "end", "origin": "2024-01-01"}
    with pytest.warns(TableWarning, match="read as 7 years.*washout='7 days'"):
        events.from_tables(dated, dated, **roles, unit="years", washout=7)


@pytest.mark.parametrize(
    ("codes", "options"),
    [
        (["Y", None, "Y", " "], {}),
        (["yes", "No", "Yes", "no"], {}),
        ([1, np.nan, 1, np.nan], {}),
        (pd.Categorical(["Y", "", "Y", ""]), {}),
        (["ill", None, "ill", None], {"event_value": "ill"}),
        ([0, 1, 0, 1], {"censor_value": 1}),
        ([2, 1, 2, 1], {"censor_value": 1}),
        ([0, 1, 0, 2], {"censor_value": [1, 2]}),
        ([None, "Y", None, "Y"], {"censor_value": "Y"}),
        (["ill", "well", "ill", "well"], {"censor_value": "well"}),
    ],
)
def test_flags(codes, options):
    frame = pd.DataFrame({"id": range(4), "start": 0, "stop": 5, "event": codes})
    assert build(frame, **options)[1]["count"].tolist() == [1, 0, 1, 0]
    if not options:
        y = build(frame.assign(died=codes, event=0), terminal="died")[1]
        assert y["terminal"].tolist() == [True, False, True, False]


@pytest.mark.parametrize(
    ("codes", "options", "message"),
    [
        (["Y", "N", None], {}, "missing values for subject 2"),
        ([0, 1, 2], {"censor_value": 1}, "unexplained status codes \\(2\\)"),
        ([0, 0, None], {"censor_value": 0}, "missing values for subject 2"),
        (["x", None, None], {}, "unexplained status codes \\('x'\\)"),
    ],
)
def test_codes_that_could_be_either(codes, options, message):
    with pytest.raises(ValueError, match=message):
        build(pd.DataFrame({"id": range(3), "start": 0, "stop": 5, "event": codes}), **options)


def test_a_reference_level_of_any_type():
    frame = intervals((0, 0, 1, 0), (1, 0, 1, 0), (2, 0, 1, 0), (3, 0, 1, 0))
    for arms, level, order in [
        ([10.0, 2.0, np.nan, 5.0], 5, [5, 2, 10]),
        ([True, False, True, True], True, [True, False]),
        (pd.Categorical(list("abca"), list("cdba"), ordered=True), "b", list("bca")),
    ]:
        X = build(frame.assign(arm=arms), ["arm"], reference={"arm": level})[0]
        assert X["arm"].cat.categories.tolist() == order
        assert X["arm"].dropna().tolist() == pd.Series(arms).dropna().tolist()
    with pytest.raises(ValueError, match="'Plasebo'.*'a', 'b'"):
        build(frame.assign(arm=list("abab")), ["arm"], reference={"arm": "Plasebo"})


def test_where_keeps_subjects_and_their_time():
    log = pd.DataFrame(
        {"id": list("bba"), "day": [3, 8, 5], "grade": [1, 3, 1], "end": [50, 50, 40]}
    )
    roles = {
        "subject": "id",
        "time": "day",
        "follow_up": "end",
        "where": {"grade": 3},
        "sort": True,
    }
    for y in (
        events.from_tables(FLEET[:2], log, **roles)[1],
        events.from_event_log(log, **roles)[1],
    ):
        assert y[["times", "stop"]].tolist() == [((), 40), ((8,), 50)]
    with pytest.warns(TableWarning, match="describe whole subjects"):
        events.from_tables(FLEET, log, **roles | {"where": {"end": 50}})
    with pytest.warns(UserWarning, match="No row has 4 in column 'grade'"):
        events.from_event_log(log, **roles | {"where": {"grade": [3, 4]}})


def test_periods_are_put_in_order_and_an_absent_one_keeps_its_place():
    for names in (["Month 9", "Month 10", "Month 11"], ["spring", "summer", "autumn"], [0, 1, 2]):
        frame = pd.DataFrame({"id": [1, 1, 2, 2, 2], "period": np.take(names, [0, 2, 0, 1, 2])})
        frame = frame.assign(days=[10, 12, 10, 20, 12], n=[2, 1, 0, 3, 1])
        y = events.from_counts(frame, subject="id", period="period", count="n", exposure="days")[1]
        assert y[["visits", "counts"]].tolist() == [
            ((10, 30, 42), (2, None, 1)),
            ((10, 30, 42), (0, 3, 1)),
        ]
    with pytest.raises(ValueError, match="more than one row for subjects 1, 2.*period="):
        events.from_counts(frame, subject="id", count="n", exposure="days")


def test_a_diary_without_severities():
    frame = pd.read_csv(CASES / "tables/absent_days.csv")
    X, y = events.from_diary(frame, subject="id", day="day", count="attack", covariates=["arm"])
    assert_allclose(GEEPoissonCounts().fit(X, y).predict(X, 1), 0.5)


def test_a_washout_with_a_unit_needs_that_of_the_times():
    y = events.from_times([[1]], 4)
    for call in (
        lambda **how: repairs(("b", 5, 0), **how),
        partial(events.remove_episodes, y, duration=0),
    ):
        with pytest.raises(ValueError, match="washout= has a unit"):
            call(washout="7 days")
    assert events.remove_episodes(y, duration=0, washout="7d", unit="weeks")["gaps"][0] == ((1, 2),)


@pytest.mark.parametrize("dates", [["2024-03"], ["2024-03-09", "2024-03"], ["2024-03-09", "2024"]])
def test_a_partial_date_is_not_completed(dates):
    with pytest.raises(ValueError, match=f"unreadable values \\('{dates[-1]}'\\) for subject 0"):
        events.from_times([dates], "2024-12-31", origin="2024-01-15")


@pytest.mark.parametrize(
    "names", [["Q4 2023", "Q1 2024"], ["12/2023", "01/2024"], ["2023-12", "2024-1"]]
)
def test_periods_with_years(names):
    frame = pd.DataFrame({"id": 1, "period": names, "n": [4, 3], "days": 30})
    y = events.from_counts(frame, subject="id", period="period", count="n", exposure="days")[1]
    assert y["counts"][0] == (4, 3)


def test_where_takes_every_spelling_and_empty_cells():
    rows = intervals(*((0, day, day + 1, 1) for day in range(4))).assign(
        how=["BAD", "bad ", None, "ok"]
    )
    assert build(rows, where={"how": "BAD"})[1]["times"][0] == (1, 2)
    assert build(rows, where={"how": None})[1]["times"][0] == (3,)


def test_a_flag_is_not_a_covariate_with_missing_values():
    rows = intervals(*((n, 0, 5, n % 2) for n in range(4))).assign(smokes=["Y", None, None, "Y"])
    with pytest.raises(ValueError, match="only 'Y' and missing values"):
        build(rows, ["smokes"], missing="drop")
    with pytest.raises(ValueError, match="only 'Y' and missing values"):
        GEEPoissonCounts().fit(*build(rows, ["smokes"]))


def test_a_diary_in_weeks():
    frame = pd.DataFrame({"id": 1, "day": [1, 2, 7], "n": [1, 0, 2]})
    y = events.from_diary(frame, subject="id", day="day", count="n", unit="weeks")[1]
    assert y["stop"] == 1 and events.describe(y)["rate"].item() == pytest.approx(7)
