"""Analyse a real trial: gamma interferon against infections in granulomatous disease."""

import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skrecur import AndersenGillRate
from skrecur.datasets import load_cgd
from skrecur.events import describe, from_intervals
from skrecur.metrics import concordance_scorer, d2_scorer
from skrecur.model_selection import SubjectKFold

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

patients = pd.DataFrame({"treat": ["placebo", "rIFN-g"], "age": 12})
mean, lower, upper = model.predict_mean_function(patients, [365], return_interval=True)
print("\nExpected infections in a year")
print(patients.assign(expected=mean, lower=lower, upper=upper).round(2))

columns = make_column_transformer(
    (OneHotEncoder(drop="first"), ["treat", "inherit"]), (StandardScaler(), ["age"])
)
folds = SubjectKFold(5, shuffle=True, random_state=0)
search = GridSearchCV(
    Pipeline([("columns", columns), ("rate", AndersenGillRate())]),
    {"rate__alpha": [0.01, 0.1, 1.0]},
    cv=folds,
)
scoring = {"D2": d2_scorer, "concordance": concordance_scorer}
scores = cross_validate(search, X, y, cv=folds, scoring=scoring)
print("\nA pipeline with a tuned penalty, scored on held-out patients")
for name in scoring:
    print(f"{name} in each fold: {scores[f'test_{name}'].round(2)}")
