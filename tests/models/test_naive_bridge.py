import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skrecur import AndersenGillRate, NaiveBridgeCorrector, PanelQuasiLikelihood, datasets
from skrecur.events import cut_at, from_times
from skrecur.simulate import make_biomarker_trial
from tests.helpers import numerical_influences

BASIC = ["treatment", "covariate", "biomarker"]


def trial(size, seed=0, **options):
    settings = {"reliability": 0.7, "correlation": 0.4, "biomarker_mean": 2, "dropout": 0.3}
    return make_biomarker_trial(size, random_state=seed, **settings | options)


def test_the_printed_figures():
    # Jiang, Turnbull and Clark (1997), Tables 3 and 4. Data are built to have their naive fit:
    # in each arm, five biomarker values with their variance, and weights that give their rates.
    variance = 0.106**2 + 0.151**2
    X = pd.DataFrame(
        {
            "arm": np.repeat([0, 1], 5),
            "selenium": np.tile(np.arange(-2, 3), 2) * np.sqrt(variance / 2),
        }
    )
    mean = 0.3 * np.exp(X @ [0.1169, -0.6897])
    y = from_times([[1]] * 10 + [[]] * 10, 1)
    data = pd.concat([X, X]), y, np.append(mean, 1 - mean)
    model = NaiveBridgeCorrector(reliability={"selenium": 1 / 3.01}, error_model="independent").fit(
        *data
    )
    assert_allclose(
        model.comparison()[["naive_coef", "coef"]],
        [[0.1169, 0.1169], [-0.6897, -2.0760]],
        atol=5e-5,
    )
    assert model.attenuation_.loc["selenium", "selenium"] == pytest.approx(1 / 3.01)
    # The paper's ratio takes 3.01 for the coefficient, and the variances, which give 3.03, for Σ.
    model = NaiveBridgeCorrector(error_variance={"selenium": 0.151**2}).fit(*data)
    ratio = (model.estimator_.baseline_mean_function([1]) / model.baseline_mean_function([1]))[
        "mean"
    ].item()
    assert ratio ** ((2.0760 / model.coef_[1]) ** 2) == pytest.approx(1.0164, abs=1e-4)


def test_the_conditional_normal_bridge_by_hand():
    X, y = trial(300)
    error = pd.DataFrame([[0.4, 0.1], [0.1, 0.2]], *[["biomarker", "covariate"]] * 2)
    model = NaiveBridgeCorrector(error_variance=error).fit(X, y)
    observed = np.cov(X.T, ddof=0)
    noise = error.reindex(index=BASIC, columns=BASIC, fill_value=0).to_numpy()
    naive = model.estimator_
    coef = np.linalg.solve(observed - noise, observed @ naive.coef_)
    assert_allclose(model.coef_, coef)
    assert_allclose(model.attenuation_ @ coef, naive.coef_)
    assert_allclose(
        NaiveBridgeCorrector(error_variance=noise).fit(X, y).covariance_, model.covariance_
    )
    spread = coef @ (noise - noise @ np.linalg.solve(observed, noise)) @ coef
    factor = np.exp((X - X.mean()) @ (coef - naive.coef_) - spread / 2)
    assert_allclose(model.predict(X, true_values=True), naive.predict(X) * factor)
    assert_allclose(model.predict(X), naive.predict(X))
    assert model.score(X, y) == naive.score(X, y)


DESCRIPTIONS = {
    "variance": ({"error_variance": {"biomarker": 0.3}}, BASIC),
    "reliabilities": ({"reliability": {"biomarker": 0.7, "covariate": 0.9}}, BASIC),
    "paper": ({"error_variance": {"biomarker": 0.3}, "error_model": "independent"}, BASIC),
    "replicates": ({"replicates": {"biomarker": ["biomarker_2"]}}, [*BASIC, "biomarker_2"]),
    "validation": ({"validation": {"biomarker": "true_biomarker"}}, [*BASIC, "true_biomarker"]),
    "strata": (
        {"reliability": {"biomarker": 0.7}, "estimator": AndersenGillRate(strata="treatment")},
        BASIC,
    ),
}


@pytest.mark.parametrize("name", DESCRIPTIONS)
@pytest.mark.slow
def test_double_sandwich_and_band_are_the_infinitesimal_jackknife(name):
    X, y = trial(45, n_measurements=2, replicated=0.6, validated=0.6)
    options, columns = DESCRIPTIONS[name]
    X, cluster, model = X[columns], np.arange(45) // 3, NaiveBridgeCorrector(**options)

    def estimates(weight):
        return np.append(model.fit(X, y, weight).coef_, model.baseline_mean_function([0.6])["mean"])

    errors = np.sqrt((numerical_influences(estimates, cluster, step=1e-4) ** 2).sum(axis=0))
    model.fit(X, y, cluster=cluster)
    assert_allclose(
        [*model.summary()["se"], *model.baseline_mean_function([0.6])["se"]], errors, rtol=2e-4
    )
    assert model.score_test(null=model.coef_).statistic == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    "estimator",
    [
        AndersenGillRate(),
        PanelQuasiLikelihood("constant"),
        PanelQuasiLikelihood(segments=[0.5], treatment="treatment"),
    ],
)
def test_the_truth_is_recovered_and_the_tests_agree(estimator):
    X, y = trial(20_000, reliability=0.4, rate_ratio=0.7, n_measurements=2, replicated=0.1)
    model = NaiveBridgeCorrector(estimator, replicates=["biomarker", "biomarker_2"]).fit(X, y)
    table = model.summary().loc[["covariate", "biomarker"]]
    assert (abs(table["coef"] - [0.3, -0.5]) < 3 * table["se"]).all()
    assert abs(model.estimator_.coef_[-1]) < 0.2
    band = model.baseline_mean_function([0.8], level=0.997).iloc[0]
    assert band["lower"] < 0.8 * 2 * np.e < band["upper"] < 1.6 * band["lower"]
    for term, row in table.iterrows():
        # Close to the estimate, the score test is the Wald test.
        assert model.score_test(term, row["coef"] + 0.1 * row["se"]).statistic == pytest.approx(
            0.01, rel=0.06
        )
    if hasattr(model, "intercept_"):
        at_1 = (
            np.exp(model.intercept_) @ np.diff([0, 0.5**model.shape_, 1])
            if estimator.segments
            else np.exp(model.intercept_)
        )
        assert model.baseline_mean_function([1])["mean"].item() == pytest.approx(at_1)


def test_the_parametric_band_is_the_interval_of_the_intercept():
    model = NaiveBridgeCorrector(PanelQuasiLikelihood("constant"), error_variance={2: 0.4}).fit(
        *trial(300)
    )
    band, row = model.baseline_mean_function([1]).iloc[0], model.summary().loc["intercept"]
    assert_allclose(band[["se", "naive_se"]] / band["mean"], row[["se", "naive_se"]])


def test_an_outside_validation_sample_corrects_a_biased_measurement():
    X, y = trial(4000)
    other = trial(300, seed=1, validated=1)[0]
    X["biomarker"], other["biomarker"] = 1 + 3 * X["biomarker"], 1 + 3 * other["biomarker"]
    true = other[["true_biomarker"]].set_axis(["biomarker"], axis=1)
    row = NaiveBridgeCorrector(validation=(other, true)).fit(X, y).summary().loc["biomarker"]
    assert abs(row["coef"] + 0.5) < 3 * row["se"]
    doubled = NaiveBridgeCorrector(validation=(pd.concat([other] * 9), pd.concat([true] * 9))).fit(
        X, y
    )
    assert doubled.coef_[2] == pytest.approx(row["coef"])
    assert doubled.summary().loc["biomarker", "se"] < 0.9 * row["se"]


def test_complete_replicates_are_averaged():
    X, y = trial(300, n_measurements=2)
    model = NaiveBridgeCorrector(replicates={"level": ["biomarker", "biomarker_2"]}).fit(X, y)
    means = X[BASIC[:2]].assign(level=X.iloc[:, 2:].mean(axis=1))
    variance = X.iloc[:, 2:].var(axis=1).mean() / 2
    expected = NaiveBridgeCorrector(error_variance={"level": variance}).fit(means, y)
    assert_allclose(model.coef_, expected.coef_)
    assert_allclose(
        model.predict(means, true_values=True), expected.predict(means, true_values=True)
    )
    with pytest.warns(UserWarning, match="averaged 2 replicates"):
        model.predict(X.assign(biomarker_2=np.nan))
    assert np.isfinite(cross_val_score(model, X, y)).all()


@pytest.mark.parametrize("estimator", [AndersenGillRate(), PanelQuasiLikelihood()])
def test_without_a_description_nothing_changes(estimator):
    X, y = datasets.load_bladder(return_X_y=True)
    model = NaiveBridgeCorrector(estimator).fit(X, y)
    pd.testing.assert_frame_equal(model.summary(), estimator.fit(X, y).summary())
    assert model.score_test("size") == estimator.score_test("size")
    assert_allclose(model.attenuation_, np.eye(4))


def test_reliability_survives_a_scaler_and_cut_rows():
    X, y = trial(300)
    model = NaiveBridgeCorrector(reliability={"biomarker": 0.7})
    expected = model.fit(X, y).summary()["z"]
    scaled = make_pipeline(StandardScaler().set_output(transform="pandas"), model).fit(X, y)
    assert_allclose(scaled[-1].summary()["z"], expected)
    X, y = cut_at(X, y, 0.5)
    assert_allclose(model.fit(X[BASIC], y).summary()["z"], expected)


def test_sensitivity_is_what_refitting_gives():
    X, y = trial(300)
    model = NaiveBridgeCorrector().fit(X, y)
    with pytest.warns(UserWarning, match="reliability of 0.01"):
        table = model.sensitivity([0.01, 0.6, 1], "biomarker")
    refit = NaiveBridgeCorrector(reliability={"biomarker": 0.6}).fit(X, y)
    pd.testing.assert_frame_equal(table.loc[0.6], refit.summary())
    pd.testing.assert_frame_equal(table.loc[1], refit.sensitivity([1]).loc[1])
    assert table.loc[0.01].isna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error_variance": {"biomarker": 5}}, "as large as the observed variance"),
        ({"error_variance": {"biomarker": -1}}, "error_variance must be"),
        ({"error_variance": 0.3}, "must say which columns"),
        ({"error_variance": np.ones((2, 2))}, "row for every column"),
        ({"reliability": {"biomarker": 70}}, "reliability must be"),
        ({"reliability": {"treatment": 0.9}}, "'treatment' is categorical"),
        ({"reliability": {"site": 0.9}}, "'site' is categorical"),
        ({"reliability": {"period": 0.9}}, "changes within a subject for subjects 0"),
        ({"reliability": {"biomarker": 0.9}, "error_variance": {"covariate": 0.1}}, "only one"),
        ({"replicates": ["biomarker"]}, "two or more columns"),
    ],
)
def test_bad_descriptions(options, message):
    X, y = trial(100)
    X, y = cut_at(X.assign(site=list("ab") * 50), y, [0.3, 0.6])
    X["period"] = X["period"] * X["covariate"]
    with pytest.raises(ValueError, match=message):
        NaiveBridgeCorrector(**options).fit(X, y)


def test_weak_reliability_warns():
    with pytest.warns(UserWarning, match="reliability of 'biomarker' is weak"):
        NaiveBridgeCorrector(reliability={"biomarker": 0.15}).fit(*trial(300, correlation=0))


def test_positions_refer_to_the_columns_that_were_passed():
    X, y = trial(300, n_measurements=2)
    values = X.iloc[:, [2, 3, 0, 1]].to_numpy()
    model = NaiveBridgeCorrector(AndersenGillRate(strata=2), replicates=[0, 1]).fit(values, y)
    assert list(model.summary().index) == ["x0", "x3"]
    table = model.sensitivity(0.6, columns=0)
    means = values[:, 1:].copy()
    means[:, 0] = values[:, :2].mean(axis=1)
    expected = NaiveBridgeCorrector(AndersenGillRate(strata=1), reliability={0: 0.75}).fit(means, y)
    assert_allclose(table["coef"], expected.coef_)


def test_replicates_that_drift_warn():
    X, y = trial(300, n_measurements=2)
    with pytest.warns(UserWarning, match="differ by 1"):
        NaiveBridgeCorrector(replicates=[2, 3]).fit(X.eval("biomarker_2 = biomarker_2 + 1.2"), y)


def test_true_values_come_from_the_validation_column():
    X, y = trial(300, validated=0.5)
    model = NaiveBridgeCorrector(validation={"biomarker": "true_biomarker"}).fit(X, y)
    true = X.dropna().assign(biomarker=X["true_biomarker"])[BASIC]
    assert_allclose(
        model.predict(X.dropna(), true_values=True), model.predict(true, true_values=True)
    )
