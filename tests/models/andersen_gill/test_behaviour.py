"""Invariances, the shared members, and what happens with awkward data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn.exceptions import ConvergenceWarning

from skrecur import AndersenGillRate, datasets
from skrecur.events import from_times
from tests.helpers import build, trial_frame


@pytest.fixture
def trial():
    return build(trial_frame(), ["arm", "age", "dose"])


@pytest.fixture
def cgd():
    X, y = datasets.load_cgd(return_X_y=True)
    return X[["treat", "age"]].copy(), y


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"ties": "efron"}, {"alpha": 0.3}])
def test_order_origin_and_units_do_not_matter(trial, seed, options):
    rng = np.random.default_rng(seed)
    scale, clock = 10.0 ** rng.uniform(-9, 9, 2)
    frame = trial_frame()
    frame[["start", "stop"]] *= clock
    frame["age"] = (frame["age"] + 1e6) * scale
    X, y = build(frame, ["arm", "age", "dose"])
    order = rng.permutation(len(y))
    model = AndersenGillRate(**options).fit(X.iloc[order], y[order])
    expected = AndersenGillRate(**options).fit(*trial)
    assert_allclose(model.coef_ * [1, 1, scale, 1], expected.coef_, rtol=1e-7)
    assert_allclose(model.summary()["z"], expected.summary()["z"], rtol=1e-7)
    assert_allclose(
        model.predict_mean_function(X, [20 * clock], return_interval=True),
        expected.predict_mean_function(trial[0], [20], return_interval=True),
        rtol=1e-7,
    )
    assert model.score(X, y) == pytest.approx(expected.score(*trial))


def test_weights_are_repeated_subjects(trial):
    X, y = trial
    weight = np.random.default_rng(0).integers(0, 4, 81)[y["subject"]]
    rows = np.repeat(np.arange(len(y)), weight)
    weighted, repeated = (
        AndersenGillRate().fit(X, y, weight),
        AndersenGillRate().fit(X.iloc[rows], y[rows]),
    )
    pd.testing.assert_frame_equal(weighted.summary(), repeated.summary())
    assert weighted.score(X, y, weight) == pytest.approx(repeated.score(X.iloc[rows], y[rows]))
    assert_allclose(AndersenGillRate().fit(X, y, weight * 1e-9).covariance_, weighted.covariance_)


def test_copies_can_be_declared_independent(cgd):
    X, y = cgd
    rows = np.tile(np.arange(len(y)), 2)
    doubled = AndersenGillRate().fit(X.iloc[rows], y[rows], cluster=np.arange(len(rows)))
    assert_allclose(doubled.covariance_, AndersenGillRate().fit(X, y).covariance_ / 2)


def test_summary(cgd):
    model = AndersenGillRate().fit(*cgd)
    table = model.summary(level=0.9)
    assert list(table) == [
        "coef",
        "se",
        "naive_se",
        "z",
        "p",
        "ratio",
        "ratio_lower",
        "ratio_upper",
    ]
    assert_allclose(table["ratio_upper"], np.exp(model.coef_ + 1.6448536 * table["se"]))
    assert_allclose(table["p"], 2 * stats.norm.sf(abs(model.coef_) / table["se"]))
    with pytest.raises(ValueError, match="level must lie between"):
        model.summary(95)


def test_wald_tests(trial):
    model = AndersenGillRate().fit(*trial)
    coef, covariance = model.coef_, model.covariance_
    arms = model.wald_test("arm")
    assert arms.df == 2
    assert arms.statistic == pytest.approx(coef[:2] @ np.linalg.solve(covariance[:2, :2], coef[:2]))
    assert arms.pvalue == pytest.approx(stats.chi2.sf(arms.statistic, 2))
    assert model.wald_test(["arm[b]", "arm[c]"]) == model.wald_test([0, 1]) == arms
    redundant = model.wald_test([[1, 0, 0, 0], [0, 1, 0, 0], [1, -1, 0, 0]])
    assert (redundant.statistic, redundant.df) == (pytest.approx(arms.statistic), 2)
    difference = (coef[0] - coef[1]) ** 2 / ([1, -1] @ covariance[:2, :2] @ [1, -1])
    assert model.wald_test([[1, -1, 0, 0]]).statistic == pytest.approx(difference)
    assert model.wald_test("age", null=coef[2]).statistic == 0
    assert model.score_test("age", null=coef[2]).statistic == pytest.approx(0, abs=1e-10)
    for terms, message in [
        ("sex", "no term 'sex'"),
        ([[1, 0]], "needs 4"),
        ([1, -1, 0, 0], "matrix"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.wald_test(terms)


def test_arrays_sparse_matrices_and_frames_agree(trial):
    X, y = trial
    values = pd.get_dummies(X, drop_first=True, dtype=float).iloc[:, [2, 3, 0, 1]].to_numpy()
    expected = AndersenGillRate().fit(X, y).coef_
    for form in (values, sparse.csr_matrix(values), X.to_numpy()):
        assert_allclose(AndersenGillRate().fit(form, y).coef_, expected)


def test_a_determined_column_is_dropped(trial):
    X, y = trial
    full = pd.get_dummies(X).assign(one=1.0)
    with pytest.warns(UserWarning, match="Dropped 'arm_c', 'one'"):
        model = AndersenGillRate().fit(full, y)
    assert (model.coef_[-2:] == 0).all()
    assert model.summary()["se"].isna().tolist() == [False] * 4 + [True] * 2
    expected = AndersenGillRate().fit(X, y)
    assert_allclose(model.predict(full), expected.predict(X))
    assert model.wald_test().df == 4
    assert model.score_test().statistic == pytest.approx(expected.score_test().statistic)
    assert model.proportional_rates_test().loc["(all)", "df"] == 4


def test_a_column_that_strata_determine_is_dropped(cgd):
    X, y = cgd
    with pytest.warns(UserWarning, match="Dropped 'copy'"):
        AndersenGillRate(strata="treat").fit(X.assign(copy=X["treat"] == "placebo"), y)


@pytest.mark.filterwarnings("ignore:A level of")
@pytest.mark.parametrize("size", [1, 30])
def test_an_arm_without_events_is_named(cgd, size):
    X, y = cgd
    spared = np.isin(np.arange(len(y)), np.flatnonzero(y["count"] == 0)[:size])
    with pytest.warns(ConvergenceWarning, match="infinity for 'spared',"):
        model = AndersenGillRate().fit(X.assign(spared=spared), y)
    rest = AndersenGillRate().fit(X[~spared], y[~spared])
    assert_allclose(model.coef_[:2], rest.coef_, rtol=1e-6)
    assert_allclose(model.covariance_[:2, :2], rest.covariance_, rtol=1e-5)
    assert np.isnan(model.summary().loc["spared", "p"])
    assert 0 < model.score_test("spared").pvalue < 1
    with pytest.raises(ValueError, match="score_test is still valid"):
        model.wald_test()


def test_separation_by_a_continuous_covariate_is_named():
    x = np.append(np.linspace(0, 1, 20), 1.001)
    with pytest.warns(ConvergenceWarning, match="infinity for 'x0'"):
        AndersenGillRate().fit(x[:, None], from_times([[]] * 20 + [[1, 2]], 3))


def test_running_out_of_iterations_warns(cgd):
    with pytest.warns(ConvergenceWarning, match="did not converge: 'treat"):
        AndersenGillRate(max_iter=1).fit(*cgd)


def test_too_few_clusters(cgd):
    X, y = cgd
    with pytest.warns(UserWarning, match="there is one"):
        assert np.isnan(AndersenGillRate().fit(X, y, cluster=np.zeros(len(y))).covariance_).all()
    with pytest.warns(UserWarning) as caught:
        model = AndersenGillRate().fit(X, y, cluster=np.arange(len(y)) % 2)
    assert "With 2 clusters" in str(caught[0].message)
    assert "only 2 subjects or clusters for 2 terms" in str(caught[1].message)
    with pytest.raises(ValueError, match="singular"):
        model.wald_test()


@pytest.mark.filterwarnings("ignore:A level of")
def test_jackknife_names_a_term_that_rests_on_one_subject(cgd):
    X, y = cgd
    with pytest.warns(UserWarning, match="unbounded for 'first'"):
        model = AndersenGillRate(cov_type="jackknife").fit(X.assign(first=X.index == 0), y)
    assert model.summary()["se"].isna().tolist() == [False, False, True]


def test_score_is_d2_of_each_subjects_count(cgd):
    X, y = cgd
    model = AndersenGillRate().fit(X[::2], y[::2])
    X, y = X[1::2], y[1::2]
    ends = np.minimum(y["stop"], 414)
    expected = np.diag(model.predict_mean_function(X, ends))
    constant = y["stop"] * y["count"].sum() / y["stop"].sum()
    saturated, fitted, null = (
        stats.poisson.logpmf(y["count"], mean).sum() for mean in (y["count"], expected, constant)
    )
    assert model.score(X, y) == pytest.approx((fitted - null) / (saturated - null))


def test_score_is_finite_where_training_saw_nothing():
    X = pd.DataFrame({"x": [0, 1, 0, 1], "site": list("aabb")})
    model = AndersenGillRate(strata="site").fit(X, from_times([[5], [6, 7], [], []], 8))
    assert np.isfinite(model.score(X, from_times([[1], [], [3], [12]], [2, 2, 8, 20])))
    with pytest.warns(UserWarning, match="did not see: 'c'.*all training rows"):
        assert np.isfinite(model.score(X.assign(site="c"), from_times([[1], [], [3], []], 8)))
    with pytest.warns(UserWarning, match="D² is undefined"):
        assert model.score(X, from_times([[]] * 4, 8)) == 0


def test_prediction_beyond_follow_up_and_of_new_levels(trial):
    X, y = trial
    model = AndersenGillRate().fit(X, y)
    assert_allclose(model.predict(X), model.predict(X, horizon=y["stop"].max()))
    assert (model.predict(X, horizon=0) == 0).all()
    with pytest.warns(UserWarning, match="held flat"):
        model.predict(X, horizon=1000)
    with pytest.raises(ValueError, match="'arm' has levels that fit did not see: 'd'"):
        model.predict(X.assign(arm="d"))
    with pytest.raises(ValueError, match="horizon must be finite"):
        model.predict(X, horizon=-1)


def test_a_changing_effect_is_detected():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"fades": np.arange(300) % 2, "steady": rng.normal(size=300)})
    y = from_times([rng.random(rng.poisson(3)) ** (1 + arm) for arm in X["fades"]], 1.0)
    for transform in ("rank", "identity", "log"):
        pvalues = AndersenGillRate().fit(X, y).proportional_rates_test(transform)["pvalue"]
        assert pvalues["fades"] < 1e-6
        assert pvalues["steady"] > 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: AndersenGillRate(ties="exact").fit(X, y), "ties must be one of"),
        (lambda X, y: AndersenGillRate(alpha=-1).fit(X, y), "alpha must be"),
        (lambda X, y: AndersenGillRate(strata="site").fit(X, y), "'site', which is not a column"),
        (lambda X, y: AndersenGillRate().fit(X, y["count"]), "skrecur.events"),
        (lambda X, y: AndersenGillRate().fit(X[1:], y), "not the source table"),
        (lambda X, y: AndersenGillRate().fit(X, y, cluster="site"), "X.pop"),
        (lambda X, y: AndersenGillRate().fit(X, y, cluster=X.index), "cluster changes"),
        (lambda X, y: AndersenGillRate().fit(X, y, -X["age"]), "negative.* subjects 1, 2"),
        (lambda X, y: AndersenGillRate().fit(X, y, y["count"] == 0), "no events"),
        (lambda X, y: AndersenGillRate().fit(X.mask(X == "b"), y), "'arm' of X has missing.* subj"),
        (lambda X, y: AndersenGillRate().fit(X.assign(age=np.inf), y), "'age' of X.* subjects 1"),
        (lambda X, y: AndersenGillRate().fit(X.assign(age=pd.Timestamp(0)), y), "holds datetime"),
    ],
)
def test_bad_input(trial, call, message):
    with pytest.raises(ValueError, match=message):
        call(*trial)


@pytest.mark.filterwarnings("ignore:A level of")
def test_numbers_as_text_are_pointed_out(trial):
    X, y = trial
    with pytest.warns(UserWarning, match="'age' of X holds numbers as text"):
        AndersenGillRate(alpha=1).fit(X.astype({"age": str}), y)


def test_the_fit_neither_changes_nor_follows_its_input(cgd):
    X, y = cgd
    values, weight = X[["age"]].to_numpy(dtype=float, copy=True), np.ones(len(y))
    before = values.copy()
    model = AndersenGillRate().fit(values, y, weight)
    assert (values == before).all()
    expected = model.score_test()
    values[:], weight[:], y["stop"] = 0, 7, 1
    assert model.score_test() == expected


@pytest.mark.parametrize("rare", ["a", "z"])
def test_a_level_that_one_subject_has_is_named(cgd, rare):
    X, y = cgd
    with pytest.warns(UserWarning, match="level of 'site' occurs in only one subject"):
        AndersenGillRate().fit(X.assign(site=[rare] + ["m", "n"] * 63 + ["m"]), y)
