"""The first pass: check each part, and learn what all of them must share."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from skrecur._utils import frames
from skrecur._utils.messages import listing, subjects
from skrecur._utils.notes import listening
from skrecur._utils.typing import Array, Columns
from skrecur.distributed._columns import Column
from skrecur.distributed._notes import PartNotes
from skrecur.distributed._reading import Reading
from skrecur.distributed._tasks import Kept, Scheduler, hashed, in_part
from skrecur.events._array import Histories, check_event_array
from skrecur.events._describe import Tally
from skrecur.events._matching import check_order, check_weights
from skrecur.models._base.encoding import as_frame, column_names, find_columns
from skrecur.models._base.sample import check_same_length

# Every pass sends a row of sums for each of these, from every part.
MOST_TIMES = 1_000_000
# Ids are compared in batches of about this many. Each batch takes a task for every part.
_BATCH, _MOST_BATCHES = 10_000_000, 25


class Request(NamedTuple):
    """What to take from each part."""

    strata: Columns | None
    all_strata: bool
    sample_weight: Hashable | None
    amounts: bool


@dataclass(frozen=True)
class Rows:
    """A part's rows with weight and time at risk; and, to be counted, all its rows with weight."""

    frame: pd.DataFrame
    flat: Histories
    weight: Array
    everyone: pd.DataFrame
    tally: Tally


@dataclass(frozen=True)
class Survey:
    """What some parts have, without any subject's row.

    Attributes
    ----------
    strata, times
        The distinct values of the strata's columns; and, with a last column of times, the
        distinct event times of each stratum.
    whole_days
        What the constructors made of ends that are only dates.
    """

    subjects: int = 0
    rows: int = 0
    names: list[Hashable] = field(default_factory=list)
    columns: list[Column] = field(default_factory=list)
    strata: pd.DataFrame = field(default_factory=pd.DataFrame)
    times: pd.DataFrame = field(default_factory=pd.DataFrame)
    weights: tuple[float, float] = (np.inf, 0.0)
    reference: dict[Hashable, Hashable] = field(default_factory=dict)
    notes: PartNotes = field(default_factory=PartNotes)
    whole_days: set[tuple[str, bool]] = field(default_factory=set)

    def __add__(self, other: Self) -> "Survey":
        notes, whole_days = self.notes + other.notes, self.whole_days | other.whole_days
        if len(dict(whole_days)) < len(whole_days):
            raise ValueError(
                "Only some parts have events with a time of day, so only they let an end that is "
                "a plain date take in that whole day. Give fit the parts of distributed.partition, "
                "without computing them first; or give such ends a time, as 23:59:59."
            )
        if not (self.rows and other.rows):
            return replace(self if self.rows else other, notes=notes, whole_days=whole_days)
        if self.names != other.names:
            raise ValueError(
                f"Some parts have the columns {listing(self.names, 20)} in X, and others "
                f"{listing(other.names, 20)}. Give all parts the same columns, in one order."
            )
        return Survey(
            self.subjects + other.subjects,
            self.rows + other.rows,
            self.names,
            [a + b for a, b in zip(self.columns, other.columns, strict=True)],
            _distinct(self.strata, other.strata),
            _checked(_distinct(self.times, other.times)),
            (min(self.weights[0], other.weights[0]), max(self.weights[1], other.weights[1])),
            self.reference,
            notes,
            whole_days,
        )


def _distinct(*tables: pd.DataFrame) -> pd.DataFrame:
    table = pd.concat([table for table in tables if len(table)] or tables[:1])
    return table.drop_duplicates(ignore_index=True) if table.shape[1] else table.iloc[:1]


def _checked(times: pd.DataFrame) -> pd.DataFrame:
    if len(times) > MOST_TIMES:
        raise ValueError(
            f"A distributed fit takes at most {MOST_TIMES:,} distinct event times, counting each "
            "stratum's apart, and these data have more. Round the times in the tables, as to whole "
            "days, or use fewer strata."
        )
    return times


@dataclass(frozen=True)
class Surveyed:
    """One part after the first pass. It keeps no rows if it has none to fit."""

    number: int
    reading: Reading
    survey: Survey
    rows: Kept[Rows] | None
    hashes: Kept[Array]
    labels: Kept[list[pd.Series]]


def surveyed(number: int, part: Any, request: Request, folder: str | None) -> Surveyed:
    """Check one part, flatten it and keep it."""
    if not isinstance(part, tuple | list) or len(part) != 2:
        raise ValueError(f"Part {number} must be a pair (X, y), as distributed.partition gives.")
    X, y = part
    with in_part(number, list):
        reading, rows = Reading.of(X, check_event_array(y)), None
    with in_part(number, lambda: pd.unique(y["subject"]).tolist()), listening() as notes:
        if len(y):
            rows = _rows(pd.DataFrame(index=range(len(y))) if X is None else X, y, request)
        survey = Survey() if rows is None else _survey(rows, request, reading.reference)
    given = PartNotes.of(number, [*reading.notes, *notes])
    survey = replace(survey, notes=given, whole_days=reading.whole_days)
    # A subject whom this part leaves out must not be in another part either.
    labels = [pd.Series(pd.unique(y["subject"])), pd.Series(list(reading.left_out))]
    ids = np.sort(np.concatenate([hashed(each) for each in labels]))
    kept = None if rows is None else Kept(rows, folder)
    return Surveyed(number, reading, survey, kept, Kept(ids, folder), Kept(labels, folder))


def _rows(X: Any, y: Array, request: Request) -> Rows | None:
    frame, flat, given = as_frame(X).copy(deep=False), Histories.of(y), None
    frame.attrs = {}
    check_same_length(frame, flat)
    check_order(X, flat)
    if flat.is_panel or flat.rows.event_type.any():
        raise ValueError(
            "A distributed fit takes exact times of one type of event, and whole histories. Fit "
            "panel counts, stacked types and rows that are split by event in memory."
        )
    if request.sample_weight is not None:
        given = frames.column(frame, request.sample_weight, "X").to_numpy()
        frame = frame.drop(columns=request.sample_weight)
        if np.all(given == 0):
            return None
    weight = check_weights(given, flat)
    tally, used = Tally.of(flat, None, weight > 0), (weight > 0) & (flat.exposure > 0)
    everyone = frame if (weight > 0).all() else frame[weight > 0]
    if not used.all():
        frame, flat, weight = frame[used], flat.take(used), weight[used]
    return Rows(frame, flat.in_amounts() if request.amounts else flat, weight, everyone, tally)


def strata_of(frame: pd.DataFrame, request: Request) -> list[int]:
    """The positions of the columns that make the strata."""
    if request.all_strata:
        return list(range(frame.shape[1]))
    return find_columns(frame, request.strata, "strata")


def _survey(rows: Rows, request: Request, reference: dict[Hashable, Hashable]) -> Survey:
    frame, flat, strata = rows.frame, rows.flat, strata_of(rows.frame, request)
    if not len(frame):
        return Survey()
    columns = [
        Column.of(values, name, flat, rows.weight, label in reference, position in strata)
        for position, (name, (label, values)) in enumerate(
            zip(column_names(frame), frame.items(), strict=True)
        )
    ]
    keys = {k: np.asarray(frame.iloc[:, position]) for k, position in enumerate(strata)}
    at_events = {k: values[flat.events.row] for k, values in keys.items()}
    return Survey(
        len(flat.labels),
        len(frame),
        list(frame.columns),
        columns,
        _distinct(pd.DataFrame(keys, range(len(frame)))),
        _checked(_distinct(pd.DataFrame(at_events | {len(keys): flat.events.time}))),
        (float(rows.weight.min()), float(rows.weight.max())),
        reference,
    )


def check_subjects(scheduler: Scheduler, parts: Sequence[Any], size: int) -> None:
    """Refuse a subject that is in two parts. Its id is compared on the workers, by its hash."""
    delayed, batches = scheduler.dask.delayed, min(-(-size // _BATCH), _MOST_BATCHES)
    tasks = [[delayed(_batch)(part, k, batches) for part in parts] for k in range(batches)]
    repeated = scheduler.total("Checking the subjects", _repeated, tasks)
    # Different ids can share a hash, so the ids themselves decide.
    found = scheduler.total("Naming them", _named, parts, repeated) if repeated else []
    places: dict[Hashable, list[int]] = {}
    for label, number in found:
        places.setdefault(label, []).append(number)
    for label, numbers in places.items():
        if len(numbers) > 1:
            raise ValueError(
                f"The rows of {subjects(pd.Series([label]).to_numpy())} are in parts "
                f"{listing(numbers)} (counted from 0). Each subject must be whole in one part: "
                "make the parts with distributed.partition, and leave shuffle=False out. If these "
                "are different subjects, add the column that tells them apart to subject=."
            )


def _batch(part: Surveyed, number: int, batches: int) -> Array:
    hashes = part.hashes.get()
    edges = np.array([(2**64 - 1) * k // batches for k in range(1, batches)], dtype=np.uint64)
    return np.array(np.split(hashes, np.searchsorted(hashes, edges))[number])


def _repeated(pieces: list[Array]) -> list[int]:
    hashes = np.sort(np.concatenate(pieces), kind="stable")
    return list(np.unique(hashes[1:][hashes[1:] == hashes[:-1]])[:10].tolist())


def _named(part: Surveyed, hashes: list[int]) -> list[tuple[Hashable, int]]:
    wanted = np.array(hashes, dtype=np.uint64)
    found = [each[np.isin(hashed(each), wanted)].tolist() for each in part.labels.get()]
    return [(label, part.number) for label in dict.fromkeys(chain(*found))]
