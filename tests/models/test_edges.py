"""Data at the edges of what the estimators can do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skrecur import (
    AndersenGillRate,
    ConditionalMixedPoisson,
    GEELogisticIntervals,
    MeanCumulativeFunction,
    MixedPoissonLikelihood,
    PanelQuasiLikelihood,
    events,
)
from skrecur.nonparametric import rank_subjects
from skrecur.simulate import make_trial
from tests.helpers import CASES

PANELS = {"subject": "id", "start": "start", "stop": "stop", "count": "count", "covariates": "arm"}


def test_panels_are_placed_by_time():
    frame = pd.read_csv(CASES / "models/off_grid_visit.csv")
    model = GEELogisticIntervals(interval_effects=True)
    assert np.exp(model.fit(*events.from_panels(frame, **PANELS)).coef_) == pytest.approx(1.167334)
    jitter = np.random.default_rng(0).uniform(-0.15, 0.15, (frame["id"].max() + 1, 20))
    for name in ("start", "stop"):
        visit = frame[name].round().astype(int)
        frame[name] = visit + jitter[frame["id"], visit] * (visit > 0)
    assert np.exp(model.fit(*events.from_panels(frame, **PANELS)).coef_) == pytest.approx(1.167334)
    y = events.to_panels(events.from_times([[1], [], [3]], 4), [[2], [2], [0.5, 2]])
    with pytest.raises(ValueError, match="a visit too many or too few for subject 2"):
        model.fit(None, y)


def test_a_higher_maximum_beyond_dispersion_0():
    frame = pd.read_csv(CASES / "models/one_heavy_subject.csv")
    X, y = events.from_counts(frame, count="count", exposure="time", covariates=["arm", "before"])
    model = MixedPoissonLikelihood().fit(X, y)
    found = model.dispersion_, model.log_likelihood_, model.coef_[0]
    assert_allclose(found, [0.639435, -116.94126, -0.835626], atol=1e-5)
    assert PanelQuasiLikelihood("constant").fit(X, y).dispersion_ > 0.3


def test_scaling_weights_leaves_the_knots():
    y = make_trial(40, control_mean=3, random_state=3)[1]
    y = y[: np.flatnonzero(y["count"].cumsum() % 4 == 0)[-1] + 1]
    names = {
        tuple(PanelQuasiLikelihood("piecewise").fit(None, y, weight).summary().index)
        for weight in (1, 0.1, 0.3, 7.7, 1 / 3)
    }
    assert len(names) == 1


def test_a_death_in_a_row_without_time_at_risk():
    rng = np.random.default_rng(0)
    end = rng.choice([6, 8, 12], 60)
    y = events.from_times(
        [[1, 4] if e < 12 else [2, 9, 11][: 1 + n % 3] for n, e in enumerate(end)],
        end,
        terminal=end < 12,
    )
    stays = pd.DataFrame({"id": np.flatnonzero(end < 12), "start": 4, "stop": 12})
    y = events.remove_episodes(y, stays, subject="id", start="start", stop="stop")
    cut = events.cut_at(None, y, [5, 7])[1]
    tables = (
        MeanCumulativeFunction("ghosh-lin").fit(None, own).summary(times=[11]) for own in (y, cut)
    )
    assert_allclose(*(table[["mean", "se"]] for table in tables))
    assert MeanCumulativeFunction("ghosh-lin").fit(None, cut).predict(None) == pytest.approx(
        y["count"].mean()
    )


def test_an_early_death_of_the_only_entrant():
    y = events.from_times(
        [[], [3], [4, 5], []], [1, 6, 6, 6], entry=[0, 2, 2, 2], terminal=[1, 0, 0, 0]
    )
    with pytest.warns(UserWarning, match="died at 1, before others entered"):
        model = MeanCumulativeFunction("ghosh-lin").fit(None, y)
    mean, lower, upper = np.ravel(model.predict_mean_function(None, [6], return_interval=True))
    assert 0 < lower < mean == pytest.approx(1) and mean < upper


def test_one_long_follow_up_does_not_silently_make_withdrawals():
    X, y = make_trial(300, follow_up=365, random_state=0)
    late = events.from_times(y["times"], np.where(np.arange(300) == 7, 366, 365))
    with pytest.warns(UserWarning, match="366, was taken as the planned one, so 299 of 300"):
        rank_subjects(X, late, withdrawal="worst")
    assert not rank_subjects(X, events.censor_at(late, 365), withdrawal="worst")["withdrawn"].any()
    in_episode = events.remove_episodes(events.from_times([[9], [2]], 10), duration=3)
    assert not rank_subjects(None, in_episode, withdrawal="worst")["withdrawn"].any()


def test_a_sandwich_of_zero_is_no_evidence():
    y = events.from_times([[1, 2, 3], [], [], [2], [], []], 4, baseline_count=[1, 0, 0, 4, 0, 0])
    for model in (ConditionalMixedPoisson(), MixedPoissonLikelihood("conditional")):
        model.fit(np.repeat([[0], [1]], 3, axis=0), y)
        with pytest.warns(UserWarning, match="robust variance is 0 for .*'x0'"):
            assert model.summary().loc["x0", ["se", "p", "ratio_lower"]].isna().all()
        assert model.summary(variance="naive").loc["x0", "p"] > 0.05


@pytest.fixture
def idle_arm():
    X, y = make_trial(60, control_mean=3, random_state=0)
    times = [own if not arm else [] for own, arm in zip(y["times"], X["treatment"], strict=True)]
    return X, events.from_times(times, 1, terminal=np.arange(60) == 0)


def test_an_arm_without_events_has_no_band(idle_arm):
    X, y = idle_arm
    for model in (
        MeanCumulativeFunction(),
        MeanCumulativeFunction("ghosh-lin"),
        AndersenGillRate(strata=0),
    ):
        with pytest.warns(UserWarning, match="Group 1 has no events"):
            band = model.fit(X, y).predict_mean_function(
                pd.DataFrame({"treatment": [1]}), [0, 1], return_interval=True
            )
        assert_allclose(band, [[[0, 0]], [[0, 0]], [[0, np.nan]]])


def test_a_penalty_makes_no_evidence(idle_arm):
    X, y = idle_arm
    model = AndersenGillRate(alpha=0.01).fit(X.assign(x=np.cos(np.arange(60))), y)
    with pytest.warns(UserWarning, match="Only the penalty gives 'treatment'"):
        assert model.summary()["p"].isna().tolist() == [True, False]
    assert model.score_test("treatment").pvalue < 0.001


def test_a_stratum_with_short_follow_up():
    rng, short = np.random.default_rng(0), np.arange(200) % 2
    X, end = pd.DataFrame({"site": short}), np.where(short, 2, 6)
    y = events.from_times([e * rng.random(rng.poisson(e)) for e in end], end)
    model = AndersenGillRate(strata="site").fit(X, y)
    with pytest.warns(UserWarning, match="ended at 2 in some of these groups"):
        model.predict(X)
    with pytest.warns(UserWarning, match="ended at 2 for rows like those of subjects 1, 3"):
        model.expected_counts(X, events.from_times(y["times"], 6))
    assert model.predict(X[:1]) == pytest.approx(6, rel=0.1)
    assert_allclose(model.set_params(horizon=2).predict(X[:2]), 2, rtol=0.2)


def test_a_penalty_does_not_hide_a_sandwich_of_zero():
    y = events.from_times([[0.2, 0.5]] * 20 + [[0.3]] * 20, 1)
    with pytest.warns(UserWarning, match="Only the penalty gives 'x0'"):
        assert (
            AndersenGillRate(alpha=0.01)
            .fit(np.arange(40)[:, None] // 20, y)
            .summary()["p"]
            .isna()
            .all()
        )


def test_visits_that_drift_keep_their_numbers():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(range(80), 8), "visit": np.tile(range(1, 9), 80)})
    frame["day"] = pd.Series(rng.uniform(22, 38, 640)).groupby(frame["id"]).cumsum()
    frame = frame.assign(n=rng.poisson(0.5, 640), arm=frame["id"] % 2)
    data = (
        events.from_panels(frame, subject="id", stop=s, count="n", covariates="arm")
        for s in ("day", "visit")
    )
    assert_allclose(*(GEELogisticIntervals(interval_effects=True).fit(*own).coef_ for own in data))
