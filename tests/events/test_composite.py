import numpy as np
import pandas as pd
import pytest

from skrecur import AndersenGillRate, GhoshLinRegression, events
from skrecur.datasets import load_bladder
from skrecur.events import with_deaths_as_events
from tests.helpers import assert_same_events


def test_a_death_is_one_more_event_unless_it_is_one_already():
    y = events.from_times([[1, 5], [2], []], 5, terminal=[True, True, False])
    before, once = y.copy(), with_deaths_as_events(y)
    assert once["times"].tolist() == [(1, 5), (2, 5), ()]
    assert with_deaths_as_events(y, same_time="both")["count"].tolist() == [3, 2, 0]
    assert_same_events(with_deaths_as_events(once), once)
    assert_same_events(y, before)


def test_a_death_in_a_gap_counts_and_survives_storing():
    y, stay = (
        events.from_times([[1], [2]], 5, terminal=[True, False]),
        pd.DataFrame({"id": [0], "from": 1, "to": 9}),
    )
    y = events.remove_episodes(y, stay, subject="id", start="from", stop="to")
    composite = with_deaths_as_events(y)
    assert composite["times"][0] == (1, 5)
    assert events.describe(composite)["time_at_risk"].item() == pytest.approx(6, abs=1e-5)
    roles = {name: name for name in ("subject", "start", "stop", "event", "terminal")}
    assert_same_events(events.from_intervals(events.to_frame(composite), **roles)[1], composite)


@pytest.mark.parametrize("estimator", [AndersenGillRate, GhoshLinRegression])
def test_estimators_take_the_composite(estimator):
    X, y = load_bladder(return_X_y=True)
    times = [np.union1d(row["times"], [row["stop"]] * int(row["terminal"])) for row in y]
    by_hand = events.from_times(times, y["stop"], terminal=y["terminal"])
    assert (
        estimator()
        .fit(X, with_deaths_as_events(y))
        .summary()
        .equals(estimator().fit(X, by_hand).summary())
    )


def test_panels_are_refused():
    with pytest.raises(ValueError, match="needs the exact times"):
        with_deaths_as_events(events.to_panels(load_bladder().target, [12]))
