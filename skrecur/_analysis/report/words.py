"""The words that a report uses for a study's subjects, events, groups and times."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from sklearn.base import BaseEstimator

from skrecur import GEELogisticIntervals, JointFrailty
from skrecur._analysis.report.periods import common_length, length_in_words
from skrecur._analysis.report.plan import allows_for_death, ratio_is_coefficient
from skrecur._analysis.report.study import Study
from skrecur._utils import formatting, frames
from skrecur._utils.messages import counted
from skrecur._utils.names import suggests
from skrecur.effects._model_data import ModelData
from skrecur.events._account import RowAccount, roles
from skrecur.models._base.unwrap import unwrap
from skrecur.preprocessing import Formula

NO_EPISODES = "if episodes took no time"
_SINGULARS = {
    "people$": "person",
    "children$": "child",
    "(?<![a-z])(wo)?men$": r"\1man",
    "mice$": "mouse",
    "(?<=[^aeiou])ies$": "y",
    "(?<!a)(ch|sh|ss|x|bus)es$": r"\1",
    "(?<!s)s$": "",
}
_LIVING = (
    "patients|people|persons|participants|volunteers|children|infants|babies|adults|(wo)?men|boys|"
    "girls|mothers|residents|members|smokers|workers|students|players|athletes|veterans|cases|"
    "adolescents|individuals|survivors|recipients|animals|rats|mice|dogs|cats|cows|horses"
)
_COST = "costs?|price|paid|spend|charges?|kosten|couts?|costes?|costos?"
_NOUNS = re.compile(
    r"""(?<!\w)(?:'[^']*'|"[^"]*")|(?<![\w-])(?<!--confirm )(?:subject|death)s?(?![\w=])"""
)
# Text, a number, a call as in Timestamp(...), or a tuple of those; but not a remark in brackets.
_LABEL = (
    r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|-?\d+(?:\.\d+)?"""
    r"""|(?:\w+|(?!\(\w+ ))\((?:[^()]|\([^()]*\))*\))"""
)
_NAMED = re.compile(rf"\bsubjects? ({_LABEL}(?:, {_LABEL})*)(?: and ([\d,]+) more)?")
_EXAMPLES = re.compile(rf" \({_LABEL}(?:, {_LABEL})*, …\)")


def without_subjects(text: str) -> str:
    """Replace the labels of subjects in a message by their number."""

    def count(found: re.Match[str]) -> str:
        more = int((found[2] or "0").replace(",", ""))
        return counted(len(re.findall(_LABEL, found[1])) + more, "subject")

    if text.startswith("Left out"):
        text = re.sub(f": {_NAMED.pattern}", "", text)
    return _EXAMPLES.sub("", _NAMED.sub(count, text))


def capitalised(text: str) -> str:
    """Text with its first letter in upper case, and the rest as it is."""
    return text[:1].upper() + text[1:]


def singular(plural: str) -> str:
    """The singular of an English noun, by the common rules."""
    rule = next((pattern for pattern in _SINGULARS if re.search(pattern, plural)), None)
    return plural if rule is None else re.sub(rule, _SINGULARS[rule], plural)


def ratio_name(model: BaseEstimator, of_means: bool = False) -> str:
    """What a model's ratio is a ratio of."""
    if isinstance(model, GEELogisticIntervals):
        return "odds ratio"
    if allows_for_death(model) or of_means:
        return "ratio of means"
    return "within-subject rate ratio" if ratio_is_coefficient(model) else "rate ratio"


def coefficient_name(model: BaseEstimator) -> str:
    """What the ratio that comes from one of a model's coefficients is a ratio of."""
    return (
        "rate ratio at the same frailty" if isinstance(model, JointFrailty) else ratio_name(model)
    )


@dataclass(frozen=True)
class Words:
    """The phrases of a study. `events` and `subjects` are the user's plural nouns."""

    study: Study
    events: str = "events"
    subjects: str = "subjects"
    amount: str = "amount"

    @classmethod
    def of(cls, study: Study, account: RowAccount | None, events: str, subjects: str) -> "Words":
        """Call the amounts a cost if their column is named like one."""
        column = "" if account is None else roles(account).get("amount", "")
        return cls(study, events, subjects, "cost" if suggests(column, _COST) else "amount")

    @property
    def are_living(self) -> bool:
        """Whether the subjects are named as people or animals."""
        return suggests(self.subjects, _LIVING)

    @property
    def death(self) -> str:
        """What ends follow-up for good. Only the living can be said to die."""
        return "death" if self.are_living or self.subjects == "subjects" else "terminal event"

    @property
    def dying(self) -> str:
        """The same, to follow "after"."""
        return "death" if self.death == "death" else "a terminal event"

    def reworded(self, text: str) -> str:
        """Put the user's word for subjects in a message. Quotations and options stay."""
        names = {"subject": singular(self.subjects), "subjects": self.subjects}
        names |= {"death": self.death, "deaths": f"{self.death}s"}
        return _NOUNS.sub(lambda found: names.get(found[0], found[0]), text)

    @property
    def subject(self) -> str:
        """What a rate or a mean is given for."""
        is_stacked = bool(np.ptp(self.study.flat.rows.event_type))
        return singular(self.subjects) + " and type of event" * is_stacked

    def number_of_subjects(self, number: float) -> str:
        """As in ``1 truck`` and ``40 trucks``."""
        return f"{number:,.0f} {singular(self.subjects) if number == 1 else self.subjects}"

    def group(self, label: Hashable) -> str:
        """The name of a group in a sentence. A number or a letter is given with its column."""
        is_word = isinstance(label, str) and len(label) > 1 and not label.isdigit()
        return str(label) if is_word else f"{self.study.plan.treatment} = {label}"

    @property
    def interval(self) -> str:
        """As in ``95% CI``."""
        return f"{formatting.percent(self.study.plan.level)} CI"

    def with_interval(self, value: float, lower: float, upper: float) -> str:
        """An estimate whose interval is named, as in ``0.69 (95% CI 0.50 to 0.96)``."""
        text = formatting.estimate_or_value(value, lower, upper)
        return text if "no interval" in text else text.replace("(", f"({self.interval} ")

    @property
    def period(self) -> str:
        """The period of the unadjusted means, as in ``in the first year``."""
        plan = self.study.plan
        assert plan.times.period is not None
        return plan.times.period.in_words(plan.unit)

    @property
    def per(self) -> str:
        """The time for which rates are given, as in ``per year``."""
        plan = self.study.plan
        if plan.crossover and plan.times.per == common_length(self.study.flat):
            return f"per period of {formatting.duration(plan.times.per, plan.unit)}"
        return f"per {length_in_words(plan.times.per, plan.unit)}"

    @property
    def follow_up(self) -> str:
        """All of follow-up, with its extent."""
        study, unit = self.study, self.study.plan.unit
        rows = study.counted & (study.flat.exposure > 0)
        start, end = study.y["start"][rows].min(), study.y["stop"][rows].max()
        first, last = (
            f"{float(f'{time:.4g}' if time < 1000 else round(time)):,.10g}" for time in (start, end)
        )
        unit = singular(unit) if unit and last == "1" else unit
        last = f"{last} {unit}" if unit else last if start else f"time {last}"
        return f"all follow-up ({f'from {first}' if start else 'up'} to {last})"

    @property
    def adjustment(self) -> str:
        """A phrase that lists the main model's covariates and strata."""
        study, plan = self.study, self.study.plan
        fitted = ModelData(study.fit(plan.main), study.covariates)
        rows = np.flatnonzero(study.counted)
        others = [n for n in plan.adjusted_for if fitted.uses(plan.covariates.index(n), rows)]
        parts = [
            f"adjusted for {formatting.joined(others)}" if others else "without other covariates"
        ]
        for step in unwrap(study.fit(plan.main))[0]:
            if isinstance(step, Formula):
                passed = [n for n in frames.as_list(step.passthrough) if n not in plan.categories]
                parts = [f"with the terms {' + '.join([*map(str, passed), *step.terms_])}"]
        strata = [f"stratified by {formatting.joined(plan.categories)}"] if plan.categories else []
        return ", ".join([*parts, *strata])
