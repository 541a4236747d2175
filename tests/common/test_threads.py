"""One analysis never hears the warnings of another."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Barrier

import joblib
import pandas as pd
import pytest

from skrecur import AndersenGillRate
from skrecur._analysis.comparison import collecting
from skrecur._utils.notes import listening
from skrecur.simulate import make_trial, run_study


def fragile_study(n_jobs):
    """Many of these trials have an arm without events."""
    with listening():
        trial, models = partial(make_trial, 8, control_mean=0.5), {"rate": AndersenGillRate()}
        options = {"n_replicates": 200, "random_state": 0, "progress": False}
        return run_study(trial, models, {"treatment": 0}, n_jobs=n_jobs, **options)


def assert_same_study(found, expected):
    assert 20 < len(expected.failures) < 180
    pd.testing.assert_frame_equal(found.failures, expected.failures)
    pd.testing.assert_frame_equal(found.summary, expected.summary)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_a_study_counts_the_same_failures(backend):
    with joblib.parallel_config(backend=backend):
        found = fragile_study(2)
    assert_same_study(found, fragile_study(None))


def test_two_analyses_at_once_keep_their_own_notes():
    X, y = make_trial(50, random_state=0)
    together = Barrier(2)

    def analyse(name):
        with collecting() as notes:
            together.wait()
            model = AndersenGillRate().fit(X.assign(**{name: 1}), y)
            together.wait()
        return notes, model.notes_

    with ThreadPoolExecutor(2) as pool:
        for name, (notes, own) in zip("ab", pool.map(analyse, "ab"), strict=True):
            assert notes == own and len(own) == 1 and f"Dropped '{name}'" in own[0]
