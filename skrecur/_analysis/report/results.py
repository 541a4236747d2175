"""Every number of a report, each computed once and when it is first needed."""

from functools import cached_property, partial
from typing import cast

import numpy as np
import pandas as pd

from skrecur._analysis.comparison import collecting, trying
from skrecur._analysis.report import endings, further, rates
from skrecur._analysis.report.checks import CHECKS, CONSTANT_RATIO, LEAVING, Check, Checker
from skrecur._analysis.report.fleet import Fleet
from skrecur._analysis.report.further import Further
from skrecur._analysis.report.plan import allows_for_death
from skrecur._analysis.report.study import RATIO, Ratios, Study
from skrecur._analysis.report.withdrawals import Withdrawals
from skrecur._analysis.report.words import Words
from skrecur._inference.saturation import SATURATED
from skrecur._utils.progress import progress_bar
from skrecur._utils.threads import Job
from skrecur.models._base.deaths import EPISODES_UNSEEN
from skrecur.models._base.mean_function import EXACT_FIT
from skrecur.models._base.regression import DispersedModel
from skrecur.models._base.sample import ONE_CLUSTER
from skrecur.models._base.unwrap import unwrap
from skrecur.nonparametric import MeanCumulativeFunction

# In the order of their warnings. What a second thread may compute meanwhile comes late.
_PARTS = [
    *("ratios", "rates", "adjusted_means", "subgroups", "constant_ratio", "with_deaths"),
    *("by_order", "by_model", "dispersion", "checks", "amounts", "forecasts", "withdrawals"),
]


class Results:
    """The results of a study. A part that cannot be computed is None, or empty, with a warning.

    Only a failure of the main model is an error.
    """

    def __init__(self, study: Study, words: Words) -> None:
        self.study, self.plan, self.words = study, study.plan, words
        checker = Checker(study, words)
        self._checks: dict[str, Job] = {name: partial(checker.run, name) for name in CHECKS}

    def compute_all(self) -> None:
        """Compute every part, and show progress on a terminal."""
        study = self.study
        with (
            collecting(study.warnings),
            progress_bar("Computing the report", 1 + len(_PARTS)) as bar,
        ):
            if self.plan.covariates:
                study.fit(self.plan.main)
            with study.fitting_ahead() as start:
                self._checks[LEAVING] = start(self._checks[LEAVING])
                for name in _PARTS:
                    bar.update()
                    getattr(self, name)

    @property
    def warnings(self) -> list[str]:
        """The warnings so far, without those that a check or a gap in a band already shows."""
        # A few subjects often have equal counts for a while, which only leaves a gap in a band.
        needless = (EXACT_FIT, EPISODES_UNSEEN, *[ONE_CLUSTER, SATURATED] * self.study.is_alone)
        return [text for text in self.study.warnings if not text.endswith(needless)]

    @cached_property
    def fleet(self) -> Fleet | None:
        """The trend and the forecast, for one group."""
        return Fleet(self.study, self.words.are_living) if self.plan.treatment is None else None

    @cached_property
    def forecasts(self) -> pd.DataFrame | None:
        """The events of the next period."""
        return None if self.fleet is None else self.fleet.forecasts

    @cached_property
    def amounts(self) -> rates.Amounts | None:
        """The costs of the events, if they have any."""
        return None if self.study.flat.events.amount is None else rates.amounts(self.study)

    @cached_property
    def withdrawals(self) -> Withdrawals | None:
        """The imputations after withdrawal, if the planned end of follow-up is known."""
        if (planned := self.study.planned) is None:
            return None
        with trying("the imputation after withdrawal", self.study.warnings):
            return Withdrawals.of(self.study, planned.time)
        return None

    @cached_property
    def _has_further_ratios(self) -> bool:
        """Whether each group has events and several clusters, without which no model has one."""
        has_events = self.ratios is not None and self.rates["events"].gt(0).sum() > 1
        return has_events and not self.study.lone_groups

    @cached_property
    def ratios(self) -> Ratios | None:
        """The main model's comparison of the groups; None for one group."""
        if self.plan.treatment is None:
            return None
        with collecting(self.study.warnings):
            return self.study.ratios(self.study.fit(self.plan.main), self.study.options)

    @property
    def ratio_ignores_episodes(self) -> bool:
        """Whether the finding's ratio is of means that are those of episodes that take no time."""
        if self.ratios is None or not self.study.share_in_episodes:
            return False
        return self.ratios.of_means or allows_for_death(self.plan.models[self.plan.main])

    @cached_property
    def mean_functions(self) -> MeanCumulativeFunction | None:
        """The groups' unadjusted mean functions, if the data show them."""
        return rates.mean_functions(self.study)

    @cached_property
    def rates(self) -> pd.DataFrame:
        """Each group's counts and crude rate, and its unadjusted mean if it has one."""
        table = rates.counts(self.study)
        if self.mean_functions is not None and self.curves is not None:
            table[rates.MEAN] = rates.means(self.study, self.mean_functions, self.curves)
        return table

    @cached_property
    def curves(self) -> pd.DataFrame | None:
        """The mean functions with their bands: unadjusted, or else by the main model."""
        if self.mean_functions is None or self.plan.times.period is None:
            return rates.model_curves(self.study)
        with collecting(self.study.warnings):
            table = self.mean_functions.summary(**self.study.robust_options)
        return table.assign(time=table["time"].clip(lower=self.plan.times.period.start))

    @cached_property
    def adjusted_means(self) -> tuple[pd.DataFrame, list[str]]:
        """The main model's means at the horizon, with their warnings; for one group, its own."""
        study, plan = self.study, self.plan
        if plan.treatment is None:
            period = plan.times.period if "mean" in self.rates else None
            table = self.rates[rates.MEAN if period else rates.RATE].set_axis(rates.MEAN, axis=1)
            table.attrs["horizon"] = period.end if period else plan.times.per
            return table, []
        with collecting() as notes:
            return study.means(study.fit(plan.main), plan.times.horizon, study.options), notes

    @cached_property
    def hazards_of_death(self) -> pd.DataFrame | None:
        """Each group's unadjusted hazard ratio for death."""
        if not self.plan.deaths or self.plan.treatment is None or self.study.lone_groups:
            return None
        # A group without deaths needs no warning here: the finding gives each group's deaths.
        with trying("the hazard ratio for death", []):
            return endings.hazards_of_death(self.study)
        return None

    @cached_property
    def constant_ratio(self) -> Check | None:
        """The check that the finding itself depends on."""
        return cast(Check | None, self._checks[CONSTANT_RATIO]())

    @cached_property
    def checks(self) -> list[Check]:
        """Each check that applies."""
        others = [run() for name, run in self._checks.items() if name != CONSTANT_RATIO]
        return [check for check in (self.constant_ratio, *others) if check is not None]

    @cached_property
    def by_model(self) -> dict[str, Ratios]:
        """The comparison by every model that can be fitted, the main one first."""
        if self.ratios is None:
            return {}
        names = list(self.plan.models)[1:] if self._has_further_ratios else []
        others = {name: self.study.sensitivity(name) for name in names}
        return {self.plan.main: self.ratios} | {n: r for n, r in others.items() if r is not None}

    @property
    def sensitivity(self) -> pd.DataFrame:
        """The same, as one table."""
        if not self.by_model:
            index = pd.MultiIndex.from_tuples([], names=["model", "group"])
            return pd.DataFrame(index=index, columns=RATIO, dtype=float)
        return pd.concat({n: found.table for n, found in self.by_model.items()}, names=["model"])

    @cached_property
    def with_deaths(self) -> list[Further]:
        """The ratios that look at events and death together."""
        if not (self.plan.deaths and self._has_further_ratios):
            return []
        found = list(further.with_deaths(self.study, self.words.events, self.mean_functions))
        if self.hazards_of_death is not None:
            found.insert(0, Further("Hazard of death", "Cox, unadjusted", self.hazards_of_death))
        return found

    @cached_property
    def by_order(self) -> list[Further]:
        """The ratios for the first and the next event."""
        return list(further.by_order(self.study)) if self._has_further_ratios else []

    @cached_property
    def subgroups(self) -> pd.DataFrame | None:
        """The main model's ratios within subgroups."""
        return self.study.subgroups()

    @cached_property
    def dispersion(self) -> tuple[str, float, float, float] | None:
        """A model's name, with its variance of the subjects' own rates and that one's limits."""
        study, plan = self.study, self.plan
        if (
            np.count_nonzero(study.flat.by_subject(study.counted)) < 4
            or not self.rates["events"].any()
        ):
            return None
        # A constant rate would take a trend in time for a difference between subjects.
        names = [plan.main, "shared frailty", "panel quasi-likelihood", "negative binomial"]
        for name in filter(plan.models.__contains__, dict.fromkeys(names)):
            if isinstance(plan.models[name], DispersedModel) and "conditional" not in name:
                with study.trying_model(name, plan.models[name]):
                    model = unwrap(study.fit(name))[1]
                    # The bridge has a dispersion only if the model that it corrects has one.
                    if isinstance(model, DispersedModel) and hasattr(model, "dispersion_"):
                        limits = model.dispersion_interval(**study.options)
                        if not np.isnan(limits).any():
                            return name, model.dispersion_, *limits
        return None
