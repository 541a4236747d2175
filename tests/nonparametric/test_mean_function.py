import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skrecur import AndersenGillRate, MeanCumulativeFunction, datasets
from skrecur.events import from_times
from skrecur.nonparametric import compare_with_lifelines
from tests.helpers import build, trial_frame


def test_cgd():
    # survfit(Surv(tstart, tstop, status) ~ treat, cgd, id = id, robust = TRUE)
    X, y = datasets.load_cgd(return_X_y=True)
    curves = MeanCumulativeFunction().fit(X[["treat"]], y)
    placebo = curves.summary(times=[100, 200, 300]).query("group == 'placebo'")
    assert_allclose(placebo["mean"], [0.246642247, 0.407932569, 0.892971559], atol=1e-8)
    assert_allclose(placebo["se"], [0.065442973, 0.093463264, 0.168189179], atol=1e-8)
    assert curves.score_test().statistic == pytest.approx(10.2372013, abs=1e-7)
    assert_allclose(curves.predict(X[["treat"]][1:2], horizon=300), 0.892971559)


def test_valve_seats():
    curves = MeanCumulativeFunction().fit(*datasets.load_valve_seats(return_X_y=True))
    expected = [[0.658536585, 0.131841648], [1.320465290, 0.228505155]]
    assert_allclose(curves.summary(times=[400, 650])[["mean", "se"]], expected, atol=1e-8)
    assert_allclose(curves.predict(None, horizon=400), 0.658536585)


def test_by_hand():
    table = (
        MeanCumulativeFunction().fit(None, from_times([[1, 1, 4], [], [2]], [5, 5, 3])).summary()
    )
    assert table["time"].tolist() == [0, 1, 2, 4, 5]
    assert_allclose(table["mean"], [0, 2 / 3, 1, 1.5, 1.5])
    assert_allclose(table["naive_se"] ** 2, [0, 2 / 9, 3 / 9, 3 / 9 + 1 / 4, 3 / 9 + 1 / 4])
    # Up to time 2 the counts are 2, 0 and 1, and the variance is that of their mean.
    assert table["se"][2] ** 2 == pytest.approx(2 / 9)
    assert table["se"][3] ** 2 == pytest.approx(2 * (1 / 3 + 1 / 4) ** 2)


def test_several_groups_are_tested_as_the_rate_model_tests_them():
    X, y = build(trial_frame(), ["arm", "weight", "centre"])
    fit = {"sample_weight": X.pop("weight"), "cluster": X.pop("centre")}
    test = MeanCumulativeFunction().fit(X, y, **fit).score_test()
    assert test.df == 2
    assert test.statistic == pytest.approx(
        AndersenGillRate().fit(X, y, **fit).score_test().statistic
    )


def test_groups_from_two_columns():
    X, y = datasets.load_cgd(return_X_y=True)
    curves = MeanCumulativeFunction().fit(X[["treat", "sex"]], y)
    assert curves.groups_[1] == ("placebo", "female")
    own = (X["treat"] == "placebo") & (X["sex"] == "female")
    alone = MeanCumulativeFunction().fit(None, y[own]).summary(times=[200])
    assert curves.summary(times=[200])["se"][1] == pytest.approx(alone["se"][0])


def test_a_group_of_one_has_no_robust_band():
    curves = MeanCumulativeFunction().fit([[0], [0], [1]], from_times([[1], [], [2]], 3))
    with pytest.warns(UserWarning, match="Group 1 has one subject"):
        assert curves.summary(times=[3])["se"].isna().tolist() == [False, True]
    with pytest.raises(ValueError, match="one group"):
        MeanCumulativeFunction().fit(None, from_times([[1], []], 3)).score_test()


@pytest.mark.parametrize("name", ["valve_seats", "rats", "rhdnase"])
def test_lifelines_has_the_same_estimate(name):
    pytest.importorskip("lifelines")
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    table = compare_with_lifelines(X.iloc[:, :1], y)
    assert_allclose(table["lifelines_mean"], table["mean"], atol=1e-12)
    last = table.iloc[-1]
    assert last["lifelines_upper"] == pytest.approx(last["naive_upper"], rel=0.1)
    assert np.isfinite(table.drop(columns="group")).all(axis=None)


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "lifelines", None)
    with pytest.raises(ImportError, match="pip install"):
        compare_with_lifelines(None, from_times([[1], []], 3))
