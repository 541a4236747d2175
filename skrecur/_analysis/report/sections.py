"""The sections of a report, in their order on the page."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from skrecur._analysis.comparison import has_totals
from skrecur._analysis.overview import Overview
from skrecur._analysis.report import (
    finding,
    fleet_sections,
    forests,
    rates,
    tables,
    withdrawal_section,
)
from skrecur._analysis.report.checks import Check
from skrecur._analysis.report.document import Block, Figure, Paragraph, Section
from skrecur._analysis.report.periods import Period
from skrecur._analysis.report.plan import allows_for_death, ratio_is_coefficient
from skrecur._analysis.report.results import Results
from skrecur._analysis.report.words import NO_EPISODES, capitalised, ratio_name
from skrecur._utils import formatting, frames
from skrecur.events import _account
from skrecur.events._account import RowAccount
from skrecur.models._base.deaths import counts_deaths
from skrecur.plots._effects import curves_with_numbers, group_rates
from skrecur.plots._style import Chart


@dataclass(frozen=True)
class Source:
    """Where a study's data came from.

    Attributes
    ----------
    loading
        Code that defines ``X``, ``y`` and any ``sample_weight`` and ``cluster``.
    account
        What became of the rows of the tables; None if that is not known.
    origin
        A sentence that names the files.
    changes
        What else was left out or changed on request, while they were read.
    wording
        Rewrites the library's messages to name the command's flags or the explorer's controls.
    """

    loading: str
    account: RowAccount | None
    origin: str = ""
    changes: Sequence[str] = ()
    wording: Callable[[str], str] = str


def checks(results: Results) -> list[Check]:
    """The checks of the model, after that of the deaths."""
    plan, words, hazards = results.plan, results.words, results.hazards_of_death
    others = [
        *results.checks,
        *_episodes_check(results),
        *fleet_sections.power_law_check(results),
        *withdrawal_section.check(results),
    ]
    if not (sides := finding.death_sides(results)):
        return others
    answer = "There is no hazard ratio for death."
    if spared := [words.group(arm) for arm, n in results.rates["terminal_events"].items() if not n]:
        answer = f"There is no hazard ratio for death, since {formatting.joined(spared)} had none."
    if hazards is not None and hazards["p"].notna().any():
        each = [
            f"{tables.ratio_cells(row)[0]} for {words.group(arm)}"
            for arm, row in hazards.iterrows()
        ]
        answer = f"The unadjusted hazard ratio for death is {formatting.joined(each)}."
    advice = (
        f"Those who die may be those with most {words.events}, and have none afterwards. Quote the "
        "deaths with the ratio."
    )
    if plan.on_grid:
        advice = advice.replace("ratio.", "ratio, and compare the further ratios with death.")
    return [Check("Deaths", answer, advice * any(sides.values())), *others]


def _episodes_check(results: Results) -> list[Check]:
    if not results.ratio_ignores_episodes:
        return []
    answer = (
        f"The model takes {results.words.events} to go on during episodes. So if episodes take "
        "more time in one group, its ratio is not that of the means that the groups really have."
    )
    return [Check("Episodes", answer, "For that ratio, leave the episodes in the time at risk.")]


def attention(results: Results, shown: Callable[[str], str]) -> Section:
    """The checks that need attention, and the warnings."""
    blocks = [
        Paragraph(shown(f"{check.answer} {check.advice}"), "concern", f"{check.name}.")
        for check in checks(results)
        if check.advice
    ]
    if disagreement := forests.agreement(results, only_if_they_differ=True):
        advice = "Give the other models' ratios too, which are under “Further ratios”."
        blocks.append(Paragraph(f"{disagreement} {advice}", "concern", "The choice of model."))
    warnings = dict.fromkeys(map(shown, results.warnings))
    blocks += [Paragraph(text, "concern", "Warning.") for text in warnings]
    return Section("attention", "Before you quote this", blocks)


def what_was_read(results: Results, source: Source, shown: Callable[[str], str]) -> Section:
    """The columns' roles, the account of rows, and how the covariates entered."""
    study, plan, words = results.study, results.plan, results.words
    overview = Overview.of(study.covariates, study.y, study.weight, plan.categories)
    roles = {} if source.account is None else _account.roles(source.account)
    used = {
        "groups": frames.as_list(plan.treatment),
        "covariates": plan.adjusted_for,
        "strata": plan.categories,
        "subgroups": plan.subgroups,
    }
    roles |= {role: ", ".join(map(repr, names)) for role, names in used.items() if names}
    columns = "; ".join(f"{role} {names}" for role, names in roles.items())
    facts = [source.origin, words.reworded(f"Roles: {columns}.") * bool(columns)]
    if source.account is not None and not _account.records_deaths(
        source.account, study.y["terminal"]
    ):
        facts.append(f"No column was read as {words.death}s.")
    facts += ["Weights were given."] * ("sample_weight" in study.fitting)
    facts += ["Clusters were given."] * ("cluster" in study.fitting)
    if overview.changing:
        facts.append(f"Changing within {words.subjects}: {formatting.joined(overview.changing)}.")
    flat = study.flat
    facts += ["Each death is also an event."] * counts_deaths(flat)
    if share := study.share_in_episodes:
        taken = f"{share:.0%}" if share >= 0.01 else "under 1%"
        facts.append(f"Episodes take {taken} of the follow-up, and are not time at risk.")
    if late := int((flat.is_entry & (flat.rows.start > 0) & study.counted).sum()):
        facts.append(f"Entering after time 0: {words.number_of_subjects(late)}.")
    if idle := int(overview.counts["without_follow_up"].iloc[-1]):
        facts.append(
            f"Without time at risk, and so in no estimate: {words.number_of_subjects(idle)}."
        )
    account = _account.sentences(source.account, [*source.changes, *overview.omissions])
    texts = [" ".join(filter(None, facts)), " ".join(map(shown, account))]
    return Section("read", "What was read", [Paragraph(text, "note") for text in texts if text])


def chart(results: Results) -> tuple[Chart, str]:
    """The one chart of the groups, and its caption."""
    study, plan, words, curves = results.study, results.plan, results.words, results.curves
    level = formatting.percent(plan.level)
    if curves is None:
        title = f"{capitalised(words.events)} per {words.subject} {words.per}"
        caption = f"Crude rates, with {level} intervals."
        return group_rates(results.rates[rates.RATE].set_axis(rates.MEAN, axis=1), title), caption
    start, end, survival = curves["time"].min(), curves["time"].max(), None
    caption = f"The mean number of {words.events} per {words.subject}"
    if results.mean_functions is None:
        caption += f" by the {plan.main} model, since visits differ between {words.subjects}"
        caption += ", as if nobody died" * plan.deaths
    else:
        caption += f" since {formatting.duration(start, plan.unit)}" * bool(start)
        caption += ", unadjusted" * (len(plan.covariates) > 0)
        if results.mean_functions.terminal == "ghosh-lin":
            survival = results.mean_functions.survival_function()
            survival["time"] = survival["time"].clip(lower=start)
            caption += f"{' and' if plan.covariates else ','} with none after {words.dying}"
            caption += (
                "; and the share in service" if words.death != "death" else "; and the share alive"
            )
    drawn = curves_with_numbers(
        curves,
        rates.at_risk(study, start, end),
        survival,
        time_unit=plan.unit,
        title=f"Mean {words.events}",
        steps=not study.flat.is_panel,
        alive="Alive" if words.death == "death" else "In service",
    )
    return drawn, f"{caption}. Shaded: pointwise {level} intervals."


def rates_section(results: Results, with_deaths: bool) -> list[Section]:
    """The table of rates, and the chart."""
    drawn, caption = chart(results)
    return [
        Section("rates", "Rates", [tables.rates_table(results, with_deaths)]),
        Section("curves", "", [Figure.of(drawn, caption), Paragraph(caption, "note")]),
    ]


def effects(results: Results) -> Section:
    """The covariates' ratios, and the adjusted means where they can be trusted."""
    plan, blocks = results.plan, list[Block]()
    if (table := tables.effects_table(results)) is not None:
        note = f"By the {plan.main} model, each with the other covariates held equal."
        if plan.main == "joint frailty":
            note += " They leave out each covariate's effect on death, so are not ratios of means."
        if any(":" in row[0] and " against " not in row[0] for row in table.rows):
            note += (
                " A term in an interaction has its ratio where the other is 0, or at its reference."
            )
        blocks += [table, Paragraph(note, "note")]
    if shows_adjusted_means(results):
        span = Period(0, plan.times.horizon).in_words(plan.unit)
        span = results.words.per if has_totals(results.study.flat) else span
        counted = "intervals with " * (ratio_name(plan.models[plan.main]) == "odds ratio")
        note = (
            f"The model's mean number of {counted}{results.words.events} per "
            f"{results.words.subject} {span}, had all been in that group, with the covariates that "
            "they entered with. Unlike the finding's, these numbers rest on the model."
        )
        if results.study.share_in_episodes:
            note += f" They are the means that would be seen {NO_EPISODES}."
        if plan.times.horizon > results.study.y["stop"].max():
            note += " They carry it on beyond all follow-up."
        blocks += [tables.adjusted_table(results), Paragraph(note, "note")]
    return Section("effects", "Covariates" if table else "Adjusted means", blocks)


def shows_adjusted_means(results: Results) -> bool:
    """Whether the model's means add to the unadjusted ones, and nothing speaks against them."""
    plan, period = results.plan, results.plan.times.period
    model, check = plan.models[plan.main], results.constant_ratio
    is_elsewhere = period is not None and plan.times.horizon != period.end
    if plan.treatment is None or not (len(plan.covariates) > 1 or is_elsewhere):
        return False
    if (plan.deaths and not allows_for_death(model)) or (check and check.advice):
        return False
    if plan.crossover or ratio_is_coefficient(model) or (period is not None and period.start):
        return False
    means, warnings = results.adjusted_means
    # Far more than the busiest subject could have comes from extrapolating a covariate.
    flat = results.study.flat
    most = (1 + flat.by_subject(flat.count).max()) * max(
        plan.times.horizon / flat.rows.stop.max(), 1
    )
    is_new = set(warnings) - set(results.study.warnings)
    return not is_new and bool((means["upper"] < 10 * most).all())


def description(results: Results) -> list[Section]:
    """The baseline table, the distribution of the counts, and the dispersion."""
    words, baseline = results.words, tables.baseline_table(results)
    at_entry: list[Block] = [] if baseline is None else [baseline]
    if at_entry and results.plan.crossover:
        at_entry.append(Paragraph("Each is shown in the group that it began in.", "note"))
    counts: list[Block] = [] if results.study.is_alone else [tables.distribution_table(results)]
    if results.ratios is not None and (spread := finding.spread(results)):
        counts.append(Paragraph(spread))
    heading = f"{capitalised(words.subjects)} by their number of {words.events}"
    return [Section("baseline", "On entry", at_entry), Section("counts", heading, counts)]


def other_checks(results: Results, shown: Callable[[str], str]) -> Section:
    """The checks that need no attention."""
    quiet = [check for check in checks(results) if not check.advice]
    blocks = [Paragraph(shown(check.answer), lead=f"{check.name}.") for check in quiet]
    if any("(p " in check.answer for check in quiet):
        note = "A test that detects nothing does not prove an assumption."
        blocks.append(Paragraph(note, "note"))
    return Section(
        "checks", "Other checks" if len(quiet) < len(checks(results)) else "Checks", blocks
    )
