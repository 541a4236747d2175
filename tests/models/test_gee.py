import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import cross_val_score

from skrecur import GEELogisticIntervals, GEEPoissonCounts, datasets, metrics
from skrecur.events import cut_at, from_panels, from_times, to_panels
from skrecur.model_selection import SubjectKFold
from skrecur.simulate import make_infant_cohort, make_trial, make_visit_trial
from tests.helpers import numerical_influences, reference

CORRELATIONS = ["independence", "exchangeable", "ar1", "unstructured"]


def with_missed_visits():
    frame = datasets.load_respiratory().frame
    frame["subject"] = frame.groupby(["center", "id"]).ngroup() + 1
    frame["outcome"] = frame["outcome"].mask((frame["subject"] + 3 * frame["visit"]) % 7 == 0)
    return from_panels(
        frame,
        subject="subject",
        stop="visit",
        count="outcome",
        covariates=["treat", "age", "baseline"],
    )


@pytest.mark.parametrize("seed", [0, 1])
def test_respiratory_as_sas_prints_it(seed):
    # PROC GENMOD, dist=bin, REPEATED SUBJECT=id(center) / TYPE=exch, with TYPE3
    frame = datasets.load_respiratory().frame.sample(frac=1, random_state=seed)
    frame = frame.assign(
        first=frame["center"] == 1, female=frame["sex"] == "F", active=frame["treat"] == "A"
    )
    columns = ["first", "female", "active", "age", "baseline"]
    X, y = from_panels(
        frame, subject=["center", "id"], stop="visit", count="outcome", covariates=columns
    )
    order = np.random.default_rng(seed).permutation(len(y))
    model = GEELogisticIntervals("exchangeable").fit(X.iloc[order], y[order])
    table = model.summary().round(4)
    assert table["coef"].tolist() == [-0.2066, -0.6495, 0.1368, 1.2654, -0.0188, 1.8457]
    assert table["se"].tolist() == [0.5776, 0.3532, 0.4402, 0.3467, 0.0130, 0.3460]
    assert round(model.correlation_, 4) == 0.3270
    assert [round(model.score_test(c).statistic, 2) for c in columns] == [
        3.11,
        0.10,
        12.52,
        2.28,
        22.97,
    ]


@pytest.mark.parametrize(
    "r", reference("intervals")["gee"], ids=lambda r: f"{r['family']}-{r['kind']}"
)
def test_geepack_with_missed_visits(r):
    model = (GEELogisticIntervals if r["family"] == "binomial" else GEEPoissonCounts)(r["kind"])
    actual = model.fit(*with_missed_visits()).summary()[["coef", "se"]].T
    assert_allclose(actual, [r["coef"], r["se"]], atol=1e-6)
    assert_allclose(
        model.correlation_, r["r"] if r["kind"] == "unstructured" else r["r"][0][1], atol=1e-6
    )
    if r["own"]:
        assert_allclose(actual, [r["own"]["coef"], r["own"]["se"]], atol=0.03)


def test_small_sample_variance_and_qic_by_dense_matrices():
    X, y = with_missed_visits()
    model = GEELogisticIntervals("ar1", cov_type="mancl-derouen").fit(X, y)
    design = np.column_stack([np.ones(len(y)), X["treat"] == "P", X[["age", "baseline"]]])
    chances, parts, quasi, independent = model.predict_proba(X)[:, 1], [], 0, 0
    for row, chance, counts in zip(design, chances, y["counts"], strict=True):
        seen = np.flatnonzero([count is not None for count in counts])
        outcome, variance = np.array(counts)[seen].astype(float), chance * (1 - chance)
        slope = variance * np.tile(row, (len(seen), 1))
        working = variance * model.correlation_ ** abs(seen[:, None] - seen)
        parts.append((slope, slope.T @ np.linalg.inv(working), outcome - chance))
        quasi += stats.bernoulli.logpmf(outcome, chance).sum()
        independent += slope.T @ slope / variance
    bread = np.linalg.inv(sum(weighted @ slope for slope, weighted, _ in parts))
    shifts = np.array(
        [bread @ w @ np.linalg.solve(np.eye(len(e)) - d @ bread @ w, e) for d, w, e in parts]
    )
    assert_allclose(model.summary()["se"] ** 2, (shifts**2).sum(axis=0))
    plain = np.array([bread @ w @ e for _, w, e in parts])
    assert_allclose(
        [model.qic_, model.qicu_],
        -2 * quasi + 2 * np.array([np.trace(independent @ plain.T @ plain), 4]),
    )


@pytest.mark.parametrize("events", ["observed", "smoothed", "projected", "smoothed_projected"])
def test_the_four_specifications_by_hand(events):
    X, y = make_visit_trial(200, rate_ratio=0.6, random_state=0)
    hits, trials = np.array([np.count_nonzero(c) for c in y["counts"]]), y["stop"]
    hits, trials = {
        "observed": (hits, trials),
        "smoothed": (hits + 0.5, trials + 1),
        "projected": (8 * hits / trials, 8 + 0 * trials),
        "smoothed_projected": (9 * (hits + 0.5) / (trials + 1), 9 + 0 * trials),
    }[events]
    arm = X["treatment"].to_numpy()
    chance = np.bincount(arm, hits) / np.bincount(arm, trials)
    information = np.bincount(arm, trials) * chance * (1 - chance)
    robust = np.bincount(arm, (hits - trials * chance[arm]) ** 2) / information**2
    row = GEELogisticIntervals(events=events).fit(X[["treatment"]], y).summary().loc["treatment"]
    expected = (
        np.diff(special.logit(chance)).item(),
        robust.sum() ** 0.5,
        (1 / information).sum() ** 0.5,
    )
    assert_allclose(row[["coef", "se", "naive_se"]], expected)


def test_poisson_counts_per_subject_by_hand():
    X, y = datasets.load_cgd(return_X_y=True)
    arm, count, time = X["treat"].cat.codes.to_numpy(), y["count"], y["stop"]
    events = np.bincount(arm, count)
    mean = (events / np.bincount(arm, time))[arm] * time
    model = GEEPoissonCounts().fit(X[["treat"]], y)
    pearson = ((count - mean) ** 2 / mean).sum() / 126
    naive, robust = (1 / events).sum(), (np.bincount(arm, (count - mean) ** 2) / events**2).sum()
    assert_allclose(model.standard_errors().iloc[1, 1:] ** 2, [naive, naive * pearson, robust])
    deviance = 2 * (stats.poisson.logpmf(count, count) - stats.poisson.logpmf(count, mean)).sum()
    assert_allclose([model.pearson_per_df_, model.deviance_per_df_], [pearson, deviance / 126])
    assert_allclose(model.expected_counts(X[["treat"]], y), mean)
    merged = GEEPoissonCounts(intervals=[]).fit(X[["treat"]], to_panels(y, [100, 200]))
    pd.testing.assert_frame_equal(merged.standard_errors(), model.standard_errors())


def test_a_partly_observed_interval():
    X, y = (
        [[0], [0], [1], [1], [1]],
        from_times([[1, 2, 25], [], [5], [12], []], [28, 20, 20, 25, 30]),
    )
    with pytest.warns(UserWarning, match="with their 1 events, for subjects 0, 3"):
        dropped = GEELogisticIntervals(intervals=10).fit(X, y)
    assert_allclose(dropped.predict_proba([[0], [1]]), [[3 / 4, 1 / 4], [5 / 7, 2 / 7]])
    assert_allclose(dropped.predict([[0]]), 3 / 4)
    kept = GEELogisticIntervals(intervals=[10, 20, 30], partial="keep").fit(X, y)
    assert_allclose(kept.predict_proba([[0], [1]])[:, 1], [2 / 5, 2 / 8])
    assert_allclose(kept.expected_counts(X, y), [6 / 5, 4 / 5, 1 / 2, 3 / 4, 3 / 4])
    with pytest.warns(UserWarning, match="panels of subject 3 are much shorter"):
        assert_allclose(GEELogisticIntervals().fit(X, to_panels(y, [10, 20])).coef_, kept.coef_)


@pytest.mark.parametrize("correlation", CORRELATIONS)
@pytest.mark.parametrize("make", [GEELogisticIntervals, GEEPoissonCounts])
def test_order_units_cuts_and_repeats_do_not_matter(make, correlation):
    X, y = make_trial(150, control_mean=3, covariate_effect=0.3, random_state=0)
    weight = np.resize([1, 2, 0, 3], 150)
    expected = make(correlation, interval_effects=True).fit(
        X, to_panels(y, [0.25, 0.5, 0.75]), weight
    )
    y = from_times([np.multiply(times, 0.4) for times in y["times"]], 0.4)
    moved, y = cut_at(X.assign(covariate=X["covariate"] * 1e6 + 1e9), y, [0.15])
    rows = np.random.default_rng(0).permutation(np.repeat(np.arange(len(y)), weight[y["subject"]]))
    moved, y = moved[list(X)].iloc[rows], y[rows]
    model = make(correlation, intervals=0.1, interval_effects=True).fit(moved, y)
    assert_allclose(model.summary()["z"][1:], expected.summary()["z"][1:], rtol=1e-6)
    assert_allclose(model.correlation_, expected.correlation_, rtol=1e-6)
    assert_allclose(model.predict(moved[:1], 0.3), expected.predict(X.iloc[y["subject"][:1]], 0.75))


@pytest.mark.parametrize("make", [GEELogisticIntervals, GEEPoissonCounts])
def test_band_is_the_infinitesimal_jackknife(make):
    X, y = make_visit_trial(40, n_visits=3, control_mean=3, random_state=0)
    X, model = X[["treatment", "covariate"]], make(interval_effects=True)
    shifts = numerical_influences(
        lambda w: np.log(model.fit(X, y, w).predict(X[:2], 2.5)), y["subject"], step=1e-4
    )
    mean, _, upper = model.fit(X, y).predict_mean_function(X[:2], [2.5], return_interval=True)
    assert_allclose(
        np.log(upper / mean).ravel() / 1.959964, np.sqrt((shifts**2).sum(axis=0)), rtol=1e-4
    )


def test_score_is_the_d2_of_the_binomial_deviance():
    X, y = datasets.load_respiratory(return_X_y=True)
    model = GEELogisticIntervals().fit(X, y)
    chances = y["count"] / 4, model.predict_proba(X)[:, 1], y["count"].mean() / 4
    saturated, fitted, null = (
        stats.binom.logpmf(y["count"], 4, chance).sum() for chance in chances
    )
    assert (
        model.score(X, y)
        == metrics.d2_scorer(model, X, y)
        == pytest.approx((fitted - null) / (saturated - null))
    )


def test_covariates_that_change_between_intervals():
    X, y = make_infant_cohort(4000, random_state=0)
    model = GEELogisticIntervals("exchangeable").fit(X, y)
    table = model.summary()
    assert (abs(table["coef"] - [-3.6, np.log(1.5), 0.45, 0.8, 0.6, 0.45]) < 3 * table["se"]).all()
    assert model.score_test("age").df == 2
    assert (cross_val_score(model, X[:3000], y[:3000], cv=SubjectKFold(2)) > 0).all()
    X, y = cut_at(*make_trial(50, random_state=0), [0.3])
    with pytest.raises(ValueError, match="changes inside an interval for subjects 0"):
        GEELogisticIntervals(intervals=0.25).fit(X, y)


@pytest.mark.parametrize("correlation", CORRELATIONS[1:])
def test_a_correlation_that_is_not_positive_definite_is_reported(correlation):
    y = to_panels(from_times([[1, 2, 3], [], [], [1, 2, 3], [], [], [], [1, 2, 3]], 3), [1, 2])
    with pytest.warns(UserWarning, match="not positive definite.*uses independence"):
        model = GEELogisticIntervals(correlation).fit([[0]] * 4 + [[1]] * 4, y)
    assert_allclose([model.correlation_, model.coef_[0]], [0, np.log(1 / 3)])


@pytest.mark.parametrize("correlation", CORRELATIONS[:3])
def test_separation_is_named(correlation):
    X, y = datasets.load_respiratory(return_X_y=True)
    X = X[["treat"]].assign(always=(y["count"] == 4) & (X["age"] > 30))
    with pytest.warns(ConvergenceWarning, match="infinity for 'always',"):
        assert np.isfinite(GEELogisticIntervals(correlation).fit(X, y).summary()["se"][:2]).all()


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
def test_daily_intervals_need_no_matrix_per_subject(correlation):
    def peak(days):
        X, y = make_trial(20, control_mean=days / 10, follow_up=days, random_state=0)
        tracemalloc.start()
        GEELogisticIntervals(correlation, intervals=1).fit(X, y)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(3650) < 12 * peak(365)
