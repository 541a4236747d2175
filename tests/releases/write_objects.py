"""Store objects as a user of a released version would, with what that version made of them.

This script must run on the released code, so it uses only what format version 1 offered:

    git archive fc2983c | tar -x -C released
    PYTHONPATH=released python tests/releases/write_objects.py objects.zip

The stored archive was written with the oldest admitted libraries, since later ones can read
their pickles and not the other way round.
"""

import importlib.util
import io
import json
import pickle
import sys
import warnings
import zipfile

import joblib
import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import skrecur
from skrecur import datasets, events, metrics, simulate
from skrecur.model_selection import SubjectKFold

SUMMARY = ["coef", "se", "naive_se", "z", "p", "ratio", "ratio_lower", "ratio_upper", "mean"]


def studies():
    X, y = datasets.load_bladder(return_X_y=True)
    X, y = X.iloc[::2].reset_index(drop=True), y[::2]
    seizures = datasets.load_epilepsy(return_X_y=True)
    lungs = datasets.load_rhdnase(return_X_y=True)
    crossover = events.split_crossover(
        pd.DataFrame({"order": ["AP", "PA"] * 29}),
        y,
        sequence="order",
        switch_times=12,
        reference="P",
    )
    return {
        "bladder": (X, y),
        "arms": (X[["treatment"]], y),
        "panels": (X, events.to_panels(y, [16, 32, 48])),
        "epilepsy": seizures,
        "gaps": (lungs[0][:60], lungs[1][:60]),
        "crossover": crossover,
        "replicates": simulate.make_biomarker_trial(80, n_measurements=2, random_state=0),
        "validated": simulate.make_biomarker_trial(80, validated=0.6, random_state=0),
        "diary": simulate.make_diary(16, n_days=42, correlation=0.5, random_state=0),
    }


def estimators(with_mcmc):
    rate, panel = skrecur.AndersenGillRate, skrecur.PanelQuasiLikelihood
    conditional, likelihood = skrecur.ConditionalMixedPoisson, skrecur.MixedPoissonLikelihood
    bridge, hurdle = skrecur.NaiveBridgeCorrector, skrecur.HurdleSeverityModel
    columns = make_column_transformer(
        (OneHotEncoder(drop="first"), ["treatment"]), (StandardScaler(), ["number", "size"])
    )
    scorers = {name: getattr(metrics, name) for name in metrics.__all__ if name.endswith("scorer")}
    search = GridSearchCV(
        rate(), {"alpha": [0, 1]}, cv=SubjectKFold(2), scoring=scorers, refit="d2_scorer"
    )
    yield "rate", "bladder", rate()
    yield "rate-strata", "bladder", rate("efron", strata="treatment", cov_type="jackknife")
    yield "rate-gaps", "gaps", rate()
    yield "rate-panels", "epilepsy", rate()
    yield "mean", "arms", skrecur.MeanCumulativeFunction()
    yield "ghosh-lin", "arms", skrecur.MeanCumulativeFunction("ghosh-lin")
    for method in ("conditional", "plugin", "joint"):
        yield f"conditional-{method}", "epilepsy", conditional(method, treatment="trt")
    yield "crossover", "crossover", conditional()
    for model in ("marginal", "joint", "conditional"):
        yield f"likelihood-{model}", "epilepsy", likelihood(model, treatment="trt")
    yield "panel", "panels", panel(segments=[32], treatment="treatment")
    yield "panel-spline", "bladder", panel("spline")
    yield "bridge", "replicates", bridge(replicates=[2, 3])
    yield "bridge-panel", "validated", bridge(panel(), validation={"biomarker": "true_biomarker"})
    yield "logistic", "epilepsy", skrecur.GEELogisticIntervals("exchangeable")
    yield "poisson", "epilepsy", skrecur.GEEPoissonCounts("unstructured", interval_effects=True)
    for link in ("shared", "multivariate"):
        yield f"hurdle-{link}", "diary", hurdle(link, curve="linear")
    if with_mcmc:
        sizes = {"n_warmup": 40, "n_draws": 20, "random_state": 0}
        yield "hurdle-mcmc", "diary", hurdle(curve="linear", inference="mcmc", **sizes)
    yield "pipeline", "bladder", make_pipeline(columns, rate())
    yield "search", "bladder", search


def observe(model, X, y):
    """The numbers that a fitted model gives, by name."""
    last = model[-1] if hasattr(model, "steps") else getattr(model, "best_estimator_", model)
    found = dict(last.summary().filter(SUMMARY).items())
    found |= {"predict": model.predict(X), "score": model.score(X, y)}
    if last is model:
        band = model.predict_mean_function(X[:3], [y["stop"].max() / 4], return_interval=True)
        found |= {"band": band, "expected_counts": model.expected_counts(X, y)}
        if getattr(model, "inference", "ml") == "ml":
            found["score_test"] = model.score_test().statistic
    return {name: np.asarray(values, dtype=float).tolist() for name, values in found.items()}


def saved(write, thing):
    stream = io.BytesIO()
    write(thing, stream)
    return stream.getvalue()


def main(path, with_mcmc):
    files, expected, data = {}, {}, studies()
    for name, (X, y) in data.items():
        files[f"{name}.csv"] = events.to_frame(y, X).to_csv(index=False)
        files[f"{name}.npy"] = saved(lambda array, stream: np.save(stream, array), y)
        files[f"{name}.pickle"] = pickle.dumps((X, y))
    for name, study, model in estimators(with_mcmc):
        files[f"unfitted/{name}.pickle"] = pickle.dumps(model)
        X, y = data[study]
        files[f"fitted/{name}.pickle"] = pickle.dumps(model.fit(X, y))
        expected[name] = {"study": study, "numbers": observe(model, X, y)}
        # Using a model fills its caches, which are then stored too.
        files[f"used/{name}.joblib"] = saved(joblib.dump, model)
    files["expected.json"] = json.dumps(expected)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_LZMA) as archive:
        for name, content in files.items():
            archive.writestr(name, content)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1], "--without-mcmc" not in sys.argv and importlib.util.find_spec("numpyro"))
