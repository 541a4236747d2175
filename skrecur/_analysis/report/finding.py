"""The opening of a report. It claims what was computed, and no cause."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import special

from skrecur._analysis.report import fleet_sections
from skrecur._analysis.report.checks import REVERSES
from skrecur._analysis.report.periods import Period
from skrecur._analysis.report.plan import allows_for_death
from skrecur._analysis.report.rates import MEAN, RATE
from skrecur._analysis.report.results import Results
from skrecur._analysis.report.study import Ratios, sides
from skrecur._analysis.report.words import NO_EPISODES, capitalised, ratio_name, singular
from skrecur._utils import formatting
from skrecur.models._base.deaths import counts_deaths
from skrecur.models._base.mean_model import fit_of
from skrecur.models._base.unwrap import unwrap
from skrecur.models.gee._mean import IntervalMean


def finding(results: Results) -> str:
    """The ratio or the rate; then any deaths; then the means."""
    ratios = results.ratios
    if ratios is None:
        sentences = [
            _one_rate(results),
            _deaths(results),
            _means(results) * ("mean" in results.rates and not results.study.is_alone),
            fleet_sections.trend_sentence(results),
            fleet_sections.amount_sentence(results),
            fleet_sections.forecast_sentence(results),
        ]
    else:
        sentences = [_ratios(results, ratios), *_qualifications(results, ratios)]
        sentences += [_deaths(results), _mortality(results, ratios), _means(results)]
    return " ".join(filter(None, sentences))


def _for_each(results: Results, texts: dict[Hashable, str]) -> str:
    """Join a text for each group. The reference comes last, as it does in a ratio."""
    if results.plan.treatment is None:
        return next(iter(texts.values()))
    arms = [arm for arm in (*results.plan.arms[1:], results.plan.arms[0]) if arm in texts]
    return formatting.joined([f"{texts[arm]} for {results.words.group(arm)}" for arm in arms])


def _estimates(results: Results, columns: list[str]) -> str:
    texts = {
        arm: formatting.estimate_or_value(*row[columns]) for arm, row in results.rates.iterrows()
    }
    return _for_each(results, texts)


def _one_rate(results: Results) -> str:
    words, row = results.words, results.rates.iloc[0]
    events = singular(words.events) if row["events"] == 1 else words.events
    weighted = "weighted " * ("sample_weight" in results.study.fitting)
    rate = words.with_interval(*row[RATE])
    return (
        f"Over {words.follow_up}, {words.number_of_subjects(row['subjects'])} had "
        f"{row['events']:,.0f} {events}: a {weighted}rate of {rate} "
        + f"per {words.subject} " * (not results.study.is_alone)
        + f"{words.per} at risk."
        + " All limits are those of a Poisson process." * results.study.is_alone
    )


def _ratios(results: Results, ratios: Ratios) -> str:
    plan, words = results.plan, results.words
    model = plan.models[plan.main]

    def stated(row: pd.Series) -> str:
        if np.isnan(row["p"]):
            return "not estimable"
        limits = formatting.limits(row["ratio_lower"], row["ratio_upper"], 1)
        test = formatting.p_value(row["p"], True)
        return f"{formatting.number(row['ratio'])} ({words.interval} {limits}; {test})"

    texts = {arm: stated(row) for arm, row in ratios.table.iterrows()}
    against, values = f"against {words.group(plan.arms[0])}", _for_each(results, texts)
    if len(texts) == 1:
        against, values = f"for {words.group(plan.arms[1])} {against}", texts[plan.arms[1]]
    alive = ", among those still alive," * (plan.deaths and not allows_for_death(model))
    name = f"{plan.main} model {words.adjustment}"
    unreal = f", {NO_EPISODES}," * results.ratio_ignores_episodes
    if ratios.of_means:
        if alive:
            unreal = f", had nobody died{f' and {NO_EPISODES}' * bool(unreal)},"
        span = Period(0, plan.times.horizon).in_words(plan.unit)
        if plan.times.period is not None and plan.times.period.start:
            span = f"up to {formatting.duration(plan.times.horizon, plan.unit)}"
        return (
            f"By the {name}, fitted to {words.follow_up}, the ratio of the mean numbers of "
            f"{words.events} {span} {against}{unreal} was {values}."
        )
    measure = {
        "odds ratio": f"odds ratio of having {words.events} in {_an_interval(results)}",
        "ratio of means": f"ratio of the mean numbers of {words.events}",
    }.get(ratio_name(model), f"{ratio_name(model)} of {words.events}")
    against += alive or unreal
    return f"Over {words.follow_up}, the {measure} {against} was {values}, by the {name}."


def _an_interval(results: Results) -> str:
    """The interval of a logistic GEE, on whose length its odds ratio depends."""
    mean = fit_of(unwrap(results.study.fit(results.plan.main))[1]).mean
    lengths = np.diff(mean.edges) if isinstance(mean, IntervalMean) else np.arange(2)
    if not np.allclose(lengths, lengths[0]):
        return "an interval"
    return f"an interval of {formatting.duration(lengths[0], results.plan.unit)}"


def _short_follow_up(results: Results) -> str:
    """Name the groups that were followed for much less than all follow-up."""
    study, words = results.study, results.words
    ends = pd.Series(study.y["stop"] * study.counted)
    last = ends.groupby(study.groups.array, observed=True).max()
    short = [
        f"{formatting.duration(float(f'{end:.4g}'), results.plan.unit)} for {words.group(arm)}"
        for arm, end in last[last < 0.67 * last.max()].items()
    ]
    return f"Follow-up went only up to {formatting.joined(short)}." * bool(short)


def _qualifications(results: Results, ratios: Ratios) -> list[str]:
    size, sentences = len(results.plan.arms), [_short_follow_up(results)]
    if size > 2 and np.isfinite(ratios.overall_p):
        test = formatting.p_value(ratios.overall_p, True)
        sentences.append(f"The test that all {size} groups are alike gave {test}.")
    if (check := results.constant_ratio) and check.advice and check.answer.startswith("The"):
        reverses = ", and to reverse" * (REVERSES in check.answer)
        sentences.append(
            f"The ratio appears to change with time{reverses}, so it is only an average."
        )
    return sentences


def _deaths(results: Results) -> str:
    if not results.plan.deaths:
        return ""
    texts = {
        arm: f"{row['terminal_events']:,.0f} of {row['subjects']:,.0f}"
        for arm, row in results.rates.iterrows()
    }
    words = results.words
    both = ", where one who changed groups is counted in each" * results.plan.crossover
    composite = f" Each {words.death} also counts as one of the {words.events}."
    composite *= counts_deaths(results.study.flat)
    opening = "Deaths were" if words.death == "death" else "Terminal events ended the follow-up of"
    return f"{opening} {_for_each(results, texts)}{both}.{composite}"


def death_sides(results: Results) -> dict[Hashable, int]:
    """For each compared group, whether its hazard of death is clearly lower (-1) or higher (1)."""
    if not results.plan.deaths or results.plan.treatment is None:
        return {}
    hazards, rates, found = results.hazards_of_death, results.rates, {}
    (none, *others), (time, *times) = rates["terminal_events"], rates["time_at_risk"]
    for place, arm in enumerate(results.plan.arms[1:]):
        if none and others[place]:
            found[arm] = 0 if hazards is None else int(sides(hazards).iloc[place])
            continue
        # A group without deaths gives no interval. Ask how likely all are to fall in the other.
        share = (times[place] if others[place] else time) / (time + times[place])
        is_clear = share ** (none + others[place]) < (1 - results.plan.level) / 2
        found[arm] = is_clear * (1 if others[place] else -1)
    return found


def _mortality(results: Results, ratios: Ratios) -> str:
    """Say where a difference in deaths runs against the ratio."""
    words, in_deaths, sentences = results.words, death_sides(results), []
    for side, deaths, events, meaning in (
        (1, "higher", "fewer", "benefit"),
        (-1, "lower", "more", "harm"),
    ):
        found = [
            words.group(arm)
            for arm, row in ratios.table.iterrows()
            if in_deaths.get(arm) == side and side * np.log(row["ratio"]) < 0
        ]
        if found:
            sentences.append(
                f"Mortality was {deaths} for {formatting.joined(found)}, so {events} "
                f"{words.events} there need not mean a {meaning}."
            )
    return " ".join(sentences)


def _means(results: Results) -> str:
    plan, words = results.plan, results.words
    weighted = "weighted " * ("sample_weight" in results.study.fitting)
    if "mean" not in results.rates:
        return (
            f"The {weighted or 'crude '}number of {words.events} per {words.subject} {words.per} "
            f"at risk was {_estimates(results, RATE)}."
        )
    assert plan.times.period is not None
    adjusted = plan.treatment is not None and len(plan.covariates) > 1
    notes = ["without adjustment"] * adjusted
    if plan.times.period.start:
        notes.append("for those alive at its start" if plan.deaths else "if followed throughout")
    notes += [f"with none counted after {words.dying}"] * plan.deaths
    aside = f", {formatting.joined(notes)}," * bool(notes)
    return (
        f"The estimated {weighted}mean number of {words.events} per {words.subject} "
        f"{words.period}{aside} was {_estimates(results, MEAN)}."
    )


def interpretation(results: Results) -> str:
    """What the intervals do and do not show."""
    plan, words, ratios = results.plan, results.words, results.ratios
    if ratios is None:
        return spread(results, briefly=True)
    model, events = plan.models[plan.main], results.rates["events"].to_dict()
    what = {"odds ratio": "odds of an event are", "ratio of means": "mean is"}.get(
        ratio_name(model, ratios.of_means), "rate is"
    )
    if plan.deaths and not allows_for_death(model):
        alive = ", had nobody died," if ratios.of_means else " among those still alive"
        what = what.replace(" is", f"{alive} is")
    reference, in_deaths = words.group(plan.arms[0]), death_sides(results)
    verdicts: dict[str, list[str]] = {}
    for (arm, row), side in zip(ratios.table.iterrows(), sides(ratios.table), strict=True):
        if empty := [words.group(a) for a in (plan.arms[0], arm) if not events[a]]:
            text = f"the ratio has no interval: {formatting.joined(empty)} had no {words.events}"
        elif np.isnan(row["p"]):
            text = "the data give no interval"
        elif not side:
            text = (
                f"the interval includes 1: the data show no clear difference from {reference}, "
                "and do not show that there is none"
            )
        elif in_deaths.get(arm) == -side:
            text = "the interval excludes 1, but the deaths differ too, so it cannot be read alone"
        else:
            lower = "lower" if side < 0 else "higher"
            text = f"the interval excludes 1: the {what} {lower} than for {reference}"
        verdicts.setdefault(text, []).append(words.group(arm))
    sentences = [f"For {formatting.joined(names)}, {text}." for text, names in verdicts.items()]
    if len(plan.arms) > 2:
        is_alone = ratios.overall_p >= 1 - plan.level and (ratios.table["p"] < 1 - plan.level).any()
        doubt = ", and the test of all groups together shows no clear difference" * bool(is_alone)
        sentences.append(f"The intervals make no allowance for several comparisons{doubt}.")
    cause = (
        f"A difference is an effect of {plan.treatment} only if the groups were otherwise alike, "
        "as randomisation would make them."
    )
    return " ".join([*sentences, cause])


def spread(results: Results, briefly: bool = False) -> str:
    """How much the subjects differ in their own rates."""
    if results.dispersion is None:
        return ""
    (name, value, lower, upper), words, plan = results.dispersion, results.words, results.plan
    limits = formatting.limits(lower, upper)
    limits = (
        limits if np.isfinite(upper) else f"from {formatting.number(lower)}, with no upper limit"
    )
    alike = " in the same group" * (plan.treatment is not None)
    alike = " with the same covariates" if set(plan.covariates) - {plan.treatment} else alike
    found = (
        f"The dispersion is {formatting.number(value)} ({words.interval} {limits}), by the {name} "
        "model."
    )
    meaning = f"The data do not show that {words.subjects}{alike} differ in their own rates."
    if lower > 0:
        low, high = map(formatting.number, value * special.gammaincinv(1 / value, [0.1, 0.9]))
        meaning = (
            f"{capitalised(words.subjects)}{alike} differ by more than chance: in that model, the "
            f"middle 80% have rates from {low} to {high} times the mean."
        )
    rates = f"the rates of individual {words.subjects}"
    definition = f"It is the variance of {rates}, over their squared mean."
    return " ".join([found, meaning] if briefly else [found, definition, meaning])
