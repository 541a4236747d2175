"""The numbers of a report on one group that a fleet needs: its trend, and what comes next."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from skrecur import PanelQuasiLikelihood
from skrecur._analysis.comparison import has_totals, trying
from skrecur._analysis.report.periods import usual_length
from skrecur._analysis.report.study import IntervalOptions, Study
from skrecur._inference.hypothesis import log_interval
from skrecur._inference.linear import quotient
from skrecur._utils import grouped
from skrecur._utils.notes import listening
from skrecur._utils.typing import Array
from skrecur.diagnostics._trend import Timing, TrendTest, ends_at_events
from skrecur.events._rounding import coarse_step
from skrecur.events.reshaping._reshape import cut_rows, unrounded
from skrecur.models._base.few_subjects import FEW_FOR_A_RATE, FEW_SUBJECTS
from skrecur.prediction import forecast, forecast_total, mtbf

POWER_LAW, CONSTANT, RECENT = "power law", "constant rate", "recent rate"
_FEWEST_EVENTS = 3


class Gap(NamedTuple):
    """The mean time between events at a time, with its limits."""

    time: float
    mtbf: float
    lower: float
    upper: float


class Misfit(NamedTuple):
    """The events after a time, and those that the power law expects there."""

    time: float
    events: int
    expected: float


class Fleet:
    """Each part is None, or empty, where the data cannot give it. None uses the covariates."""

    def __init__(self, study: Study, are_living: bool) -> None:
        self.are_living = are_living
        self.study, self.plan, flat = study, study.plan, study.flat
        self.counted = flat.by_subject(study.counted * flat.exposure) > 0
        self.in_service = self.counted & ~(flat.by_subject(flat.rows.terminal) > 0)
        has_times = not has_totals(flat) and not np.any(flat.rows.event_type)
        self.shows_timing = has_times and flat.count[study.counted].sum() >= _FEWEST_EVENTS

    @property
    def options(self) -> IntervalOptions:
        """The report's options. With a few subjects, a robust interval would be too narrow."""
        is_few = self.plan.variance == "robust" and self.counted.sum() < FEW_FOR_A_RATE
        return self.study.options | ({"variance": "small-sample"} if is_few else {})

    @property
    def has_poisson_forecast(self) -> bool:
        """Whether the subjects are so few that only the model's own variance serves a forecast."""
        return bool(self.counted.sum() < FEW_SUBJECTS)

    @cached_property
    def stops_at_events(self) -> bool:
        """Whether follow-up seems to have been stopped by an event."""
        return ends_at_events(self.study.used)

    @cached_property
    def trend(self) -> TrendTest | None:
        """The default test for trend."""
        study = self.study
        if not self.shows_timing:
            return None
        with trying("the trend test", study.warnings):
            timing = Timing.of(study.flat, self.stops_at_events)
            timing = timing.at_middles(coarse_step(study.used))
            # Only the robust test can take weights and clusters.
            return timing.test("robust" if study.fitting else "auto", study.weight, study.clusters)
        return None

    def _fitted(self, y: Array, baseline: str = "weibull") -> PanelQuasiLikelihood:
        # What a fit warns of, for a few subjects, is met by the choice of variance.
        with listening():
            knots = [self.recent] if baseline == "piecewise" else None
            model = PanelQuasiLikelihood(baseline, knots=knots)
            return model.fit(None, unrounded(y), **self.study.fitting)

    @cached_property
    def recent(self) -> float:
        """The time after which about a fifth of the events came."""
        flat = self.study.used
        earlier = flat.events.time[flat.events.time < flat.events.time.max()]
        time = float(grouped.quantiles(flat.events.time, 0.8, flat.events.number))
        time = min(time, earlier.max()) if len(earlier) else time
        return time if flat.is_panel or coarse_step(flat) else float(f"{time:.3g}")

    @cached_property
    def power_law(self) -> PanelQuasiLikelihood | None:
        """The power-law process. People and animals are not forecast as equipment is."""
        if self.are_living or not self.shows_timing:
            return None
        with trying("the power law", self.study.warnings):
            model = self._fitted(self.study.y)
            return model if model.converged_ else None
        return None

    @cached_property
    def shape(self) -> tuple[float, float, float] | None:
        """The power law's shape, with limits that are symmetric on the log scale."""
        if self.power_law is None:
            return None
        with listening():
            row = self.power_law.summary(**self.options).loc["shape"]
        se = row["naive_se" if self.options["variance"] == "naive" else "se"]
        lower, upper = log_interval(row["coef"], se, self.plan.level, row.get("df"))
        return row["coef"], float(lower), float(upper)

    @cached_property
    def misfit(self) -> Misfit | None:
        """The last fifth of the events, if they are clearly more or fewer than the law expects."""
        study, flat = self.study, self.study.flat
        if self.power_law is None or not self.plan.on_grid:
            return None
        pieces, parent = cut_rows(flat, np.array([time := self.recent]))
        y = pieces.packed()
        with listening():
            expected = self.power_law.expected_counts(None, y)
        # Each subject's own total is shared out, so that its frailty does not matter.
        subject, is_late = flat.subject[parent], y["start"] >= time
        count, seen, mean, late = (
            np.bincount(subject, values * study.counted[parent])
            for values in (y["count"], y["count"] * is_late, expected, expected * is_late)
        )
        share = quotient(late, mean)
        excess, variance = seen - count * share, count @ (share * (1 - share))
        if self.counted.sum() >= FEW_SUBJECTS:
            variance = max(variance, excess @ excess)
        is_clear = excess.sum() ** 2 > 4 * variance + 1
        return Misfit(time, int(seen.sum()), float(count @ share)) if is_clear else None

    @cached_property
    def gap(self) -> Gap | None:
        """The MTBF at the median end of follow-up."""
        if self.power_law is None:
            return None
        time = float(np.median(self.study.flat.ends[self.counted]))
        with listening():
            return Gap(time, *mtbf(self.power_law, None, time, **self.options).iloc[0])

    @cached_property
    def ahead(self) -> float:
        """How far the forecast looks: the user's horizon, or else a round part of the follow-up."""
        flat, plan = self.study.flat, self.plan
        usual = float(np.median(flat.by_subject(flat.rows.stop - flat.rows.start)[self.counted]))
        return plan.times.asked or usual_length(usual, plan.unit)

    @cached_property
    def _y(self) -> Array:
        """The data for a forecast, whose period will have its share of episodes."""
        flat = self.study.with_episodes
        return self.study.y if flat is self.study.flat else flat.packed()

    @cached_property
    def _in_calendar_time(self) -> PanelQuasiLikelihood:
        is_same = self._y is self.study.y
        return self.power_law if is_same and self.power_law else self._fitted(self._y)

    @cached_property
    def forecasts(self) -> pd.DataFrame | None:
        """The total of the next period by the power law, and by other shapes of the rate."""
        study = self.study
        if self.power_law is None or not self.in_service.any() or (study.flat.copies > 1).any():
            return None
        options = self.study.options | ({"variance": "naive"} if self.has_poisson_forecast else {})
        lengths, totals = self.ahead * self.in_service, {}
        with trying("the forecast", study.warnings), listening():
            models = {
                POWER_LAW: self._in_calendar_time,
                CONSTANT: self._fitted(self._y, "constant"),
            }
            if study.used.events.time.min() <= self.recent < study.used.events.time.max():
                models[RECENT] = self._fitted(self._y, "piecewise")
            for name, model in models.items():
                totals[name] = forecast_total(model, None, self._y, lengths, **options)
            return pd.DataFrame(totals).T
        return None

    @cached_property
    def each(self) -> pd.DataFrame | None:
        """Each subject's events, those of an average one, its amounts and its forecast."""
        study, flat = self.study, self.study.flat
        if self.power_law is None or self.counted.sum() < 2:
            return None
        with listening():
            expected = self.power_law.expected_counts(None, study.y)
            columns = {"events": flat.by_subject(flat.count), "expected": flat.by_subject(expected)}
            if flat.events.amount is not None:
                columns["amount"] = flat.by_subject(flat.in_amounts().count)
            if self.forecasts is not None:
                ahead = forecast(self._in_calendar_time, None, self._y, self.ahead)["expected"]
                columns["ahead"] = np.where(self.in_service, ahead, np.nan)
        return pd.DataFrame(columns, pd.Index(flat.labels, tupleize_cols=False))[self.counted]
