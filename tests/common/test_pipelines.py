import pickle

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import BaggingRegressor
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    cross_val_predict,
    cross_val_score,
    cross_validate,
)
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skrecur import (
    AndersenGillRate,
    datasets,
    metrics,
)
from skrecur.model_selection import SubjectKFold

SCORERS = {name: getattr(metrics, name) for name in metrics.__all__ if name.endswith("scorer")}


@pytest.fixture(params=[False, True], ids=["plain", "routed"])
def routing(request):
    with sklearn.config_context(enable_metadata_routing=request.param):
        yield request.param


@pytest.fixture
def data():
    X, y = datasets.load_bladder(return_X_y=True)
    return X.astype({"number": float, "size": float}), y


def pipeline(**options):
    columns = make_column_transformer(
        (OneHotEncoder(drop="first"), ["treatment"]),
        (StandardScaler(), ["number", "size"]),
        **options,
    )
    return Pipeline([("columns", columns), ("rate", AndersenGillRate())])


@pytest.mark.parametrize("sparse_threshold", [0, 1])
def test_pipeline_equals_the_bare_estimator(routing, data, sparse_threshold):
    model, bare = pipeline(sparse_threshold=sparse_threshold), AndersenGillRate()
    assert_allclose(cross_val_score(model, *data), cross_val_score(bare, *data))
    X, y = data
    assert_allclose(model.fit(X, y).predict(X), bare.fit(X, y).predict(X))
    for scorer in SCORERS.values():
        assert scorer(model, X, y) == pytest.approx(scorer(bare, X, y))


@pytest.mark.slow
def test_parallel_and_nested_searches(routing, data):
    cv = SubjectKFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(pipeline(), {"rate__alpha": [0, 1]}, cv=cv, n_jobs=2, error_score="raise")
    expected = [cross_val_score(AndersenGillRate(alpha=a), *data, cv=cv).mean() for a in (0, 1)]
    assert_allclose(search.fit(*data).cv_results_["mean_test_score"], expected)
    search.set_params(scoring=SCORERS, refit="d2_scorer")
    nested = cross_validate(search, *data, cv=cv, scoring=SCORERS, error_score="raise")
    assert all(np.isfinite(nested[f"test_{name}"]).all() for name in SCORERS)


def test_weights_reach_the_fit_and_the_scorers(routing, data):
    X, y = data[0][["number", "size"]], data[1]
    weight, model = np.random.default_rng(0).uniform(1, 3, len(y)), AndersenGillRate()
    if routing:
        model.set_fit_request(sample_weight=True)
    search = GridSearchCV(model, {"alpha": [0]}, cv=2, scoring=SCORERS, refit=False)
    results = search.fit(X, y, sample_weight=weight).cv_results_
    model.fit(X[58:], y[58:], weight[58:])
    for name, scorer in SCORERS.items():
        assert results[f"split0_test_{name}"] == pytest.approx(
            scorer(model, X[:58], y[:58], weight[:58])
        )


def test_clusters_and_the_horizon_pass_through_a_pipeline(routing, data):
    X, y = data
    model, cluster = pipeline(), np.arange(len(y)) // 4
    if routing:
        model["rate"].set_fit_request(cluster=True).set_predict_request(horizon=True)
    model.fit(X, y, **{"cluster" if routing else "rate__cluster": cluster})
    bare = AndersenGillRate().fit(X, y, cluster=cluster)
    assert_allclose(model["rate"].summary()["z"], bare.summary()["z"])
    assert_allclose(model.predict(X, horizon=12), bare.predict(X, horizon=12))


def test_cross_val_predict(routing, data):
    X, y = data
    predicted = cross_val_predict(pipeline(), X, y, cv=KFold(4, shuffle=True, random_state=0))
    train, test = next(KFold(4, shuffle=True, random_state=0).split(X))
    assert_allclose(
        predicted[test], AndersenGillRate().fit(X.iloc[train], y[train]).predict(X.iloc[test])
    )


def test_inspection(routing, data):
    X, y = data
    model = pipeline().fit(X, y)
    assert permutation_importance(model, X, y, random_state=0).importances_mean.argmax() == 1
    assert (np.diff(partial_dependence(model, X, ["number"])["average"]) > 0).all()


def test_bagging(routing, data):
    X, y = data[0][["number", "size"]], data[1]
    bagged = BaggingRegressor(AndersenGillRate(), n_estimators=20, random_state=0).fit(X, y)
    assert np.corrcoef(bagged.predict(X), AndersenGillRate().fit(X, y).predict(X))[0, 1] > 0.98


def test_clone_and_pickle(routing, data):
    X, y = data
    model = AndersenGillRate(ties="efron", strata=["treatment"]).fit(X, y)
    assert clone(model).get_params() == model.get_params()
    assert not hasattr(clone(model), "coef_")
    restored = pickle.loads(pickle.dumps(model))
    assert restored.score_test() == model.score_test()
    assert restored.baseline_mean_function().equals(model.baseline_mean_function())
