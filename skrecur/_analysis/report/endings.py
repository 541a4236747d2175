"""Cox models for the two ways in which follow-up ends: death, and leaving alive."""

import numpy as np
import pandas as pd

from skrecur import AndersenGillRate
from skrecur._analysis.report.study import RATIO, Study, bare_summary
from skrecur._utils import frames, grouped
from skrecur._utils.typing import Array
from skrecur.events._array import Histories, Rows
from skrecur.events._spans import Events, Spans
from skrecur.models._base.encoding import column_names, find_columns
from skrecur.models._base.mean_model import fit_histories

_FEWEST_LEAVERS = 10


def _cox(
    study: Study,
    X: pd.DataFrame,
    spans: Spans,
    ends: Array,
    strata: list[int] | None = None,
) -> AndersenGillRate:
    """Fit spans of the study's rows, of which `ends` marks those that end in the outcome."""
    keep = spans.stop > spans.start
    row, start, stop = spans.take(keep)
    lines, events = np.arange(len(row)), np.flatnonzero(ends[keep])
    flat = Histories.exact(
        Rows(study.flat.subject[row], start, stop),
        Spans(lines, start, stop),
        Events(events, stop[events], np.ones(len(events))),
    )
    X = X if keep.all() else X[keep]
    return fit_histories(AndersenGillRate(strata=strata), X, flat, **study.fitting_at(row))


def _ends(study: Study) -> tuple[Array, Array]:
    """When each subject's follow-up ended, and whether by death."""
    flat = study.flat
    return flat.ends, flat.by_subject(flat.rows.terminal) > 0


def hazards_of_death(study: Study) -> pd.DataFrame:
    """Each group's unadjusted hazard ratio for death."""
    flat, (end, died) = study.flat, _ends(study)
    rows = flat.rows
    row = np.flatnonzero(rows.event_type == rows.event_type.min())
    row = row[grouped.order_by(flat.subject[row], rows.start[row])]
    row = row[(rows.stop > rows.start)[row] | grouped.opens(flat.subject[row])]
    subject, start = flat.subject[row], rows.start[row]
    # Follow-up for death goes on through any gaps in the time at risk of events.
    last = grouped.closes(subject)
    spans = Spans(row, start, np.where(last, end[subject], np.roll(start, -1)))
    model = _cox(
        study, study.groups.iloc[row].reset_index(drop=True).to_frame(), spans, last & died[subject]
    )
    table = bare_summary(model, **study.robust_options)
    return table[RATIO].set_axis(study.groups.cat.categories[1:])


def leaving_after_events(study: Study) -> pd.Series | None:
    """The hazard ratio for leaving alive, per unit of the log of 1 plus the events so far.

    Deaths end the time at risk of leaving, and are not leaving. None if too few left.
    """
    flat, (end, died) = study.flat, _ends(study)
    counted = flat.by_subject(study.counted) > 0
    leaves = counted & ~died & (end < end[counted].max())
    if leaves.sum() < _FEWEST_LEAVERS:
        return None
    entry = np.zeros(len(end), dtype=np.intp)
    entry[flat.subject[flat.is_entry]] = np.flatnonzero(flat.is_entry)
    subject = np.append(np.arange(len(end)), flat.subject[flat.events.row])
    time = np.append(flat.rows.start[entry], flat.events.time)
    order = grouped.order_by(subject, time)
    subject, number = subject[order], np.append(np.zeros(len(end)), flat.events.number)[order]
    # On a scale of ranks, leaving comes just after any event at the same time.
    times = np.union1d(time, end)
    start, last = 2.0 * grouped.search(times, time[order]), grouped.closes(subject)
    stop = np.where(last, (2 * grouped.search(times, end) + ~died)[subject], np.roll(start, -1))
    columns = study.model_columns
    columns = columns.set_axis(column_names(columns), axis=1)
    main = study.plan.models[study.plan.main]
    strata = find_columns(columns, frames.as_list(getattr(main, "strata", None)), "strata")
    added = {
        "\tgroup": study.groups.array[entry[subject]],
        "\tevents": np.log1p(grouped.running_totals(subject, number)),
    }
    X = columns.iloc[entry[subject]].reset_index(drop=True).assign(**added)
    spans, strata = Spans(entry[subject], start, stop), [*strata, columns.shape[1]]
    model = _cox(study, X, spans, last & leaves[subject], strata)
    variance = "small-sample" if leaves.sum() < 100 * (1 + len(model.coef_)) else "robust"
    return bare_summary(model, study.plan.level, variance).loc["\tevents"]
