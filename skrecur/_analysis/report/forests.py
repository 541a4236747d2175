"""The sections of a report that set further ratios, and subgroups, beside the finding."""

import numpy as np
import pandas as pd

from skrecur._analysis.report import further
from skrecur._analysis.report.document import Figure, Paragraph, Section
from skrecur._analysis.report.results import Results
from skrecur._analysis.report.study import sides
from skrecur._analysis.report.words import capitalised, ratio_name
from skrecur._utils.formatting import joined
from skrecur.plots._forest import ratio_forest, subgroup_forest

SUBGROUPS = (
    "Judge a difference between subgroups by the test of interaction, and not by which intervals "
    "exclude 1. No allowance is made for the number of tests."
)


def agreement(results: Results, only_if_they_differ: bool = False) -> str:
    """A sentence on whether the models agree that the interval excludes 1."""
    plan, kinds = results.plan, _kinds(results)
    alike = [kinds[name] == kinds[plan.main] for name, _ in results.sensitivity.index]
    known = results.sensitivity[np.array(alike, dtype=bool)].dropna()
    if known.index.get_level_values(0).nunique() < 2:
        return ""
    side = sides(known)
    main = ratio_name(plan.models[plan.main], results.by_model[plan.main].of_means)
    main = main.removeprefix("within-subject ")
    if (side.groupby(level=1, observed=True).nunique() > 1).any():
        return f"The models of the {main} differ on whether its interval excludes 1."
    agree = f"The models of the {main} agree on whether its interval excludes 1."
    return "" if only_if_they_differ else agree


def _kinds(results: Results) -> dict[str, str]:
    """What each model estimates: a ratio of odds, of means or of rates."""
    models = results.plan.models
    return {n: ratio_name(models[n]).removeprefix("within-subject ") for n in results.by_model}


def further_ratios(results: Results) -> dict[str, dict[str, pd.DataFrame]]:
    """Under each heading, each label's ratios."""
    plan, models = results.plan, {}
    for name, found in results.by_model.items():
        measure = ratio_name(plan.models[name], found.of_means)
        notes = ["main"] * (name == plan.main) + [measure] * (measure != "rate ratio")
        models[capitalised(name) + f" ({', '.join(notes)})" * bool(notes)] = found.table
    return {
        heading: rows
        for heading, rows in {
            "Models of the rate": models,
            "With death": {f"{f.outcome} ({f.model})": f.ratios for f in results.with_deaths},
            "Hazards, by the order of events": {
                f"{f.outcome} ({f.model})": f.ratios for f in results.by_order
            },
        }.items()
        if rows
    }


def further_notes(results: Results) -> str:
    """How to read the further ratios."""
    notes = [agreement(results)]
    if results.with_deaths or results.by_order or len(set(_kinds(results).values())) > 1:
        notes.append("The other rows answer other questions, so they may differ.")
    if any(found.model == "Ghosh–Lin" for found in results.with_deaths):
        notes.append("Shorter lives alone lower the Ghosh–Lin ratio.")
    if any(found.model == "joint frailty" for found in results.with_deaths):
        notes.append("A frailty is a subject's own unmeasured risk.")
    if further.is_large(study := results.study):
        # With late entry neither kind can be fitted at any size.
        is_late = study.used.rows.start[study.used.is_entry].any()
        has_joint = further.suits_joint_frailty(study) and results.plan.main != "joint frailty"
        slow = ["the joint frailty model"] * (has_joint and not is_late)
        slow += ["the models of later events"] * bool(results.by_order)
        above = f"Above {further.LARGE:,} {results.words.subjects}"
        notes += [f"{above}, the report leaves out {joined(slow)}, to save time."] if slow else []
    if len(results.by_order) > 1:
        notes.append(
            "The models of the next event (PWP: Prentice, Williams and Peterson) compare those who "
            "have had as many events, who need not be otherwise alike. The last (WLW: Wei, Lin and "
            "Weissfeld) carries an early effect over to later events, and tends to look stronger."
        )
    return " ".join(filter(None, notes))


def further_section(results: Results) -> Section:
    """One forest of all the further ratios."""
    plan, rows = results.plan, further_ratios(results)
    if sum(map(len, rows.values())) < 2:
        return Section("sensitivity", "", [])
    figure = Figure.of(ratio_forest(rows, plan.arms, plan.level), "A forest plot of further ratios")
    notes = [Paragraph(text, "note") for text in [further_notes(results)] if text]
    return Section("sensitivity", "Further ratios", [figure, *notes])


def subgroups_section(results: Results) -> Section:
    """A forest of the subgroups."""
    if results.subgroups is None:
        return Section("subgroups", "", [])
    drawn = subgroup_forest(results.subgroups, level=results.plan.level)
    other = "Each is a rate ratio at the same frailty, and not the finding's ratio of means. "
    note = other * (results.plan.main == "joint frailty") + SUBGROUPS
    blocks = Figure.of(drawn, "A forest plot of the subgroups"), Paragraph(note, "note")
    return Section("subgroups", "Subgroups", blocks)
