from functools import partial

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import BaggingRegressor
from sklearn.model_selection import cross_val_score
from sklearn.utils import resample

from skrecur import AndersenGillRate
from skrecur.simulate import compare_score_tests, make_trial, run_study
from tests.common.test_threads import assert_same_study, fragile_study

distributed = pytest.importorskip("distributed")
# Dask leaves its sockets and folders for the interpreter to close.
pytestmark = [pytest.mark.filterwarnings("ignore::ResourceWarning"), pytest.mark.slow]


def results(n_jobs):
    X, y = make_trial(100, random_state=0)
    model = AndersenGillRate()
    options = {"n_jobs": n_jobs, "random_state": 0, "progress": False}
    study = run_study(
        partial(make_trial, 60), {"rate": model}, {"treatment": 0}, n_replicates=60, **options
    )
    tests = compare_score_tests(60, n_replicates=600, baseline_mean=1, **options)
    fits = joblib.Parallel(n_jobs)(
        joblib.delayed(AndersenGillRate().fit)(*resample(X, y, random_state=seed))
        for seed in range(8)
    )
    bagged = BaggingRegressor(model, 4, n_jobs=n_jobs, random_state=0).fit(X, y)
    return [
        study.replicates.select_dtypes("number"),
        tests.select_dtypes("number"),
        [fit.coef_ for fit in fits],
        bagged.predict(X),
        cross_val_score(model, X, y, cv=4, n_jobs=n_jobs),
    ]


def test_a_cluster_gives_the_numbers_of_a_serial_run():
    settings = {"n_workers": 2, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            spread, study = results(-1), fragile_study(-1)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert_same_study(study, fragile_study(None))
    assert min(executed.values()) > 0
    for there, here in zip(spread, results(None), strict=True):
        assert_allclose(np.asarray(there, float), np.asarray(here, float), rtol=1e-12)
