"""Read the times of a user's table, as time since the origin."""

from collections.abc import Hashable, Iterable
from copy import copy
from typing import Self

import numpy as np
import pandas as pd

from skrecur._utils import frames, grouped
from skrecur._utils.messages import listing, refuse
from skrecur._utils.typing import Array, Columns, Duration, Frame
from skrecur.events._spans import starts_afresh
from skrecur.events._times import snap
from skrecur.events.reading._columns import FILL_IN, ColumnReader
from skrecur.events.reading._options import Options
from skrecur.events.reading._parsing import (
    Times,
    from_single_precision,
    is_open_end,
    parse_moments,
    parse_numbers,
    parse_times,
    unit_length,
    written_as_dates,
)
from skrecur.events.reading._whole_table import anywhere

_SPANS = "If a subject has a row for each span of enrolment, say spans=True. "


class Table(ColumnReader):
    """A source table, with the origin from which its times are measured.

    Attributes
    ----------
    knows_unit
        Whether an option, or a column of dates that was read, tells the unit of time.
    events
        The second table, if one is linked.
    """

    def __init__(
        self,
        frame: Frame,
        subject: Columns | None,
        options: Options,
        title: str = "The table",
        fields: Iterable[Hashable] = (),
    ) -> None:
        super().__init__(frame, subject, options, title, fields)
        self.events: Table | None = None
        self._single_precision = False
        self.knows_unit = options.unit is not None or options.input_unit is not None
        self._origin = self._read_origin(options.origin)

    def linked(self, frame: Frame, subject: Columns | None = None) -> Self:
        """Read a second table about these subjects, with the same subject numbers and origins."""
        other = copy(self)
        vars(other).pop("first_lines", None)
        other.names = self.names if subject is None else frames.as_list(subject)
        if len(other.names) != len(self.names):
            raise ValueError(
                "event_subject= must name as many columns as subject= does, in the same order."
            )
        if subject is None and frames.is_frame(frame) and set(self.names) - set(frame.columns):
            raise ValueError(
                f"The table of events has no column {listing(self.names)}. Name its id with "
                f"event_subject=. Its columns are {listing(list(frame.columns), 30)}."
            )
        codes, labels = frames.factorize(other._open(frame, "The table of events"), sort=False)
        known = frames.positions(labels, self.labels)
        refuse(
            labels[known < 0],
            "There are events, but no row in the table of subjects,",
            f"Write ids there as here, where they are like {listing(self.labels[:2])}. Take out "
            "such events only if their subjects are outside the population analysed.",
        )
        other.subject, self.events = known[codes], other
        if self._origin is not None:
            other._origin = pd.Series(self._origin.array.take(self.first_lines[other.subject]))
        return other

    def times(self, name: Hashable, optional: bool = False, remedy: str = FILL_IN) -> Array:
        """A column as time since the origin. Only an optional one may have empty cells."""
        return self.moments(name, None, optional, remedy).value

    def moments(
        self,
        name: Hashable,
        lines: Array | None = None,
        optional: bool = False,
        remedy: str = FILL_IN,
    ) -> Times:
        """As `times`, with any dates that they came from; at some lines in order, or at all."""
        lines = np.arange(len(self)) if lines is None else lines
        return self.elapsed(self._cells(name, lines), lines, optional, remedy)

    def ends(self, name: Hashable, lines: Array | None = None) -> Times:
        """As `moments`, for ends that may be open. An empty cell or 9999-12-31 becomes NaN."""
        lines = np.arange(len(self)) if lines is None else lines
        values = self._cells(name, lines)
        if (is_open := is_open_end(values)).any():
            values = values.mask(is_open)
        return self.elapsed(values, lines, optional=True)

    def has_clock(self, name: Hashable, lines: Array) -> bool:
        """Whether some cells, which need not all be readable, have dates with a time of day."""
        dates = parse_moments(self._cells(name, lines))
        if dates.dtype.kind != "M" or self.options.first_day:
            return False
        return Times(np.where(dates.isna(), np.nan, 0), dates).has_clock()

    def _cells(self, name: Hashable, lines: Array) -> pd.Series:
        return self.column(name).iloc[lines] if len(lines) < len(self) else self.column(name)

    def cut_off(self) -> Times | None:
        """The time of ``cut_off=`` for each subject."""
        given = self.options.cut_off
        if given is None:
            return None
        value = pd.Series([given], name="cut_off")
        if pd.api.types.is_list_like(given) or parse_moments(value).isna().any():
            raise ValueError(
                f"cut_off={given!r} is neither one number nor one date (YYYY-MM-DD). Name a "
                "column of ends with follow_up=."
            )
        value = parse_moments(value).rename("cut_off")
        zone = getattr(getattr(self._origin, "dtype", None), "tz", None)
        if zone is not None and value.dtype.kind == "M" and value.dt.tz is None:
            value = value.dt.tz_localize(zone)
        if self._origin is None and value.dtype.kind == "M":
            raise ValueError(f"cut_off={given!r} is a date, so say where time starts with origin=.")
        if self._origin is not None and value.dtype.kind not in (self._origin.dtype.kind, "m"):
            kind = "a date (YYYY-MM-DD)" if self._origin.dtype.kind == "M" else "a number"
            raise ValueError(f"cut_off={given!r} must be {kind}, as the origin is.")
        value = value.repeat(len(self.labels)).reset_index(drop=True)
        times = self.elapsed(value, self.first_lines)
        # A time of day that is written out is exact, even if it is midnight.
        return Times(times.value) if isinstance(given, str) and ":" in given else times

    def entries(self, name: Hashable | None) -> Array:
        """The times of late entry; 0 without such a column."""
        return np.zeros(len(self)) if name is None else self.opening(self.times(name))

    def opening(self, starts: Array, stops: Array | None = None) -> Array:
        """With ``first_day=1``, move starts back so that each line includes its first day.

        A day that an earlier line of the subject has covered is not taken twice.
        """
        if not self.options.first_day:
            return starts
        if stops is None:
            return starts - self.options.day
        order = np.lexsort((stops, starts, self.subject))
        return starts - starts_afresh(self.subject, starts, stops, order) * self.options.day

    def elapsed(
        self, values: pd.Series, line: Array, optional: bool = False, remedy: str = FILL_IN
    ) -> Times:
        """Values that belong to these lines, as time since the origin."""
        options, dates = self.options, None
        if values.dtype.kind == "f" and values.dtype.itemsize < 8:
            self._single_precision = True
            single = values.to_numpy(np.float32, na_value=np.nan)
            values = pd.Series(from_single_precision(single), name=values.name)
        is_plain = frames.is_plain(values.dtype) and self._origin is None and options.unit is None
        if is_plain and not written_as_dates(numbers := values.to_numpy(dtype=float)):
            times = options.converted(numbers)
        else:
            parsed = parse_moments(values)
            if parsed.dtype.kind == "M" and values.dtype.kind in "OU" and self._origin_has_days:
                parsed = parsed.where(values.astype(str).str.strip().str.len() > 7)
            if parsed.notna().any():
                dates = parsed if parsed.dtype.kind == "M" and not options.first_day else None
                parsed = self._since_origin(parsed, line, values.name)
            times = self._in_units(parsed) if parsed.notna().any() else np.full(len(line), np.nan)
        expected = "numbers or dates (YYYY-MM-DD)"
        self.require_finite(values, times, line, optional, expected, remedy)
        return Times(times + options.day if options.first_day else times, dates)

    @property
    def _origin_has_days(self) -> bool:
        """Whether the origins are exact to the day, so that a year and month is not a full date."""
        origin = self._origin
        is_dated = origin is not None and origin.dtype.kind == "M"
        return anywhere("origins", origin is not None and is_dated and (origin.dt.day > 1).any())

    def snap(self, *times: Array) -> list[Array]:
        """Remove rounding errors from times that were read from this table or from its events."""
        coarse = self._single_precision or (
            self.events is not None and self.events._single_precision
        )
        known = [np.isfinite(values) for values in times]
        whole = [mask.all() for mask in known]
        finite = [
            v if is_whole else v[k] for v, k, is_whole in zip(times, known, whole, strict=True)
        ]
        results = snap(*finite, precision=3e-7) if coarse else snap(*finite)
        for index in np.flatnonzero(np.logical_not(whole)):
            values = times[index].copy()
            values[known[index]], results[index] = results[index], values
        return results

    def _in_units(self, times: pd.Series) -> Array:
        if times.dtype.kind == "m":
            return parse_numbers(times / unit_length(self.options.unit))
        return self.options.converted(parse_numbers(times))

    def _require_known_unit(self, name: Hashable) -> None:
        if self.options.unit is not None and self.options.input_unit is None:
            raise ValueError(
                f"Column {name!r} holds plain numbers, so unit= needs to know what they count. "
                "Say so, as in input_unit='days'."
            )

    def _since_origin(self, times: pd.Series, line: Array, name: Hashable) -> pd.Series:
        kind = times.dtype.kind
        self.knows_unit |= kind != "f"
        if kind == "f":
            self._require_known_unit(name)
        if self._origin is None or kind == "m":
            if kind == "M":
                raise ValueError(
                    f"Column {name!r} holds dates. Say where time starts with origin=: "
                    "a column such as the date of randomisation, or one date."
                )
            return times
        origin = pd.Series(self._origin.array.take(line), times.index, copy=False)
        zoned = all(isinstance(dates.dtype, pd.DatetimeTZDtype) for dates in (times, origin))
        in_days = unit_length(self.options.unit) >= unit_length("days")
        if zoned and (in_days or self.options.first_day):
            # Count calendar days, although clock changes make two days a year 23 or 25 hours long.
            times = times.dt.tz_convert(origin.dt.tz).dt.tz_localize(None)
            origin = origin.dt.tz_localize(None)
        if self.options.first_day and kind == origin.dtype.kind == "M":
            times, origin = times.dt.normalize(), origin.dt.normalize()
        try:
            return times - origin
        except TypeError as error:
            if kind == "f" and origin.dtype.kind == "M":
                found = listing([f"{value:.15g}" for value in times.dropna().unique()], 3)
                self.refuse(
                    line[times.notna().to_numpy()],
                    f"Column {name!r} has numbers ({found}), which cannot be measured from the "
                    "origin's dates,",
                    "Give both as numbers, or both as dates. An open end is empty or 9999-12-31.",
                )
            raise ValueError(
                f"Column {name!r} ({times.dtype}) cannot be measured from the origin "
                f"({self._origin.dtype}). Give both as numbers, or both as dates, "
                "with a time zone in both or in neither."
            ) from error

    def _read_origin(self, origin: Hashable) -> pd.Series | None:
        if origin is None:
            return None
        if not (isinstance(origin, Hashable) and origin in self.frame.columns):
            parsed = parse_moments(pd.Series([origin]))
            if parsed.isna().any():
                raise ValueError(
                    f"origin={origin!r} is neither a column of the table nor a date (YYYY-MM-DD)."
                )
            return parsed.repeat(len(self))
        parsed = parse_moments(self.column(origin))
        if (unknown := parsed.isna().to_numpy()).any():
            self.refuse(
                unknown,
                f"Column {origin!r} has a missing or unreadable origin",
                f"{self.advice_to_fill(origin)}Give a number or a date (YYYY-MM-DD) in every row.",
            )
        if self.options.spans and self.options.entry in (None, origin):
            return parsed.groupby(self.subject).transform("min")
        if len(self.labels) < len(self):
            advice = "" if self.options.spans is not False else _SPANS
            self.per_subject(pd.factorize(parsed)[0], origin, advice)
        return parsed

    def lengths(self, name: Hashable, optional: bool = False) -> Array:
        """A column of lengths of time, which have no origin."""
        return self._lengths(self.column(name), np.arange(len(self)), optional)

    def _lengths(
        self, source: pd.Series, line: Array, optional: bool, remedy: str = FILL_IN
    ) -> Array:
        parsed, name = parse_times(source), source.name
        if parsed.dtype.kind == "M" and parsed.notna().any():
            raise ValueError(f"Column {name!r} holds dates. It must hold lengths of time.")
        if parsed.dtype.kind == "f":
            self._require_known_unit(name)
        values = np.full(len(line), np.nan) if parsed.isna().all() else self._in_units(parsed)
        self.require_finite(source, values, line, optional, "lengths of time", remedy)
        problem = f"Column {name!r} has negative lengths of time"
        self.refuse(line[values < 0], problem, "Correct them.")
        return values

    def gaps(self, values: pd.Series, line: Array, optional: bool, remedy: str = FILL_IN) -> Array:
        """Times from the previous line of the subject, summed in the order given."""
        gaps = self._lengths(values, line, optional, remedy)
        known = np.flatnonzero(~np.isnan(gaps))
        known = known[np.argsort(self.subject[line[known]], kind="stable")]
        totals = np.full(len(gaps), np.nan)
        totals[known] = grouped.running_totals(self.subject[line[known]], gaps[known])
        return totals

    def durations(self, duration: Duration) -> Array:
        """A positive length of time for each line, from a column or from one value."""
        is_column = isinstance(duration, str)
        source = self.column(duration) if is_column else pd.Series([duration], name=duration)
        values = np.broadcast_to(self._in_units(parse_times(source)), len(self))
        self.refuse(
            ~(np.isfinite(values) & (values > 0)),
            f"The duration {duration!r} is missing, infinite or not positive",
            "Give a positive length of time.",
        )
        return values
