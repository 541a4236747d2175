"""Random histories, written in every layout that can hold them, give one event array."""

import numpy as np
import pandas as pd
import pytest

from skrecur import events
from tests.helpers import assert_same_events

DAY = pd.to_timedelta(1, "D")


def histories(rng, late_entry, episodes):
    """Subjects in no order, with ties or episodes, deaths and whole days."""
    size = rng.integers(2, 15)
    entry = rng.integers(0, 20, size) * late_entry
    people = pd.DataFrame(
        {
            "id": [f"P{n}" for n in rng.permutation(size) * 7],
            "arm": rng.choice(["drug", "placebo"], size),
            "entry": entry,
            "end": entry + rng.integers(1, 60, size),
            "died": rng.choice(["Y", None], size),
            "born": pd.Timestamp("2023-01-01") + rng.integers(0, 400, size) * DAY,
        }
    )
    rows = [
        (person.id, time, time + rng.integers(0, 9) * episodes)
        for person in people.itertuples()
        for time in rng.integers(person.entry + 1, person.end + 1, rng.poisson(3))
    ]
    return people, pd.DataFrame(rows, columns=["id", "time", "over"]).astype({"time": int})


def start_stop_rows(people, log, washout):
    """Walk through each history day by day. A washout of None leaves every event."""
    rows = []
    for person in people.itertuples():
        own, away = log[log["id"] == person.id], -1
        rows.append((person.id, person.entry, person.entry, 0))
        for day in range(person.entry + 1, person.end + 1):
            today = own[own["time"] == day]
            if day > away:
                rows.append((person.id, day - 1, day, min(len(today), 1)))
            if washout is None:
                rows += [(person.id, day, day, 1)] * (len(today) - 1)
            elif len(today):
                away = max(away, today["over"].max() + washout)
        rows.append((person.id, person.end, person.end, 0))
    return pd.DataFrame(rows, columns=["id", "start", "stop", "event"]).merge(people)


def with_dates(frame, people, columns, first_day):
    born = frame["id"].map(people.set_index("id")["born"])
    return frame.assign(**{name: born + (frame[name] - first_day) * DAY for name in columns})


ROLES = {"subject": "id", "covariates": ["arm"], "terminal": "died", "sort": True}


def assert_all_same(first, *others):
    for X, y in others:
        pd.testing.assert_frame_equal(X, first[0])
        assert_same_events(y, first[1])


@pytest.mark.parametrize("seed", range(12))
def test_exact_times(seed):
    rng = np.random.default_rng(seed)
    people, log = histories(rng, late_entry=seed % 2, episodes=False)
    rows = start_stop_rows(people, log, None).sample(frac=1, random_state=seed)
    joined = people.merge(log, how="left").sample(frac=1, random_state=seed)
    closed = pd.concat(
        [people.merge(log).assign(cnsr=0), people.assign(time=people["end"], cnsr=1)]
    )
    numbered = log.assign(number=log.groupby("id").cumcount())
    wide = numbered.pivot(index="id", columns="number", values="time").add_prefix("t")
    listed = ROLES | {"entry": "entry", "follow_up": "end"}
    # On day 1 of ADaM, an entry's date is the first day at risk.
    dated = with_dates(with_dates(people, people, ["end"], 1), people, ["entry"], 0)
    expected = events.from_intervals(rows, start="start", stop="stop", event="event", **ROLES)
    assert_all_same(
        expected,
        events.from_tables(people, log, time="time", **listed),
        events.from_tables(
            dated,
            with_dates(log, people, ["time"], 1),
            time="time",
            origin="born",
            first_day=1,
            **listed,
        ),
        events.from_event_log(joined, time="time", **listed),
        events.from_event_log(
            closed, time="time", event="cnsr", censor_value=1, entry="entry", **ROLES
        ),
        events.from_wide(people.join(wide, on="id"), times=list(wide), **listed),
    )
    ordered = people.sort_values("id")
    times = [log.loc[log["id"] == name, "time"] for name in ordered["id"]]
    y = events.from_times(times, ordered["end"], entry=ordered["entry"], terminal=ordered["died"])
    assert_same_events(y, expected[1], y.dtype.names[1:])


@pytest.mark.parametrize("seed", range(12))
def test_episodes(seed):
    rng, washout = np.random.default_rng(seed), seed % 3
    people, log = histories(rng, late_entry=seed % 2, episodes=True)
    rows = start_stop_rows(people, log, washout)
    ongoing = log["over"] >= log["id"].map(people.set_index("id")["end"])
    log = log.assign(over=log["over"].mask(ongoing))
    listed = ROLES | {"entry": "entry", "follow_up": "end", "time": "time"}
    X, y = events.from_tables(people, log, **listed)
    assert_all_same(
        events.from_intervals(rows, start="start", stop="stop", event="event", **ROLES),
        events.from_tables(people, log, episode_end="over", washout=washout, **listed),
        (
            X,
            events.remove_episodes(
                y, log, subject="id", start="time", stop="over", washout=washout
            ),
        ),
    )


@pytest.mark.parametrize("seed", range(12))
def test_counts(seed):
    rng = np.random.default_rng(seed)
    people = histories(rng, late_entry=False, episodes=False)[0]
    step = 1 if seed % 2 else 30
    visits = people.merge(pd.DataFrame({"period": np.arange(1, 9)}), how="cross")
    visits["days"] = step if seed % 2 else rng.integers(5, step, len(visits))
    visits["stop"] = visits.groupby("id")["days"].cumsum()
    visits["n"] = rng.poisson(1.0, len(visits)).astype(float)
    visits = visits.assign(
        start=visits["stop"] - visits["days"], total=visits.groupby("id")["n"].cumsum()
    )
    shuffled = visits.sample(frac=1, random_state=seed)
    assert_all_same(
        events.from_panels(shuffled, stop="stop", count="n", **ROLES),
        events.from_panels(shuffled, stop="stop", count="total", cumulative=True, **ROLES),
        events.from_counts(shuffled, exposure="days", period="period", count="n", **ROLES),
    )
    visits.loc[visits["period"].isin([3, 6]) & (rng.random(len(visits)) < 0.5), "n"] = np.nan
    seen = visits.dropna(subset="n")
    daily = [
        events.from_diary(table, day="stop", count="n", **ROLES)
        for table in (visits, seen) * (seed % 2)
    ]
    assert_all_same(
        events.from_panels(visits, stop="stop", count="n", **ROLES),
        events.from_panels(seen, start="start", stop="stop", count="n", **ROLES),
        events.from_counts(visits, exposure="days", period="period", count="n", **ROLES),
        *daily,
    )
