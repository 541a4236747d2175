"""The checks of a report's main model. A check that passes does not prove its assumption."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from skrecur import AndersenGillRate, MixedPoissonLikelihood
from skrecur._analysis.comparison import has_totals
from skrecur._analysis.report import endings, rates
from skrecur._analysis.report.plan import allows_for_death, ratio_is_coefficient
from skrecur._analysis.report.study import RATIO, Study, bare_summary
from skrecur._analysis.report.words import Words, singular
from skrecur._utils import formatting, grouped
from skrecur._utils.notes import listening
from skrecur._utils.term_names import columns_of
from skrecur.diagnostics import follow_up_tests
from skrecur.events.reshaping._reshape import cut_rows
from skrecur.models._base.mean_model import fit_histories
from skrecur.models._base.unwrap import unwrap

# Below the first size the small-sample interval is the better; above the second it is the same.
_SMALL_STUDY, _LARGE_STUDY = 100, 2000
CONSTANT_RATIO, LEAVING = "A constant ratio", "Leaving early"
REVERSES = "The effect reverses."


class Check(NamedTuple):
    """What was checked and what was found; and what to do, if it needs attention."""

    name: str
    answer: str
    advice: str = ""


_Found = tuple[str, str] | None


class Checker:
    """Each method gives an answer and any advice, or None if the check does not apply."""

    def __init__(self, study: Study, words: Words) -> None:
        self.study, self.plan, self.words = study, study.plan, words
        self.is_timed = self.plan.on_grid and not has_totals(study.flat)

    def run(self, name: str) -> Check | None:
        """Make one check. Warnings from its fits are not passed on."""
        try:
            with listening():
                found = CHECKS[name](self)
        except ValueError as error:
            found = f"Not tested. {error}", ""
        return None if found is None else Check(name, *found)

    @cached_property
    def _model(self) -> object:
        return unwrap(self.study.fit(self.plan.main))[1]

    @cached_property
    def _rates(self) -> AndersenGillRate:
        study = self.study
        if isinstance(self._model, AndersenGillRate):
            return self._model
        model = AndersenGillRate(strata=getattr(self._model, "strata", None))
        return model.fit(study.model_columns, study.y, **study.fitting)

    def constant_ratio(self) -> _Found:
        if self.plan.treatment is None and not self.plan.adjusted_for:
            return None
        if not self.is_timed:
            return "Not tested: the test needs exact times, or several common visits.", ""
        test = getattr(self._model, "proportional_rates_test", None)
        tests = (test or self._rates.proportional_rates_test)()["pvalue"]
        arm = self.plan.treatment
        terms = [] if arm is None else [arm] if arm in tests.index else columns_of(arm, tests.index)
        is_own = len(terms) == 1
        p = tests[terms[0] if is_own else "(all)"]
        shown = formatting.p_value(p, True) + ", for all covariates together" * (not is_own)
        if not p < 0.05:
            return f"No change with time was detected ({shown}).", ""
        advice = "Read it as an average that depends on the length of follow-up."
        if self.plan.crossover:
            advice = "Compare the periods: a treatment's effect may carry over into the next."
        if arm is not None and self.plan.times.period is not None:
            advice += " The means do not assume a constant ratio, but hold only for their own time."
        answer = f"{'The' if is_own else 'Some'} ratio appears to change with time ({shown})."
        return answer + (self._early_and_late() if is_own else ""), advice

    def _early_and_late(self) -> str:
        """The unadjusted ratio before and after about half of the events."""
        study, flat = self.study, self.study.flat
        time = grouped.quantiles(study.used.events.time, 0.5, study.used.events.number)
        cut = float(time if flat.is_panel else f"{float(time):.2g}")
        flat, parent = cut_rows(flat, np.array([cut]))
        found = []
        for part in (flat.rows.stop <= cut, flat.rows.stop > cut):
            X, fitting = study.groups.iloc[parent[part]].to_frame(), study.fitting_at(parent[part])
            if not flat.count[part].any() or X.iloc[:, 0].nunique() < 2:
                return ""
            model = fit_histories(AndersenGillRate(), X, flat.take(part), **fitting)
            found.append(bare_summary(model, **study.robust_options)[RATIO[:3]].to_numpy()[0])
        early, late = (formatting.estimate(ratio, low, high, 1) for ratio, low, high in found)
        reverses = min(row[2] for row in found) < 1 < max(row[1] for row in found)
        return (
            f" Unadjusted, it is {early} up to {formatting.duration(cut, self.plan.unit)}, and "
            f"{late} after that.{f' {REVERSES}' * bool(reverses)}"
        )

    def leaving(self) -> _Found:
        flat, subjects, events = self.study.flat, self.words.subjects, self.words.events
        if self.study.is_alone:
            return None
        counted = self.study.counted
        end = grouped.largest(flat.subject[counted], flat.rows.stop[counted], len(flat.labels))
        died = flat.by_subject(flat.rows.terminal & counted)[end >= 0] > 0
        if died.all():
            return f"All {subjects} were followed until {self.words.dying}.", ""
        if (end[end >= 0][~died] == end.max()).all():
            alive = " who did not die" if self.words.death == "death" else " still in service"
            alive *= self.plan.deaths
            return f"All {subjects}{alive} were followed to the same time.", ""
        advice = (
            f"The estimates take the end of follow-up to be unrelated to the {events}, and may be "
            "biased. Find out why follow-up ended."
        )
        found = self._leaving_with_deaths() if self.plan.deaths else self._leaving_alone()
        if isinstance(found, str):
            return f"Not tested: {found}.", ""
        return found[0], advice if found[1] < 0.05 else ""

    def _leaving_with_deaths(self) -> tuple[str, float] | str:
        flat, words = self.study.used, self.words
        if not self.is_timed or np.ptp(flat.rows.start[flat.is_entry]) or self.plan.crossover:
            return "with deaths, the test needs times, and the same entry and group throughout"
        row = endings.leaving_after_events(self.study)
        if row is None or np.isnan(row["p"]):
            return f"too few {words.subjects} left alive before the end"
        test = f"({formatting.p_value(row['p'], True)}; deaths do not count as leaving)."
        if row["p"] >= 0.05:
            return f"No link was detected between leaving and the {words.events} so far {test}", 1
        how = "more" if row["ratio"] > 1 else "less"
        return f"Those with more {words.events} so far were {how} likely to leave {test}", row["p"]

    def _leaving_alone(self) -> tuple[str, float] | str:
        study, model = self.study, self.plan.models[self.plan.main]
        if ratio_is_coefficient(model) or allows_for_death(model):
            model = AndersenGillRate() if self.plan.on_grid else MixedPoissonLikelihood()
        tests = follow_up_tests(study.model_columns, study.y, model, **study.fitting)
        ratio, p = tests.loc["long_follow_up", ["ratio", "p"]]
        if np.isnan(p):
            return f"too few with short or with long follow-up have {self.words.events}"
        found = (
            f"Those whose follow-up ended earlier had {formatting.number(1 / ratio)} times the "
            f"rate of the others ({formatting.p_value(p, True)})"
        )
        return found + ("." if p < 0.05 else ", which chance could explain."), p

    def variance(self) -> _Found:
        if self.plan.variance != "naive" or self.plan.treatment is None:
            return None
        fit, options = self.study.fit(self.plan.main), self.study.options
        naive, robust = (
            self.study.ratios(fit, o).table for o in (options, self.study.robust_options)
        )
        widths = [np.log(table["ratio_upper"] / table["ratio_lower"]) for table in (robust, naive)]
        factor = float((widths[0] / widths[1]).max())
        if np.isnan(factor):
            return None
        times = formatting.number(factor)
        found = f"The robust standard error is {times} times the model's own, which is used here."
        return found, "Use variance='robust'." * (factor > 1.1)

    def size(self) -> _Found:
        study, plan = self.study, self.plan
        size = len(pd.unique(study.clusters.of_row[study.counted]))
        if study.is_alone:
            return (
                f"There is one {singular(self.words.subjects)}, so all limits take its "
                f"{self.words.events} to be independent, and are too narrow if they come in bursts."
            ), f"Do not apply them to other {self.words.subjects}."
        units = "cluster" if "cluster" in study.fitting else singular(self.words.subjects)
        if plan.treatment is not None and study.lone_groups:
            names = formatting.joined(list(map(self.words.group, study.lone_groups)))
            return f"There is one {units} for {names}, so nothing shows how much they vary.", (
                "Quote the counts alone: no interval for that comparison can be trusted."
            )
        if plan.variance == "small-sample" or not 1 < size < _LARGE_STUDY:
            return None
        units = "clusters" if "cluster" in study.fitting else self.words.subjects
        there = f"There are {size:,} {units}."
        advice = "In a study of this size, prefer that: say variance='small-sample'."
        advice *= size < _SMALL_STUDY
        if plan.treatment is None:
            limits = rates.crude_rates(study, "small-sample")[0, 1:]
            if np.isnan(limits).any():
                return None
            shown = f"the rate's interval is {formatting.limits(*limits)}"
            return f"{there} With a small-sample correction, {shown}.", advice
        fit, options = study.fit(plan.main), study.options
        given, small = (
            study.ratios(fit, options | {"variance": variance}).table
            for variance in (plan.variance, "small-sample")
        )
        if given["p"].isna().all():
            return None
        if small["p"].isna().all():
            return f"{there} Too few inform the ratio for a small-sample interval.", (
                "Take the interval above to be too narrow."
            )
        each = [
            formatting.limits(row["ratio_lower"], row["ratio_upper"], 1)
            + f" for {self.words.group(arm)}" * (len(small) > 1)
            for arm, row in small.dropna().iterrows()
        ]
        answer = (
            f"With a small-sample correction, the ratio's interval is {formatting.joined(each)}."
        )
        if ((given["p"] < 1 - plan.level) & ~(small["p"] < 1 - plan.level)).any():
            advice = "That includes 1, so do not claim a clear difference."
        return f"{there} {answer}", advice


CHECKS = {
    CONSTANT_RATIO: Checker.constant_ratio,
    LEAVING: Checker.leaving,
    "The model's own variance": Checker.variance,
    "The size of the study": Checker.size,
}
