"""A simulated registry with everything that a distributed fit takes, and a comparison of fits."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skrecur._utils.notes import listening

ROLES = {"subject": "id", "start": "start", "stop": "stop", "event": "event", "terminal": "died"}
COVARIATES = ["arm", "dose", "site", "sex", "weight"]
OPTIONS = ROLES | {"covariates": COVARIATES, "reference": {"arm": "Placebo"}}


def registry(size=300, sites=4, seed=0):
    """Late entry, gaps, a changing dose, weights of which some are 0, deaths, and tied days."""
    rng = np.random.default_rng(seed)
    who = np.repeat(np.arange(size), rng.integers(1, 6, size))
    length, gap = (
        rng.integers(1, 30, len(who)),
        rng.integers(1, 9, len(who)) * (rng.random(len(who)) < 0.2),
    )
    stop = pd.Series(length + gap).groupby(who).cumsum().to_numpy()
    last = np.append(who[1:] != who[:-1], True)
    each = {
        "id": 1000 + rng.permutation(size),
        "arm": rng.choice(["Placebo", "Active", "low"], size),
        # Sorted, so that most parts lack most sites.
        "site": [f"S{code:02}" for code in np.sort(rng.integers(sites, size=size))],
        "sex": rng.integers(2, size=size),
        "weight": rng.choice([0, 0.5, 1, 3], size, p=[0.04, 0.32, 0.32, 0.32]),
    }
    frame = pd.DataFrame(each).iloc[who].reset_index(drop=True)
    frame = frame.assign(start=stop - length, stop=stop, dose=rng.integers(3, size=len(who)) + 1e6)
    event = (rng.random(len(who)) < rng.beta(3, 2, size)[who]).astype(int)
    return frame.assign(event=event, died=(last & (event == 0) & (who % 4 == 0)).astype(int))


def cut(frame, subjects):
    """A Dask frame with partitions that end after these numbers of subjects."""
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    place = pd.factorize(frame["id"])[0]
    pieces = [frame[(place >= a) & (place < b)] for a, b in pairwise([0, *subjects, len(frame)])]
    return dd.from_delayed([dask.delayed(piece) for piece in pieces], frame[:0])


def assert_same(ours, theirs, X, y):
    """Everything that a distributed fit gives agrees with the fit in memory."""

    def results(model):
        found = [model.predict(X), model.score(X, y), model.expected_counts(X, y), model.counts_]
        found += [model.n_subjects_, model.n_events_, model.n_deaths_, model.time_at_risk_]
        for variance in ("robust", "naive"):
            found += model.predict_mean_function(
                X[:40], [0, 7, 30, 60], return_interval=True, variance=variance
            )
        if hasattr(model, "coef_"):
            found += [model.summary(), model.covariance_, model.naive_covariance_]
            found += [model.log_likelihood_, model.wald_test("arm").statistic]
        else:
            found.append(model.summary())
        return found

    with listening():
        for found, expected in zip(results(ours), results(theirs), strict=True):
            if isinstance(expected, pd.DataFrame):
                pd.testing.assert_frame_equal(
                    found,
                    expected,
                    rtol=1e-8,
                    atol=1e-10,
                    check_dtype=False,
                    check_index_type=False,
                    check_categorical=False,
                )
            else:
                assert_allclose(found, expected, rtol=1e-8, atol=1e-10)
