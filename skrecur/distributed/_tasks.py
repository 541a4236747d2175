"""Run a function on every part and add up the results, on a cluster or on this machine."""

import operator
import pickle
import sys
import tempfile
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import reduce
from pathlib import Path
from typing import Any, Generic, TypeVar
from uuid import uuid4

import joblib
import numpy as np
import pandas as pd

from skrecur._utils.extras import require
from skrecur._utils.messages import listing
from skrecur._utils.progress import progress_bar
from skrecur._utils.typing import Array

Value = TypeVar("Value")
_FAN_IN = 8


def require_dask() -> Any:
    """Import Dask, or say how to install it."""
    return require("dask", "cluster", "dask[distributed]")


class Kept(Generic[Value]):
    """A value that stays where it was made: on its worker, or in a file if there is a folder."""

    def __init__(self, value: Value, folder: str | None) -> None:
        self._path = None if folder is None else Path(folder) / uuid4().hex
        self._value = value if self._path is None else None
        if self._path is not None:
            joblib.dump(value, self._path)

    def get(self) -> Value:
        """The value. From a file, only the arrays that are then used are read."""
        value: Any = self._value if self._path is None else joblib.load(self._path, mmap_mode="r")
        return value

    def discard(self) -> None:
        """Delete any file. Windows refuses while it is mapped, and it then goes with its folder."""
        if self._path is not None:
            with suppress(OSError):
                self._path.unlink()

    def __sizeof__(self) -> int:
        # A worker spills to disk by this size, which pickling finds without copying any array.
        buffers: list[Any] = []
        return len(pickle.dumps(self._value, 5, buffer_callback=buffers.append)) + sum(
            buffer.raw().nbytes for buffer in buffers
        )


class Scheduler:
    """The current Dask client; or else Dask's local scheduler, with a folder for what it keeps."""

    def __init__(self, client: Any, folder: str | None) -> None:
        self.dask = require_dask()
        self.client, self.folder = client, folder

    def keep(self, job: str, tasks: Sequence[Any]) -> list[Any]:
        """Compute lazy values, and leave them where they are. A lost one is computed again."""
        if self.client is None:
            with self._showing(job, tasks):
                return list(self.dask.persist(*tasks))
        kept = self.client.persist(list(tasks))
        self._wait(job, self.client.futures_of(kept))
        return list(kept)

    def total(
        self, job: str, function: Callable[..., Value], parts: Sequence[Any], *shared: object
    ) -> Value:
        """The sum of ``function(part, *shared)``. Only that sum comes back from the workers."""
        arguments = [self.share(value) for value in shared]
        sums = tasks = [self.dask.delayed(function)(part, *arguments) for part in parts]
        while len(sums) > 1:
            groups = (sums[at : at + _FAN_IN] for at in range(0, len(sums), _FAN_IN))
            sums = [self.dask.delayed(_added)(*group) for group in groups]
        result: Value
        if self.client is None:
            with self._showing(job, tasks):
                result = sums[0].compute()
            return result
        whole, *futures = self.client.compute([sums[0], *tasks])
        self._wait(job, futures)
        result = whole.result()
        return result

    def share(self, value: object) -> Any:
        """A value that many tasks take. It is sent once, and Dask does not look inside it."""
        return self.dask.delayed(_unwrapped)(_Wrapped(value))

    @contextmanager
    def _showing(self, job: str, tasks: Sequence[Any]) -> Iterator[None]:
        keys = {task.key for task in tasks}
        bar, callback = progress_bar(job, len(keys)), self.dask.callbacks.Callback
        with bar, callback(posttask=lambda key, *_: bar.update(key in keys)):
            yield

    def _wait(self, job: str, futures: list[Any]) -> None:
        with progress_bar(job, len(futures)) as bar:
            pending = sys.modules["distributed"].as_completed(futures)
            futures.clear()
            for future in pending:
                if future.status == "error":
                    future.result()
                bar.update()


class _Wrapped:
    def __init__(self, value: object) -> None:
        self.value = value


def _unwrapped(wrapped: _Wrapped) -> object:
    return wrapped.value


def _added(*values: Any) -> Any:
    return reduce(operator.add, values)


@contextmanager
def scheduler() -> Iterator[Scheduler]:
    """The scheduler for one fit. Its files are deleted afterwards."""
    dask, client = require_dask(), None
    if "distributed" in sys.modules:
        with suppress(ValueError):
            client = sys.modules["distributed"].get_client()
    if client is not None:
        yield Scheduler(client, None)
        return
    place = dask.config.get("temporary-directory", None)
    with tempfile.TemporaryDirectory(
        prefix="skrecur-", dir=place, ignore_cleanup_errors=True
    ) as folder:
        yield Scheduler(None, folder)


@contextmanager
def in_part(number: int, labels: Callable[[], Sequence[Hashable]]) -> Iterator[None]:
    """Say in which part an error is, and whom that part holds."""
    try:
        yield
    except ValueError as error:
        known = labels()
        whose = f", which has {'subjects' if len(known) > 1 else 'subject'} {listing(known, 3)}"
        raise ValueError(
            f"In part {number} (counted from 0){whose * bool(len(known))}: {error}"
        ) from error


def hashed(labels: pd.Series) -> Array:
    """A hash of each id, which is the same for an integer of any width and for a whole float."""
    if isinstance(labels.dtype, pd.CategoricalDtype):
        labels = pd.Series(np.asarray(labels))
    if labels.dtype.kind in "iu" and not labels.hasnans:
        return pd.util.hash_array(labels.to_numpy(f"{labels.dtype.kind}8").view(np.int64))
    if labels.dtype.kind in "iuf":
        values = labels.to_numpy(float, na_value=0.0)
        is_whole = (values % 1 == 0) & (np.abs(values) < 2.0**63)
        whole = np.where(is_whole, values, 0.0).astype(np.int64)
        return pd.util.hash_array(np.where(is_whole, whole, values.view(np.int64)))
    return pd.util.hash_array(labels.astype(str).to_numpy(object))
