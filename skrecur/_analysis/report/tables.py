"""The tables of a report."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from skrecur._analysis.report import rates
from skrecur._analysis.report.document import Table
from skrecur._analysis.report.groups import in_order
from skrecur._analysis.report.periods import round_down
from skrecur._analysis.report.results import Results
from skrecur._analysis.report.study import bare_summary
from skrecur._analysis.report.words import capitalised, coefficient_name, ratio_name, singular
from skrecur._utils import formatting, frames
from skrecur._utils.notes import listening
from skrecur._utils.term_names import columns_of, terms_among
from skrecur.models._base.mean_model import fit_of
from skrecur.models._base.unwrap import unwrap

# A column with more levels than this gets one row, and not one for each.
_MOST_LEVELS = 8


def ratio_cells(row: pd.Series) -> list[str]:
    """A ratio with its interval, and its p-value."""
    return [
        formatting.estimate(row["ratio"], row["ratio_lower"], row["ratio_upper"], 1),
        formatting.p_value(row["p"]),
    ]


def _time(value: float) -> str:
    return f"{value:,.{0 if value >= 1000 else 1 if value >= 100 else 2}f}".removesuffix(
        ".00"
    ).removesuffix(".0")


def rates_table(results: Results, with_deaths: bool) -> Table:
    """Each group's counts, crude rate, unadjusted mean and ratio."""
    plan, words, table = results.plan, results.words, results.rates
    counts = {"subjects": words.subjects, "events": words.events}
    counts |= {"terminal_events": f"{words.death}s"} if with_deaths else {}
    cells = [(capitalised(word), [f"{n:,}" for n in table[name]]) for name, word in counts.items()]
    cells.append(
        (f"Time at risk{f' ({plan.unit})' * bool(plan.unit)}", [*map(_time, table["time_at_risk"])])
    )
    estimates = {f"Crude rate {words.per}": rates.RATE}
    estimates |= {f"Mean {words.period}": rates.MEAN} if "mean" in table else {}
    for title, names in estimates.items():
        texts = [formatting.estimate_or_value(*row) for row in table[names].to_numpy()]
        cells.append((f"{title} ({words.interval})", texts))
    if results.ratios is not None:
        name = capitalised(ratio_name(plan.models[plan.main], results.ratios.of_means))
        texts = [ratio_cells(row)[0] for _, row in results.ratios.table.iterrows()]
        cells.append((f"{name} ({words.interval})", ["reference", *texts]))
        cells.insert(0, (str(plan.treatment), list(map(str, plan.arms))))
    return Table.of_columns(cells, int(bool(results.ratios)))


def adjusted_table(results: Results) -> Table:
    """The main model's means, with their differences."""
    means, interval, rows = results.adjusted_means[0], f"({results.words.interval})", []
    for place, (label, row) in enumerate(means.iterrows()):
        change = formatting.estimate(*row[["difference", "difference_lower", "difference_upper"]])
        rows.append(
            [str(label), formatting.estimate(*row[rates.MEAN]), change if place else "reference"]
        )
    header = [str(results.plan.treatment), f"Adjusted mean {interval}", f"Difference {interval}"]
    return Table(header, rows)


def effects_table(results: Results) -> Table | None:
    """The main model's ratio for each term that is not the treatment alone."""
    plan = results.plan
    if not plan.adjusted_for:
        return None
    with listening():
        rows = list(_effects(results))
    name = capitalised(coefficient_name(plan.models[plan.main]))
    if not rows:
        return None
    return Table(["Covariate", f"{name} ({results.words.interval})", "p"], rows)


def _effects(results: Results) -> Iterator[list[str]]:
    study, plan = results.study, results.plan
    model = unwrap(study.fit(plan.main))[1]
    summary, encoder = bare_summary(model, **study.options), fit_of(model).coding.encoder
    own = [] if plan.treatment is None else columns_of(plan.treatment, encoder.terms)
    terms = [term for term in encoder.terms if term in summary.index]
    terms = [term for term in terms if study.contrasts is None or term not in own] if own else terms
    together = {
        columns[0]: (name, columns)
        for name, columns in terms_among(terms).items()
        if len(columns) > _MOST_LEVELS or ("(" in name and name not in plan.covariates)
    }
    hidden = {term for _, columns in together.values() for term in columns}
    for term in terms:
        if term in together:
            name, columns = together[term]
            try:
                p = model.wald_test(columns, variance=plan.variance).pvalue
            except ValueError:
                p = np.nan
            yield [name, f"{len(columns)} terms, tested together", formatting.p_value(p)]
        elif term not in hidden:
            label, step = _named(results, term)
            row = summary.loc[term].copy()
            row[["ratio", "ratio_lower", "ratio_upper"]] **= step
            yield [label, *ratio_cells(row)]


def _named(results: Results, term: str) -> tuple[str, float]:
    """A term in words, and the step in it for which to give its ratio."""
    study = results.study
    for name in results.plan.adjusted_for:
        if not term.startswith(name):
            continue
        values = study.X[name][study.counted]
        reached = study.model_columns.get(name)
        if term == name and values.dtype.kind in "iuf" and frames.has_more_values(values, 2):
            if reached is not None and np.array_equal(reached[study.counted], values):
                step = round_down(2 * values.std(), (1,))
                step = max(step, 1.0) if (values % 1 == 0).all() else step
                return f"{name}, per {step:,.10g}", step
        elif term.startswith(f"{name}[") and term.endswith("]") and values.dtype.kind == "O":
            levels = [str(level) for level in in_order(values.dropna())]
            terms = fit_of(unwrap(study.fit(results.plan.main))[1]).coding.encoder.terms
            left = [level for level in levels if f"{name}[{level}]" not in terms]
            if len(left) == 1 and (level := term[len(name) + 1 : -1]) in levels:
                return f"{name}: {level} against {left[0]}", 1.0
    return term, 1.0


def share(number: float, total: float) -> str:
    """A number with its percentage of a total."""
    percent = 100 * number / total if total else 0
    shown = "<1" if 0 < percent < 0.5 else ">99" if 99.5 <= percent < 100 else f"{percent:.0f}"
    return f"{number:,.0f} ({shown}%)"


def baseline_table(results: Results) -> Table | None:
    """The subjects' covariates on entry, by the group that they entered."""
    study, plan, flat = results.study, results.plan, results.study.flat
    names = [n for n in dict.fromkeys([*plan.covariates, *plan.subgroups]) if n != plan.treatment]
    first = flat.is_entry & study.counted
    columns = [(name, study.X[name][first]) for name in names]
    if not np.isnan(flat.rows.baseline_count[first]).all():
        columns.append(("Baseline count", pd.Series(flat.rows.baseline_count[first])))
    if not columns:
        return None
    group = study.groups.cat.codes.to_numpy()[first]
    inside = [group == code for code in range(len(plan.arms))]
    rows = [[capitalised(results.words.subjects), *(f"{marks.sum():,}" for marks in inside)]]
    for name, values in columns:
        if values.dtype.kind in "iuf" and frames.has_more_values(values, 2):
            parts = [values[marks].astype(float) for marks in inside]
            cells = [f"{formatting.number(v.mean())} ({formatting.number(v.std())})" for v in parts]
            rows.append([f"{name}: mean (SD)", *cells])
        elif len(levels := in_order(values.dropna())) > _MOST_LEVELS:
            rows.append([f"{name}: levels", *(f"{values[m].nunique():,}" for m in inside)])
        else:
            for level in levels:
                marks = values.isin([level]).to_numpy()
                rows.append([f"{name}: {level}", *(share(marks[m].sum(), m.sum()) for m in inside)])
        if (missing := values.isna().to_numpy()).any():
            rows.append([f"{name}: missing", *(share(missing[m].sum(), m.sum()) for m in inside)])
    return Table(["", *map(str, plan.arms)], rows)


def distribution_table(results: Results) -> Table:
    """How many subjects had each number of events, and for how long they were at risk."""
    plan, each = results.plan, rates.subject_counts(results.study)
    most = max(float(each["events"].quantile(0.95)), 1)
    edges = [0, 1, 2, 3, 4, 5][: int(most) + 2]
    if most > 7:
        step = round_down(most / 2.5)
        edges = [0, 1, *(int(step * k) + 1 for k in range(1, int(np.ceil(most / step))))][:7]
    labels = [
        f"{low:,}" if high == low + 1 else f"{low:,}–{high - 1:,}" for low, high in pairwise(edges)
    ]
    rows = []
    for arm, part in each.groupby("group", observed=True):
        sizes = np.bincount(np.searchsorted(edges, part["events"], "right") - 1, None, len(edges))
        extra = [f"{part['events'].max():,}", _time(part["time"].median())]
        rows.append([str(arm), *(share(size, len(part)) for size in sizes), *extra])
    time = "Median time at risk" + f" ({plan.unit})" * bool(plan.unit)
    return Table([plan.treatment or "", *labels, f"{edges[-1]:,} or more", "Most", time], rows)


def subjects_table(results: Results, with_deaths: bool) -> Table:
    """Each subject's events, time at risk and death."""
    plan, words, each = results.plan, results.words, rates.subject_counts(results.study)
    columns = [(capitalised(singular(words.subjects)), each["subject"].map(str))]
    if plan.treatment is not None:
        columns.append((plan.treatment, each["group"].map(str)))
    labels = len(columns)
    columns.append((capitalised(words.events), each["events"].map("{:,}".format)))
    columns.append(("Time at risk", each["time"].map("{:,.6g}".format)))
    ended = "Died" if words.death == "death" else capitalised(words.death)
    columns += [(ended, each["died"].map(lambda died: "yes" if died else "no"))] * with_deaths
    return Table.of_columns(columns, labels)
