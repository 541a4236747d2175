"""Ratios that answer other questions than the finding's: about death, and the order of events."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skrecur import AndersenGillRate, GhoshLinRegression, JointFrailty
from skrecur._analysis.comparison import trying
from skrecur._analysis.report.study import RATIO, Study
from skrecur._analysis.report.words import NO_EPISODES
from skrecur._utils import frames
from skrecur.events._array import Histories
from skrecur.events.reshaping._by_event import by_event
from skrecur.events.reshaping._composite import composite
from skrecur.models._base.deaths import counts_deaths
from skrecur.models._base.encoding import column_names
from skrecur.models._base.mean_model import fit_histories, fit_of
from skrecur.models._base.unwrap import unwrap
from skrecur.nonparametric import MeanCumulativeFunction
from skrecur.nonparametric._at_horizon import rates_while_alive

# With more subjects, the joint frailty, PWP and WLW models would take longer than all the rest.
LARGE = 50_000
# Strata with fewer events than this are pooled, or left out of the marginal model.
_FEWEST_EVENTS, _MOST_STRATA = 8, 4


class Further(NamedTuple):
    """What a ratio compares, the model that it comes from, and its value for each group."""

    outcome: str
    model: str
    ratios: pd.DataFrame


def is_large(study: Study) -> bool:
    """Whether the slowest models are left out."""
    return len(study.used.labels) > LARGE


def _fitted(study: Study, model: BaseEstimator, flat: Histories) -> BaseEstimator:
    """Fit a model, unless the main one is of its kind: a page has one result for each model."""
    main = study.plan.main
    is_main = type(study.plan.models[main]) is type(model)
    return study.fit(main) if is_main else study.fitted(model, flat)


def columns_of_groups(study: Study) -> list[int]:
    """The model's columns that the group determines, whatever the transformers call them."""
    columns, groups = study.model_columns[study.counted], study.groups[study.counted].array
    return [
        position
        for position, (_, values) in enumerate(columns.items())
        if frames.has_more_values(values, 1)
        and not frames.has_more_values(values, len(study.plan.arms))
        and (values.groupby(groups, observed=True).nunique() <= 1).all()
    ]


def with_deaths(
    study: Study, events: str, means: MeanCumulativeFunction | None
) -> Iterator[Further]:
    """Answer each question about events and death that the data allow. `means` are the groups'."""
    plan, flat, options = study.plan, study.flat, study.robust_options
    strata = getattr(plan.models[plan.main], "strata", None)
    exact, is_composite, period = not flat.is_panel, counts_deaths(flat), plan.times.period
    if exact and not plan.crossover:
        model = GhoshLinRegression(strata, columns_of_groups(study) or None)
        with study.trying_model("Ghosh–Lin", model):
            found = study.ratios(_fitted(study, model, study.with_episodes), options).table
            aside = f", {NO_EPISODES}" * (plan.main == "Ghosh–Lin" and study.share_in_episodes > 0)
            yield Further(f"Mean {events}, none after death{aside}", "Ghosh–Lin", found)
    if exact and not is_composite:
        with trying("the composite with death", study.warnings):
            fit = study.fitted(AndersenGillRate(strata=strata), composite(flat))
            found = study.ratios(fit, options).table
            yield Further(f"Rate of {events} and deaths together", "Andersen–Gill", found)
    if means is not None and period is not None and not period.start:
        with trying("the while-alive rate", study.warnings):
            found = rates_while_alive(fit_of(means).mean, period.end, **options)[RATIO].iloc[1:]
            outcome = f"{events[:1].upper()}{events[1:]} per time alive"
            yield Further(f"{outcome} {period.in_words(plan.unit)}", "unadjusted", found)
    if suits_joint_frailty(study) and (not is_large(study) or plan.main == "joint frailty"):
        with study.trying_model("joint frailty", JointFrailty()):
            joint = unwrap(_fitted(study, JointFrailty(), flat))[1]
            for outcome, prefix in ((f"Rate of {events}", ""), ("Hazard of death", "death:")):
                found = study.coefficient_ratios(joint, options, prefix)
                yield Further(f"{outcome} at the same frailty", "joint frailty", found)


def suits_joint_frailty(study: Study) -> bool:
    """Whether each group has deaths, apart from its events, and a coefficient."""
    flat = study.flat
    dead = np.unique(study.groups.cat.codes[study.counted & flat.rows.terminal])
    has_deaths = len(dead) == len(study.plan.arms) and not counts_deaths(flat)
    return has_deaths and not flat.is_panel and study.contrasts is not None


def by_order(study: Study) -> Iterator[Further]:
    """Fit Cox models, unless the order of events is unknown or the groups have no coefficient."""
    plan, flat = study.plan, study.flat
    if flat.is_panel or flat.rows.event_type.any() or flat.rows.start[flat.is_entry].any():
        return
    X = study.model_columns
    X = X.set_axis(column_names(X), axis=1)
    if study.contrasts is None or {"event_number", *study.fitting} & set(X.columns):
        return
    counts = flat.by_subject(flat.count * study.counted)
    last = sum(int((counts > number).sum() >= _FEWEST_EVENTS) for number in range(_MOST_STRATA))
    splits: dict[tuple[str, str], dict[str, Any]] = {("First event", "Cox"): {"max_events": 1}}
    if last > 1 and not is_large(study):
        for scale in ("total", "gap"):
            key = f"Next event, by {scale} time", f"PWP, {last}+ pooled"
            splits[key] = {"scale": scale, "pool_from": last}
        splits[f"Each of the first {last} events", "WLW"] = {
            "scale": "marginal",
            "max_events": last,
        }
    for (outcome, name), options in splits.items():
        with trying(outcome, study.warnings):
            rows, split = by_event(X.assign(**study.fitting), flat, **options)
            given = {key: rows.pop(key) for key in study.fitting}
            strata = ["event_number", *(name for name in plan.categories if name in rows)]
            model = fit_histories(AndersenGillRate(strata=strata), rows, split, **given)
            yield Further(outcome, name, study.coefficient_ratios(model, study.options))
