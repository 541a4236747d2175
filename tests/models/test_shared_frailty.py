import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skrecur import AndersenGillRate, MixedPoissonLikelihood, SharedFrailty, events
from skrecur._utils.notes import listening
from skrecur.datasets import load_cgd, load_epilepsy
from skrecur.effects import adjusted_means
from skrecur.simulate import make_trial
from tests.helpers import build, dense, numerical_influences, trial_frame


def test_the_cgd_trial():
    # coxph(Surv(tstart, tstop, status) ~ treat + age + frailty(id), cgd, ties = "breslow")
    X, y = load_cgd(return_X_y=True)
    model = SharedFrailty().fit(X[["treat", "age"]], y)
    table, test = model.summary(), model.frailty_test()
    assert_allclose(table["coef"], [-1.0723253, -0.0309658, 0.720592], atol=1e-5)
    assert_allclose(table["naive_se"][:2], [0.307127, 0.016276], atol=1e-5)
    assert_allclose(model.log_likelihood_, -324.927063, atol=1e-5)
    assert_allclose(test.pvalue, stats.chi2.sf(2 * (329.322711 - 324.927063), 1) / 2, rtol=1e-5)


def test_with_common_follow_up_it_is_the_negative_binomial():
    X, y = load_epilepsy(return_X_y=True)
    ours, counts = (kind().fit(X, y) for kind in (SharedFrailty, MixedPoissonLikelihood))
    assert_allclose(ours.summary()["coef"], counts.summary()["coef"][1:], rtol=1e-6)
    assert_allclose(ours.predict(X), counts.predict(X), rtol=1e-6)


def test_it_is_a_fixed_point_of_em_with_strata_gaps_late_entry_and_a_changing_covariate():
    frame = trial_frame().assign(site=lambda own: own["id"] % 2)
    X, y = build(frame, ["dose", "site"])
    model = SharedFrailty("site").fit(X, y)
    table, (times, at_risk, happened) = model.frailties(0.9), dense(frame)
    relative = np.exp(model.coef_[0] * frame["dose"].to_numpy())
    risk, expected = table["frailty"][frame["id"]].to_numpy() * relative, np.zeros(len(frame))
    for site in (0, 1):
        own = (frame["site"] == site).to_numpy()
        jumps = happened[own].sum(axis=0) / (risk[own] @ at_risk[own]).clip(1e-300)
        expected[own] = relative[own] * (at_risk[own] @ jumps)
        mean = model.predict(X[:1].assign(dose=0, site=site), np.median(times))
        assert_allclose(mean, jumps[times <= np.median(times)].sum(), rtol=1e-6)
    assert_allclose(table["expected"], frame.assign(e=expected).groupby("id")["e"].sum(), rtol=1e-6)
    assert abs((frame["event"] - risk / relative * expected) @ frame["dose"]) < 1e-5
    prior = 1 / model.dispersion_
    posterior = stats.gamma(prior + table["events"], scale=1 / (prior + table["expected"]))
    assert_allclose([table["lower"], table["upper"]], posterior.interval(0.9))


@pytest.mark.slow
def test_variances_are_those_of_numerical_influences():
    X, y = build(
        trial_frame().assign(site=lambda own: own["id"] % 2, arm=lambda own: own["id"] % 3 == 0),
        ["arm", "dose", "site"],
    )
    weight, cluster = 1.0 + np.sqrt(y["subject"] % 7), y["subject"] % 13
    time = np.median(y["stop"])

    def results(weight, errors=False):
        with listening():
            model = SharedFrailty("site", tol=1e-10).fit(X, y, weight, cluster)
            mean, _, upper = model.predict_mean_function(
                X[:6], [time / 2, time], return_interval=True
            )
            means, table = adjusted_means(model, X, "arm", horizon=time), model.summary()
        if not errors:
            return np.concatenate([table["coef"], np.log(mean).ravel(), np.log(means["mean"])])
        return np.append(
            table["se"],
            np.log(np.append(upper / mean, means["upper"] / means["mean"])) / 1.959963985,
        )

    influences = numerical_influences(results, cluster, weight, step=1e-4)
    assert_allclose(results(weight, True), np.sqrt((influences**2).sum(axis=0)), rtol=1e-4)


def test_on_the_boundary_it_is_the_rate_model():
    X, y = make_trial(200, control_mean=3, dispersion=0, gap_shape=3, random_state=0)
    model = SharedFrailty().fit(X, y)
    assert model.dispersion_ == 0 and model.frailty_test().pvalue == 1
    assert_allclose(model.summary()[:1], AndersenGillRate().fit(X, y).summary(), rtol=1e-6)
    assert (model.frailties()["frailty"] == 1).all()
    assert_allclose(
        *(own.baseline_mean_function([0.5]) for own in (model, AndersenGillRate().fit(X, y)))
    )


def test_one_extreme_subject_is_found_beyond_a_falling_slope():
    y = events.from_times([[0.5]] * 60 + [np.linspace(0.1, 1, 40)], 1.0)
    assert_allclose(
        SharedFrailty().fit(None, y).dispersion_,
        MixedPoissonLikelihood().fit(None, y).dispersion_,
        1e-5,
    )


def test_with_weights_the_test_does_not_depend_on_their_scale():
    X, y = make_trial(200, control_mean=2, random_state=0)
    weight = 1.0 + np.arange(200) % 3
    tests = [SharedFrailty().fit(X, y, scale * weight).frailty_test().pvalue for scale in (1, 50)]
    assert_allclose(*tests, rtol=1e-6)
    assert tests[0] < 0.01
