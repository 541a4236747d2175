import numpy as np
from numpy.testing import assert_allclose

from skrecur.simulate import DeathTrial
from tests.helpers import assert_same_events


def test_the_truth_at_power_1_has_a_closed_form():
    truth = DeathTrial(2, 0.5, dispersion=1).truth([2]).iloc[0]
    assert_allclose(truth, [2, 0.5, 2 * np.log(2), 1 / np.log(2)], rtol=1e-7)


def test_a_large_sample_has_the_true_values():
    trial = DeathTrial(2, 0.5, 0.7, 1.5, 0.8, -0.5, 0.3, follow_up=2)
    X, y = trial.sample(100_000, 0)
    seen = X.assign(events=y["count"], survival=~y["terminal"], time_alive=y["stop"])
    names = ["events", "survival", "time_alive"]
    assert_allclose(seen.groupby("treatment")[names].mean(), trial.truth([2])[names], rtol=0.025)
    assert_same_events(trial.sample(20, 1)[1], trial.sample(20, 1)[1])
