"""The one list of estimators. Every check in this folder runs on each entry."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.linear_model import PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skrecur
from skrecur.events import from_diary, from_times

DAYS = 28


@dataclass(frozen=True)
class Entry:
    """An estimator for `arm` and `x`, which needs "times", "deaths", "diary" or "groups"."""

    estimator: BaseEstimator
    needs: str = "times"
    takes_late_entry: bool = True
    infers: bool = True


ESTIMATORS = {
    "andersen-gill": Entry(skrecur.AndersenGillRate()),
    "efron, jackknife": Entry(skrecur.AndersenGillRate("efron", cov_type="jackknife")),
    "conditional": Entry(skrecur.ConditionalMixedPoisson()),
    "joint": Entry(skrecur.ConditionalMixedPoisson("joint", treatment="arm")),
    "negative binomial": Entry(skrecur.MixedPoissonLikelihood()),
    "joint likelihood": Entry(skrecur.MixedPoissonLikelihood("joint", treatment="arm")),
    "panel": Entry(skrecur.PanelQuasiLikelihood()),
    "panel spline": Entry(skrecur.PanelQuasiLikelihood("spline")),
    "bridge": Entry(skrecur.NaiveBridgeCorrector(reliability={"x": 0.9})),
    "logistic": Entry(skrecur.GEELogisticIntervals("exchangeable", intervals=7)),
    "poisson": Entry(skrecur.GEEPoissonCounts("ar1", intervals=7)),
    "hurdle": Entry(skrecur.HurdleSeverityModel(curve="linear"), "diary"),
    "separate hurdle": Entry(skrecur.HurdleSeverityModel("separate", curve="linear"), "diary"),
    "ghosh-lin regression": Entry(skrecur.GhoshLinRegression(), "deaths"),
    "joint frailty": Entry(skrecur.JointFrailty(0.5), "deaths", False),
    "spline frailty": Entry(skrecur.JointFrailty(0.0, baseline="spline"), "deaths", False),
    "shared frailty": Entry(skrecur.SharedFrailty()),
    "boosting": Entry(skrecur.FlexibleRate(), infers=False),
    "any regressor": Entry(
        skrecur.FlexibleRate(
            make_pipeline(
                StandardScaler(), PoissonRegressor(alpha=0.01, solver="newton-cholesky", tol=1e-10)
            )
        ),
        infers=False,
    ),
    "ghosh-lin": Entry(skrecur.MeanCumulativeFunction("ghosh-lin"), "groups"),
    "mean function": Entry(skrecur.MeanCumulativeFunction(), "groups"),
}
REGRESSIONS = [
    name for name, entry in ESTIMATORS.items() if entry.needs != "groups" and entry.infers
]


def ordinary(rng, size=30):
    X = pd.DataFrame({"arm": np.arange(size) % 2, "x": rng.normal(size=size)})
    return X, [DAYS * rng.random(n) for n in rng.negative_binomial(2, 0.2, size)]


def data_for(name, X, times):
    """Event times per subject, in the form that the entry needs."""
    needs, rng = ESTIMATORS[name].needs, np.random.default_rng(0)
    if needs == "diary":
        counts = np.ravel([np.histogram(own, np.arange(DAYS + 1))[0] for own in times])
        index = pd.MultiIndex.from_product([range(len(X)), range(1, DAYS + 1)], names=["id", "day"])
        severe = (counts > 0) & (rng.random(len(counts)) < 0.4)
        frame = index.to_frame(index=False).assign(n=counts, bad=severe)
        return X, from_diary(frame, subject="id", day="day", count="n", severe="bad")[1]
    if needs == "deaths":
        died = np.arange(len(X)) % 5 < 2
        last = np.array([max([*own, 1.0]) for own in times])
        end = np.where(died, (last + DAYS) / 2, DAYS)
        return X, from_times(times, end, terminal=died)
    y = from_times(times, DAYS, baseline_count=rng.poisson(4, len(X)))
    return X[["arm"]] if needs == "groups" else X, y


def fit(name, X, times):
    X, y = data_for(name, X, times)
    return clone(ESTIMATORS[name].estimator).fit(X, y), X, y
