from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import skrecur
from skrecur._inference.predictive import mixture_quantiles
from skrecur.datasets import load_cgd, load_epilepsy, load_rats, load_valve_seats
from skrecur.events import censor_at, cut_at, from_intervals, from_times, split_by_event, to_panels
from skrecur.prediction import forecast, forecast_total
from skrecur.preprocessing import Formula
from skrecur.simulate import DeathTrial, make_trial
from tests.cohorts import cohort, dying, straight
from tests.common.estimators import ESTIMATORS, fit, ordinary

NO_COUNT = ["logistic", "hurdle", "separate hurdle", "ghosh-lin regression"]


@pytest.fixture(scope="module")
def trial():
    X, y = load_cgd(return_X_y=True)
    return X[["treat", "age"]], y


@pytest.mark.parametrize(
    "model",
    [skrecur.MixedPoissonLikelihood(), skrecur.PanelQuasiLikelihood(), skrecur.SharedFrailty()],
    ids=repr,
)
def test_the_negative_binomial_of_the_gamma_frailty(trial, model):
    X, whole = trial
    model, y = clone(model).fit(X, whole), censor_at(whole, 200)
    variance, seen = model.dispersion_, model.expected_counts(X, y)
    ahead = np.diag(model.predict_mean_function(X, y["stop"] + 90)) - seen
    mean = ahead * (1 + variance * y["count"]) / (1 + variance * seen)
    size = 1 / variance + y["count"]
    counts, found = stats.nbinom(size, size / (size + mean)), forecast(model, X, y, 90, level=0.9)
    assert_array_equal(found.index, y["subject"])
    assert_allclose(found["expected"], mean)
    assert_allclose(found["probability"], counts.sf(0))
    assert_array_equal(found[["lower", "upper"]].T, counts.ppf([[0.05], [0.95]]))
    assert_allclose(forecast(model, X, y, 90, use_history=False)["expected"], ahead)


def test_a_model_without_a_dispersion_estimates_it_from_training(trial):
    X, y = trial
    model = skrecur.AndersenGillRate().fit(X, y)
    mean = model.expected_counts(X, y)
    best = optimize.minimize_scalar(
        lambda v: -stats.nbinom.logpmf(y["count"], 1 / v, 1 / (1 + v * mean)).sum(),
        bounds=(0.01, 9),
        method="bounded",
    )
    one = forecast(model, X[:1], censor_at(y[:1], 100), 50)
    assert one.attrs["dispersion"] == pytest.approx(best.x, abs=1e-4)


def test_a_baseline_count_is_history_too():
    X, y = load_epilepsy(return_X_y=True)
    X = X[["trt"]]
    model = skrecur.MixedPoissonLikelihood("joint").fit(X, y)
    size, before = 1 / model.dispersion_, np.exp(model.summary().loc["baseline:intercept", "coef"])
    rate, expected = model.predict(X, 1), before * y["baseline_duration"]
    frailty = (size + y["baseline_count"] + y["count"]) / (size + expected + rate * y["stop"])
    assert_allclose(forecast(model, X, y, 4)["expected"], 4 * rate * frailty)


def test_gaps_late_entry_and_the_latest_covariates_by_hand():
    X, y = make_trial(300, random_state=0)
    model = skrecur.MixedPoissonLikelihood().fit(X, y)
    rows = pd.DataFrame(
        {"id": "new", "start": [3, 1], "stop": [4, 2], "event": 1, "treatment": [1, 0]}
    )
    roles = {"subject": "id", "start": "start", "stop": "stop", "event": "event"}
    new = from_intervals(rows, covariates=["treatment"], sort=False, **roles)
    (control, treated), variance = (
        model.predict(pd.DataFrame({"treatment": [0, 1]}), 1),
        model.dispersion_,
    )
    expected = 5 * treated * (1 + 2 * variance) / (1 + variance * (control + treated))
    # The gap opens with an event, so it is an episode, although it lies between two rows.
    with pytest.warns(UserWarning, match="Episodes take 33%"):
        assert forecast(model, *new, 5).loc["new", "expected"] == pytest.approx(expected)


def test_cuts_order_and_a_pipeline_change_nothing(trial):
    X, y = trial
    plain = skrecur.AndersenGillRate().fit(X, y)
    piped = make_pipeline(Formula("treat + age"), skrecur.AndersenGillRate()).fit(X, y)
    rows, cut = cut_at(X, censor_at(y, 200), [50, 120])
    order = np.random.default_rng(0).permutation(len(cut))
    horizon = pd.Series(np.linspace(10, 90, len(y)), pd.Index(y["subject"], name="id"))
    for function in (forecast, forecast_total):
        expected = function(plain, X, censor_at(y, 200), horizon.to_numpy())
        found = function(piped, rows[list(X)].iloc[order], cut[order], horizon[::-1])
        assert_allclose(found.loc[expected.index], expected, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:A variance is 0", "ignore:y has no terminal events")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_forecasts_or_says_why_not(name):
    model, X, y = fit(name, *ordinary(np.random.default_rng(0)))
    if name in NO_COUNT:
        with pytest.raises(ValueError, match="AndersenGillRate"):
            forecast(model, X, y, 7)
        return
    past = censor_at(y, 14)
    found = forecast(model, X, past, 14, survival="assumed")
    assert (found["expected"][past["terminal"]] == 0).all()
    assert found["expected"].sum() == pytest.approx((y["count"] - past["count"]).sum(), rel=0.25)
    assert np.corrcoef(found["expected"], past["count"])[0, 1] > 0.4
    if ESTIMATORS[name].infers:
        total = forecast_total(model, X, past, 14, survival="assumed")
        assert total["expected"] == pytest.approx(found["expected"].sum())
        assert total["lower"] < total["expected"] < total["upper"]
        assert 0.2 * total["sd"] < total["estimation_sd"] < 0.9 * total["sd"]


def test_a_step_baseline_is_not_flat_past_the_data():
    X, y = load_rats(return_X_y=True)
    model = skrecur.AndersenGillRate().fit(X, y)
    with pytest.warns(UserWarning, match="past the training data, which end at 182.*extrapolate"):
        found = forecast(model, X, y, 30, use_history=False)
    recent = model.predict(X, 182) - model.predict(X, 182 - 122 / 3)
    assert_allclose(found["expected"][y["stop"] == 182], (30 * recent * 3 / 122)[y["stop"] == 182])
    assert forecast(model, X, y, 30, use_history=False, extrapolate=True).equals(found)
    with pytest.raises(ValueError, match="past the training data.*subjects"):
        forecast(model, X, y, 30, extrapolate=False)
    with pytest.warns(UserWarning, match="was followed in training before 60"):
        forecast(model, X, None, 100)


def test_the_error_of_a_new_fleet_is_that_of_the_mean_function():
    X, y = load_valve_seats(return_X_y=True)
    model, fleet = skrecur.MeanCumulativeFunction().fit(X, y), pd.DataFrame(index=range(500))
    mean, error = model.summary(times=[400]).loc[0, ["mean", "se"]]
    total = forecast_total(model, fleet, None, 400)
    assert_allclose(total[["expected", "estimation_sd"]], [500 * mean, 500 * error])
    chance = 500 * mean * (1 + total.attrs["dispersion"] * mean)
    assert total["sd"] ** 2 == pytest.approx(chance + (500 * error) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [skrecur.SharedFrailty(), skrecur.MixedPoissonLikelihood()], ids=repr
)
def test_the_error_of_a_total_is_its_derivative_in_the_weights(model):
    rng = np.random.default_rng(0)
    X, y, *_ = cohort(rng, 60, straight, 1.0, 6.0, noise=0)
    fleet = X[["a"]], censor_at(y, rng.uniform(0.2, 0.5, 60)), 0.3

    def total(weight):
        return forecast(clone(model).fit(X[["a"]], y, weight), *fleet)["expected"].sum()

    slopes = [(total(1 + 1e-4 * own) - total(np.ones(60))) / 1e-4 for own in np.eye(60)]
    found = forecast_total(clone(model).fit(X[["a"]], y), *fleet)
    assert found["estimation_sd"] == pytest.approx(np.linalg.norm(slopes), rel=0.05)


@pytest.fixture(scope="module")
def deaths():
    X, y = DeathTrial(death_rate=0.8, hazard_ratio=1.5, power=0.7).sample(400, 0)
    return X, y, skrecur.JointFrailty().fit(X, y)


def test_it_says_whether_survival_is_assumed(deaths):
    X, y, joint = deaths
    model, past = skrecur.AndersenGillRate().fit(X, y), censor_at(y, 0.4)
    with pytest.warns(UserWarning, match="assumes that everyone now alive survives"):
        found = forecast(model, X, past, 0.5)
    assert found.attrs["survival"] == "assumed" and not found[past["terminal"]].any(axis=None)
    with pytest.raises(ValueError, match="Use JointFrailty"):
        forecast(model, X, past, 0.5, survival="predicted")
    dying, living = (forecast(joint, X, past, 0.5, survival=own) for own in (None, "assumed"))
    assert dying.attrs["survival"] == "predicted" and "survival" not in living
    assert (dying["expected"] < living["expected"])[~past["terminal"]].all()
    with pytest.raises(ValueError, match="Survival is not known there"):
        forecast(joint, X, past, 5, extrapolate=True)


def test_a_newcomer_gets_the_joint_models_own_means(deaths):
    X, _, joint = deaths
    found = forecast(joint, X[:2], None, 0.8)
    assert_allclose(found["expected"], joint.predict(X[:2], 0.8), rtol=1e-3)
    assert_allclose(found["survival"], joint.predict_survival(X[:2], [0.8])[:, 0], rtol=1e-4)


@pytest.mark.slow
def test_a_survivors_future_agrees_with_simulated_survivors():
    truth = DeathTrial(event_rate=4, death_rate=0.8, power=0.7)
    joint = skrecur.JointFrailty(baseline="spline").fit(*truth.sample(6000, 0))
    y = truth.sample(100_000, 1)[1]
    past = censor_at(y, 0.5)
    for count in (0, 4):
        alike = (past["count"] == count) & ~past["terminal"]
        later, one = y["count"][alike] - count, from_times([np.linspace(0.1, 0.4, count)], 0.5)
        found = forecast(joint, pd.DataFrame({"treatment": [0]}), one, 0.5, level=0.8).iloc[0]
        seen = later.mean(), (later > 0).mean(), 1 - y["terminal"][alike].mean()
        assert_allclose(found[["expected", "probability", "survival"]], seen, rtol=0.06)
        assert found["upper"] == pytest.approx(np.quantile(later, 0.9), abs=1)


def test_quantiles_of_a_mixture():
    rng = np.random.default_rng(0)
    means, shares = rng.gamma(1, 20, (50, 7)), rng.dirichlet(np.ones(7), 50)
    below = (stats.poisson.cdf(np.arange(400)[:, None, None], means) * shares).sum(axis=2)
    expected = [(below < wanted).sum(axis=0) for wanted in (0.05, 0.95)]
    assert_array_equal(mixture_quantiles(means, shares, np.array([0.05, 0.95])), expected)


@pytest.mark.slow
def test_an_overfitted_regressor_does_not_hide_the_frailty():
    X, y, *_ = cohort(np.random.default_rng(0), 600, straight, 1.0, 6.0)
    trees = RandomForestRegressor(20, criterion="poisson", min_samples_leaf=3, random_state=0)
    model, past = skrecur.FlexibleRate(trees).fit(X, y), censor_at(y, 0.5)
    assert 0.9 < forecast(model, X, past, 0.2).attrs["dispersion"] < 1.6
    with pytest.warns(UserWarning, match="the total has no interval"):
        assert forecast_total(model, X, past, 0.2).isna().tolist() == [False] + [True] * 4


def test_bad_input_is_named(trial):
    X, y = trial
    model = skrecur.MixedPoissonLikelihood().fit(X, y)
    for horizon, message in (([1, 2], "horizon has 2 values"), (-1, "horizon must be")):
        with pytest.raises(ValueError, match=message):
            forecast(model, X, y, horizon)
    with pytest.raises(ValueError, match="two histories for subject 1"):
        forecast(model, X.iloc[[0, 0]], y[[0, 0]], 10)
    rows, split = split_by_event(X, y, pool_from=3)
    with pytest.raises(ValueError, match="without split_by_event"):
        forecast(skrecur.AndersenGillRate(strata="event_number").fit(rows, split), rows, split, 10)


def test_new_subjects_horizons_are_matched_by_their_own_labels(trial):
    X, y = trial
    model, new = skrecur.MixedPoissonLikelihood().fit(X, y), X.iloc[[0, 0, 0]].set_axis([3, 1, 2])
    horizon = pd.Series([99.0, 10, 20, 30]).rename_axis("id")
    found = forecast(model, new, None, horizon)["expected"]
    assert_allclose(found[[1, 2, 3]], model.predict(new, 1) * [10, 20, 30])


def test_a_stratum_that_enters_late_is_pointed_out():
    y = from_times([[0.5, 2], [1, 2.5], [2, 2.5], [1.8]], 3, entry=[0, 0, 1.5, 1.5])
    X = pd.DataFrame({"site": list("ppqq")})
    with pytest.warns(UserWarning, match="Nobody like subjects 2, 3 .* before 1.5"):
        forecast(skrecur.MeanCumulativeFunction().fit(X, y), X, None, 1)


def test_cuts_do_not_change_an_extrapolation():
    y = from_times([[1, 2, 3, 8], [2, 5, 9]], [9, 12])
    fits = (
        skrecur.MeanCumulativeFunction().fit(None, v) for v in (y, cut_at(None, y, [1, 2, 3])[1])
    )
    assert_allclose(*(forecast(model, None, y, 10, extrapolate=True) for model in fits))


def test_groups_of_one_give_the_total_no_interval():
    X, y, *_ = cohort(np.random.default_rng(0), 30, level=20)
    model = skrecur.MeanCumulativeFunction().fit(X[["a"]], y)
    with pytest.warns(match="the total has no interval"), pytest.warns(match="No dispersion can"):
        total = forecast_total(model, X[["a"]], censor_at(y, 0.05), 0.05)
    assert np.isnan(total["upper"])


def test_a_flexible_forecast_rests_on_the_fit_alone():
    X, y, *_ = cohort(np.random.default_rng(0), 200)
    X = X[["a"]].assign(kind=["rare"] + ["usual", "other"] * 99 + ["usual"])
    columns = make_column_transformer((OneHotEncoder(), ["kind"]), remainder="passthrough")
    trees = RandomForestRegressor(3, criterion="poisson", min_samples_leaf=30)
    model = skrecur.FlexibleRate(make_pipeline(columns, trees), n_rounds=1).fit(X, y)
    twin, new = deepcopy(model), X[:3].copy()
    expected = forecast(twin, new, None, 0.5)
    X["a"] = 0.0
    model.set_params(regressor__randomforestregressor__min_samples_leaf=1)
    assert forecast(model, new, None, 0.5).equals(expected)


@pytest.mark.parametrize(
    "model",
    [
        skrecur.AndersenGillRate(),
        skrecur.MeanCumulativeFunction(),
        skrecur.MixedPoissonLikelihood(),
        skrecur.PanelQuasiLikelihood("spline"),
        skrecur.SharedFrailty(),
        skrecur.GEEPoissonCounts(intervals=0.25, interval_effects=True),
        skrecur.NaiveBridgeCorrector(),
    ],
    ids=repr,
)
@pytest.mark.parametrize("power", [0, 1, 2])
def test_assuming_survival_gives_the_events_that_survivors_would_have(model, power):
    X, y, had_none_died = dying(np.random.default_rng(0), 6000, power)
    model.fit(X, y)
    with pytest.warns(UserWarning, match="counts too many events"):
        total = forecast_total(model, X, censor_at(y, 1), 1)
    assert total["expected"] == pytest.approx(had_none_died, rel=0.05)
    assert total["expected"] > y["count"].sum() - censor_at(y, 1)["count"].sum()
    newcomers = forecast(model, X[:2], None, 2, survival="assumed")
    assert_allclose(newcomers["expected"], [4, 2.8], rtol=0.12)


def test_one_death_hardly_moves_a_forecast():
    X, y, *_ = cohort(np.random.default_rng(0), 400)
    one = y.copy()
    one["terminal"][np.argmin(y["stop"])] = True
    totals = [
        forecast_total(skrecur.AndersenGillRate().fit(X, data), X, None, 0.5, survival="assumed")
        for data in (y, one)
    ]
    assert_allclose(*totals, rtol=0.03)


@pytest.mark.parametrize(
    "model", [skrecur.AndersenGillRate(), skrecur.MixedPoissonLikelihood()], ids=repr
)
def test_a_cohort_that_is_followed_until_all_have_died(model):
    X, y = DeathTrial(2, 1, dispersion=0.5, follow_up=1e4).sample(4000, 0)
    assert y["terminal"].all()
    assert_allclose(
        forecast(model.fit(X, y), X[:2], None, 1, survival="assumed")["expected"], 2, rtol=0.1
    )


def test_a_shape_that_rests_on_the_times_of_death_warns():
    X, y, _ = dying(np.random.default_rng(0), 1000)
    with pytest.warns(UserWarning, match="Each subject has one count.*baseline='constant'"):
        skrecur.PanelQuasiLikelihood().fit(X, to_panels(y, [2]))
    model = skrecur.PanelQuasiLikelihood("constant").fit(X, to_panels(y, [2]))
    assert_allclose(
        forecast(model, X[:2], None, 1, survival="assumed")["expected"], [2, 1.4], rtol=0.15
    )
