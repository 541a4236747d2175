import numpy as np
import pytest
from numpy.testing import assert_allclose

from skrecur import AndersenGillRate
from skrecur.diagnostics import follow_up_tests
from skrecur.events import censor_at
from skrecur.simulate import make_trial


def test_follow_up_tests():
    X, y = make_trial(600, control_mean=3, dropout=0.7, random_state=0)
    table = follow_up_tests(X, y)
    assert table["p"].min() > 0.01
    by_hand = AndersenGillRate().fit(X.assign(long=y["stop"] > np.median(y["stop"])), y)
    assert_allclose(table.loc["long_follow_up"], by_hand.summary().loc["long"])
    leaves = np.array([times[2] if len(times) > 2 else 1 for times in y["times"]])
    assert follow_up_tests(X, censor_at(y, leaves))["p"].max() < 0.01


def test_few_who_leave_early_get_the_small_sample_test():
    X, y = make_trial(100, control_mean=3, dropout=0.05, random_state=0)
    table = follow_up_tests(X, y)
    with pytest.warns(UserWarning, match="Few subjects"):
        robust = follow_up_tests(X, y, variance="robust")
    assert list(table) == list(robust) and table["coef"].equals(robust["coef"])
    assert (table["p"] > robust["p"]).all()
