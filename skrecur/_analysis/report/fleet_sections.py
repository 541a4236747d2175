"""The sections on a group's trend, its costs, its next period and its worst subjects."""

import numpy as np
import pandas as pd

from skrecur._analysis.report import rates
from skrecur._analysis.report.checks import Check
from skrecur._analysis.report.document import Block, Figure, Paragraph, Section, Table
from skrecur._analysis.report.fleet import POWER_LAW, RECENT
from skrecur._analysis.report.periods import length_in_words
from skrecur._analysis.report.results import Results
from skrecur._analysis.report.tables import ratio_cells
from skrecur._analysis.report.words import capitalised, singular
from skrecur._utils import formatting
from skrecur.plots._fits import mean_curves
from skrecur.plots._power_law import points_and_line

TESTS = {"robust": "the robust trend test", "laplace": "Laplace's trend test"}
_WORST = 5


def _total(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 or value % 1 == 0 else formatting.number(value)


def trend_sentence(results: Results) -> str:
    """Whether the rate changes with time."""
    if results.fleet is None or (test := results.fleet.trend) is None:
        return ""
    basis = f"{formatting.p_value(test.pvalue, True)}, by {TESTS[test.method]}"
    if test.pvalue >= 1 - results.plan.level:
        return f"No steady rise or fall in the rate was detected ({basis})."
    is_wear = test.direction == "rising" and not results.words.are_living
    wear = ", as it does when equipment wears out" * is_wear
    return f"The rate was {test.direction} with time{wear} ({basis})."


def amount_sentence(results: Results) -> str:
    """The sum of the amounts, for one group."""
    if results.amounts is None or results.plan.treatment is not None:
        return ""
    total = _total(results.amounts.table["total"].item())
    return f"The total {results.words.amount} so far was {total}."


def _next(results: Results) -> str:
    assert results.fleet is not None
    return f"the next {length_in_words(results.fleet.ahead, results.plan.unit)}"


def _predicted(row: pd.Series, name: str = "") -> str:
    limits = f"{name}{row['lower']:,.0f} to {row['upper']:,.0f}"
    shown = limits if np.isfinite(row["upper"]) else "no interval"
    return f"{formatting.number(row['expected'])} ({shown})"


def forecast_sentence(results: Results) -> str:
    """The events of the next period."""
    if (totals := results.forecasts) is None or (fleet := results.fleet) is None:
        return ""
    words, size = results.words, int(fleet.in_service.sum())
    if size == 1:
        who = f"the {singular(words.subjects)} goes"
    elif size < fleet.counted.sum():
        who = f"the remaining {words.number_of_subjects(size)} go"
    elif size == 2:
        who = f"both {words.subjects} go"
    else:
        who = f"all {words.number_of_subjects(size)} go"
    interval = f"{formatting.percent(results.plan.level)} prediction interval "
    return (
        f"If {who} on for {_next(results)}, a power law forecasts "
        f"{_predicted(totals.loc[POWER_LAW], interval)} more {words.events}."
    )


def power_law_check(results: Results) -> list[Check]:
    """A concern if the latest events are not those that the power law expects."""
    if results.fleet is None or (misfit := results.fleet.misfit) is None:
        return []
    answer = (
        f"After {formatting.duration(misfit.time, results.plan.unit)} there were "
        f"{misfit.events:,} {results.words.events}, where it expects {misfit.expected:,.1f}."
    )
    advice = "It appears not to fit: do not rely on its mean time between events"
    if results.forecasts is not None:
        advice += " or its forecast. See the forecast at the rate since then"
    return [Check("The power law", answer, f"{advice}.")]


def trend(results: Results) -> Section:
    """The trend test, the power law's shape, the MTBF and the log–log chart."""
    fleet, words, unit = results.fleet, results.words, results.plan.unit
    if fleet is None or fleet.trend is None:
        return Section("trend", "", [])
    sentences = [trend_sentence(results)]
    if fleet.trend.method == "laplace":
        sentences.append(f"That test takes {words.events} to be independent, and not in bursts.")
    if fleet.stops_at_events:
        sentences.append("It leaves out events at the very end of follow-up, as having ended it.")
    blocks: list[Block] = []
    if fleet.power_law is not None and fleet.shape is not None and fleet.gap is not None:
        time = formatting.duration(float(f"{fleet.gap.time:.4g}"), unit)
        end = "the end" if fleet.counted.sum() == 1 else "the median end"
        sentences += [
            f"A power law has the shape {words.with_interval(*fleet.shape)}, where 1 is a "
            "constant rate.",
            f"By that law, at {time}, {end} of follow-up, the mean time between {words.events} "
            f"was {words.with_interval(*fleet.gap[1:])}{f' {unit}' * bool(unit)}.",
        ]
        caption = (
            "The mean function on log–log axes. A curve in the later points would show that the "
            "power law does not fit. A rate that falls and then rises can pass the trend test."
        )
        if results.plan.on_grid:
            y, weight = results.study.y, results.study.fitting.get("sample_weight")
            drawn = points_and_line(fleet.power_law, y, weight, unit, words.events)
            blocks = [Figure.of(drawn.properties(height=150), caption), Paragraph(caption, "note")]
    heading = "Is the rate changing?"
    if not words.are_living and words.subjects != "subjects":
        one = fleet.counted.sum() == 1
        heading = f"Is the {singular(words.subjects)}" if one else f"Are the {words.subjects}"
        heading += " wearing out?"
    return Section("trend", heading, [Paragraph(" ".join(sentences)), *blocks])


def amounts(results: Results) -> Section:
    """Each group's total and mean amount, and the chart of the means."""
    plan, words = results.plan, results.words
    if results.amounts is None:
        return Section("amounts", "", [])
    table, curves = results.amounts
    weighted = ", weighted" * ("sample_weight" in results.study.fitting)
    columns = [
        ("Total", list(map(_total, table["total"]))),
        (
            f"Per {singular(words.events)}{weighted}",
            list(map(formatting.number, table["per_event"])),
        ),
    ]
    if "mean" in table:
        means = [formatting.estimate_or_value(*row) for row in table[rates.MEAN].to_numpy()]
        columns.append((f"Mean per {words.subject} {words.period} ({words.interval})", means))
    if "ratio" in table:
        ratios = ["reference", *(ratio_cells(row)[0] for _, row in table[1:].iterrows())]
        columns.append((f"Ratio of those means ({words.interval})", ratios))
    if plan.treatment is not None:
        columns.insert(0, (plan.treatment, list(map(str, plan.arms))))
    blocks: list[Block] = [Table.of_columns(columns, int(plan.treatment is not None))]
    if curves is not None:
        caption = f"The mean {words.amount} per {words.subject}"
        caption += ", unadjusted" * bool(plan.covariates)
        caption += f", with none after {words.dying}" * plan.deaths + "."
        if curves["upper"].iloc[-1] > 0:
            caption += (
                f" Shaded: pointwise {formatting.percent(plan.level)} intervals. If a few "
                f"{words.events} carry much of the total, the upper limits are too low."
            )
        title, steps = f"Mean {words.amount}", not results.study.flat.is_panel
        drawn = mean_curves(curves, plan.unit, steps, None, title).properties(height=150)
        blocks += [Figure.of(drawn, caption), Paragraph(caption, "note")]
    return Section("amounts", f"The {words.amount} so far", blocks)


def forecast(results: Results) -> Section:
    """The forecast under each shape of the rate."""
    if (totals := results.forecasts) is None or results.fleet is None:
        return Section("forecast", "", [])
    words, level = results.words, formatting.percent(results.plan.level)
    recent = formatting.duration(results.fleet.recent, results.plan.unit)
    shapes = {
        POWER_LAW: "Follows the power law",
        RECENT: f"Stays as it was after {recent}",
    }
    header = ["If the rate", f"{capitalised(words.events)} ({level} prediction interval)"]
    rows = [
        [shapes.get(name, "Stays at its average so far"), _predicted(row)]
        for name, row in totals.iterrows()
    ]
    if results.amounts is not None:
        each = results.amounts.table["per_event"].item()
        header.append(f"{capitalised(words.amount)}, at {formatting.number(each)} each")
        rows = [[*row, _total(n * each)] for row, n in zip(rows, totals["expected"], strict=True)]
    size = int(results.fleet.in_service.sum())
    note = (
        f"These are totals for {words.number_of_subjects(size)}, from where follow-up ended, with "
        "none taken out of service. The intervals allow for chance and for the errors of the "
        "estimates, but not for a wrong shape."
    )
    blocks = Table(header, rows), Paragraph(note, "note")
    return Section("forecast", capitalised(_next(results)), blocks)


def worst(results: Results) -> Section:
    """The subjects with the most events beyond those expected."""
    words = results.words
    if results.fleet is None or (each := results.fleet.each) is None:
        return Section("worst", "", [])
    excess = (each["events"] - each["expected"]).to_numpy()
    top = each.iloc[np.argsort(-excess, kind="stable")[: min(_WORST, (excess > 1e-6).sum())]]
    headings = {
        "events": capitalised(words.events),
        "expected": "Expected",
        "amount": capitalised(words.amount),
        "ahead": f"Forecast for {_next(results)}",
    }
    rows = [
        [str(label), *(_total(value) if np.isfinite(value) else "–" for value in row)]
        for label, row in zip(top.index, top.to_numpy(), strict=True)
    ]
    note = (
        f"These are furthest above what the power law expects of an average "
        f"{singular(words.subjects)} in the same time at risk."
    )
    if results.dispersion is None or not results.dispersion[2] > 0:
        note += " Chance alone could have put them here."
    table = Table(
        [capitalised(singular(words.subjects)), *map(headings.__getitem__, top.columns)], rows
    )
    blocks = (table, Paragraph(note, "note")) if rows else ()
    return Section("worst", f"The worst {words.subjects}", blocks)
