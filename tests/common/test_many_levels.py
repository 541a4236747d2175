"""A column with many levels stays sparse, and gives the results of its dense dummies."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import skrecur
from skrecur._inference import factored, linear
from skrecur._inference.factored import Factored, beside, product
from skrecur._utils.notes import listening
from skrecur.effects import adjusted_means
from skrecur.events import from_intervals
from skrecur.models._base import coding
from skrecur.models._base.mean_model import fit_of
from skrecur.preprocessing import Formula
from skrecur.report import report

SITES = 25
MODELS = {
    "rates": skrecur.AndersenGillRate(),
    "efron, strata": skrecur.AndersenGillRate("efron", strata="sex"),
    "sites within strata": skrecur.AndersenGillRate(strata="region"),
    "ridge": skrecur.AndersenGillRate(alpha=0.01),
    "negative binomial": skrecur.MixedPoissonLikelihood(),
    "panel": skrecur.PanelQuasiLikelihood(),
    "segments": skrecur.PanelQuasiLikelihood(segments=[20], treatment="arm"),
    "gee": skrecur.GEEPoissonCounts(
        intervals=10, correlation="exchangeable", interval_effects=True
    ),
    "logistic": skrecur.GEELogisticIntervals(intervals=10, correlation="ar1"),
    "unstructured": skrecur.GEEPoissonCounts(intervals=10, correlation="unstructured"),
    "changes within intervals": skrecur.GEEPoissonCounts(intervals=40),
    "joint": skrecur.MixedPoissonLikelihood("joint", treatment="arm"),
}


def registry(size=1000, eventless=False):
    """Four rows each, with late entry, a gap, a changing dose, and weights."""
    rng = np.random.default_rng(3)
    site, who = rng.integers(SITES, size=size), np.repeat(np.arange(size), 4)
    start = np.tile([0, 10, 20, 30], size)
    frame = pd.DataFrame({"id": who, "start": start, "stop": start + rng.integers(1, 11, 4 * size)})
    frame["event"] = (rng.random(4 * size) < rng.beta(2, 3, size)[who]) & (
        (site[who] != 3) | (not eventless)
    )
    frame["stop"] = frame["stop"].where(frame["event"], start + 10)
    rest = frame[frame["stop"] < start + 10].assign(start=lambda f: f["stop"], event=False)
    frame = pd.concat([frame, rest.assign(stop=rest["stop"] // 10 * 10 + 10)])
    frame = frame[(frame["start"] >= 10) | (frame["id"] % 3 > 0)]
    who = frame["id"].to_numpy()
    columns = {
        "arm": who % 2,
        "site": [f"S{code}" for code in site[who]],
        "dose": rng.normal(50, 10, size)[who] + 5 * (frame["start"].to_numpy() >= 20),
        "sex": np.where(who % 5 < 2, "F", "M"),
        "region": np.where(site[who] < 10, "east", "west"),
    }
    roles = {"subject": "id", "start": "start", "stop": "stop", "event": "event"}
    frame = frame.assign(before=rng.poisson(rng.gamma(2, 1, size))[who], **columns)
    X, y = from_intervals(frame, **roles, covariates=list(columns), baseline_count="before")
    return X, y, {"sample_weight": 1.0 + y["subject"] % 3, "cluster": y["subject"] // 2}


def results(model, X, y, fitting):
    with listening() as notes:
        model = pickle.loads(pickle.dumps(model.fit(X, y, **fitting)))
        found = [model.summary(variance=kind) for kind in ("robust", "small-sample")]
        found += [model.predict(X), model.score(X, y), model.wald_test("arm").statistic]
        if model.converged_:
            found += model.predict_mean_function(X[:3], [20, 40], return_interval=True)
            found += [model.score_test("dose").statistic, adjusted_means(model, X, "arm")]
    return model, found, [note.text for note in notes]


@pytest.mark.parametrize("name", MODELS)
def test_sparse_dummies_give_the_results_of_dense_ones(name, monkeypatch):
    X, y, fitting = registry()
    X = X if name == "sites within strata" else X.drop(columns="region")
    _, expected, warnings = results(MODELS[name], X, y, fitting)
    monkeypatch.setattr(coding, "_FEWEST_CELLS", 1)
    model, found, notes = results(MODELS[name], X, y, fitting)
    assert isinstance(fit_of(model).coefficients.parameters.solved.influences, Factored)
    assert notes == warnings
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=2e-6, atol=1e-7)


@pytest.mark.parametrize("name", ["rates", "efron, strata", "negative binomial", "panel"])
def test_a_site_without_events_leaves_the_others_alone(name, monkeypatch):
    X, y, _ = registry(eventless=True)
    tables = []
    for fewest in (np.inf, 1):
        monkeypatch.setattr(coding, "_FEWEST_CELLS", fewest)
        with listening() as notes:
            tables.append(MODELS[name].fit(X.drop(columns="region"), y).summary()[["coef", "se"]])
        assert "runs to infinity for 'site[S3]'," in notes[0].text
    assert_allclose(*(table.drop("site[S3]") for table in tables), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_makes_nothing_of_subjects_by_levels(name, monkeypatch):
    X, y, fitting = registry()
    dense = Factored.__array__

    def refusing(self, *arguments, **options):
        assert len(self) < 500 or self.shape[1] < SITES - 1
        return dense(self, *arguments, **options)

    monkeypatch.setattr(coding, "_FEWEST_CELLS", 1)
    monkeypatch.setattr(Factored, "__array__", refusing)
    X = X if name == "sites within strata" else X.drop(columns="region")
    with listening():
        assert np.isfinite(MODELS[name].fit(X, y, **fitting).covariance_[0, 0])


def dummies(X, **options):
    """The site's dummies, their products with the dose, and a column that is always 0."""
    made = pd.get_dummies(X[["arm", "site"]], drop_first=True, **options)
    slopes = made.filter(like="site").astype(float).mul(1e6 * (X["dose"] - 50), axis=0)
    return pd.concat([made, slopes.add_suffix(":dose")], axis=1).assign(never=0)


MADE = {
    "flags": dummies,
    "pandas": lambda X: dummies(X, sparse=True),
    "numpy": lambda X: dummies(X).to_numpy(float),
    "scipy": lambda X: sparse.coo_matrix(dummies(X).to_numpy(float)),
    "formula": Formula("arm + site + site:center(dose)", sparse_output=True).fit_transform,
}


@pytest.mark.parametrize("form", MADE)
@pytest.mark.parametrize("name", ["rates", "negative binomial"])
def test_dummies_that_were_made_before_the_fit_are_sparse_too(name, form, monkeypatch):
    X, y, fitting = registry()
    X.loc[y["subject"] == 4, "site"] = "Z"
    given, found = MADE[form](X), []
    dense = given.toarray() if form == "scipy" else given
    if isinstance(given, pd.DataFrame):
        dense = pd.DataFrame({name: values.to_numpy(float) for name, values in given.items()})
    for table, fewest in ((dense, np.inf), (given, 1)):
        monkeypatch.setattr(coding, "_FEWEST_CELLS", fewest)
        with listening() as notes:
            model = MODELS[name].fit(table, y, **fitting)
            found.append((model.summary()[["coef", "se"]][:20], model.predict(table), notes))
    assert isinstance(fit_of(model).coefficients.parameters.solved.influences, Factored)
    assert_allclose(found[1][0], found[0][0], rtol=1e-5, atol=1e-7)
    assert_allclose(found[1][1], found[0][1], rtol=1e-5, atol=1e-7)
    assert [note.text for note in found[1][2]] == [note.text for note in found[0][2]]
    assert any("only one subject or cluster" in note.text for note in notes)


@pytest.mark.parametrize("form", ["flags", "pandas"])
def test_a_missing_value_among_sparse_dummies_is_named(form, monkeypatch):
    X, y, _ = registry()
    monkeypatch.setattr(coding, "_FEWEST_CELLS", 1)
    X = MADE[form](X.assign(dose=X["dose"].mask(y["subject"] == 7)))
    with pytest.raises(ValueError, match=r"'site_S1:dose' of X has missing .* subject 7\."):
        skrecur.AndersenGillRate().fit(X, y)


@pytest.mark.parametrize("text", ["site * arm + bs(dose, 3)", "arm + I(dose - dose.min() * 0)"])
def test_a_formula_gives_the_same_columns_in_sparse_form(text):
    X = registry()[0].set_index("sex", drop=False)
    made = Formula(text, passthrough="sex", sparse_output=True).fit(X)
    found, expected = made.transform(X), Formula(text, passthrough="sex").fit_transform(X)
    pd.testing.assert_frame_equal(found.astype(expected.dtypes), expected)
    assert ("site" in text) == any(isinstance(kind, pd.SparseDtype) for kind in found.dtypes)
    with pytest.raises(ValueError, match=r"'log\(arm\)' is not finite for rows 0, "):
        Formula("site + log(arm)", sparse_output=True).fit(X)


@pytest.mark.parametrize("options", [{}, {"drop_first": True}, {"sparse": True}])
def test_ls_means_take_true_or_false_dummies_as_one_factor(options):
    X, y, _ = registry()
    X, found = X[["arm", "site", "sex"]].assign(flag=y["subject"] % 7 == 0), []
    for table in (X, pd.get_dummies(X, **options)):
        with listening():
            model = skrecur.MixedPoissonLikelihood().fit(table, y)
            found.append(adjusted_means(model, table, "arm", average="lsmeans"))
    assert_allclose(*found, rtol=1e-6)


@pytest.mark.slow
def test_a_report_takes_sparse_columns():
    X, y, _ = registry(200)
    X = X[["arm"]].assign(dose=X["dose"] * (y["subject"] % 3 == 0))
    given = X, X.astype({"dose": pd.SparseDtype(float, 0)})
    with listening():
        assert len({report(table, y, treatment="arm").html for table in given}) == 1


def test_polars_has_no_sparse_output():
    with pytest.raises(ValueError, match="Leave sparse_output=True out"):
        Formula("site", sparse_output=True).set_output(transform="polars").fit(registry()[0])


def test_the_algebra_is_that_of_the_dense_matrix():
    rng = np.random.default_rng(0)
    talls = (
        rng.normal(size=(60, 3)),
        *(
            sparse.csr_array(rng.normal(size=(60, 9)) * (rng.random((60, 9)) < d))
            for d in (0.1, 0.4)
        ),
    )
    matrix = Factored((tall, rng.normal(size=(tall.shape[1], 12))) for tall in talls)
    weight, inner = rng.random(60), np.cov(rng.normal(size=(12, 30)))
    groups = factored.indicators(np.arange(60) // 2, 30).T
    operations = [
        lambda m: m @ inner - 2 * m / weight[:, None] + inner[0],
        lambda m: weight @ m + m[3] + m[:, 5].sum(),
        lambda m: m[weight > 0.5][:, 1:] ** 2,
        lambda m: linear.gram(m, weight) + linear.gram(m, weight, m @ inner) + linear.squares(m),
        lambda m: linear.row_forms(m, inner),
        lambda m: beside([weight, m, product(sparse.eye_array(60), m)]),
        lambda m: product(groups, m),
    ]
    for operation in operations:
        assert_allclose(operation(matrix), operation(np.asarray(matrix)), atol=1e-11)
    assert (linear.reach_of(matrix) >= linear.reach_of(np.asarray(matrix))).all()
