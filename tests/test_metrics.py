from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import BaggingRegressor, VotingRegressor
from sklearn.metrics import d2_tweedie_score
from sklearn.metrics import mean_poisson_deviance as sklearn_deviance

from skrecur import (
    AndersenGillRate,
    MeanCumulativeFunction,
    MixedPoissonLikelihood,
    datasets,
    metrics,
)
from skrecur.events import censor_at, from_times, to_frame, to_panels
from skrecur.simulate import make_trial
from tests.helpers import build, dense, reference, trial_frame


def test_deviance_and_d2_are_scikit_learns_on_each_subjects_rate():
    X, y = datasets.load_bladder(return_X_y=True)
    weight = np.random.default_rng(0).uniform(1, 2, len(y))
    model = AndersenGillRate().fit(X, y)
    expected, time = model.expected_counts(X, y), y["stop"]
    assert metrics.mean_poisson_deviance(y, expected, sample_weight=weight) == pytest.approx(
        sklearn_deviance(y["count"], expected, sample_weight=weight)
    )
    d2 = d2_tweedie_score(y["count"] / time, expected / time, sample_weight=weight * time, power=1)
    assert metrics.d2_score(y, expected, sample_weight=weight) == pytest.approx(d2)
    assert metrics.d2_scorer(model, X, y, weight) == model.score(X, y, weight) == pytest.approx(d2)


def test_expected_counts_cover_only_the_time_at_risk():
    X, y = build(trial_frame(), ["age", "dose"])
    model = AndersenGillRate().fit(X, y)
    np.testing.assert_allclose(
        y["count"] - model.expected_counts(X, y), model.residuals(), atol=1e-10
    )


def test_squared_error_by_hand():
    y = from_times([[1], [3, 3], [2]], [4, 4, 2], entry=[0, 2, 0])
    times = np.array([0.0, 2, 4])
    curves = np.tile(times / 4, (3, 1))
    # At 2 the errors are 1/2, 0 (just entered) and 1/2. At 4 they are 0 and 3/2.
    errors = [0, (1 / 4 + 0 + 1 / 4) / 3, (0 + 9 / 4) / 2]
    expected = (errors[0] / 2 + errors[1] + errors[2] / 2) / 2
    assert metrics.integrated_squared_error(y, curves, times) == pytest.approx(expected)
    # A panel that is still open at 2 has neither observed nor expected events yet.
    panels = to_panels(y, [4])
    assert metrics.integrated_squared_error(panels, curves, times) == pytest.approx(
        (1 / 12 + errors[2] / 2) / 2
    )


def test_concordance_is_rs():
    X, y = build(trial_frame(), ["arm", "age", "dose"])
    model = AndersenGillRate().fit(X, y)
    assert metrics.concordance_scorer(model, X, y) == pytest.approx(
        reference("coxph")[0]["concordance"]
    )


@pytest.mark.parametrize("seed", range(5))
def test_concordance_by_brute_force(seed):
    rng = np.random.default_rng(seed)
    entry, length = rng.integers(0, 4, 30), rng.integers(1, 8, 30)
    times = [a + rng.integers(1, n + 1, rng.poisson(3)) for a, n in zip(entry, length, strict=True)]
    y = from_times(times, entry + length, entry=entry)
    risk, weight = rng.integers(-3, 9, 30), rng.uniform(0.5, 2, 30)
    frame = to_frame(y)
    at_risk, events = (np.eye(30)[frame["subject"]].T @ matrix for matrix in dense(frame)[1:])
    pairs = np.maximum(events[:, None] - events, 0) * (at_risk * weight[:, None])
    pairs = pairs.sum(axis=2) * weight[:, None]
    expected = (pairs * (1 + np.sign(risk[:, None] - risk)) / 2).sum() / pairs.sum()
    assert metrics.concordance_index(y, risk, sample_weight=weight) == pytest.approx(expected)


@pytest.mark.parametrize("name", [name for name in metrics.__all__ if name.endswith("scorer")])
def test_scorers_prefer_the_true_model_and_take_weights_as_repeats(name):
    rng = np.random.default_rng(0)
    X, end = rng.normal(size=(200, 2)), rng.uniform(1, 2, 200)
    y = from_times(
        [t * rng.random(rng.poisson(2 * t * np.exp(x))) for x, t in zip(X[:, 0], end, strict=True)],
        end,
    )
    scorer = getattr(metrics, name)
    right, wrong = (AndersenGillRate().fit(X[:, [column]], y) for column in (0, 1))
    assert scorer(right, X[:, :1], y) > scorer(wrong, X[:, 1:], y)
    weight = rng.integers(0, 3, 200)
    rows = np.repeat(np.arange(200), weight)
    assert scorer(right, X[:, :1], y, weight) == pytest.approx(scorer(right, X[rows, :1], y[rows]))


def test_bad_predictions():
    y = from_times([[1], []], 3)
    with pytest.raises(ValueError, match="negative for subject 1"):
        metrics.d2_score(y, [1, -1])
    with pytest.raises(ValueError, match="shape"):
        metrics.mean_poisson_deviance(y, [1])
    with pytest.raises(ValueError, match="undefined"):
        metrics.concordance_index(y[1:], [1])


def test_scorers_take_a_bag_and_a_vote():
    X, y = make_trial(150, control_mean=2, covariate_effect=0.5, dropout=0.3, random_state=0)
    models = [
        ("rate", AndersenGillRate(horizon=0.8)),
        ("gone", "drop"),
        ("counts", MixedPoissonLikelihood(horizon=0.8)),
    ]
    vote = VotingRegressor(models, weights=[3, 9, 1]).fit(X, y)
    bag = BaggingRegressor(models[0][1], 5, max_features=1, random_state=0).fit(X, y)
    parts = zip(bag.estimators_, bag.estimators_features_, strict=True)
    expected = {
        vote: np.average([m.expected_counts(X, y) for m in vote.estimators_], 0, [3, 1]),
        bag: np.mean([m.expected_counts(X.to_numpy()[:, own], y) for m, own in parts], 0),
    }
    for model, counts in expected.items():
        assert metrics.d2_scorer(model, X, y) == pytest.approx(metrics.d2_score(y, counts))
        assert metrics.concordance_scorer(model, X, y) == pytest.approx(
            metrics.concordance_index(y, model.predict(X))
        )
        assert metrics.neg_integrated_squared_error_scorer(model, X, y) < 0


def test_concordance_compares_strata_where_all_have_data():
    rng, short = np.random.default_rng(0), np.arange(300) % 2
    X, end = pd.DataFrame({"site": short}), np.where(short, 2, 8)
    y = from_times(
        [e * rng.random(rng.poisson(e * (1 + s))) for e, s in zip(end, short, strict=True)], end
    )
    model = AndersenGillRate(strata="site").fit(X, y)
    assert metrics.concordance_scorer(model, X, y) == metrics.concordance_index(y, short) > 0.5


def test_squared_error_judges_what_a_model_claims():
    """With the dead kept in, it is what the subjects' counts give when nobody is censored."""
    rng, size, grid = np.random.default_rng(0), 6000, np.linspace(0, 2, 21)
    death, censoring = rng.exponential(1.5, size), rng.uniform(0.5, 6, size)
    times = [d * rng.random(rng.poisson(3 * d)) for d in death]
    truth = np.tile(4.5 * (1 - np.exp(-grid / 1.5)), (size, 1))
    counts = np.array([np.searchsorted(np.sort(own), grid) for own in times])
    complete = np.trapezoid(((counts - truth) ** 2).mean(axis=0), grid) / 2
    uncensored = from_times(times, death, terminal=True)
    y, error = (
        censor_at(uncensored, censoring),
        partial(metrics.integrated_squared_error, times=grid),
    )
    assert error(uncensored, truth, terminal="ghosh-lin") == pytest.approx(complete, rel=1e-3)
    assert error(y, truth, terminal="ghosh-lin") == pytest.approx(complete, rel=0.03)
    survivors = np.tile(3 * grid, (size, 1))
    assert error(y, survivors) < error(y, truth)
    assert error(y, truth, terminal="ghosh-lin") < error(y, survivors, terminal="ghosh-lin")
    model = MeanCumulativeFunction("ghosh-lin").fit(None, y)
    late = np.linspace(0, np.quantile(y["stop"], 0.9, method="inverted_cdf"), 51)
    curves = np.tile(model.predict_mean_function(None, late), (size, 1))
    score = metrics.neg_integrated_squared_error_scorer(model, None, y)
    assert -score == pytest.approx(error(y, curves, times=late, terminal="ghosh-lin"))


def test_a_sliver_of_a_stratum_does_not_shorten_the_comparison():
    X, y = make_trial(200, control_mean=3, covariate_effect=0.7, random_state=0)
    y = from_times([[0.001], [], *y["times"][2:]], [0.002, 0.002, *[1] * 198])
    plain = AndersenGillRate().fit(X, y)
    with_sliver = X.assign(sliver=np.arange(200) < 2)
    model = AndersenGillRate(strata="sliver").fit(with_sliver, y)
    for scorer in (metrics.concordance_scorer, metrics.neg_integrated_squared_error_scorer):
        assert scorer(model, with_sliver, y) == pytest.approx(scorer(plain, X, y), rel=0.02)
