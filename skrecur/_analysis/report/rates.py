"""Each group's counts, crude rate and mean function, which rest on no regression model."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skrecur._analysis.comparison import has_totals, trying
from skrecur._analysis.report.periods import Period, round_times
from skrecur._analysis.report.study import RATIO, Study
from skrecur._inference.hypothesis import quantile_for
from skrecur._utils.notes import listening
from skrecur._utils.typing import Array
from skrecur.events._describe import Tally
from skrecur.events._spans import Spans
from skrecur.events.reshaping._reshape import cut_rows
from skrecur.models._base.mean_model import fit_histories
from skrecur.nonparametric import MeanCumulativeFunction, compare_means

MEAN = ["mean", "lower", "upper"]
RATE = ["rate", "rate_lower", "rate_upper"]


def counts(study: Study) -> pd.DataFrame:
    """The table of `describe` for each group, with its crude rate and that rate's interval."""
    table = Tally.of(study.flat, study.groups, study.counted).table().drop(columns="rate")
    return table.assign(**dict(zip(RATE, crude_rates(study).T, strict=True)))


def crude_rates(study: Study, variance: str | None = None) -> Array:
    """Groups × the weighted events per time at risk, and its limits."""
    plan, flat, found = study.plan, study.flat, []
    is_small = (variance or plan.variance) == "small-sample"
    for code in range(len(plan.arms)):
        weight = study.weight * (study.groups.cat.codes.to_numpy() == code)
        events, time = (study.clusters.total(v, weight) for v in (flat.count, flat.exposure))
        units = np.count_nonzero(time)
        with np.errstate(all="ignore"):
            rate = events.sum() / time.sum()
            influences = (events - rate * time) / events.sum()
            influences /= 1 - time / time.sum() if is_small else 1
        se = np.sqrt(influences @ influences)
        degrees = np.array(max(units - 1, 1)) if is_small else None
        margin = quantile_for(plan.level, degrees) * se if units > 1 and se > 1e-9 else np.nan
        if study.is_alone and rate:
            margin = quantile_for(plan.level, None) / np.sqrt(flat.count[study.counted].sum())
        found.append(rate * plan.times.per * np.exp([0, -margin, margin]))
    return np.array(found)


def mean_functions(study: Study, measure: str = "count") -> MeanCumulativeFunction | None:
    """Each group's mean function from the start of the report's period, if it has one."""
    if (period := study.plan.times.period) is None:
        return None
    flat = study.with_episodes
    if _time_unobserved(study, flat.spans, period) > 0.02 * (period.end - period.start):
        return None
    X, fitting = study.groups.to_frame(), study.fitting
    with trying("the mean functions", study.warnings):
        if period.start > flat.rows.start.min():
            flat, parent = cut_rows(flat, np.array([period.start]))
            rows = parent[later := flat.rows.start >= period.start]
            X, flat, fitting = X.iloc[rows], flat.take(later), study.fitting_at(rows)
        dies = study.plan.deaths and flat.rows.terminal.any() and not study.is_alone
        model = MeanCumulativeFunction("ghosh-lin" if dies else "censor", measure=measure)
        return fit_histories(model, X, flat, **fitting)
    return None


class Amounts(NamedTuple):
    """Each group's ``total``, that ``per_event``, and any mean and ratio; and the curves."""

    table: pd.DataFrame
    curves: pd.DataFrame | None


def amounts(study: Study) -> Amounts:
    """The costs, or other amounts, of the events."""
    plan, flat, group = study.plan, study.flat, study.groups.cat.codes.to_numpy()
    amount = flat.in_amounts().count
    total, weighted, events = (
        np.bincount(group, values, len(plan.arms))
        for values in (amount * study.counted, amount * study.weight, flat.count * study.weight)
    )
    table = pd.DataFrame({"total": total, "per_event": weighted / np.where(events, events, np.nan)})
    fitted = mean_functions(study, "amount") if total.any() else None
    if fitted is None or (period := plan.times.period) is None:
        return Amounts(table, None)
    options = study.robust_options | ({"variance": "robust"} if study.is_alone else {})
    with listening():
        curves = fitted.summary(**options)
        table[MEAN] = fitted.summary(times=[period.end], **options)[MEAN].to_numpy()
        if plan.treatment is not None and not period.start:
            X, y = study.groups.to_frame(), study.with_episodes.packed()
            found = compare_means(X, y, period.end, measure="amount", **study.fitting, **options)
            table[RATIO] = found[RATIO].to_numpy()
    return Amounts(table, curves.assign(time=curves["time"].clip(lower=period.start)))


def _time_unobserved(study: Study, spans: Spans, period: Period) -> float:
    """The most time within a period in which some group has nobody at risk."""
    group, most = np.where(study.counted, study.groups.cat.codes, -1)[spans.row], 0.0
    start, stop = (side.clip(period.start, period.end) for side in (spans.start, spans.stop))
    for code in range(len(study.plan.arms)):
        opens, closes = np.sort(start[group == code]), np.sort(stop[group == code])
        idle = np.append(opens, period.end) - np.append(period.start, closes)
        most = max(most, float(idle.clip(0).sum()))
    return most


def means(study: Study, fitted: MeanCumulativeFunction, curves: pd.DataFrame) -> Array:
    """Groups × the mean over the report's period, and its limits. `curves` is the fit's summary."""
    assert study.plan.times.period is not None
    end = study.plan.times.period.end
    if study.flat.is_panel:
        with listening():
            return fitted.summary(times=[end], **study.robust_options)[MEAN].to_numpy()
    passed = curves[curves["time"] <= end * (1 + 1e-12)]
    return passed.drop_duplicates("group", keep="last")[MEAN].to_numpy()


def model_curves(study: Study) -> pd.DataFrame | None:
    """The main model's mean functions, for counts at visits that differ between subjects."""
    plan = study.plan
    if plan.on_grid or plan.crossover or has_totals(study.flat):
        return None
    times = np.linspace(0, study.y["stop"][study.counted].max(), 13)
    with trying("the mean functions", study.warnings):
        if plan.treatment is None:
            overall = type(plan.models[plan.main])().fit(None, study.y, **study.fitting)
            band = overall.predict_mean_function(None, times, return_interval=True, **study.options)
            return pd.DataFrame(np.vstack(band).T, columns=MEAN).assign(time=times)
        fit = study.fit(plan.main)
        tables = {time: study.means(fit, time, study.options) for time in times[1:]}
        return pd.concat(
            {0.0: tables[times[1]] * 0} | tables, names=["time", "group"]
        ).reset_index()
    return None


def at_risk(study: Study, start: float, end: float) -> pd.DataFrame:
    """Groups × round times: the subjects at risk then; for the first time, just after it."""
    spans, size = study.flat.spans, len(study.plan.arms)
    group, subject = study.groups.cat.codes.to_numpy()[spans.row], study.flat.subject[spans.row]
    columns = {}
    for time in round_times(start, end):
        inside = (spans.start < time) & (time <= spans.stop)
        if time == start:
            inside = (spans.start <= time) & (time < spans.stop)
        inside &= study.counted[spans.row]
        keys = pd.unique(subject[inside] * size + group[inside])
        columns[time] = np.bincount(keys % size, minlength=size)
    return pd.DataFrame(columns, study.groups.cat.categories)


def subject_counts(study: Study) -> pd.DataFrame:
    """The events, the time at risk and any death of each subject in each of its groups."""
    flat, rows = study.flat, study.counted
    table = pd.DataFrame(
        {
            "subject": flat.subject,
            "group": study.groups.array,
            "events": flat.count.astype(np.int64),
            "time": flat.exposure,
            "died": flat.rows.terminal,
        }
    )
    each = table[rows].groupby(["subject", "group"], sort=False, observed=True).sum().reset_index()
    return each.assign(subject=flat.labels[each["subject"]])
