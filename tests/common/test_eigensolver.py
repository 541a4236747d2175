"""LAPACK's quick eigensolver gives up on a rare matrix, and which one depends on the machine."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from skrecur import AndersenGillRate, HurdleSeverityModel, SharedFrailty
from skrecur.simulate import make_diary, make_trial


def giving_up(matrices):
    raise np.linalg.LinAlgError("Eigenvalues did not converge")


@pytest.mark.parametrize(
    ("model", "make"),
    [
        (AndersenGillRate(), lambda: make_trial(60, random_state=0)),
        (SharedFrailty(), lambda: make_trial(60, random_state=0)),
        (
            HurdleSeverityModel(curve="linear"),
            lambda: make_diary(30, n_days=56, variances=(4, 0.5, 2), random_state=0),
        ),
    ],
)
def test_a_summary_is_the_same_without_it(model, make, monkeypatch):
    X, y = make()
    expected = model.fit(X, y).summary(variance="small-sample")
    monkeypatch.setattr(np.linalg, "eigh", giving_up)
    assert_frame_equal(model.fit(X, y).summary(variance="small-sample"), expected, rtol=1e-6)
