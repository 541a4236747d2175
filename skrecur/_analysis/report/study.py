"""A plan with its data, and the models that are fitted to them."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple, TypedDict, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import make_pipeline

from skrecur._analysis.comparison import collecting, trying
from skrecur._analysis.report.plan import (
    EVERYONE,
    Plan,
    ratio_changes_with_time,
    ratio_is_coefficient,
)
from skrecur._inference.sandwich import Clusters
from skrecur._utils.notes import listening
from skrecur._utils.threads import Job, second_thread
from skrecur._utils.typing import Array
from skrecur.effects import adjusted_means, subgroups
from skrecur.effects._arms import Arms
from skrecur.effects._model_data import ModelData
from skrecur.events._array import Histories
from skrecur.models._base.deaths import share_in_episodes, with_episodes
from skrecur.models._base.encoding import as_frame
from skrecur.models._base.fit import RegressionFit
from skrecur.models._base.mean_model import fit_histories, fit_of
from skrecur.models._base.regression import RegressionModel
from skrecur.models._base.unwrap import transformed, unwrap

RATIO = ["ratio", "ratio_lower", "ratio_upper", "p"]
# With fewer rows a fit is mostly Python, which two threads cannot run at once.
_FEWEST_FOR_A_THREAD = 10_000
_ONLY_AS_MAIN = " To set this model's options, make it the report's main model."


class FitParams(TypedDict, total=False):
    """The weights and the clusters, as arguments of ``fit``."""

    sample_weight: Array
    cluster: Array


class IntervalOptions(TypedDict):
    """The arguments that every confidence interval of a report is given."""

    level: float
    variance: str


class Planned(NamedTuple):
    """When follow-up should have ended, for all rows or for each, and the code that gives that."""

    time: Array | float
    code: str


class Ratios(NamedTuple):
    """Each group against the reference, and the test that all are alike.

    `of_means` says that they are ratios of adjusted means at the horizon, and not coefficients.
    """

    table: pd.DataFrame
    overall_p: float
    of_means: bool


def bare_summary(
    model: RegressionModel[RegressionFit], level: float, variance: str
) -> pd.DataFrame:
    """A model's summary, for a caller that drops its warnings: those cost as much as a fit."""
    if variance == "robust":
        return fit_of(model).coefficients.estimates.summary(level)
    return model.summary(level, variance=variance)


def sides(ratios: pd.DataFrame) -> pd.Series:
    """Whether each ratio's interval lies below 1 (-1), above it (1), or neither or is unknown."""
    return (ratios["ratio_lower"] > 1).astype(int) - (ratios["ratio_upper"] < 1)


@dataclass
class Study:
    """A plan with its data. `warnings` and `fits` grow as its parts are computed.

    `started` has a call that waits for each model that is being fitted in another thread.
    """

    plan: Plan
    X: pd.DataFrame
    y: Array
    fitting: FitParams
    warnings: list[str]
    planned: Planned | None = None
    fits: dict[str, BaseEstimator] = field(default_factory=dict)
    started: dict[str, Callable[[], BaseEstimator]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.planned is not None and (self.plan.treatment is None or self.fitting):
            raise ValueError(
                "Imputation after withdrawal compares the arms of individually randomised "
                "subjects. It needs treatment=, and takes no weights or clusters: leave those out, "
                "or leave planned= out."
            )
        self.warnings += [note for note in self.plan.times.notes if note not in self.warnings]

    @property
    def options(self) -> IntervalOptions:
        """The confidence level and the kind of variance."""
        return {"level": self.plan.level, "variance": self.plan.variance}

    @property
    def robust_options(self) -> IntervalOptions:
        """The same, for estimates that have no model whose own variance could be trusted."""
        variance = self.plan.variance
        is_kept = variance != "naive" or self.is_alone
        return self.options | {"variance": variance if is_kept else "robust"}

    @cached_property
    def is_alone(self) -> bool:
        """Whether there is one subject, whose limits can only be those of a Poisson process."""
        return not np.ptp(self.flat.subject[self.counted])

    @cached_property
    def lone_groups(self) -> list[Hashable]:
        """The groups that have one subject or cluster."""
        units = pd.Series(self.clusters.of_row[self.counted])
        sizes = units.groupby(self.groups.array[self.counted], observed=True).nunique()
        return list(sizes.index[sizes < 2])

    @cached_property
    def flat(self) -> Histories:
        return Histories.of(self.y)

    @cached_property
    def with_episodes(self) -> Histories:
        """The data for a mean, in which the time of an episode is observed."""
        return with_episodes(self.flat)

    @cached_property
    def used(self) -> Histories:
        """The rows that have weight."""
        return self.flat.take(self.counted)

    @cached_property
    def share_in_episodes(self) -> float:
        return share_in_episodes(self.used)

    @cached_property
    def weight(self) -> Array:
        return np.broadcast_to(self.fitting.get("sample_weight", 1.0), len(self.y))

    @property
    def counted(self) -> Array:
        """Whether each row has a positive weight."""
        return self.weight > 0

    @cached_property
    def clusters(self) -> Clusters:
        """The independent unit of each row."""
        codes, labels = pd.factorize(self.fitting.get("cluster", self.flat.subject))
        return Clusters(codes, len(labels))

    @cached_property
    def groups(self) -> pd.Series:
        """The group of each row, as a categorical."""
        if self.plan.treatment is not None:
            return self.X[self.plan.treatment]
        codes = np.zeros(len(self.y), dtype=np.int8)
        return pd.Series(pd.Categorical.from_codes(codes, [EVERYONE]), self.X.index, name="group")

    @property
    def covariates(self) -> pd.DataFrame:
        return self.X[self.plan.covariates]

    @cached_property
    def model_columns(self) -> pd.DataFrame:
        """The covariates as they reach the main model, after its fitted transformers."""
        return as_frame(transformed(self.covariates, unwrap(self.fit(self.plan.main))[0]))

    def fitting_at(self, rows: Array) -> FitParams:
        """The weights and the clusters of some rows."""
        return cast(FitParams, {name: np.asarray(v)[rows] for name, v in self.fitting.items()})

    def fit(self, name: str) -> BaseEstimator:
        """One of the plan's models, which is fitted once."""
        if name not in self.fits:
            if name in self.started:
                self.fits[name] = self.started.pop(name)()
            elif name == self.plan.main:
                self.fits[name] = self._main()
            else:
                self.fits[name] = self.fitted(self.plan.models[name])
        return self.fits[name]

    @contextmanager
    def fitting_ahead(self) -> Iterator[Callable[[Job], Job]]:
        """In a large study, fit the plan's other models while a block computes the rest.

        The block gets a function that starts a further job, and returns one that gives its result.
        """
        if self.plan.treatment is None or len(self.y) < _FEWEST_FOR_A_THREAD:
            yield lambda job: job
            return
        # The thread must find these made.
        _ = self.flat, self.used, self.groups, self.model_columns
        with second_thread() as start:
            for name, model in list(self.plan.models.items())[1:]:
                if name not in self.fits:
                    self.started[name] = start(partial(self.fitted, model))
            try:
                yield start
            finally:
                self.started.clear()

    def _main(self) -> BaseEstimator:
        estimator = self.plan.estimator(self.plan.models[self.plan.main])
        prefix = f"{estimator.steps[-1][0]}__" if self.plan.steps else ""
        given = {prefix + key: values for key, values in self.fitting.items()}
        return estimator.fit(self.covariates, self.y, **given)

    def fitted(self, model: BaseEstimator, flat: Histories | None = None) -> BaseEstimator:
        """Fit a copy of another model, after the main model's transformers."""
        steps, flat = unwrap(self.fit(self.plan.main))[0], self.flat if flat is None else flat
        model = fit_histories(clone(model), self.model_columns, flat, **self.fitting)
        return make_pipeline(*steps, model) if steps else model

    def means(self, fit: BaseEstimator, horizon: float, options: IntervalOptions) -> pd.DataFrame:
        """The adjusted means of a fitted model."""
        assert self.plan.treatment is not None
        return adjusted_means(fit, self.covariates, self.plan.treatment, horizon=horizon, **options)

    @cached_property
    def contrasts(self) -> list[dict[str, float]] | None:
        """The weights of the terms that compare each group with the reference.

        None if the comparison differs between subjects or strata, or cannot be estimated.
        """
        plan = self.plan
        fitted = ModelData(self.fit(plan.main), self.covariates)
        counted = np.flatnonzero(self.counted & (self.flat.exposure > 0))
        arms = Arms.of(fitted.frame.iloc[counted], plan.treatment, "treatment")
        # Without transformers nothing can interact, so one subject stands for all.
        rows = fitted.frame.iloc[counted if plan.steps else counted[:1]]
        with listening():
            reached = [fitted.rows(arms.set_to(rows, k)).frame for k in range(len(arms.labels))]
        if len(reached) < len(plan.arms) or (
            not ratio_is_coefficient(fitted.model) and fitted.beyond_data(counted, reached).any()
        ):
            return None
        (first, *others), found = map(fitted.coded, reached), []
        for other in others:
            change = other.design - first.design
            is_constant = np.allclose(change, change[0], rtol=0, atol=1e-9)
            if not (is_constant and change[0].any() and (other.stratum == first.stratum).all()):
                return None
            terms = zip(fit_of(fitted.model).coding.encoder.terms, change[0].tolist(), strict=True)
            found.append({term: weight for term, weight in terms if weight})
        return found

    def coefficient_ratios(
        self, model: BaseEstimator, options: IntervalOptions, prefix: str = ""
    ) -> pd.DataFrame:
        """The ratios of the groups, from a fitted model's coefficients with this prefix."""
        if self.contrasts is None:
            raise ValueError(
                "The treatment has interactions, or is confounded with a covariate, so no "
                "coefficient of this model compares the groups."
            )
        weights = [{prefix + term: w for term, w in row.items()} for row in self.contrasts]
        index = pd.Index(self.plan.arms[1:], name=self.plan.treatment, tupleize_cols=False)
        return model.contrast(weights, **options)[RATIO].set_axis(index)

    def ratios(self, fit: BaseEstimator, options: IntervalOptions) -> Ratios:
        """A fitted model's comparison of each group with the reference."""
        model = unwrap(fit)[1]
        is_constant = self.contrasts is not None and not ratio_changes_with_time(model)
        if not (is_constant or ratio_is_coefficient(model)):
            means = self.means(fit, self.plan.times.horizon, options)
            return Ratios(means[RATIO].iloc[1:], means.attrs["overall_p"], True)
        table = self.coefficient_ratios(model, options)
        if len(table) == 1 or table["p"].isna().any():
            return Ratios(table, table["p"].max(skipna=False), False)
        terms = list(dict.fromkeys(term for row in self.contrasts or () for term in row))
        return Ratios(table, model.wald_test(terms, variance=options["variance"]).pvalue, False)

    def sensitivity(self, name: str) -> Ratios | None:
        """The ratios by another of the plan's models; None, with a warning, if it fails."""
        with self.trying_model(name, self.plan.models[name]):
            return self.ratios(self.fit(name), self.options)
        return None

    @contextmanager
    def trying_model(self, name: str, model: BaseEstimator) -> Iterator[None]:
        """As `trying`, with a remark on advice that only the main model can take."""
        known = len(self.warnings)
        with trying(f"the {name} model", self.warnings):
            yield
        if name != self.plan.main:
            options = [key if "_" in key else f"{key}=" for key in model.get_params()]
            self.warnings[known:] = [
                text + _ONLY_AS_MAIN * any(option in text for option in options)
                for text in self.warnings[known:]
            ]

    def subgroups(self) -> pd.DataFrame | None:
        """The main model's ratios within subgroups."""
        plan, tables = self.plan, []
        for name in plan.subgroups:
            with collecting(self.warnings):
                X, model = self.X[plan.columns_for(name)], plan.estimator(plan.models[plan.main])
                within = partial(subgroups, model, X, self.y, treatment=plan.treatment, by=name)
                tables.append(within(**self.fitting, **self.options))
        return pd.concat(tables) if tables else None
