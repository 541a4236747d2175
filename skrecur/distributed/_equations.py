"""The proportional rates equations as sums over parts, on the event times of all of them."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from skrecur._inference.linear import gram, times_in_place
from skrecur._inference.rates import bands
from skrecur._inference.rates.partial_likelihood import PartialLikelihood, RiskTotals
from skrecur._inference.rates.proportional_rates import RateProblem
from skrecur._inference.rates.risk_sets import RiskSets, Timeline, depth_for
from skrecur._inference.rates.steps import Steps
from skrecur._inference.sandwich import Clusters
from skrecur._utils.notes import listening
from skrecur._utils.typing import Array
from skrecur.distributed._survey import Rows, Surveyed
from skrecur.distributed._tasks import Kept, Scheduler, Value
from skrecur.events._times import onto
from skrecur.models._base.coding import Coding
from skrecur.models._base.encoding import name_rows

_TOTALS = ("subjects", "events", "terminal_events", "time_at_risk")


class Plan(NamedTuple):
    """What every part shares: the coding, the event times, and the column by which to count."""

    coding: Coding
    steps: Steps
    arm: Hashable | None
    largest_weight: float


@dataclass(frozen=True)
class Counted:
    """The table of `describe`; and its sums, in which a subject of several arms counts once."""

    counts: pd.DataFrame
    totals: pd.Series

    def __add__(self, other: Self) -> "Counted":
        counts = pd.concat([self.counts, other.counts]).groupby(level=0, observed=True)
        largest = counts.max()[["most_events", "longest_follow_up"]]
        return Counted(counts.sum().assign(**largest), self.totals + other.totals)


@dataclass(frozen=True)
class Fixed:
    """The sums that do not depend on the coefficients.

    Attributes
    ----------
    term_weight, at_events
        The weighted events at each step, and the sum of their covariates.
    """

    term_weight: Array
    at_events: Array
    exposure: float
    starts: Array
    ends: Array
    weight_moments: Array
    counted: Counted

    def __add__(self, other: Self) -> "Fixed":
        return Fixed(
            self.term_weight + other.term_weight,
            self.at_events + other.at_events,
            self.exposure + other.exposure,
            np.minimum(self.starts, other.starts),
            np.maximum(self.ends, other.ends),
            self.weight_moments + other.weight_moments,
            self.counted + other.counted,
        )


@dataclass(frozen=True)
class Coded:
    """One part, ready for the equations."""

    fixed: Fixed
    data: Kept[tuple[RiskSets, Array, Clusters]]

    def at(
        self, coef: Array, kept: Array, whole: RiskTotals | None
    ) -> tuple[PartialLikelihood, Clusters]:
        sets, design, clusters = self.data.get()
        # By itself, a part has times at which nobody is at risk.
        with np.errstate(all="ignore"):
            design = design if kept.all() else design[:, kept]
            return PartialLikelihood(sets, design, coef, whole=whole), clusters


def _counted(rows: Rows, arm: Hashable | None) -> Counted:
    groups = None if arm is None else pd.Series(np.asarray(rows.everyone[arm]), name=arm)
    totals = pd.Series({name: rows.tally.total(name) for name in _TOTALS})
    return Counted(replace(rows.tally, groups=groups).table(), totals)


def counted_only(part: Surveyed, arm: Hashable | None) -> Counted:
    """Count a part whose subjects have no time at risk."""
    assert part.rows is not None
    return _counted(part.rows.get(), arm)


def coded(part: Surveyed, plan: Plan, folder: str | None) -> Coded:
    """Code a part's covariates, and lay its histories on the common times."""
    assert part.rows is not None
    rows, strata = part.rows.get(), len(plan.coding.strata.labels)
    flat, weight, known = rows.flat, np.array(rows.weight), np.unique(np.append(0, plan.steps.time))
    with listening():
        design, stratum, *_ = plan.coding.rows(rows.frame, name_rows, False)
    spans = flat.spans._replace(
        start=onto(known, flat.spans.start), stop=onto(known, flat.spans.stop)
    )
    events = flat.events._replace(time=onto(known, flat.events.time))
    clusters = Clusters(flat.subject, len(flat.labels))
    problem = RateProblem(spans, events, design, np.zeros(0), weight, stratum, clusters)
    sets = RiskSets(Timeline.on(plan.steps, spans, events, stratum), weight, merge=False)
    fixed = Fixed(
        sets.term_weight.astype(float),
        (weight * sets.observed) @ design,
        float(weight @ flat.exposure),
        *problem.limits(strata),
        problem.weight_moments(strata, plan.largest_weight),
        _counted(rows, plan.arm),
    )
    result = Coded(fixed, Kept((sets, design, clusters), folder))
    part.rows.discard()
    return result


@dataclass(frozen=True)
class _AtRisk:
    """The risk sets' sums of the rates, and of the rates times the covariates."""

    shift: float
    lowest: float
    rates: Array
    covariates: Array

    def __add__(self, other: Self) -> "_AtRisk":
        shift = max(self.shift, other.shift)
        a, b = np.exp(self.shift - shift), np.exp(other.shift - shift)
        sums = a * self.rates + b * other.rates, a * self.covariates + b * other.covariates
        return _AtRisk(shift, min(a * self.lowest, b * other.lowest), *sums)


def _at_risk(part: Coded, coef: Array, kept: Array) -> _AtRisk:
    state, _ = part.at(coef, kept, None)
    sums = np.zeros((len(state.at_risk), 0))
    if len(coef):
        sums = state.sets.scaled_sums(state.risk, state.design, state.depth)
    return _AtRisk(state.shift, state.relative.min(), state.at_risk, sums)


def _second_moments(part: Coded, coef: Array, kept: Array, whole: RiskTotals) -> Array:
    with np.errstate(all="ignore"):
        return part.at(coef, kept, whole)[0].second_moments


@dataclass(frozen=True)
class Parts:
    """The coded parts, and the columns of their design that are in use."""

    scheduler: Scheduler
    parts: Sequence[Any]
    fixed: Fixed
    weights: tuple[float, float]
    kept: Array

    def total(
        self, job: str, function: Callable[..., Value], coef: Array, *shared: object
    ) -> Value:
        return self.scheduler.total(job, function, self.parts, coef, self.kept, *shared)


class SummedLikelihood:
    """The partial likelihood of all parts. It takes one pass, and its information a second."""

    penalty = 0.0

    def __init__(self, parts: Parts, coef: Array) -> None:
        self.parts, self.coef = parts, coef
        sums, events = parts.total("Summing the risk sets", _at_risk, coef), parts.fixed.term_weight
        depth = depth_for(np.array(sums.lowest), math.log10(parts.weights[1] / parts.weights[0]))
        mean, at_events = sums.covariates / sums.rates[:, None], parts.fixed.at_events[parts.kept]
        self.whole = RiskTotals(sums.shift, depth, events, sums.rates, mean)
        self.objective = float(at_events @ coef - events @ (np.log(sums.rates) + sums.shift))
        self.score = at_events - events @ mean

    @cached_property
    def second_moments(self) -> Array:
        if not len(self.coef):
            return np.zeros((0, 0))
        return self.parts.total("Summing the information", _second_moments, self.coef, self.whole)

    @cached_property
    def information(self) -> Array:
        return self.second_moments - gram(self.whole.mean, self.whole.term_weight)

    def variances(self, steps: Steps, naive: Array) -> "Variances":
        """One more pass, for the sandwich and the bands."""
        return self.parts.total(
            "Summing the variances", _variances, self.coef, self.whole, steps, naive
        )


@dataclass(frozen=True)
class Variances:
    """The bands, whose covariances are those of the coefficients."""

    robust: bands.Band
    naive: bands.Band

    def __add__(self, other: Self) -> "Variances":
        sums = {
            name: getattr(self.robust, name) + getattr(other.robust, name)
            for name in ("baseline_variance", "cross", "covariance")
        }
        return Variances(replace(self.robust, **sums), self.naive)


def _variances(
    part: Coded, coef: Array, kept: Array, whole: RiskTotals, steps: Steps, naive: Array
) -> Variances:
    state, clusters = part.at(coef, kept, whole)
    weight, influences = state.sets.row_weight, np.zeros((clusters.size, 0))
    if len(coef):
        influences = times_in_place(clusters.total(state.score_residuals(), weight), naive.T)
    robust = bands.robust_band(state, steps, clusters.of_row, influences, np.ones(len(weight)))
    return Variances(robust, bands.naive_band(state, steps, naive))
