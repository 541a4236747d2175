"""Make lazy ``(X, y)`` parts from Dask frames."""

import inspect
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skrecur._utils import frames
from skrecur._utils.frames import as_list
from skrecur._utils.messages import listing
from skrecur._utils.typing import Columns
from skrecur.distributed._reading import KEY, PLACE, Constructor, Reader, lazy_part
from skrecur.distributed._tasks import hashed, require_dask

if TYPE_CHECKING:
    from dask.dataframe import DataFrame
    from dask.delayed import Delayed

_IF_UNMATCHED = (
    " If the partitions of the two tables hold different subjects, leave shuffle=False out."
)


def partition(
    constructor: Constructor,
    *frames: "DataFrame",
    subject: Columns,
    shuffle: bool = True,
    **options: Any,
) -> "list[Delayed]":
    """Divide Dask frames into lazy ``(X, y)`` parts, each of which has whole subjects.

    Nothing is read until `fit` asks for it, which then reads each part as the constructor would
    read the whole table: with the same status codes, last days, levels and reference levels. So to
    keep the data on a cluster for several fits, persist the frames, and not these parts.
    Categories keep their order if the parts agree on it, and are otherwise sorted, with a warning.

    Parameters
    ----------
    constructor : callable
        One from `skrecur.events`, such as `from_intervals` or `from_tables`.
    *frames : dask.dataframe.DataFrame
        Its table, or its two tables, as from ``dask.dataframe.read_parquet``.
    subject : str or list of str
        The column or columns that identify a subject.
    shuffle : bool, default=True
        Whether to bring each subject's rows together first. Say False if every partition already
        holds whole subjects, and the partitions of two tables match one for one.
    **options
        The constructor's other arguments.

    Returns
    -------
    list of dask.delayed.Delayed
        One for each partition of the table that has the most.
    """
    require_dask()
    if not frames or not all(hasattr(frame, "to_delayed") for frame in frames):
        raise ValueError(
            "Give the tables as Dask frames, from dask.dataframe.read_parquet or from_pandas."
        )
    inspect.signature(constructor).bind(*frames, subject=subject, **options)
    if options.get("at_entry") == "count":
        raise ValueError(
            "at_entry='count' moves events by a step that each part would choose for itself. Say "
            "first_day=1, or move those events in the table."
        )
    keys = [subject, options.get("event_subject") or subject][: len(frames)]
    for frame, key in zip(frames, keys, strict=True):
        if absent := [name for name in as_list(key) if name not in frame.columns]:
            raise ValueError(
                f"The table has no column {listing(absent)}; it has {listing(frame.columns, 20)}. "
                "If the id is its index, make it a column with reset_index()."
            )
    if shuffle:
        size = max(frame.npartitions for frame in frames)
        frames = tuple(_shuffled(frame, key, size) for frame, key in zip(frames, keys, strict=True))
    elif len(sizes := {frame.npartitions for frame in frames}) > 1:
        raise ValueError(
            f"The tables have {listing(sorted(sizes))} partitions, so those cannot hold the same "
            "subjects one for one. Leave shuffle=False out."
        )
    reader = Reader(
        constructor, subject, options, _IF_UNMATCHED * (len(frames) > 1 and not shuffle)
    )
    pieces = zip(*(frame.to_delayed() for frame in frames), strict=True)
    return [lazy_part(reader, number, tables) for number, tables in enumerate(pieces)]


def _with_keys(
    table: pd.DataFrame, subject: list[Hashable], partition_info: dict[str, Any] | None = None
) -> pd.DataFrame:
    columns = {place: hashed(frames.column(table, name)) for place, name in enumerate(subject)}
    key = pd.util.hash_pandas_object(pd.DataFrame(columns), index=False).to_numpy()
    place = ((partition_info or {}).get("number", 0) << 40) + np.arange(len(table), dtype=np.int64)
    # Dask hashes numbers as floats, so the key keeps no more digits than those have.
    return table.assign(**{KEY: (key >> np.uint64(12)).astype(np.int64), PLACE: place})


def _shuffled(frame: "DataFrame", subject: Columns, size: int) -> "DataFrame":
    """Shuffle by a key of our own, which is the same whatever type each table gives its ids."""
    keyed = frame.map_partitions(_with_keys, as_list(subject))
    return keyed.shuffle(KEY, npartitions=size, ignore_index=True)
