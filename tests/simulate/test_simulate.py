from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skrecur import AndersenGillRate, ConditionalMixedPoisson, MeanCumulativeFunction
from skrecur.nonparametric import wilcoxon_test
from skrecur.simulate import compare_score_tests, make_crossover, make_trial, run_study
from skrecur.simulate._score_tests import score_statistics
from skrecur.simulate._trials import Trial
from tests.helpers import assert_same_events


@pytest.mark.parametrize("make", [make_trial, make_crossover])
def test_seeds(make):
    assert_same_events(make(random_state=1)[1], make(random_state=1)[1])
    assert make(random_state=1)[1]["count"].tolist() != make(random_state=2)[1]["count"].tolist()


@pytest.mark.parametrize("frailty", ["gamma", "lognormal", "inverse_gamma"])
@pytest.mark.parametrize("gap_shape", [0.5, 1, 3])
def test_moments(frailty, gap_shape):
    X, y = make_trial(
        40_000,
        control_mean=3,
        baseline_mean=2,
        rate_ratio=0.5,
        dispersion=0.25,
        shape=2,
        follow_up=10,
        dropout=0.3,
        allocation=0.4,
        frailty=frailty,
        gap_shape=gap_shape,
        random_state=0,
    )
    curves = (
        MeanCumulativeFunction()
        .fit(X, y)
        .predict_mean_function(X.drop_duplicates().sort_values("treatment"), [5, 10])
    )
    assert_allclose(curves, [[0.75, 3], [0.375, 1.5]], rtol=0.04)
    assert_allclose(
        [(y["stop"] < 10).mean(), X["treatment"].mean(), y["baseline_count"].mean()],
        [0.3, 0.4, 2],
        rtol=0.03,
    )
    full = y[(y["stop"] == 10) & (X["treatment"] == 0)]
    covariance = np.cov(full["count"], full["baseline_count"])
    assert covariance[0, 1] == pytest.approx(0.25 * 6, rel=0.15)
    assert np.sign(np.round(covariance[0, 0] - 3 - 0.25 * 9)) == np.sign(1 - gap_shape)


def test_an_ordinary_renewal_process_starts_with_a_whole_gap():
    y = make_trial(20_000, dispersion=0, gap_shape=2, stationary=False, random_state=0)[1]
    assert (y["count"] == 0).mean() == pytest.approx(stats.gamma.sf(1, 2, scale=0.5), abs=0.01)


def test_selection():
    y = make_trial(20_000, baseline_mean=1, min_baseline_count=2, random_state=0)[1]
    # Baseline counts are geometric, so those selected average 3, and their frailty (1 + 3)/2.
    assert (len(y), y["baseline_count"].min()) == (20_000, 2)
    assert y["count"].mean() == pytest.approx(2, rel=0.03)
    with pytest.raises(ValueError, match="Hardly anyone"):
        make_trial(baseline_mean=1, dispersion=0, min_baseline_count=50)


@pytest.mark.parametrize("gap_shape", [1, 2])
def test_crossover_effects(gap_shape):
    X, y = make_crossover(
        10_000,
        rate_ratio=0.5,
        carry_over_ratio=0.7,
        carry_over=0.5,
        switch_spread=0.2,
        dropout=0.2,
        shape=1.5,
        gap_shape=gap_shape,
        random_state=0,
    )
    model = ConditionalMixedPoisson().fit(X, y)
    assert_allclose(np.exp(model.coef_), [0.5, 0.7], rtol=0.03)
    assert_allclose(model.predict_mean_function(0 * X[:1], [1, 2])[0], [4, 4 * 2**1.5], rtol=0.05)


def test_batched_score_tests_are_those_of_the_estimators():
    draw = Trial(baseline_mean=1, rate_ratio=0.7, dropout=0.3).draw(150, np.random.default_rng(0))
    y, X = draw.event_array(), draw.treated[:, None]
    for index, actual in enumerate(score_statistics(draw, 50).T):
        rows = slice(50 * index, 50 * index + 50)
        models = AndersenGillRate(), ConditionalMixedPoisson("plugin")
        assert_allclose(actual, [m.fit(X[rows], y[rows]).score_test().statistic for m in models])


@pytest.mark.slow
def test_compare_score_tests():
    run = partial(
        compare_score_tests, 200, n_replicates=600, baseline_mean=1, random_state=0, progress=False
    )
    table = run()
    assert_allclose(table["rejection"], 0.05, atol=0.025)
    pd.testing.assert_frame_equal(table, run(n_jobs=2))
    with pytest.warns(UserWarning, match="undefined"):
        assert run(control_mean=0.005)["failed"].min() > 100


@pytest.mark.slow
def test_a_study_gives_the_same_for_any_number_of_jobs(capsys):
    generate = partial(make_trial, 100, baseline_mean=2, rate_ratio=0.5)
    analyses = {"marginal": AndersenGillRate(), "joint": ConditionalMixedPoisson("joint")}
    run = partial(
        run_study, generate, analyses, {"treatment": np.log(0.5)}, n_replicates=50, random_state=0
    )
    study, seen = run(), []
    assert "50 of 50" in capsys.readouterr().err
    parallel = run(n_jobs=2, progress=lambda *done: seen.append(done))
    pd.testing.assert_frame_equal(study.replicates, parallel.replicates)
    assert seen[-1] == (50, 50)
    row, fits = (
        study.summary.loc["joint", "treatment"],
        study.replicates.query("analysis == 'joint'"),
    )
    assert row["bias"] == pytest.approx(fits["coef"].mean() - np.log(0.5))
    assert row["bias_mc_error"] == pytest.approx(fits["coef"].std() / 50**0.5)
    assert row["coverage"] == (abs(fits["coef"] - np.log(0.5)) < 1.959964 * fits["se"]).mean()
    assert row["rejection_mc_error"] == pytest.approx(
        (row["rejection"] * (1 - row["rejection"]) / 50) ** 0.5
    )
    assert not run(test="score", progress=False).replicates["p"].equals(study.replicates["p"])


def test_failures_are_counted_and_reported():
    run = partial(
        run_study,
        partial(make_trial, 8, control_mean=0.5),
        {"rate": AndersenGillRate()},
        n_replicates=40,
        random_state=0,
        progress=False,
    )
    with pytest.warns(UserWarning, match="Replicates failed, of 40"):
        study = run({"treatment": 0})
    row = study.summary.iloc[0]
    assert 0 < row["failed"] == len(study.failures) == 40 - row["completed"]
    assert study.failures["reason"].str.contains("infinity").any()
    with pytest.raises(ValueError, match="Replicates failed"):
        run({"arm": 0})


def test_a_study_of_a_plain_test():
    def ranks(X, y):
        return wilcoxon_test(y["count"], X["treatment"])

    generate = partial(make_trial, 200, rate_ratio=0.2)
    study = run_study(
        generate, {"ranks": ranks}, {"treatment": 0}, n_replicates=5, random_state=0, progress=False
    )
    assert study.summary["rejection"].item() == 1
    assert study.summary[["bias", "coverage"]].isna().all(axis=None)
