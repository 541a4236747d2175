"""Fit an estimator to lazy parts."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from skrecur._inference.rates.partial_likelihood import PartialLikelihood
from skrecur._inference.rates.proportional_rates import estimable
from skrecur._inference.rates.steps import Steps
from skrecur._inference.solver import SolverOptions, newton
from skrecur._utils import grouped
from skrecur._utils.messages import check_choice, listing
from skrecur._utils.notes import noting, warn
from skrecur.distributed._columns import coding_of, example_frame
from skrecur.distributed._equations import Parts, Plan, SummedLikelihood, coded, counted_only
from skrecur.distributed._reading import Reading, as_part_of, can_be_read_again
from skrecur.distributed._result import SummedRates, record_of
from skrecur.distributed._survey import (
    Request,
    Survey,
    Surveyed,
    check_subjects,
    strata_of,
    surveyed,
)
from skrecur.distributed._tasks import Scheduler, scheduler
from skrecur.events._describe import arm_column
from skrecur.events._times import snap
from skrecur.events.reading._whole_table import counts_of_whole, is_settled
from skrecur.models._base.coding import Coding
from skrecur.models._base.coefficients import Coefficients
from skrecur.models._base.encoding import name_rows, read_covariates
from skrecur.models._base.mean_model import fit_by
from skrecur.models._base.outcome import Amounts, Outcome
from skrecur.models._base.rate_model import RateModelFit
from skrecur.models._base.regression import solver_options
from skrecur.models._base.sample import NO_EVENTS
from skrecur.models._base.step_mean import RateFrailty, RateMean, RateParameters
from skrecur.models.andersen_gill import AndersenGillRate
from skrecur.nonparametric._mean_function import GroupMeans, GroupMeansFit, MeanCumulativeFunction

Estimator = TypeVar("Estimator", AndersenGillRate, MeanCumulativeFunction)
# The only value that each of these options can have, and what to do in place of any other.
_FIXED_OPTIONS = {
    "ties": ("breslow", "With many subjects, Breslow's method is the one that rates need."),
    "cov_type": ("robust", "With many subjects, the jackknife gives the same as the sandwich."),
    "alpha": (0, "With many subjects, a penalty is seldom needed."),
    "terminal": ("censor", "For a mean that allows for deaths, fit a sample in memory."),
}


def fit(
    estimator: Estimator, parts: Iterable[Any], *, sample_weight: Hashable | None = None
) -> Estimator:
    """Fit an estimator to parts that are never in memory together.

    The equations are those of the estimator's own ``fit``, summed over the parts. With a Dask
    client the parts stay on its workers, and only sums come back. Without one they are kept in
    Dask's temporary directory until the fit ends, and are read a few at a time.

    Parameters
    ----------
    estimator : AndersenGillRate or MeanCumulativeFunction
        It may have strata. Efron's ties, the jackknife, a penalty and the Ghosh–Lin mean are
        refused, and so are more than a million distinct event times over all strata.
    parts : iterable
        Lazy pairs ``(X, y)`` with exact times, each with whole subjects, as `partition` gives.
        Dask's delayed objects and futures both serve. A part may be empty.
    sample_weight : str, optional
        The column of `X` that holds sampling weights. It is then not a covariate.

    Returns
    -------
    estimator
        The same one, fitted. What needs the subjects' data, such as residuals, score tests,
        forecasts and the small-sample variance, raises an error that says so.
    """
    request = _request(estimator, sample_weight)
    with noting() as notes, scheduler() as tasks:
        fit_by(estimator, partial(_fitted, estimator, request, list(parts), tasks), notes)
    return estimator


def _request(estimator: object, sample_weight: Hashable | None) -> Request:
    if not isinstance(estimator, AndersenGillRate | MeanCumulativeFunction):
        raise ValueError(
            f"distributed.fit takes AndersenGillRate or MeanCumulativeFunction, and not "
            f"{type(estimator).__name__}. Make any derived columns in the Dask frame; or fit this "
            "model to a sample of the subjects in memory."
        )
    for name, (value, reason) in _FIXED_OPTIONS.items():
        if (given := getattr(estimator, name, value)) != value:
            raise ValueError(
                f"A distributed fit cannot take {name}={given!r}. Say {name}={value!r}. {reason}"
            )
    if not isinstance(sample_weight, Hashable):
        raise ValueError("sample_weight must name a column of X. List it among the covariates.")
    if isinstance(estimator, AndersenGillRate):
        return Request(estimator.strata, False, sample_weight, False)
    check_choice("measure", estimator.measure, ("count", "amount"))
    return Request(None, True, sample_weight, estimator.measure == "amount")


def _fitted(model: Any, request: Request, given: list[Any], tasks: Scheduler) -> Any:
    options = solver_options(getattr(model, "max_iter", 1), getattr(model, "tol", 1.0))
    survey, parts, idle = _surveyed(request, given, tasks)
    names = pd.DataFrame(columns=survey.names)
    strata = strata_of(names, request)
    levels = dict(zip(strata, (values for _, values in survey.strata.items()), strict=True))
    frame = example_frame(survey.names, survey.columns, levels, survey.reference, survey.rows)
    coding = coding_of(read_covariates(model, frame, True), survey.columns, strata)
    arm, steps = arm_column(frame), _steps(survey, coding)
    name = None if arm is None else arm.name
    plan = tasks.share(Plan(coding, steps, name, survey.weights[1]))
    parts = tasks.keep(
        "Coding the parts", [tasks.dask.delayed(coded)(part, plan, tasks.folder) for part in parts]
    )
    fixed = tasks.total("Counting", attrgetter("fixed"), parts)
    if idle:
        rest = tasks.total("Counting the rest", counted_only, idle, name)
        fixed = replace(fixed, counted=fixed.counted + rest)
    if not fixed.term_weight.any():
        raise ValueError("Every amount is 0. Check the column that amount= names.")
    every = np.ones(len(coding.encoder.terms), dtype=bool)
    rates = _solved(
        Parts(tasks, parts, fixed, survey.weights, every), coding, steps, survey, options
    )
    record, parameters = record_of(fixed, arm), RateParameters.of(rates)
    frailty = RateFrailty(rates, record.rows)
    if isinstance(model, MeanCumulativeFunction):
        model.groups_ = coding.strata.labels.copy()
        means = GroupMeans(rates, coding.strata, parameters, None, request.amounts)
        outcome = Amounts() if request.amounts else Outcome()
        return GroupMeansFit(record, coding, means, frailty=frailty, outcome=outcome)
    model.n_iter_, model.log_likelihood_ = rates.iterations, rates.log_likelihood
    coefficients = Coefficients.of(coding.terms(), parameters, rates.score_test)
    mean = RateMean.of(parameters, coding)
    return RateModelFit(
        record, replace(coding, kept=rates.kept), mean, coefficients, frailty=frailty
    )


def _surveyed(
    request: Request, given: list[Any], tasks: Scheduler
) -> tuple[Survey, list[Any], list[Any]]:
    """Read the parts. Give their survey, those to fit, and those with no time at risk."""
    if not given:
        raise ValueError("There are no parts. Make them with distributed.partition.")
    parts = _read_alike(request, given, tasks)
    survey = tasks.total("Gathering the levels and times", attrgetter("survey"), parts)
    survey.notes.give()
    if not len(survey.times):
        raise ValueError(NO_EVENTS)
    check_subjects(tasks, parts, survey.subjects)
    sizes = dict(tasks.total("Listing them", _rows_to_fit, parts))
    used, idle = ([parts[k] for k in sizes if bool(sizes[k]) is fits] for fits in (True, False))
    return survey, used, idle


def _read_alike(request: Request, given: list[Any], tasks: Scheduler) -> list[Any]:
    """Read every part by itself; and again, any that the whole table would read otherwise."""
    read, shared = tasks.dask.delayed(surveyed), tasks.share(request)
    parts: list[Any] = [None] * len(given)
    due, whole, job = list(range(len(given))), tasks.share({}), "Reading the parts"
    while due:
        lazy = [read(k, as_part_of(given[k], k, whole), shared, tasks.folder) for k in due]
        for number, part in zip(due, tasks.keep(job, lazy), strict=True):
            parts[number] = part
        readings = tasks.total("Comparing them", _reading, parts)
        counts = counts_of_whole(reading.asked for reading in readings)
        unsettled = [k for k, own in enumerate(readings) if not is_settled(own.asked, counts)]
        due = [number for number in unsettled if can_be_read_again(given[number])]
        whole, job = tasks.share(counts), "Reading some parts again"
    if failed := [reading for reading in readings if reading.error]:
        # A part that stopped early has shown too little, which can be why another failed.
        raise ValueError(min(failed, key=lambda reading: len(reading.asked)).error)
    if unsettled:
        warn(
            f"Parts {listing(unsettled)} were computed before the fit, and differ from the rest in "
            "their codes or their dates. The whole table might be read in another way. To "
            "be sure, persist the frames in place of the parts."
        )
    return parts


def _reading(part: Surveyed) -> list[Reading]:
    return [part.reading._replace(notes=[], left_out=())]


def _rows_to_fit(part: Surveyed) -> list[tuple[int, int]]:
    return [(part.number, part.survey.rows)] * (part.rows is not None)


def _steps(survey: Survey, coding: Coding) -> Steps:
    """The distinct event times of each stratum, of which those that differ by rounding are one."""
    levels = replace(coding.strata, positions=list(range(len(coding.strata.positions))))
    time = snap(np.append(0.0, survey.times.iloc[:, -1]))[0][1:]
    points = np.unique(grouped.pairs(levels.codes(survey.times, name_rows), time))
    return Steps(points.real.astype(np.intp), points.imag.copy())


def _solved(
    parts: Parts, coding: Coding, steps: Steps, survey: Survey, options: SolverOptions
) -> SummedRates:
    start = SummedLikelihood(parts, np.zeros(len(parts.kept)))
    if not (kept := estimable(cast(PartialLikelihood, start))).all():
        parts = replace(parts, kept=kept)
        start = SummedLikelihood(parts, np.zeros(kept.sum()))
    solution = newton(
        partial(SummedLikelihood, parts),
        start.coef,
        reach=coding.scaling.reach[kept],
        size=float(parts.fixed.term_weight.sum()),
        state=start,
        **options,
    )
    return SummedRates(solution, steps, survey.subjects)
