"""Follow-up for death, which goes on through gaps in the time at risk of events."""

from dataclasses import replace

import numpy as np

from skrecur._utils import frames, grouped
from skrecur._utils.messages import subjects
from skrecur._utils.notes import warn
from skrecur._utils.typing import Array
from skrecur.events._array import Histories
from skrecur.events._spans import Spans
from skrecur.models._base.sample import Sample

EPISODES_UNSEEN = (
    "A gap counts as time in which events go on unseen, so means and forecasts are more than "
    "subjects really have. For those, leave the episodes in the time at risk."
)


def follow_up_for_death(sample: Sample, model: str) -> tuple[Spans, Array]:
    """A span for each row, which lasts until the subject's next; and whether it ends in death."""
    flat, rows = sample.flat, sample.flat.rows
    if flat.is_panel:
        raise ValueError(
            f"{model} needs the exact times of events, and y holds panel counts. For counts at "
            "common visits, use MeanCumulativeFunction('ghosh-lin') or nonparametric.while_alive."
        )
    sample.require_whole_subjects()
    start, stop, died = rows.start.copy(), _until_next_row(flat), rows.terminal.copy()
    first = last = np.arange(len(flat))
    if len(flat) > len(flat.labels):
        order = grouped.order_by(flat.process, start)
        ends = grouped.closes(flat.process[order])
        first, last = order[np.roll(ends, 1)], order[ends]
    if sample.idle is not None:
        idle, size = sample.idle.rows, len(flat.labels)
        owner = frames.positions(idle.subject, flat.labels)
        if (lost := (owner < 0) & idle.terminal).any():
            warn(
                f"The death of {subjects(idle.subject[lost])} is not counted, since there is no "
                "time at risk of events before it. Give such a subject a first day at risk."
            )
        idle, owner = idle.take(owner >= 0), owner[owner >= 0]
        entry = grouped.smallest(owner, idle.start, size)
        end = grouped.largest(owner, idle.stop, size)
        start[first] = np.minimum(start[first], entry[flat.subject[first]])
        stop[last] = np.maximum(stop[last], end[flat.subject[last]])
        died[last] |= np.isin(flat.subject[last], owner[idle.terminal])
    if died.any():
        warn_of_episodes(flat)
    return Spans(np.arange(len(flat)), start, stop), died


def episodes(flat: Histories) -> Spans:
    """The gaps in the time at risk that open with an event, as stays in hospital do.

    A gap may lie between two rows of a subject, and then belongs to the first; or run through rows.
    """
    gaps = flat.spans.complement(flat.rows.start, _until_next_row(flat))
    if flat.is_panel or not len(gaps.row):
        return gaps.take(np.arange(0))
    order = grouped.order_by(flat.process[gaps.row], gaps.start)
    process, start, stop = flat.process[gaps.row[order]], gaps.start[order], gaps.stop[order]
    opens = grouped.opens(process) | (start > np.roll(stop, 1))
    events = grouped.pairs(flat.process[flat.events.row], flat.events.time)
    at_event = np.isin(grouped.pairs(process[opens], start[opens]), events)
    # Among gaps of another kind, as between spans of enrolment, a few follow an event by chance.
    at_event &= at_event.mean() >= 0.5 or at_event.sum() >= 0.25 * len(events)
    return gaps.take(np.sort(order[at_event[np.cumsum(opens) - 1]]))


def _until_next_row(flat: Histories) -> Array:
    """Each row's stop, or the later start of its subject's next row."""
    start, stop = flat.rows.start, flat.rows.stop.copy()
    if len(flat) > len(flat.labels):
        order = grouped.order_by(flat.process, start)
        followed = np.flatnonzero(~grouped.closes(flat.process[order]))
        stop[order[followed]] = np.maximum(stop[order[followed]], start[order[followed + 1]])
    return stop


def with_episodes(flat: Histories) -> Histories:
    """The data for a mean. Nobody has events during an episode, so its time is observed."""
    if not len((stays := episodes(flat)).row):
        return flat
    stop = np.maximum(flat.rows.stop, grouped.largest(stays.row, stays.stop, len(flat)))
    spans = Spans.union(*map(np.concatenate, zip(flat.spans, stays, strict=True)))
    return Histories.exact(replace(flat.rows, stop=stop), spans, flat.events)


def share_in_episodes(flat: Histories) -> float:
    """The share of the follow-up that episodes take."""
    if not len((stays := episodes(flat)).row):
        return 0.0
    return float((stays.stop - stays.start).sum() / (_until_next_row(flat) - flat.rows.start).sum())


def warn_of_episodes(flat: Histories) -> None:
    """Warn if episodes take much of the time."""
    if (share := share_in_episodes(flat)) > 0.1:
        warn(f"Episodes take {share:.0%} of the follow-up. {EPISODES_UNSEEN}")


def counts_deaths(flat: Histories) -> bool:
    """Whether each of several deaths is also an event, as in a composite."""
    rows, events = flat.rows, flat.events
    at_end = events.row[events.time == rows.stop[events.row]]
    dead = np.flatnonzero(rows.terminal)
    return not flat.is_panel and len(dead) > 4 and bool(np.isin(dead, at_end).all())
