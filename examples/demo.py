"""Analyse a real trial: gamma interferon against infections in granulomatous disease."""

from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skrecur import AndersenGillRate, FlexibleRate, MeanCumulativeFunction
from skrecur.datasets import load_cgd
from skrecur.effects import adjusted_means
from skrecur.events import describe, from_intervals
from skrecur.model_selection import SubjectKFold, cross_evaluate

X, y = from_intervals(
    load_cgd().frame,
    subject="id",
    start="tstart",
    stop="tstop",
    event="status",
    covariates=["treat", "age", "inherit"],
)
print("The CGD trial: serious infections, with time in days")
print(describe(y, by=X["treat"])[["subjects", "events", "time_at_risk"]])

model = AndersenGillRate().fit(X[["treat", "age"]], y)
print("\nRate ratios with robust 95% intervals")
print(model.summary().round(4).to_string())

placebo, treated = adjusted_means(model, X[["treat", "age"]], "treat", horizon=365).itertuples()
print(
    f"\nThe finding: {treated.mean:.2f} infections a year on interferon against "
    f"{placebo.mean:.2f} on placebo, adjusted for age;\nrate ratio {treated.ratio:.2f} "
    f"(95% interval {treated.ratio_lower:.2f} to {treated.ratio_upper:.2f})."
)

columns = make_column_transformer(
    (OneHotEncoder(drop="first"), ["treat", "inherit"]), (StandardScaler(), ["age"])
)
folds = SubjectKFold(5, shuffle=True, random_state=0)
search = GridSearchCV(
    Pipeline([("columns", columns), ("rate", AndersenGillRate())]),
    {"rate__alpha": [0.01, 0.1, 1.0]},
    cv=folds,
)
print("\nHow well does each model predict patients whom it has not seen?")
print(f"{'':42}{'D2':>6}{'Concordance':>13}")
for name, estimator, covariates in (
    ("The arm alone", MeanCumulativeFunction(), X[["treat"]]),
    ("Arm, age and inheritance, tuned penalty", search, X),
    ("The same columns, by boosting", FlexibleRate(), X),
):
    scores = cross_evaluate(estimator, covariates, y, cv=folds)
    print(f"{name:42}{scores.d2:6.2f}{scores.concordance:13.2f}")
print(
    "D2 is the share of the deviance explained: 0 is no better than one rate for everyone.\n"
    "Concordance is how often the patient who is infected had the higher risk: 0.5 is chance."
)
