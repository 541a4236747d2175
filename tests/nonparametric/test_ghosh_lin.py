import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skrecur import MeanCumulativeFunction, datasets
from skrecur.events import from_times, remove_episodes
from skrecur.simulate import make_trial
from tests.helpers import DATA, build, numerical_influences, reference

R = reference("intervals")


def test_ghosh_lin_is_mets():
    y, r = build(pd.read_csv(DATA / "deaths.csv"), terminal="died")[1], R["ghosh_lin"]
    table = MeanCumulativeFunction("ghosh-lin").fit(None, y).summary(times=r["times"])
    assert_allclose(table["mean"], r["mean"], atol=1e-8)
    assert_allclose(table["se"], r["se"], rtol=0.02)


def test_ghosh_lin_without_censoring_is_the_mean_count():
    y = from_times([[1, 2], [1], [], [3, 4, 5]], [2, 5, 1, 5], terminal=[1, 0, 1, 0])
    row = MeanCumulativeFunction("ghosh-lin").fit(None, y).summary().iloc[-1]
    assert_allclose([row["mean"], row["se"]], [1.5, y["count"].std() / 2])


def test_ghosh_lin_band_and_test_with_ties_gaps_weights_and_clusters():
    X, y = datasets.load_bladder(return_X_y=True)
    X, y, model = (
        X[["treatment"]],
        remove_episodes(y, duration=0.5),
        MeanCumulativeFunction("ghosh-lin"),
    )
    weight, cluster, new = 1 + y["subject"] % 3, y["subject"] % 15, X.drop_duplicates()
    shifts = numerical_influences(
        lambda w: model.fit(X, y, w).predict_mean_function(new, [9, 45]).ravel(), cluster, weight
    )
    table = model.fit(X, y, weight, cluster).summary(times=[9, 45])
    assert_allclose(table["se"], np.sqrt((shifts**2).sum(axis=0)), rtol=1e-6)
    assert model.score_test().df == 2


def test_without_deaths_ghosh_lin_is_nelson_aalen():
    X, y = make_trial(2000, rate_ratio=0.9, dropout=0.3, random_state=0)
    with pytest.warns(UserWarning, match="no terminal events"):
        model = MeanCumulativeFunction("ghosh-lin").fit(X, y)
    plain = MeanCumulativeFunction().fit(X, y)
    pd.testing.assert_frame_equal(model.summary(), plain.summary().iloc[:, :6])
    assert model.score_test().statistic == pytest.approx(plain.score_test().statistic, rel=0.02)
