import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from skrecur import HurdleSeverityModel
from skrecur.simulate import make_diary

pytest.importorskip("numpyro")
pytestmark = pytest.mark.slow
SETTINGS = {"variances": (4, 0.5, 2), "correlation": 0.5, "random_state": 0}


def sampler(link="shared", **options):
    sizes = {"n_chains": 1, "n_warmup": 200, "n_draws": 400, "random_state": 0}
    return HurdleSeverityModel(link, curve="linear", inference="mcmc", **sizes | options)


def test_mcmc_agrees_with_maximum_likelihood():
    X, y = make_diary(40, n_days=70, **SETTINGS)
    likelihood = HurdleSeverityModel(curve="linear").fit(X, y)
    model = sampler(n_draws=1500).fit(X, y)
    fitted, posterior = likelihood.summary(), model.summary()
    assert (np.abs(posterior["coef"] - fitted["coef"]) < 0.6 * posterior["se"]).all()
    assert_allclose(posterior["se"], fitted["naive_se"], rtol=0.25)
    assert ((posterior["lower"] < fitted["coef"]) & (fitted["coef"] < posterior["upper"])).all()
    assert_allclose(model.predict(X), likelihood.predict(X), rtol=0.06)
    assert_allclose(model.curves()["estimate"], likelihood.curves()["estimate"], atol=0.1)
    effects = [m.random_effects()["severity"] for m in (model, likelihood)]
    assert np.corrcoef(effects)[0, 1] > 0.99
    # Each outcome has at most one effect per week, and the fit is better than a coin's.
    assert model.dic_["effective_parameters"].between(50, 400).all()
    assert model.dic_.loc["presence", "dic"] < 2 * np.log(2) * 40 * 70


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_autocorrelation_is_recovered():
    X, y = make_diary(30, n_days=70, autocorrelation=0.7, **SETTINGS | {"random_state": 1})
    row = sampler("multivariate", autoregressive=True).fit(X, y).summary().loc["autocorrelation"]
    assert abs(row["coef"] - 0.7) < 3 * row["se"] < 0.2


@pytest.mark.parametrize("link", ["shared", "multivariate", "separate"])
def test_the_priors_of_the_thesis_and_the_warning_of_short_chains(link):
    X, y = make_diary(30, n_days=35, **SETTINGS)
    with pytest.warns(ConvergenceWarning, match="mixed poorly|diverged"):
        model = sampler(link, priors="thesis", n_warmup=100, n_draws=50).fit(X, y)
    # Five weeks say too little about the variance of severity to check it.
    assert_allclose(model.variances_[:2], SETTINGS["variances"][:2], rtol=0.5)


def test_weights_are_refused():
    X, y = make_diary(30, n_days=14, **SETTINGS)
    with pytest.raises(ValueError, match="no sampling weights"):
        sampler().fit(X, y, np.arange(1, 31))
