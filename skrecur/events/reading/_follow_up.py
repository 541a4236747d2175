"""Settle when each subject is observed, from its ends, deaths, withdrawals and the cut-off."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from skrecur._utils import grouped
from skrecur._utils.messages import counted
from skrecur._utils.typing import Array
from skrecur.events import _ledger
from skrecur.events.reading import _deaths
from skrecur.events.reading._assemble import Assembly
from skrecur.events.reading._columns import SAME_IDS
from skrecur.events.reading._log import Log
from skrecur.events.reading._parsing import Times
from skrecur.events.reading._placing import Bounds
from skrecur.events.reading._source import Table
from skrecur.events.reading._whole_table import Counts, decided

_AFTER_END = "after the end of follow-up"


def given_ends(table: Table, follow_up: Hashable | None) -> Times:
    """Each line's end of follow-up; NaN where it is open."""
    options = table.options
    if follow_up is None:
        if options.cut_off is None and not options.ends_at_event:
            raise ValueError(
                "Say when follow-up ended: name a column with follow_up=, or give one date or "
                "time for all with cut_off=."
            )
        return Times(np.full(len(table), np.nan))
    ends = table.ends(follow_up)
    if ends.dates is None:
        value, cut_off = ends.value, table.cut_off()
        if cut_off is not None:
            value = np.where(value < cut_off.value[table.subject], value, np.nan)
        remedy = (
            "If it means that follow-up is still open, empty those cells, and give the time it "
            "ran to with cut_off=."
        )
        table.suspect_codes("follow_up", follow_up, value, np.arange(len(table)), remedy)
    return ends


def _whole_days(seen: Counts) -> tuple[bool, bool]:
    """Whether events have times of day; and whether ends at midnight are then only dates."""
    # Among ends that have times of day, a few may really be at midnight.
    are_dates = seen["later that day"] > 0 or 2 * seen["at midnight"] > seen["ends"]
    return seen["clock"] > 0, seen["clock"] > 0 and are_dates


class FollowUp:
    """The spans over which subjects are observed, in order of subject and time.

    Parameters
    ----------
    lines, start, stop
        The line of the table that gives each span, and its bounds. An open end is NaN.
    flagged
        The subjects who died at the end of their last span.
    log
        The rows of events, deaths and withdrawals.
    name
        The column of the ends, for messages.
    further
        More times to free of rounding errors, along with all these.

    Attributes
    ----------
    log, further
        As given, without rounding errors.
    end, died
        When each subject's follow-up ends, and whether by death.
    by_date
        The spans whose end was only a date, and that take in the whole of that day.
    """

    def __init__(
        self,
        table: Table,
        lines: Array,
        start: Array,
        stop: Times,
        flagged: Array,
        log: Log,
        name: Hashable | None = None,
        further: Array | None = None,
    ) -> None:
        self.table, self.lines, self.subject = table, lines, table.subject[lines]
        self._size, self._day = len(table.labels), table.options.day
        dated, cut_off = _deaths.death_dates(table), table.cut_off()
        has_clock = log.has_clock or any(t and t.has_clock() for t in (log.times, dated))
        self._has_clock, self.by_date = self._only_dates(stop, log, has_clock)
        for kind, times in {"follow-up": stop, "death": dated, "cut-off": cut_off}.items():
            if times is not None and times.at_midnight().any():
                is_whole = self.by_date.any() if times is stop else self._has_clock
                table.ledger.whole_days[kind] = bool(is_whole)
        ends = [stop.value + self._day * self.by_date if self.by_date.any() else stop.value]
        ends += [np.zeros(0) if t is None else self._through_day(t) for t in (dated, cut_off)]
        self.start, time, self.further, given, dated_time, cut_time = table.snap(
            start, log.times.value, np.zeros(0) if further is None else further, *ends
        )
        self.log = replace(log, times=Times(time, log.times.dates))
        self.stop = np.where(np.isnan(given), np.inf, given)
        self._is_open = np.isinf(self.stop)
        if len(lines) > self._size:
            self._separate_spans()
        death = np.where(flagged, self.end, np.inf)
        rows_time = self._end_at_rows(death)
        if dated is not None:
            self._end_at_dates(dated, dated_time, death)
        if table.options.ends_at_event:
            self._end_at_last_event()
            death = np.where(flagged & np.isinf(death), self.end, death)
        if cut_off is not None:
            table.refuse_subjects(
                np.flatnonzero(flagged & np.isinf(death)),
                "There is a death but no end of follow-up",
                "Give the time of death as the end of follow-up.",
            )
            self._cut_off(cut_time, cut_off.at_midnight() & self._has_clock)
        self._refuse_open_ends(name)
        self.died = death == self.end
        self._account(death, rows_time)

    @property
    def end(self) -> Array:
        return (
            self.stop if len(self.stop) == self._size else self.stop[grouped.closes(self.subject)]
        )

    def _only_dates(self, stop: Times, log: Log, has_clock: bool) -> tuple[bool, Array]:
        """Whether events or deaths have a time of day; and if so, the ends that are only dates."""
        is_date = stop.at_midnight()
        seen = {"clock": has_clock, "at midnight": is_date.sum()}
        seen["ends"] = (~np.isnan(stop.value)).sum()
        if has_clock and is_date.any():
            last = grouped.largest(self.subject[is_date], stop.value[is_date], self._size)
            later = log.times.value - last[log.subject]
            seen["later that day"] = ((later > 0) & (later < self._day)).any()
        has_clock, are_dates = decided("last days", seen, _whole_days)
        return has_clock, is_date & are_dates

    def _through_day(self, times: Times) -> Array:
        return times.value + self._day * times.at_midnight() if self._has_clock else times.value

    def _separate_spans(self) -> None:
        """Refuse spans that overlap. The whole last day of one gives way to the next."""
        following = np.where(grouped.closes(self.subject), np.inf, np.roll(self.start, -1))
        excess = self.stop - self._day * (1 + 1e-7) * self.by_date
        self.table.refuse_subjects(
            self.subject[following < excess],
            "Spans of follow-up overlap",
            f"Join them, or end each before the next begins. {SAME_IDS}",
        )
        self.by_date &= self.stop < following
        self.stop = np.minimum(self.stop, following)

    def _ending(self, times: Times, through_day: Array, subject: Array) -> Array:
        """When deaths or withdrawals end follow-up. One that is only a date may be its end."""
        end = self.end[subject]
        stated = end - self._day * self.by_date[grouped.closes(self.subject)][subject]
        is_end = _deaths.on_last_day(self.table, times, stated)
        return np.where(is_end & (times.at_midnight() | (through_day > end)), end, through_day)

    def _end_at_rows(self, death: Array) -> Array:
        """End follow-up at the rows of deaths and withdrawals, and give those rows' times."""
        log = self.log
        kinds = [marks for marks in (log.is_death, log.is_withdrawal) if marks is not None]
        if not any(marks.any() for marks in kinds):
            return log.times.value
        index = np.flatnonzero(np.any(kinds, axis=0))
        times, subject, time = log.times.take(index), log.subject[index], log.times.value.copy()
        time[index] = self._ending(times, self._through_day(times), subject)
        if log.table is self.table:
            # A log that has its own ends must agree with them.
            early = self._before_end(time[index], subject)
            log.table.refuse(
                log.lines[index[early]], _deaths.GOES_ON, "End it there, or correct the time."
            )
        if log.is_death is not None:
            np.minimum.at(death, log.subject[log.is_death], time[log.is_death])
        self._end_at(subject, time[index], times.at_midnight(), "A death or a withdrawal")
        return time

    def _before_end(self, time: Array, subject: Array) -> Array:
        """Mark the times before a given end of follow-up, and not within its whole last day."""
        last = grouped.closes(self.subject)
        end = self.stop[last] - self._day * (1 + 1e-7) * self.by_date[last]
        return time < np.where(self._is_open[last], self.start[last], end)[subject]

    def _end_at_dates(self, dated: Times, through_day: Array, death: Array) -> None:
        table, name = self.table, self.table.options.terminal
        lines = np.flatnonzero(~np.isnan(through_day))
        subject, dated = table.subject[lines], dated.take(lines)
        time = self._ending(dated, through_day[lines], subject)
        _deaths.refuse_early_deaths(table, lines[self._before_end(time, subject)], name)
        late = time > self.end[subject]
        _deaths.warn_of_late_deaths(table, subject[late], name)
        np.minimum.at(death, subject[~late], time[~late])
        self._end_at(subject, time, dated.at_midnight(), "A death")

    def _end_at(self, subject: Array, time: Array, is_date: Array, what: str) -> None:
        limit = grouped.smallest(subject, time, self._size)
        self.table.refuse_subjects(
            self.subject[grouped.opens(self.subject) & (limit[self.subject] < self.start)],
            f"{what} comes before time 0 or entry",
            "Correct the time, the entry or the origin.",
        )
        by_date = np.zeros(self._size, dtype=bool)
        by_date[subject[is_date & (time == limit[subject])]] = self._has_clock
        self._limit(limit, by_date, _AFTER_END)

    def _limit(self, limit: Array, by_date: Array, reason: str) -> None:
        """End each subject's follow-up by its `limit`, and leave out spans that begin later."""
        limit, is_first = limit[self.subject], grouped.opens(self.subject)
        shortened = limit < self.stop
        self.by_date = np.where(shortened, by_date[self.subject], self.by_date)
        self.stop = np.where(shortened, np.maximum(limit, self.start), self.stop)
        if (later := shortened & (limit <= self.start) & ~is_first).any():
            self.table.ledger.leave_out(self.lines[later], reason)
            self.table.omit(
                f"Left out {counted(later.sum(), 'span')} {reason}, of "
                f"{self.table.named(self.subject[later])}."
            )
            for name in ("lines", "subject", "start", "stop", "by_date", "_is_open"):
                setattr(self, name, getattr(self, name)[~later])

    def _end_at_last_event(self) -> None:
        last = grouped.largest(self.log.subject, self.log.times.value, self._size)[self.subject]
        if (ends := np.isinf(self.stop) & (last >= self.start)).any():
            self.stop = np.where(ends, last, self.stop)
            size = counted(ends.sum(), "subject")
            self.table.ledger.remarks.append(f"Follow-up ends at the last event for {size}.")

    def _cut_off(self, time: Array, by_date: Array) -> None:
        table, limit = self.table, time[self.subject]
        late = self.subject[grouped.opens(self.subject) & (limit < self.start)]
        if table.options.outside == "raise":
            table.refuse_subjects(
                late,
                "Follow-up starts after the cut-off",
                "Check cut_off= and the origin. To keep such subjects without any time at risk, "
                "say outside='drop'.",
            )
        reaches = (self.start <= limit) & (limit < self.stop)
        is_open, is_later = reaches & np.isinf(self.stop), reaches & np.isfinite(self.stop)
        for marks, whose in ((is_open, "with an open end"), (is_later, "with a later end")):
            if size := len(np.unique(self.subject[marks])):
                table.ledger.remarks.append(
                    f"Follow-up ends at the cut-off for {counted(size, 'subject')} {whose}."
                )
        self._limit(time, by_date, "after the cut-off")

    def _refuse_open_ends(self, name: Hashable | None) -> None:
        table, is_open = self.table, np.isinf(self.stop)
        if not is_open.any():
            return
        if table.options.ends_at_event:
            problem = "There is neither an event nor an end of follow-up"
            remedy = "Give the time for which such a subject was observed."
        elif name is None:
            problem = "A window is never closed"
            remedy = "Add its closing row. If it was still open, say until when with cut_off=."
        else:
            problem = f"Column {name!r} has missing or infinite values, or open ends,"
            remedy = (
                f"{table.advice_to_fill(name)}Give the end of follow-up on every row of the "
                "subject. If follow-up was still open, say until when with cut_off=."
            )
        table.refuse_subjects(self.subject[is_open], problem, remedy)

    def _account(self, death: Array, time: Array) -> None:
        """Give the rows of deaths and withdrawals their fates, and warn of those not counted."""
        table, log = self.table, self.log
        if self.by_date.any():
            table.ledger.remarks.append(
                "Events have times of day, so an end that is only a date takes in that whole day."
            )
        lost = np.isfinite(death) & ~self.died
        if log.is_death is not None:
            alone = log.is_death & (log.number == 0)
            counts = (time == self.end[log.subject]) & self.died[log.subject]
            log.table.ledger.mark(log.lines[alone & counts], _ledger.DEATH)
            both = log.is_death & ~alone & counts
            log.table.ledger.mark(log.lines[both], _ledger.EVENT_AND_DEATH)
            log.table.ledger.leave_out(log.lines[alone & ~counts], _AFTER_END)
            log.table.refuse(
                log.lines[log.is_death & ~counts & self.died[log.subject]],
                "There are deaths at two different times",
                f"Keep the right one. {SAME_IDS}",
            )
        if lost.any():
            size, names = counted(lost.sum(), "death"), table.named(np.flatnonzero(lost))
            table.omit(f"Left out {size} {_AFTER_END}, of {names}.")
        if log.is_withdrawal is not None:
            late = log.is_withdrawal & (time > self.end[log.subject])
            log.table.ledger.mark(log.lines[log.is_withdrawal], _ledger.CLOSING)
            if late.any():
                log.table.ledger.leave_out(log.lines[late], _AFTER_END)
                size, names = counted(late.sum(), "withdrawal"), table.named(log.subject[late])
                table.omit(f"Left out {size} {_AFTER_END}, of {names}.")

    def bounds(self, events: Log) -> Bounds:
        """For each event, the span that holds it, or else the next one, or else the last."""
        index = events.subject
        if len(self.lines) > self._size:
            keys = grouped.pairs(events.subject, events.times.value)
            index = np.searchsorted(grouped.pairs(self.subject, self.stop), keys)
            index = np.minimum(index, np.flatnonzero(grouped.closes(self.subject))[events.subject])
        is_first = grouped.opens(self.subject)
        return Bounds(index, self.start, self.stop, is_first, self.by_date)

    def assembly(self) -> Assembly:
        """An assembly in which each span's line covers it, and other lines have no length."""
        start = self.end[self.table.subject]
        stop = start.copy()
        start[self.lines], stop[self.lines] = self.start, self.stop
        return Assembly(self.table, start, stop, self.died)
