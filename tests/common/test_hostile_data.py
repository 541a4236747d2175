"""Hostile data for every estimator: a right answer, or a warning or an error that says why not."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from tests.common.estimators import DAYS, ESTIMATORS, REGRESSIONS, fit, ordinary

# Refusals are long sentences of ours. Anything from deep in NumPy or SciPy is not.
REFUSAL = re.compile(r"[A-Za-z].{25,}[.;:] .*\.$")


def hostile(case, rng):
    X, times = ordinary(rng, {"one subject": 1, "two": 2, "five": 5, "wide": 6}.get(case, 30))
    if case in ("one event", "no events"):
        times = [[9.5] * (i == 3 and case == "one event") for i in range(len(X))]
    elif case == "idle arm":
        times = [own if arm else [] for own, arm in zip(times, X["arm"], strict=True)]
    elif case == "outlier":
        times[0] = DAYS * rng.random(10_000)
    elif case == "ties":
        times = [7 * np.ceil(own / 7) for own in times]
    elif case == "one time":
        times = [np.full(len(own), 14.0) for own in times]
    extra = {"constant": {"c": 3.0}, "collinear": {"c": 2 * X["x"] - 1}}.get(case, {})
    if case == "wide":
        extra = {f"c{i}": rng.normal(size=len(X)) for i in range(10)}
    return X.assign(**extra), times


CASES = "one subject,two,five,wide,one event,no events,idle arm,outlier,ties,one time".split(",")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_trouble_is_never_silent(name, case, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model, X, y = fit(name, *hostile(case, np.random.default_rng(seed)))
        except ValueError as error:
            assert type(error) is not np.linalg.LinAlgError and REFUSAL.match(str(error))
            assert case not in ("ties", "outlier")
            return
        summary = model.summary() if ESTIMATORS[name].infers else pd.DataFrame()
        numbers = summary.filter(["coef", "se", "mean"]).drop("dispersion", errors="ignore")
        assert np.isfinite(model.predict(X)).all() and np.isfinite(model.score(X, y))
    assert {w.category for w in caught} <= {UserWarning, ConvergenceWarning}, [
        str(w) for w in caught
    ]
    assert np.isfinite(numbers).all(axis=None) or caught
    assert case != "no events"


@pytest.mark.parametrize("case", ["constant", "collinear"])
@pytest.mark.parametrize("name", REGRESSIONS)
@pytest.mark.filterwarnings("ignore:A variance is 0")
def test_a_redundant_column_is_named_and_changes_nothing(name, case):
    X, times = hostile(case, np.random.default_rng(0))
    with pytest.warns(UserWarning, match="Dropped.*c'"):
        model = fit(name, X, times)[0]
    plain = fit(name, X[["arm", "x"]], times)[0]
    assert_allclose(model.predict(X), plain.predict(X[["arm", "x"]]), rtol=1e-6)


@pytest.mark.parametrize("name", REGRESSIONS)
@pytest.mark.filterwarnings("ignore:A variance is 0")
def test_covariates_of_order_1e9(name):
    X, times = ordinary(np.random.default_rng(0))
    huge = X.assign(x=1e9 * X["x"] + 5e9)
    plain, model = fit(name, X, times)[0], fit(name, huge, times)[0]
    assert_allclose(model.predict(huge), plain.predict(X), rtol=1e-5)
    assert_allclose(*(m.summary()["z"].filter(regex="x$|arm$") for m in (model, plain)), atol=1e-4)


@pytest.mark.parametrize("name", REGRESSIONS)
@pytest.mark.filterwarnings("ignore:A variance is 0", "ignore:Few subjects")
def test_almost_equal_columns_leave_the_others_alone(name):
    rng = np.random.default_rng(1)
    X, times = ordinary(rng, 60)
    first, noise = rng.normal(size=(2, 60))
    apart = fit(name, X.assign(a=first, b=noise), times)[0]
    close = fit(name, X.assign(a=first, b=first + 1e-5 * noise), times)[0]
    assert close.converged_
    tables = (
        m.summary().filter(regex="(^|:)(arm|x)$", axis=0)[["coef", "se"]] for m in (close, apart)
    )
    assert_allclose(*tables, atol=2e-3)
