import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.exceptions import ConvergenceWarning

from skrecur import MixedPoissonLikelihood, datasets
from skrecur._inference.mixed_poisson import _log_ratio_derivative
from skrecur.events import censor_at, from_times
from skrecur.simulate import make_crossover, make_trial
from tests.helpers import numerical_influences, reference

R = reference("glm")


def test_epilepsy():
    # MASS::glm.nb(total ~ trt)
    X, y = datasets.load_epilepsy(return_X_y=True)
    model = MixedPoissonLikelihood().fit(X[["trt"]], y)
    actual = model.coef_[0], model.naive_covariance_[0, 0] ** 0.5, model.dispersion_
    assert_allclose(actual, [-0.075087064, 0.251443775, 0.899927955], atol=1e-8)


def test_negative_binomial_with_exposure_and_weights_is_rs():
    X, y = datasets.load_cgd(return_X_y=True)
    model = MixedPoissonLikelihood().fit(X[["treat", "age"]], y, 1 + y["subject"] % 3)
    table, r = model.summary(), R["marginal"]
    assert list(table.index) == ["intercept", "treat[rIFN-g]", "age", "dispersion"]
    assert_allclose(table["coef"], [*r["coef"], r["dispersion"]], atol=1e-7)
    assert_allclose(table["naive_se"], [*r["naive_se"], r["dispersion_se"]], atol=1e-5)
    assert model.log_likelihood_ == pytest.approx(r["log_likelihood"])
    assert_allclose(
        model.predict(X[["treat", "age"]][:1], 100), 100 * np.exp(np.dot(r["coef"], [1, 1, 12]))
    )


def test_conditional_is_rs_logistic_regression():
    X, y = datasets.load_epilepsy(return_X_y=True)
    model, r = MixedPoissonLikelihood("conditional").fit(X, censor_at(y, 6)), R["conditional"]
    assert_allclose(model.summary()[["coef", "naive_se"]].T, [r["coef"], r["naive_se"]], atol=1e-7)
    assert model.log_likelihood_ == pytest.approx(r["log_likelihood"])


def test_joint_maximises_the_negative_trinomial():
    X, y = make_trial(80, baseline_mean=2, dropout=0.4, covariate_effect=0.3, random_state=0)
    n, r, z = y["count"], y["baseline_count"], X["covariate"].to_numpy()

    def log_likelihood(p):
        after = y["stop"] * np.exp(p[0] + X.to_numpy() @ p[1:3])
        before = np.exp(p[3] + p[4] * z)
        total = stats.nbinom.logpmf(n + r, 1 / p[5], 1 / (1 + p[5] * (before + after)))
        return (total + stats.binom.logpmf(n, n + r, after / (before + after))).sum()

    best = optimize.minimize(
        lambda p: -log_likelihood(p), [0, 0, 0, 0.5, 0, 1], method="SLSQP", tol=1e-13
    )
    model = MixedPoissonLikelihood("joint", treatment="treatment").fit(X, y)
    assert list(model.summary().index[3:]) == [
        "baseline:intercept",
        "baseline:covariate",
        "dispersion",
    ]
    assert_allclose(model.summary()["coef"], best.x, atol=1e-5)
    assert model.log_likelihood_ == pytest.approx(-best.fun)
    own = model.predict(X, 1, baseline_count=r) / model.predict(X, 1)
    assert_allclose(
        own, (1 + best.x[5] * r) / (1 + best.x[5] * np.exp(best.x[3] + best.x[4] * z)), rtol=1e-4
    )


def test_conditional_on_a_crossover_is_a_binomial_for_each_subject():
    X, y = make_crossover(40, rate_ratio=0.5, switch_spread=0.4, random_state=0)
    on, off = y[X["treatment"] == 1], y[X["treatment"] == 0]
    shift = np.log((on["stop"] - on["start"]) / (off["stop"] - off["start"]))
    total = on["count"] + off["count"]
    expected = optimize.brentq(
        lambda b: (on["count"] - total * special.expit(b + shift)).sum(), -3, 3
    )
    model = MixedPoissonLikelihood("conditional").fit(X, y)
    assert list(model.summary().index) == ["treatment"]
    assert model.coef_[0] == pytest.approx(expected)


@pytest.mark.parametrize("name", ["marginal", "joint", "conditional"])
@pytest.mark.slow
def test_sandwich_and_band_are_the_infinitesimal_jackknife(name):
    X, y = make_trial(
        24, control_mean=3, baseline_mean=2, dropout=0.4, covariate_effect=0.3, random_state=2
    )
    model = MixedPoissonLikelihood(name, treatment="treatment", tol=1e-12)

    def estimates(weight):
        model.fit(X, y, weight)
        return np.append(model.summary()["coef"], np.log(model.predict(X[:1], 2)))

    errors = np.sqrt((numerical_influences(estimates, y["subject"], step=1e-4) ** 2).sum(axis=0))
    mean, _, upper = model.fit(X, y).predict_mean_function(X[:1], [2], return_interval=True)
    assert_allclose(
        [*model.summary()["se"], np.log(upper / mean).item() / 1.959964], errors, rtol=1e-4
    )
    assert model.score_test("treatment", null=model.coef_[0]).statistic == pytest.approx(
        0, abs=1e-10
    )


@pytest.mark.filterwarnings("ignore:Few subjects or clusters")
def test_it_is_poisson_regression_when_counts_vary_little():
    y = from_times([np.linspace(0.1, 1, n) for n in (3, 4, 5, 1, 2, 3)], 1)
    model = MixedPoissonLikelihood().fit([[0], [0], [0], [1], [1], [1]], y)
    assert model.dispersion_ == 0
    assert_allclose([model.intercept_, *model.coef_], np.log([4, 0.5]))
    assert_allclose(model.naive_covariance_, 1 / 12 + 1 / 6)
    assert np.isfinite(model.summary()["se"]).all()


@pytest.mark.parametrize("excess", [1e-3, 1e-6, 1e-9])
def test_a_tiny_dispersion_keeps_its_digits(excess):
    # Counts 0, 1, 2 with weights w, 2 - 2w, w have mean 1 and variance w. Counts 0 and 2 alone
    # are on the boundary; a little weight on 0, 0, 0, 4 adds twice as much variance.
    y = from_times([np.linspace(0.5, 1, n) for n in (0, 2, 4)], 1)
    weight = np.array([1 + 3 * excess, 1, excess])
    model = MixedPoissonLikelihood().fit(None, y, weight)
    # At φ = 0 the score is 4 * excess, and the information is 1/3.
    assert model.dispersion_ == pytest.approx(12 * excess, rel=0.05)


def test_the_series_meets_the_formula():
    for order in (1, 2):
        below, above = _log_ratio_derivative(0.03 + np.array([-1e-13, 1e-13]), order)
        assert below == pytest.approx(above, rel=1e-10)


def test_an_arm_without_events_leaves_the_intercept_alone():
    y = from_times([[1, 2, 2, 2, 2, 3], [], [], [], [], []], 4)
    with pytest.warns(ConvergenceWarning, match="infinity for 'x0',"):
        model = MixedPoissonLikelihood().fit([[0], [0], [0], [1], [1], [1]], y)
    assert model.intercept_ == pytest.approx(np.log(0.5))
    assert np.isfinite(model.summary().loc["intercept", "se"])
