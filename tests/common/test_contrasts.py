import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skrecur import AndersenGillRate, MixedPoissonLikelihood
from skrecur._utils.notes import listening
from skrecur.datasets import load_bladder
from tests.common.estimators import REGRESSIONS, fit, ordinary

X, y = load_bladder(return_X_y=True)
HIGH, LOW = "treatment[thiotepa]", "treatment[pyridoxine]"


@pytest.mark.parametrize("variance", ["robust", "naive", "small-sample"])
@pytest.mark.parametrize("estimator", [AndersenGillRate, MixedPoissonLikelihood])
def test_a_contrast_is_the_term_of_another_reference(estimator, variance):
    table = estimator().fit(X, y).contrast({LOW: -1, HIGH: 1}, 0.9, variance=variance)
    order = ["pyridoxine", "thiotepa", "placebo"]
    turned = estimator().fit(X.assign(treatment=X["treatment"].cat.reorder_categories(order)), y)
    assert_allclose(table, turned.summary(0.9, variance=variance).loc[[HIGH]], rtol=1e-6)
    assert list(table.index) == [f"{HIGH} - {LOW}"]


def test_every_way_to_write_one():
    model, weights = AndersenGillRate().fit(X, y), {HIGH: 0.5, LOW: 0.5}
    expected = model.contrast(weights)
    assert list(expected.index) == [f"0.5 * {LOW} + 0.5 * {HIGH}"]
    row = [0.5, 0.5, 0, 0]
    for given in (
        row,
        [row],
        np.array(row),
        pd.Series(weights),
        [weights],
        pd.DataFrame([weights]),
    ):
        pd.testing.assert_frame_equal(model.contrast(given), expected)
    named = model.contrast({"either": weights, "ten tumours": {"number": 10}})
    assert list(named.index) == ["either", "ten tumours"]
    assert_allclose(named["ratio"].iloc[1], model.summary().loc["number", "ratio"] ** 10)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_unit_weights_give_the_summary(name):
    with listening():
        model = fit(name, *ordinary(np.random.default_rng(0), 60))[0]
        summary = model.summary().query("coef != 0")
        pd.testing.assert_frame_equal(model.contrast(list(summary.index)), summary)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"treatment": 1}, "stands for"),
        ({"treatment[placebo]": 1}, "There is no term"),
        ({HIGH: 0}, "a weight other than 0"),
        ({}, "a weight other than 0"),
        ({HIGH: "one"}, "must be a finite number"),
        ([1, -1], "needs 5 finite numbers"),
        ({"twice": 1}, "was dropped"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with listening():
        model = AndersenGillRate().fit(X.assign(twice=2 * X["size"]), y)
    with pytest.raises(ValueError, match=message):
        model.contrast(weights)
