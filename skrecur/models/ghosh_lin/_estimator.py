"""Ratios of the events that subjects have before death."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from skrecur._inference.rates.proportional_rates import RateFit, RateProblem
from skrecur._inference.solver import Extra
from skrecur._utils import grouped
from skrecur._utils.messages import refuse, subjects
from skrecur._utils.notes import warn
from skrecur._utils.typing import Array, Covariates
from skrecur.events._array import Histories
from skrecur.events._spans import Spans
from skrecur.models._base.encoding import Levels, find_columns, name_rows, read_covariates
from skrecur.models._base.lives import lives_of
from skrecur.models._base.rate_model import RateModel
from skrecur.models._base.sample import Sample
from skrecur.models._base.step_baseline import Encoded, thinned
from skrecur.models._base.terms import Terms
from skrecur.models.ghosh_lin._censoring import Censoring
from skrecur.models.ghosh_lin._equations import Dead, ProblemWithDead, mean_errors

_HEAVIEST, _THINNEST = 20.0, 0.05


@dataclass(frozen=True)
class _Beyond(Histories):
    """Histories in which the dead stay at risk: each row's time and expected events after death."""

    time_after: Any = 0.0
    expected_after: Any = 0.0

    @cached_property
    def exposure(self) -> Array:
        lengths = self.spans.stop - self.spans.start
        return grouped.totals(self.spans.row, lengths, len(self)) + self.time_after


class GhoshLinRegression(RateModel):
    """Ratios of the mean numbers of events that subjects have, when death stops them.

    The mean by any time is a free function of time, times ``exp(coef_ @ x)``. Those who died stay
    at risk without events, for as long as they would have been followed (Ghosh and Lin 2002). So
    `predict` gives the events that subjects really have, and a treatment that shortens life lowers
    it: look at the deaths too. Without deaths this is `AndersenGillRate`.

    Censoring must be unrelated to events, death and covariates, within `censoring_strata`. A gap is
    taken as time in which events went unseen. Covariates cannot change, and times must be exact.

    In `expected_counts` and `score`, a subject who died is expected to have events after death as
    well, at its weight under the censoring of the training data. The naive variance is that of a
    Poisson process, which deaths rule out: it is there for comparison.

    Parameters
    ----------
    strata : str, int or list, optional
        Columns of `X`, by name or position, whose levels each get their own baseline.
    censoring_strata : str, int or list, optional
        Columns whose levels each get their own distribution of censoring, such as the arm. They
        stay covariates, unless they are `strata`.
    max_iter : int, default=100
        The most Newton steps.
    tol : float, default=1e-8
        Stop when a step would change no linear predictor by more than this.
    horizon : float, optional
        The default horizon of `predict`; otherwise the longest follow-up in training.

    Attributes
    ----------
    coef_ : numpy.ndarray of shape (n_terms,)
        Log ratios of means, in the order of the columns of `X`, without the strata.
    covariance_, naive_covariance_ : numpy.ndarray of shape (n_terms, n_terms)
        Their robust covariance, which allows for the estimated weights; and the naive one.
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : numpy.ndarray

    Examples
    --------
    >>> from skrecur.datasets import load_bladder
    >>> X, y = load_bladder(return_X_y=True)
    >>> GhoshLinRegression().fit(X, y).summary()["ratio"].round(2).tolist()
    [1.03, 0.59, 1.21, 1.01]
    """

    def __init__(
        self,
        strata: Any = None,
        censoring_strata: Any = None,
        *,
        max_iter: int = 100,
        tol: float = 1e-8,
        horizon: float | None = None,
    ) -> None:
        self.strata = strata
        self.censoring_strata = censoring_strata
        self.max_iter = max_iter
        self.tol = tol
        self.horizon = horizon

    def _fit(self, sample: Sample) -> None:
        lives, died = lives_of(sample, "GhoshLinRegression")
        strata = find_columns(sample.frame, self.strata, "strata")
        problem = self._rate_problem(sample, strata, **self._check_solver_options())
        columns = find_columns(sample.frame, self.censoring_strata, "censoring_strata")
        self._levels = Levels.learn(sample.frame, columns, sample.name_subjects)
        group = self._levels.codes(sample.frame, sample.name_subjects, False, "")
        self._groups: dict[int, Censoring] = {}
        if died.any():
            _require_fixed_covariates(sample, np.column_stack([problem.design, problem.stratum]))
            for code in range(len(self._levels.labels)):
                own, spans = group == code, problem.spans
                at_risk = spans.take(own[spans.row])
                self._groups[code] = Censoring(lives.take(own), died[own], at_risk, problem.weight)
                self._check_weights(code, problem, sample)
            groups = tuple(own for own in self._groups.values() if len(own.dead))
            parts = {field.name: getattr(problem, field.name) for field in fields(problem)}
            problem = ProblemWithDead(**parts, groups=groups)
        self._rates, self._used = RateFit(problem), sample.used
        self.n_iter_ = self._rates.iterations
        self._report(Terms.of(self._encoder, self._scaling), self._rates.solved)

    def _check_weights(self, code: int, problem: RateProblem, sample: Sample) -> None:
        group, events = self._groups[code], problem.events
        where = f" in group {self._levels.labels[code]!r}" * bool(self._levels.positions)
        if group.lives.start.max() >= group.extinction:
            raise ValueError(
                f"Everyone under follow-up{where} died at {group.extinction:g}, before others "
                "entered, so survival cannot be estimated. Start the analysis at a later time."
            )
        time = np.sort(events.time[np.isin(events.row, group.lives.row)])
        if not len(group.dead) or not len(time):
            return
        cohort = group.cohort(time)
        later = np.append(np.maximum.accumulate(cohort[::-1])[::-1], 0.0)
        weight = later[np.searchsorted(time, group.death_time)] * group.per_death(group.death_time)
        if (heavy := weight > _HEAVIEST).any():
            warn(
                f"The censoring weights{where} are extreme: "
                f"{subjects(sample.flat.rows.subject[group.dead[heavy]])} "
                f"died when few had entered, and will count up to {weight.max():.0f} times over. "
                "Start the analysis at a later time."
            )
        whole = max(cohort.max(), group.cohort(np.nextafter([0.0], 1))[0])
        if (thin := later[:-1] < _THINNEST * whole).mean() > 0.1:
            warn(
                f"The censoring weights{where} are extreme: from {time[thin][0]:g} on, under "
                f"{_THINNEST:.0%} remain uncensored, yet {thin.mean():.0%} of the events come "
                "then. End the analysis earlier, with censor_at."
            )

    @property
    def _counts_deaths(self) -> bool:
        return True

    def _mean_errors(
        self, encoded: Encoded, times: Array, variance: str, extra: Extra | None = None
    ) -> Array:
        rates = self._rates
        if not self._groups or variance == "naive" or rates.infinite.any():
            return super()._mean_errors(encoded, times, variance)
        factor = rates.leverage().baseline_factors() if variance == "small-sample" else None
        influences = self._rates_for(variance).influences
        errors = mean_errors(rates, encoded.design, encoded.stratum, times, influences, factor)
        errors[encoded.stratum < 0] = np.nan
        return self._unless_eventless(errors, encoded.stratum, times)

    def _baseline_grids(self, times: Any) -> list[tuple[Encoded, Array]]:
        grids = super()._baseline_grids(times)
        return thinned(grids) if times is None and self._groups else grids

    def _held_out(self, X: Covariates, y: Array, lenient: bool = True) -> tuple[Any, Histories]:
        encoded, flat = super()._held_out(X, y, lenient)
        if not self._groups or not flat.rows.terminal.any():
            return encoded, flat
        group = np.zeros(len(flat), dtype=np.intp)
        if self._levels.positions:
            frame, instead = (
                read_covariates(self, X, reset=False),
                "They get the first's censoring.",
            )
            group = self._levels.codes(frame, name_rows, lenient, instead).clip(0)
        time, baseline = np.zeros(len(flat)), np.zeros(len(flat))
        for code, censoring in self._groups.items():
            rows = np.flatnonzero(flat.rows.terminal & (group == code))
            end, stratum = flat.rows.stop[rows], encoded.stratum[rows]
            time[rows] = censoring.time_after(end, self._longest_follow_up)
            lines = [(stratum >= 0, self._rates.steps, self._rates.baseline)]
            lines += [(stratum < 0, *self._pooled_baseline())] if (stratum < 0).any() else []
            for own, steps, values in lines:
                dead = Dead(censoring, (steps.stratum, steps.time), stratum[own].clip(0), end[own])
                baseline[rows[own]] = dead.accumulate(
                    values - grouped.previous(steps.stratum, values, 0.0)
                )
        parts = {field.name: getattr(flat, field.name) for field in fields(flat)}
        expected = self._relative_rate(encoded) * baseline
        return encoded, _Beyond(**parts, time_after=time, expected_after=expected)

    def _row_expectations(self, encoded: Any, flat: Histories) -> Array:
        return super()._row_expectations(encoded, flat) + getattr(flat, "expected_after", 0.0)

    def _as_ranked(self, flat: Histories) -> Histories:
        """The dead go on without events, so that they are compared over others' whole follow-up."""
        rows, end = flat.rows, flat.rows.stop.max()
        dead = np.flatnonzero(rows.terminal & (rows.stop < end))
        after = dead, rows.stop[dead], np.full(len(dead), end)
        spans = Spans.union(*map(np.append, flat.spans, after))
        return Histories(
            replace(rows, stop=np.where(rows.terminal, end, rows.stop)), spans, flat.events
        )


def _require_fixed_covariates(sample: Sample, columns: Array) -> None:
    flat = sample.flat
    if len(flat) > len(flat.labels):
        first = np.unique(flat.subject, return_index=True)[1][flat.subject]
        refuse(
            flat.rows.subject[(columns != columns[first]).any(axis=1)],
            "A covariate or a stratum changes between rows",
            "It has no value after death. Use its value at entry, or JointFrailty, which takes "
            "changing covariates.",
        )
