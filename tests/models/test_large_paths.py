"""What is done differently on large data gives what the plain way gives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skrecur
from skrecur._inference import mixed_poisson
from skrecur._inference.rates import bands
from skrecur._utils import grouped
from skrecur.events import from_intervals, from_times, to_frame
from skrecur.simulate import make_trial


@pytest.mark.parametrize("kind", ["uniform", "skewed", "ties", "whole", "close", "infinite"])
def test_the_sort_by_keys(kind):
    draws = np.random.default_rng(0).random(9000)
    values = {
        "uniform": draws - 0.5,
        "skewed": np.exp(200 * draws),
        "ties": draws.round(2),
        "whole": (draws * 2**60).astype(np.int64),
        "close": 1 + 1e-13 * draws,
        "infinite": np.append(draws, np.inf),
    }[kind]
    assert_array_equal(grouped.argsort(values), np.argsort(values, kind="stable"))
    group = np.random.default_rng(1).integers(-5, 700, len(values))
    assert_array_equal(grouped.order_by(group, values), np.lexsort((values, group)))


def study(rng, size, strata):
    """Late entry, ties and weights, with one span for each subject."""
    entry, end = rng.uniform(0, 0.5, size) * (rng.random(size) < 0.4), rng.uniform(0.6, 1, size)
    counts = rng.poisson(rng.gamma(1, 3, size))
    times = [
        a + (b - a) * rng.uniform(0.01, 0.99, n) for a, b, n in zip(entry, end, counts, strict=True)
    ]
    times = [np.where(own < 0.55, own, own.round(4)) for own in times]
    X = pd.DataFrame({"x": rng.normal(size=size), "site": rng.integers(strata, size=size)})
    return X, from_times(times, end, entry=entry), rng.uniform(0.5, 2, size)


@pytest.mark.parametrize(("size", "strata"), [(40, 1), (300, 20), (3000, 2)])
@pytest.mark.parametrize("variance", ["robust", "small-sample"])
def test_bands_by_increments_are_those_by_blocks(size, strata, variance, monkeypatch):
    X, y, weight = study(np.random.default_rng(0), size, strata)
    quick, used = bands._squares_by_steps, []

    def table(way):
        monkeypatch.setattr(bands, "_squares_by_steps", way)
        model = skrecur.AndersenGillRate(strata="site").fit(X, y, weight)
        return model.baseline_mean_function(variance=variance).iloc[:, 1:]

    found = table(lambda *given: used.append(quick(*given)) or used[-1])
    assert used[0] is not None
    assert_allclose(found, table(lambda *given: None), rtol=1e-7)


def test_a_whole_table_of_steps_agrees_with_single_readings():
    X, y, _ = study(np.random.default_rng(0), 3000, 2)
    model = skrecur.MeanCumulativeFunction().fit(X[["site"]], y)
    whole = model.summary().query("group == 1")[::97]
    assert_allclose(model.summary(times=whole["time"]).query("group == 1"), whole)


@pytest.mark.parametrize("model", ["marginal", "joint"])
def test_newton_in_everything_finds_the_profiles_maximum(model, monkeypatch):
    X, y = make_trial(2000, control_mean=3, baseline_mean=2, covariate_effect=0.5, random_state=0)
    quick = skrecur.MixedPoissonLikelihood(model, treatment="treatment").fit(X, y)
    summary, test = quick.summary(), quick.score_test("covariate", 0.45)
    monkeypatch.setattr(mixed_poisson, "_CLEAR", np.inf)
    slow = skrecur.MixedPoissonLikelihood(model, treatment="treatment").fit(X, y)
    assert_allclose(summary[["coef", "se"]], slow.summary()[["coef", "se"]], atol=1e-8)
    assert test.statistic == pytest.approx(slow.score_test("covariate", 0.45).statistic, rel=1e-5)


def test_a_large_table_keeps_its_times_and_loses_their_rounding():
    y = make_trial(3000, control_mean=6, random_state=0)[1]
    frame = to_frame(y)
    frame.loc[::7, "start"] *= 1 + 1e-12
    found = from_intervals(frame, subject="subject", start="start", stop="stop", event="event")[1]
    assert not any(found["gaps"]) and {type(own) for own in found["times"]} == {tuple}
    assert_allclose(np.concatenate(found["times"]), np.concatenate(y["times"]), rtol=1e-8)
