"""What a report will compute: the groups, the models and the periods."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import make_pipeline

import skrecur
from skrecur._analysis.comparison import has_totals, suitable_models
from skrecur._analysis.report import periods
from skrecur._analysis.report.groups import MOST_GROUPS, groups_of
from skrecur._analysis.report.periods import Period
from skrecur._utils import frames, grouped
from skrecur._utils.messages import check_choice, check_number, listing
from skrecur._utils.typing import Array
from skrecur.events._array import Histories
from skrecur.events._spans import Spans
from skrecur.models._base.encoding import find_columns
from skrecur.models._base.few_subjects import FEW_SUBJECTS
from skrecur.models._base.rate_model import RateModel
from skrecur.models._base.sample import NO_EVENTS
from skrecur.models._base.unwrap import unwrap

EVERYONE = "All"


class Times(NamedTuple):
    """The times of a report.

    Attributes
    ----------
    period
        That of the unadjusted means; None if the data can give only rates.
    per
        The length of time per which rates are given.
    horizon, asked
        The time of the adjusted means, and the horizon that the user gave.
    notes
        Warnings that a horizon had to be changed.
    """

    period: Period | None
    per: float
    horizon: float
    asked: float | None
    notes: list[str]


@dataclass(frozen=True)
class Plan:
    """The choices of one analysis.

    Attributes
    ----------
    treatment, arms
        The column of the groups, and its levels with the reference first. Without that column,
        everyone is in one group.
    covariates
        The columns that the models are given, with the treatment.
    categories
        Other columns that become categorical: the strata, which some models take as covariates.
    incomplete
        Subgroup columns that are not covariates and have missing values, which become a level.
    steps
        Unfitted transformers, which come before every model.
    models
        The unfitted models, by name. The first is the main model.
    on_grid
        Whether the events have exact times, or were counted at visits that all have in common.
    crossover
        Whether any subject is in more than one group.
    """

    treatment: str | None
    arms: list[Hashable]
    covariates: list[str]
    categories: list[str]
    subgroups: list[str]
    incomplete: list[str]
    steps: list[BaseEstimator]
    models: dict[str, BaseEstimator]
    times: Times
    unit: str | None
    level: float
    variance: str
    deaths: bool
    on_grid: bool
    crossover: bool

    @classmethod
    def choose(
        cls,
        X: pd.DataFrame,
        y: Array,
        weight: Array,
        *,
        treatment: str | None,
        covariates: Sequence[str] | None,
        subgroups: Sequence[str],
        horizon: float | None,
        time_unit: str | None,
        variance: str,
        reference: Hashable = None,
        steps: Sequence[BaseEstimator] = (),
        model: BaseEstimator | None = None,
        level: float = 0.95,
    ) -> Self:
        """Make a plan, with defaults for the choices that are None."""
        check_choice("variance", variance, ("robust", "naive", "small-sample"))
        given = frames.as_list(treatment)
        names = list(X.columns) if covariates is None else [*given, *covariates]
        for name in [*given, *names, *subgroups]:
            frames.column(X, name, "X")
        if treatment is None and (subgroups or reference is not None):
            raise ValueError("Subgroups and a reference need groups. Name them with treatment=.")
        flat = Histories.of(y).take(weight > 0)
        if flat.rows.are_by_event:
            raise ValueError("A report needs whole histories, and splits them by event itself.")
        if not flat.exposure.any():
            raise ValueError("Nobody has any time at risk. Check the ends of follow-up.")
        if not flat.count.any():
            raise ValueError(NO_EVENTS)
        arms: list[Hashable] = [EVERYONE]
        group = np.zeros(len(flat), dtype=np.intp)
        if treatment is not None:
            arms = groups_of(arm := X[treatment][weight > 0], reference)
            group = pd.Categorical(arm.to_numpy(object), arms).codes.astype(np.intp)
        crossover = len(pd.unique(flat.subject * len(arms) + group)) > len(flat.labels)
        suitable = suitable_models(flat)
        on_grid = "Andersen-Gill" in suitable
        others = _candidates(suitable, flat, crossover, treatment is not None)
        if model is None:
            model = next(others[name] for name in others if name != "Conditional")
        model_steps, model = unwrap(clone(getattr(model, "best_estimator_", model)))
        if any(name.split("__")[-1] == "alpha" and v for name, v in model.get_params().items()):
            raise ValueError(
                "A penalty biases the ratio and its interval. For a report, set alpha=0."
            )
        _refuse_identifiers(X[list(dict.fromkeys([*names, *subgroups]))], len(flat.labels))
        models = {name_of(model): model}
        models |= {n: other for other in others.values() if (n := name_of(other)) not in models}
        steps, header = [*steps, *model_steps], X[list(dict.fromkeys(names))]
        strata = frames.as_list(getattr(model, "strata", None))
        strata = [name for name in strata if name in header] if steps else strata
        categories = [header.columns[i] for i in find_columns(header, strata, "strata")]
        deaths = bool(flat.rows.terminal.any())
        if (apart := _group_apart(flat, group)) is not None:
            models = _without_free_baselines(models, arms[apart])
        has_means = on_grid and not (
            crossover or has_totals(flat) or (deaths and np.ptp(flat.rows.event_type))
        )
        horizon = model.horizon if horizon is None else horizon
        return cls(
            treatment,
            arms,
            list(header.columns),
            [name for name in categories if name != treatment],
            list(subgroups),
            [name for name in subgroups if name not in header and X[name].isna().any()],
            steps,
            models,
            _times(flat, group, time_unit, horizon, model, has_means, crossover),
            time_unit,
            level,
            _variance(variance, len(flat.labels), treatment is None),
            deaths,
            on_grid,
            crossover,
        )

    def prepared(self, X: pd.DataFrame) -> pd.DataFrame:
        """A copy of the covariates with the groups in order."""
        kinds = X.dtypes.items()
        X = X.astype({n: kind.subtype for n, kind in kinds if isinstance(kind, pd.SparseDtype)})
        X = X.astype(dict.fromkeys(self.categories, "category"))
        for name in self.incomplete:
            X[name] = X[name].astype("string").fillna("missing")
        if self.treatment is not None:
            X[self.treatment] = pd.Categorical(X[self.treatment].to_numpy(object), self.arms)
        return X

    def estimator(self, model: BaseEstimator) -> BaseEstimator:
        """An unfitted copy of a model, in a pipeline after the transformers if there are any."""
        model = clone(model)
        return make_pipeline(*map(clone, self.steps), model) if self.steps else model

    @property
    def main(self) -> str:
        """The name of the model of the finding."""
        return next(iter(self.models))

    @property
    def adjusted_for(self) -> list[str]:
        """The covariates other than the treatment and the strata."""
        return [name for name in self.covariates if name not in (self.treatment, *self.categories)]

    def columns_for(self, subgroup: str) -> list[str]:
        """The covariates, with a column of subgroups."""
        return list(dict.fromkeys([*self.covariates, subgroup]))


def _candidates(
    suitable: dict[str, BaseEstimator], flat: Histories, crossover: bool, compares: bool
) -> dict[str, BaseEstimator]:
    """The models that a report fits unasked."""
    models = dict(suitable)
    if not compares or not (crossover or not np.isnan(flat.rows.baseline_count).all()):
        models.pop("Conditional", None)
    if not flat.is_panel and not flat.rows.event_type.any():
        models["Shared frailty"] = skrecur.SharedFrailty()
    if has_totals(flat):
        return {n: models[n] for n in ("Negative binomial", "Conditional") if n in models}
    return models


def _variance(chosen: str, subjects: int, is_one_group: bool) -> str:
    """One machine has only the naive variance, and the robust one of a few is far too small."""
    if subjects == 1:
        return "naive"
    is_few = is_one_group and subjects < FEW_SUBJECTS
    return "small-sample" if is_few and chosen == "robust" else chosen


def _group_apart(flat: Histories, group: Array) -> int | None:
    """The first group that is never at risk together with another, as a free baseline needs."""
    spans = Spans.union(group[flat.spans.row], *flat.spans[1:])
    for code in np.unique(spans.row) if np.ptp(group) else ():
        inside, others = spans.take(spans.row == code), spans.take(spans.row != code)
        begun = np.searchsorted(np.sort(others.start), inside.stop)
        if not (begun > np.searchsorted(np.sort(others.stop), inside.start, "right")).any():
            return int(code)
    return None


def _without_free_baselines(
    models: dict[str, BaseEstimator], apart: Hashable
) -> dict[str, BaseEstimator]:
    """The models that can compare a group that is never at risk together with another."""
    able = {name: m for name, m in models.items() if _extrapolates(m) or ratio_is_coefficient(m)}
    if (main := next(iter(models))) not in able:
        raise ValueError(
            f"Group {listing([apart])} is never at risk at the same time as another, so the {main} "
            "model cannot tell its effect from a change with time. If the rate would otherwise be "
            "constant, make the model MixedPoissonLikelihood."
        )
    return able


def _times(
    flat: Histories,
    group: Array,
    unit: str | None,
    asked: float | None,
    model: BaseEstimator,
    has_means: bool,
    crossover: bool,
) -> Times:
    per, end = periods.rate_length(flat, unit), float(flat.rows.stop.max())
    if crossover or (has_totals(flat) and not periods.year_in(unit)):
        per = periods.common_length(flat) or per
    period = periods.usual_period(flat, group, unit) if has_means else None
    if asked is None:
        horizon = per if period is None else period.end
        return Times(period, per, horizon if _extrapolates(model) else min(horizon, end), None, [])
    check_number("horizon", asked, strict=True)
    horizon, notes = float(asked), []
    if horizon > end * (1 + 1e-9) and not _extrapolates(model):
        horizon = end
    if period is not None:
        shortest = float(grouped.largest(group, flat.rows.stop, group.max() + 1).min())
        period = Period(period.start, min(horizon, shortest)) if horizon > period.start else None
    if (reached := horizon if period is None else period.end) < asked * (1 - 1e-9):
        who = "Nobody was" if asked > end else "In some group, nobody was"
        notes.append(
            f"{who} followed to the horizon of {asked:,g}. The means in the finding are those at "
            f"{reached:,g}."
        )
    return Times(period, float(asked) if period is None else per, horizon, float(asked), notes)


def _extrapolates(model: BaseEstimator) -> bool:
    """Whether a model says anything of times after all follow-up."""
    if isinstance(model, skrecur.NaiveBridgeCorrector):
        model = model.estimator or skrecur.AndersenGillRate()
    return not isinstance(
        model,
        RateModel | skrecur.ConditionalMixedPoisson | skrecur.SharedFrailty | skrecur.JointFrailty,
    )


def name_of(model: BaseEstimator) -> str:
    """The name of a model in a report."""
    if getattr(model, "model", None) == "conditional":
        return "conditional likelihood"
    return {
        "AndersenGillRate": "Andersen–Gill",
        "ConditionalMixedPoisson": "conditional mixed Poisson",
        "MixedPoissonLikelihood": "negative binomial",
        "PanelQuasiLikelihood": "panel quasi-likelihood",
        "GEEPoissonCounts": "Poisson GEE",
        "GEELogisticIntervals": "logistic GEE",
        "NaiveBridgeCorrector": "error-corrected rate",
        "GhoshLinRegression": "Ghosh–Lin",
        "JointFrailty": "joint frailty",
        "SharedFrailty": "shared frailty",
        "HurdleSeverityModel": "hurdle",
    }.get(type(model).__name__, type(model).__name__)


def allows_for_death(model: BaseEstimator) -> bool:
    """Whether a model predicts the events of subjects who can die."""
    return isinstance(model, skrecur.GhoshLinRegression | skrecur.JointFrailty)


def ratio_is_coefficient(model: BaseEstimator) -> bool:
    """Whether a model's ratio is a coefficient that its predicted means do not give."""
    kinds = skrecur.ConditionalMixedPoisson | skrecur.GEELogisticIntervals
    return isinstance(model, kinds) or getattr(model, "model", None) == "conditional"


def ratio_changes_with_time(model: BaseEstimator) -> bool:
    """Whether a model's ratio of means depends on the horizon."""
    has_segments = getattr(model, "segments", None) is not None
    return has_segments or name_of(model) in ("joint frailty", "hurdle")


def _refuse_identifiers(X: pd.DataFrame, subjects: int) -> None:
    """Refuse columns that identify subjects, whose labels would otherwise appear in warnings."""
    for name, values in X.items():
        if values.dtype.kind == "O" and values.nunique() > max(0.5 * subjects, MOST_GROUPS):
            raise ValueError(
                f"Column {name!r} has {values.nunique():,} labels for {subjects:,} subjects, as an "
                "identifier has. Leave it out of covariates=, or convert it to numbers."
            )
