"""What scikit-learn, and this package, expect of every estimator."""

import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import check_array, column_or_1d

import skrecur
from skrecur import metrics
from skrecur.events import describe, from_times, to_panels
from tests.common.estimators import DAYS, ESTIMATORS, fit, ordinary

pytestmark = pytest.mark.filterwarnings(
    "ignore:A variance is 0", "ignore:y has no terminal events", "ignore:Few subjects"
)


class NumericTarget:
    """Turns the numeric y of scikit-learn's checks into event histories."""

    def _convert(self, y):
        if y is None:
            return None
        y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=float, input_name="y")
        counts = np.round(3 * np.exp(np.clip(y, -4, 4) / 2)).astype(int)
        y = from_times([np.arange(1, n + 1) / n for n in counts], 1.0, baseline_count=3)
        in_panels = isinstance(self, skrecur.GEELogisticIntervals)
        return to_panels(y, np.arange(1, 31) / 30) if in_panels else y

    def fit(self, X, y, sample_weight=None):
        if X is not None and not hasattr(X, "columns"):
            check_array(X, accept_sparse=True, dtype=None, ensure_all_finite=False)
        return super().fit(X, self._convert(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, self._convert(y), sample_weight)

    @property
    def predict_proba(self):
        # scikit-learn's checks allow it only on classifiers.
        raise AttributeError


# Those checks make up continuous columns and a number per row, which no diary or group can be.
CHECKED = {
    f"Checked{kind.__name__}": type(f"Checked{kind.__name__}", (NumericTarget, kind), {})
    for kind in (type(entry.estimator) for entry in ESTIMATORS.values() if entry.needs == "times")
}
for checked in CHECKED.values():
    # Pickle finds a class by its name.
    checked.__module__, globals()[checked.__name__] = __name__, checked


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [*(kind() for kind in CHECKED.values()), CHECKED["CheckedAndersenGillRate"](alpha=0.1)]
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_every_estimator_is_listed():
    public = [getattr(skrecur, name) for name in skrecur.__all__]
    estimators = {
        kind for kind in public if inspect.isclass(kind) and issubclass(kind, BaseEstimator)
    }
    assert estimators == {type(entry.estimator) for entry in ESTIMATORS.values()}


@pytest.fixture(scope="module", params=ESTIMATORS)
def fitted(request):
    return fit(request.param, *ordinary(np.random.default_rng(0)))


def with_inference(model):
    if not hasattr(model, "summary"):
        pytest.skip("It has no intervals.")
    return model


def test_a_pickle_gives_the_same_numbers(fitted):
    model, X, y = fitted
    restored = pickle.loads(pickle.dumps(model))
    assert not hasattr(model, "summary") or restored.summary().equals(model.summary())
    assert_array_equal(restored.predict(X), model.predict(X))
    assert restored.score(X, y) == model.score(X, y)


def test_a_clone_is_unfitted(fitted):
    model, X, _ = fitted
    for use in (lambda m: m.predict(X), lambda m: with_inference(m).summary()):
        with pytest.raises(NotFittedError):
            use(clone(model))


def test_the_predictions_agree(fitted):
    model, X, y = fitted
    assert_allclose(model.predict_mean_function(X, [DAYS])[:, 0], model.predict(X))
    assert model.expected_counts(X, y).shape == (len(y),)
    mean, lower, upper = with_inference(model).predict_mean_function(
        X, [DAYS], return_interval=True
    )
    assert (lower < mean).all() and (mean < upper).all()


def test_scorers_look_through_a_pipeline(fitted):
    model, X, y = fitted
    piped = make_pipeline(FunctionTransformer().fit(X), model)
    for name in (name for name in metrics.__all__ if name.endswith("scorer")):
        assert getattr(metrics, name)(piped, X, y) == getattr(metrics, name)(model, X, y)


def test_a_fit_counts_its_data(fitted):
    model, X, y = fitted
    assert model.counts_.equals(describe(y, X["arm"]))
    assert (model.n_subjects_, model.n_events_, model.n_deaths_) == (
        30,
        y["count"].sum(),
        y["terminal"].sum(),
    )
    assert model.time_at_risk_ == pytest.approx(y["stop"].sum())


def test_the_horizon_is_an_option(fitted):
    model, X, y = fitted
    early = clone(model).set_params(horizon=10).fit(X, y)
    assert_allclose(early.predict(X), model.predict(X, 10))
    assert_allclose(early.predict(X, DAYS), model.predict(X))
    with pytest.raises(ValueError, match="horizon must be finite"):
        clone(model).set_params(horizon=-1).fit(X, y)


def test_the_small_sample_band_is_wider(fitted):
    model, X, _ = fitted
    robust, small = (
        with_inference(model).predict_mean_function(
            X, [DAYS], return_interval=True, variance=variance
        )
        for variance in ("robust", "small-sample")
    )
    assert_array_equal(small[0], robust[0])
    assert (small[1] < robust[1]).all() and (robust[2] < small[2]).all()


def test_a_fit_records_its_notes(fitted):
    model, X, y = fitted
    assert model.converged_
    with pytest.warns(UserWarning) as caught:
        again = clone(model).fit(X, y, cluster=np.arange(len(y)) % 5)
    assert again.notes_ == [str(warning.message) for warning in caught]
    assert any("With 5 clusters" in note for note in again.notes_)
