import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skrecur import AndersenGillRate, datasets, events
from skrecur.events import (
    censor_at,
    cut_at,
    describe,
    from_intervals,
    from_panels,
    from_times,
    remove_episodes,
    stack_types,
    to_frame,
    to_panels,
)
from skrecur.events._array import Histories
from skrecur.events.reshaping._reshape import cut_rows
from tests.helpers import assert_same_events, build, intervals, trial_frame


def round_trip(X, y):
    frame = to_frame(y, X)
    options = {name: name for name in frame if name not in X and name not in ("event", "count")}
    if "event" in frame:
        return from_intervals(frame, event="event", covariates=list(X), **options)
    return from_panels(frame, count="count", covariates=list(X), **options)


@pytest.mark.filterwarnings("ignore:There is no follow-up for subjects 541, 546")
@pytest.mark.parametrize("loader", datasets.__all__)
def test_to_frame_loses_nothing(loader):
    X, y = getattr(datasets, loader)(return_X_y=True)
    X_back, y_back = round_trip(X, y)
    assert_same_events(y_back, y)
    pd.testing.assert_frame_equal(X_back, X)


def test_to_frame_keeps_changing_covariates_and_missed_panels():
    X, y = build(trial_frame(), ["arm", "dose"])
    for array in (y, to_panels(y, [10, 20, 30])):
        assert_same_events(round_trip(X, array)[1], array)
    with pytest.raises(ValueError, match="columns that the result needs: 'stop'"):
        to_frame(y, X.assign(stop=1))


def test_stacked_types_are_stored_and_stacked_again():
    X, y = build(trial_frame(), ["arm"])
    X_stacked, stacked = stack_types(X, {"all": y, "again": y})
    parts = to_frame(stacked, X_stacked).groupby("event_type")
    roles = {name: name for name in ("subject", "start", "stop", "event", "terminal")}
    types = {kind: from_intervals(part, **roles)[1] for kind, part in parts}
    assert_same_events(stack_types(X, types)[1], stacked)


def test_to_panels():
    y = build(intervals((1, 1, 3, 1), (1, 3, 4, 1), (1, 7, 9, 1), (2, 0, 3, 0)))[1]
    panels = to_panels(y, [6, 3, 20])
    assert panels[["visits", "counts"]].tolist() == [
        ((3, 4, 6, 7, 9), (1, 1, None, None, 1)),
        ((3,), (0,)),
    ]
    assert to_panels(y, [[8], [1, 2]])["visits"].tolist() == [(4, 7, 8, 9), (1, 2, 3)]
    assert to_panels(from_times([[0.1 + 0.2]], 1), [0.3])["counts"][0] == (1, 0)


def test_panels_merge_but_do_not_split():
    y = datasets.load_epilepsy().target
    assert to_panels(y, [4])["counts"][0] == (8, 6)
    for split in (lambda: to_panels(y, [3]), lambda: censor_at(y, 3), lambda: cut_at(None, y, 3)):
        with pytest.raises(ValueError, match="inside a panel.* subjects 1, 2"):
            split()
    assert censor_at(y, 4)["counts"][0] == (5, 3)
    assert cut_at(None, y, [2])[1]["counts"][:2].tolist() == [(5,), (3, 3, 3)]


def test_cutting_changes_no_fit():
    X, y = build(trial_frame(), ["age", "dose"])
    X_cut, y_cut = cut_at(X, y, [10, 20.5])
    assert_array_equal(X_cut["period"], np.digitize(y_cut["start"], [10, 20.5]))
    whole = AndersenGillRate(alpha=0.1).fit(X, y)
    cut = AndersenGillRate(alpha=0.1).fit(X_cut[["age", "dose"]], y_cut)
    pd.testing.assert_frame_equal(cut.summary(), whole.summary(), rtol=1e-9)
    assert cut.score(X_cut[["age", "dose"]], y_cut) == pytest.approx(whole.score(X, y))


def test_cutting_keeps_the_event_before_and_the_death_after():
    y = cut_at(None, from_times([[3, 4]], 6, terminal=True), 3)[1]
    assert y[["stop", "count", "terminal"]].tolist() == [(3, 1, False), (6, 1, True)]


def test_censoring_matches_censoring_the_table():
    frame = trial_frame()
    X, y = build(frame, ["age", "dose"])
    early = frame[frame["start"] < 18]
    early = early.assign(
        event=early["event"] * (early["stop"] <= 18), stop=early["stop"].clip(0, 18)
    )
    expected = AndersenGillRate().fit(*build(early, ["age", "dose"]))
    assert_allclose(AndersenGillRate().fit(X, censor_at(y, 18)).covariance_, expected.covariance_)


def test_censoring_hides_a_later_death_and_names_the_emptied():
    y = from_times([[1, 5], [2], []], [6, 3, 9], entry=[0, 0, 7], terminal=True)
    with pytest.warns(UserWarning, match="No time at risk is left for subject 2"):
        censored = censor_at(y, 4)
    assert censored[["stop", "count", "terminal"]].tolist()[:2] == [(4, 1, False), (3, 1, True)]


def test_remove_episodes():
    y = from_times([[2, 9], []], 10)
    stays = pd.DataFrame({"id": [0, 0, 0, 1], "a": [2, 3, 9, -4], "b": [4, 5, 12, 1]})
    options = {"subject": "id", "start": "a", "stop": "b"}
    assert remove_episodes(y, stays, **options)["gaps"].tolist() == [((2, 5), (9, 10)), ((0, 1),)]
    assert_same_events(remove_episodes(y, stays[:0], **options), y)
    with pytest.raises(ValueError, match="in the unit of y"):
        remove_episodes(y, duration=1, unit="weeks")
    with pytest.raises(ValueError, match="inside an episode for subject 0"):
        remove_episodes(y, duration=7)
    with pytest.raises(ValueError, match="y has no rows for subject 5"):
        remove_episodes(y, stays.assign(id=5), **options)


def test_an_episode_reaches_into_the_next_row():
    y = cut_at(None, from_times([[2]], 10), 3)[1]
    assert remove_episodes(y, duration=3)["gaps"].tolist() == [((2, 3),), ((3, 5),)]


def test_describe():
    frame = trial_frame()
    X, y = build(frame, ["arm", "dose"])
    table, arms = describe(y, by=X[["arm"]]), frame.groupby("arm")
    assert_array_equal(table["subjects"], arms["id"].nunique())
    assert_array_equal(table["events"], arms["event"].sum())
    assert_array_equal(table["time_at_risk"], arms["stop"].sum() - arms["start"].sum())
    assert describe(y).loc["all", "most_events"] == frame.groupby("id")["event"].sum().max()


def test_visits_may_come_from_a_generator():
    y = to_panels(from_times([[1, 2, 7]], 8), (time for time in (3, 6)))
    assert y[["visits", "counts"]].tolist() == [((3.0, 6.0, 8.0), (2, 0, 1))]


def test_covariates_in_another_order_than_y_warn_wherever_they_are_matched():
    y = events.from_times([[1], [2, 3], []], 4)
    X = pd.DataFrame({"order": ["AP", "PA", "AP"]}, pd.Index([2, 0, 1], name="subject"))
    for call in (
        lambda: events.cut_at(X, y, [2]),
        lambda: events.to_frame(y, X),
        lambda: events.stack_types(X, {"a": y, "b": y}),
        lambda: events.split_crossover(X, y, sequence="order", switch_times=2, reference="P"),
    ):
        with pytest.warns(events.TableWarning, match="in another order"):
            call()


def assert_same_histories(actual, expected):
    for name, part in vars(expected).items():
        ours, theirs = getattr(actual, name), part
        if name == "rows":
            ours, theirs = vars(ours).values(), vars(theirs).values()
        elif not isinstance(part, tuple):
            ours, theirs = [ours], [theirs]
        for a, b in zip(ours, theirs, strict=True):
            assert_array_equal(a, b, strict=True)


@pytest.mark.parametrize("in_panels", [False, True])
def test_histories_that_are_never_packed_are_those_of_their_arrays(in_panels):
    rows = [(1, 0, 2, 1), (1, 3, 6, 1), (1, 6, 9, 0), (2, 1, 4, 0), (3, 0, 5, 1), (3, 5, 8, 1)]
    frame = pd.DataFrame(rows, columns=["id", "start", "stop", "event"])
    roles = {"subject": "id", "start": "start", "stop": "stop", "event": "event", "amount": "cost"}
    _, y = from_intervals(frame.assign(cost=frame["event"] * frame["stop"]), **roles)
    y = to_panels(y, [4, 7]) if in_panels else y
    flat, chosen = Histories.of(y), np.array([True, False, True])
    assert_same_events(flat.packed(), y)
    assert_same_histories(flat.take(chosen), Histories.of(y[chosen]))
    pieces = cut_rows(flat, np.array([4.0]))[0]
    assert_same_histories(pieces, Histories.of(pieces.packed()))
