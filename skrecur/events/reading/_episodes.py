"""Merge the episodes of a table of events, and find the time that they take out of follow-up."""

from collections.abc import Hashable

import numpy as np

from skrecur._utils import grouped
from skrecur._utils.messages import counted
from skrecur._utils.typing import Array
from skrecur.events._ledger import MERGED
from skrecur.events._spans import Spans, starts_afresh
from skrecur.events.reading._assemble import Assembly
from skrecur.events.reading._log import Log
from skrecur.events.reading._traps import time_traps
from skrecur.events.reading._whole_table import Counts, decided


def read_resumptions(log: Log, episode_end: Hashable | None, washout: float) -> Array | None:
    """When the subject is at risk again after each event; NaN if never, and None if at once."""
    if episode_end is None and not washout:
        return None
    events, table = log.events(), log.table
    table.refuse(
        events.lines[events.number > 1],
        "A row stands for several events at one time, which would merge into one episode,",
        "Give each episode a row of its own, or leave count= out.",
    )
    if episode_end is None:
        return events.times.value + washout
    ends = table.ends(episode_end, events.lines)
    is_date = ends.at_midnight()
    seen = {"clock": log.times.has_clock(), "at midnight": is_date.sum()}
    is_whole = decided("episodes", seen | {"ends": (~np.isnan(ends.value)).sum()}, _whole_days)
    if is_date.any():
        table.ledger.whole_days["episode"] = is_whole
    return ends.value + table.options.day * (is_date & is_whole) + washout


def _whole_days(seen: Counts) -> bool:
    """Whether episodes begin at a time of day, and mostly end on a plain date."""
    return seen["clock"] > 0 and 2 * seen["at midnight"] > seen["ends"]


def merge_episodes(
    events: Log,
    keep: Array,
    placed: Array,
    resumes: Array,
    washout: float,
    assembly: Assembly,
    amounts: Array | None,
) -> tuple[Array, Spans]:
    """Mark the kept events that begin an episode, and give the time that is not at risk.

    Any `amounts` of the other events are added, in place, to those of the events that began theirs.
    """
    table, subject, onset = events.table, events.subject, events.times.value
    table.refuse(
        events.lines[resumes - washout < onset * (1 - np.sign(onset) * 1e-9)],
        "An episode ends before it starts",
        "Correct it, and check that the two columns are not swapped.",
    )
    ended = ~np.isnan(resumes)
    time_traps.unended_episodes(table, subject, onset, resumes - washout)
    if not ended.all():
        size = counted((~ended).sum(), "episode")
        table.ledger.remarks.append(f"Without an end, and so lasting to that of follow-up: {size}.")
    resumes = np.where(ended, resumes, np.inf)
    order = grouped.order_by(subject, onset)
    first = starts_afresh(subject, onset, resumes, order)
    if amounts is not None:
        amounts[order[first[order]]] = np.bincount(np.cumsum(first[order]) - 1, amounts[order])
        if lost := amounts[first & ~keep].sum():
            table.omit(f"Left out amounts of {lost:,.6g} in episodes that began before follow-up.")
    if (merged := keep & ~first).any():
        table.ledger.mark(events.lines[merged], MERGED)
        table.ledger.omissions.append(
            f"Counted {counted(merged.sum(), 'event')} as part of an earlier episode"
            + (", or of its washout." if washout else ".")
        )
    lower = np.maximum(placed, assembly.entry[subject])
    upper = np.minimum(resumes, assembly.end[subject])
    return keep & first, Spans.union(*Spans(subject, lower, upper).nonempty())
