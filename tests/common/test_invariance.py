"""The same histories give the same answers, however they are written."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skrecur import events
from skrecur._utils.notes import listening
from tests.common.estimators import DAYS, ESTIMATORS


def study(rng, needs, late, size=48):
    """A row per subject and day: late entry, gaps, ties, deaths, weights and clusters at once."""
    people = pd.DataFrame(
        {
            "id": range(size),
            "arm": np.arange(size) % 2,
            "x": rng.normal(size=size),
            "weight": rng.uniform(0.5, 2, size),
            "centre": rng.integers(0, 24, size),
            "entry": rng.choice([0, 0, 0, 3, 7], size) * late,
            "end": rng.choice([DAYS, DAYS, DAYS, 17, 21] + [19, 24] * (needs == "deaths"), size),
            "risk": rng.gamma(2, 0.5, size),
        }
    )
    people["died"] = (people["end"] < DAYS) & (rng.random(size) < 0.6)
    people["before"] = rng.poisson(4 * people["risk"])
    days = people.merge(pd.DataFrame({"day": range(1, DAYS + 1)}), how="cross").query(
        "entry < day <= end"
    )
    away = (days["id"] % 5 == 0) & days["day"].between(10, 14)
    days = days[~away].eval("start = day - 1")
    days["n"] = rng.poisson(0.3 * days["risk"] * np.exp(0.3 * days["x"] - 0.4 * days["arm"]))
    roles = {"subject": "id", "terminal": "died", "baseline_count": "before"}
    roles["covariates"] = ["arm", "x", "weight", "centre"]
    if needs == "diary":
        days["bad"] = (days["n"] > 0) & (rng.random(len(days)) < days["risk"] / 3)
        return lambda unit: events.from_diary(days, day="day", count="n", severe="bad", **roles)
    ties = days.loc[days.index.repeat((days["n"] - 1).clip(0))].eval("start = day")
    rows = pd.concat([days, ties]).eval("event = n > 0")
    return lambda unit: events.from_intervals(
        rows.assign(start=rows["start"] * unit, day=rows["day"] * unit),
        start="start",
        stop="day",
        event="event",
        **roles,
    )


def answers(entry, X, y, unit, stretch):
    model = clone(entry.estimator)
    if getattr(model, "intervals", None):
        model.set_params(intervals=model.intervals * unit)
    columns = ["arm"] if entry.needs == "groups" else ["arm", "x"]
    X, new = X.assign(x=X["x"] * stretch), pd.DataFrame({"arm": [0, 1], "x": [0, stretch]})[columns]
    model.fit(X[columns], y, X["weight"], X["centre"])
    found = {"score": model.score(X[columns], y, X["weight"])}
    if not entry.infers:
        return found | {"mean": model.predict(new, 20 * unit)}
    found["test"] = model.score_test().statistic
    for variance in ("robust", "small-sample"):
        times = np.array([5.5, 14, 27]) * unit
        found[variance] = model.predict_mean_function(
            new, times, return_interval=True, variance=variance
        )
        if entry.needs != "groups":
            table = model.summary(variance=variance)
            found[f"terms, {variance}"] = table.filter(regex="^(.*:)?(arm|x)$", axis=0)[["z", "p"]]
            found[f"arm, {variance}"] = table.filter(regex="^(.*:)?arm$", axis=0)["coef"]
            found[f"wald, {variance}"] = model.wald_test(variance=variance).pvalue
    return found


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2, 3))])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_cuts_order_weights_and_units_change_nothing(name, seed):
    entry, rng = ESTIMATORS[name], np.random.default_rng(seed)
    build, is_diary = study(rng, entry.needs, entry.takes_late_entry), entry.needs == "diary"
    # A diary is in days by definition.
    unit = 1 if is_diary else 1 / 365.25
    with listening():
        expected = answers(entry, *build(1), 1, 1)
        X, y = events.cut_at(*build(unit), np.array([9, 14, 19, 25]) * unit)
        order = rng.permutation(len(y))
        X = X.assign(weight=X["weight"] * 137.1).iloc[order]
        found = answers(entry, X, y[order], unit, 1000)
    for key, value in expected.items():
        assert np.isfinite(value).all(axis=None), key
        assert_allclose(found[key], value, rtol=2e-3 if is_diary else 1e-5, atol=1e-8, err_msg=key)
