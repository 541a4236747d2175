from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from skrecur import AndersenGillRate, ConditionalMixedPoisson
from skrecur.design import Pilot, asymptotic_variance, power, sample_size, variance_ratio
from skrecur.events import from_times
from skrecur.simulate import make_trial

TRIAL = {"control_mean": 2, "rate_ratio": 0.6, "dispersion": 1.5, "baseline_mean": 3}


@pytest.mark.parametrize(
    ("dispersion", "ratio", "mean", "expected"),
    [
        (1, 0.5, 1, (10, 10, 8)),
        (2, 0.5, 4, (9.5, 2.5, 2.4)),
        (0.5, 0.7, 1, (6.9, 8.9, 6.2)),
        (4, 1, 1, (20, 8, 7.2)),
    ],
)
def test_equations_4_to_6(dispersion, ratio, mean, expected):
    trial = {
        "dispersion": dispersion,
        "rate_ratio": ratio,
        "control_mean": mean,
        "baseline_mean": mean,
    }
    actual = [asymptotic_variance(name, **trial) for name in ("marginal", "conditional", "joint")]
    assert_allclose(actual, expected, atol=0.05)


def test_equation_7_on_a_grid():
    after, dispersion = np.linspace(0.2, 3.8, 5), np.linspace(0, 4, 7)[:, None]
    before = 4 - after
    trial = {
        "control_mean": after,
        "baseline_mean": before,
        "dispersion": dispersion,
        "rate_ratio": 0.75,
    }
    expected = (before * 1.75 + 1.5 * after) / (before * 1.75 + 1.5 * dispersion * before * after)
    assert_allclose(variance_ratio(**trial), expected)
    for other in ("marginal", "conditional"):
        assert (variance_ratio("joint", other, **trial) <= 1 + 1e-12).all()


def test_dropout_by_numerical_integration():
    def information(mean):
        leaving = integrate.quad(lambda t: np.log(2) * 0.5**t / (1 / 3 + 1 / (mean * t)), 0, 1)[0]
        return leaving + 0.5 / (1 / 3 + 1 / mean)

    actual = asymptotic_variance("conditional", **{**TRIAL, "control_mean": 200}, dropout=[0, 0.5])
    assert actual[1] == pytest.approx(2 / information(200) + 2 / information(120), rel=1e-8)
    assert actual[0] == pytest.approx(2 * (1 / 200 + 1 / 120 + 2 / 3))


@pytest.mark.parametrize("name", ["marginal", "conditional", "joint"])
def test_the_variance_is_that_of_a_large_trial(name):
    trial = {**TRIAL, "allocation": 0.7, "dropout": 0.5}
    model = AndersenGillRate() if name == "marginal" else ConditionalMixedPoisson(name)
    variance = model.fit(*make_trial(40_000, **trial, random_state=0)).covariance_.item()
    assert 40_000 * variance == pytest.approx(asymptotic_variance(name, **trial), rel=0.05)


def test_sample_size_is_the_least_that_has_the_power():
    size = sample_size("joint", power=0.9, **TRIAL)
    assert power("joint", size - 1, **TRIAL) < 0.9 <= power("joint", size, **TRIAL)
    assert power("joint", 50, **{**TRIAL, "rate_ratio": 1}) == pytest.approx(0.05)
    for change, message in [
        ({"rate_ratio": 1}, "ratio of 1"),
        ({"dropout": 10}, "dropout must"),
        ({"baseline_mean": None}, "baseline_mean must"),
    ]:
        with pytest.raises(ValueError, match=message):
            sample_size("joint", **{**TRIAL, **change})


def test_pilot_by_hand():
    y = from_times([[1] * 6, [], [1] * 3, []], [1, 3, 2, 2])
    pilot = Pilot.from_data(y, [False, False, True, True])
    # The rates are 3/2 and 3/4, so the means are 1.5, 4.5, 1.5 and 1.5.
    assert pilot == Pilot(1.5, 0.5, (30 + 6) / 27 - 1, 2, 0.5)
    quantiles = stats.norm.ppf(0.975) + stats.norm.ppf(0.8)
    naive = 2 * quantiles**2 / np.log(0.5) ** 2 * (1 / 1.5 + 1 / 3)
    assert replace(pilot, dispersion=0).sample_size() == np.ceil(naive)
    assert pilot.sample_size() == np.ceil(naive * (1 + 2 / 3 * (1 + 0.5 / 4)))
    assert pilot.power(pilot.sample_size()) == pytest.approx(0.8, abs=0.01)


def test_pilot_agrees_with_the_marginal_formula():
    trial = {**TRIAL, "dropout": 0.5}
    X, y = make_trial(50_000, **trial, random_state=0)
    variance = Pilot.from_data(y, X["treatment"]).variance(allocation=0.3)
    assert variance == pytest.approx(
        asymptotic_variance("marginal", **trial, allocation=0.3), rel=0.04
    )


def test_repeated_subjects_leave_the_pilot_alone():
    X, y = make_trial(50, dropout=0.3, random_state=0)
    twice = Pilot.from_data(np.tile(y, 2), np.tile(X["treatment"], 2))
    assert vars(twice) == pytest.approx(vars(Pilot.from_data(y, X["treatment"])))
