"""The columns that could play each role, by their names and their values."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from skrecur._analysis.guessing import codes, names
from skrecur._analysis.guessing.columns import Columns, levels_of
from skrecur._utils.names import suggests

TIMES = ("start", "stop", "time", "times", "follow_up", "exposure", "day")
_COLUMNS = {
    *TIMES,
    *[
        "subject",
        "arm",
        "event",
        "count",
        "period",
        "terminal",
        "baseline_count",
        "origin",
        "entry",
    ],
}


class Candidates:
    """A search among the columns that have no role yet.

    Attributes
    ----------
    columns
        Those of the `first` table, joined to any `second`.
    given, roles
        The user's roles, and all that are settled so far.
    """

    first: pd.DataFrame
    second: pd.DataFrame | None
    columns: Columns
    given: Mapping[str, Any]
    roles: dict[str, Any]

    def free(self, candidates: Sequence[str], role: str = "") -> list[str]:
        """Those that have no other role."""
        used = [v for r, v in {**self.roles, **self.given}.items() if r in _COLUMNS and r != role]
        taken = {name for own in used for name in (own if isinstance(own, list) else [own])}
        return [name for name in dict.fromkeys(candidates) if name not in taken]

    @cached_property
    def numbered(self) -> list[str]:
        """The largest family of columns such as "Event date 1" to "9", in the order of numbers."""
        families: dict[str, list[tuple[int, str]]] = {}
        for name in self.free(self.columns.frame.columns, "times"):
            parts = re.fullmatch(r"(\D*)(\d+)(?:st|nd|rd|th)?(\D*)", str(name))
            stem = f"{parts[1]} {parts[3]}".casefold() if parts else ""
            values = self.columns.frame[name]
            usable = self.columns.can_be_time(name) or values.isna().all()
            if parts and usable and suggests(stem, names.NUMBERED):
                families.setdefault(stem, []).append((int(parts[2]), name))
        timed = [own for own in families.values() if self.columns.is_time(min(own)[1])]
        timed.sort(key=len, reverse=True)
        return [name for _, name in sorted(timed[0])] if timed else []

    @cached_property
    def statuses(self) -> list[str]:
        """Those that mark several rows of a subject come first."""
        columns = self.columns
        but = f"{names.NOT_STATUS}|{names.DEATH}|{names.COUNT}|{names.TIME}"
        found = columns.named(f"{names.STATUS}|{names.EVENT}", columns.is_coded, but=but)
        found = [name for name in self.free(found, "event") if not self._is_about_death(name)]
        return sorted(found, key=lambda name: columns.most_marks(name) <= 1)

    def _is_about_death(self, name: str) -> bool:
        """Whether its words are all of death or of its absence."""
        values = self.columns.frame[name]
        rest = set(levels_of(values)) - set(deaths := codes.death_words(values))
        return bool(deaths) and all(suggests(str(word), names.NO_EVENT) for word in rest)

    @cached_property
    def counts(self) -> list[str]:
        """Those that are named like a count; without a status, weaker names too."""
        columns, but = self.columns, f"{names.EARLIER}|{names.DEATH}|{names.TIME}|{names.EXPOSURE}"
        found = self.free(columns.named(names.COUNT, columns.is_count, but=but), "count")
        if found or self.statuses:
            return found
        weak = f"{names.SOME_COUNT}|{names.EVENT}"
        return self.free(columns.named(weak, columns.is_count, but=but), "count")

    def times(self, pattern: str, *tests: Any, but: str = "(?!)", role: str = "") -> list[str]:
        """Free columns of time with such a name. Ages and deaths are none."""
        but = f"{but}|{names.NOT_TIME}|{names.DEATH}|{names.BASELINE_DURATION}"
        return self.free(self.columns.named(pattern, *tests, but=but), role)

    def varies(self, name: str) -> bool:
        """Whether it can describe a row rather than a subject."""
        if self.second is not None:
            return name in self.second
        return self.columns.one_row_each or not self.columns.is_fixed(name)

    def is_of_subject(self, name: str) -> bool:
        """Whether it describes a subject."""
        return name in self.first if self.second is not None else self.columns.is_fixed(name)

    def event_times(self, role: str = "time") -> list[list[str]]:
        """In tiers, from the plainest names."""
        columns, but = self.columns, f"{names.FOLLOW_UP}|{names.EPISODE_END}|{names.COUNT}"
        own = self.times(f"{names.EVENT}|{names.ONSET}", columns.is_time, but=but, role=role)
        own = [
            n
            for n in own
            if columns.is_date(n) or suggests(n, f"{names.TIME}|{names.ONSET}|\\w+(date|time|day)")
        ]
        own = [name for name in own if self.second is None or name in self.second]
        tests, but = (columns.is_time, self.varies), f"{but}|{names.ORIGIN}"
        general = self.times(names.TIME, *tests, but=but, role=role)
        # A visit's number orders it; its day or date places it.
        numbers = [name for name in general if suggests(name, r"^a?(visit|period)(n|num| no)?$")]
        return [
            [name for name in own if not suggests(name, names.STOP)],
            [name for name in general if name not in numbers and not suggests(name, names.STOP)],
            self.times(names.START, *tests, but=but, role=role),
            self.times(names.STOP, *tests, but=but, role=role),
            numbers,
        ]

    def ends(self) -> list[list[str]]:
        """The ends of follow-up, in tiers."""
        tests = self.columns.is_time, self.is_of_subject
        but = f"{names.EPISODE_END}|{names.EVENT}"
        return [
            self.times(pattern, *tests, but=but, role="follow_up")
            for pattern in (names.FOLLOW_UP, f"{names.STOP}|{names.EXPOSURE}")
        ]

    def exposures(self) -> list[list[str]]:
        """The lengths of time at risk, in tiers."""
        return [
            self.times(pattern, self.columns.is_number, role="exposure")
            for pattern in (f"{names.FOLLOW_UP}|{names.EXPOSURE}", f"^({names.UNIT})$")
        ]

    def bounds(self, role: str) -> list[str]:
        """The starts or the stops of rows."""
        pattern = names.START if role == "start" else names.STOP
        tests = (self.columns.can_be_time,) + (self.varies,) * (role == "stop")
        return self.times(pattern, *tests, role=role)
