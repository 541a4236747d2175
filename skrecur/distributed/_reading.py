"""Run a constructor on one part of the tables."""

import inspect
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from skrecur._utils import frames
from skrecur._utils.notes import Note, listening
from skrecur._utils.typing import Array, Columns
from skrecur.distributed._tasks import in_part, require_dask
from skrecur.events._account import ledgers_of
from skrecur.events._array import Rows, pack_exact
from skrecur.events._spans import Events, Spans
from skrecur.events.reading._arranging import with_reference
from skrecur.events.reading._whole_table import Counts, Questions, as_part

Constructor: TypeAlias = Callable[..., tuple[pd.DataFrame, Array]]
# The columns that a shuffle adds: what it goes by, and where each row stood before.
KEY, PLACE = "\tsubject", "\tplace"
_READING = "skrecur.reading"
# A row's place within a part is of no use in finding it in the files.
_ROW_NUMBERS = re.compile(r" in rows? \d[^(]*\(count(ed|ing) from [^)]*\)")


class Reading(NamedTuple):
    """How a part was read. It reaches the fit in ``X.attrs``.

    Attributes
    ----------
    notes
        The constructor's warnings, which would not reach the user from a worker.
    whole_days
        What it made of ends that are only dates.
    asked
        Its choices that are the whole table's to make.
    left_out
        The subjects that ``missing="drop"`` left out.
    error
        Why it failed, which may be only because it had not seen the other parts.
    """

    reference: dict[Hashable, Hashable]
    notes: list[Note]
    whole_days: set[tuple[str, bool]]
    asked: Questions
    left_out: tuple[Hashable, ...] = ()
    error: str = ""

    @classmethod
    def of(cls, X: object, y: Array) -> "Reading":
        """That of any pair, which need not come from `partition`."""
        days = {choice for ledger in ledgers_of(y) for choice in ledger.whole_days.items()}
        return getattr(X, "attrs", {}).get(_READING) or cls({}, [], days, {})


class Reader:
    """A constructor with its options. `advice` is added to errors about the table of subjects."""

    def __init__(
        self, constructor: Constructor, subject: Columns, options: dict[str, Any], advice: str
    ) -> None:
        self.constructor, self.subject, self.advice = constructor, subject, advice
        self.reference = options.get("reference") or {}
        self.options = {"sort": True} | options | ({"reference": None} if self.reference else {})
        if "sort" not in inspect.signature(constructor).parameters:
            del self.options["sort"]

    def __call__(
        self, number: int, whole: Mapping[Hashable, Counts] | None, *tables: pd.DataFrame
    ) -> tuple[pd.DataFrame, Array]:
        """Build ``(X, y)``. Given the counts of the `whole`, an error is left to the fit."""
        X, y, error = pd.DataFrame(), _no_subjects(), ""
        if not any(map(len, tables)):
            return X, y
        given = [_as_it_was(table) for table in tables]
        try:
            with (
                listening() as notes,
                as_part(whole or {}) as asked,
                in_part(number, lambda: _labels(given[0], self.subject)),
            ):
                X, y = self._built(given)
        except ValueError as failure:
            if whole is None or not asked:
                raise
            error = str(failure)
        whole_days, left_out = Reading.of(X, y).whole_days, self._left_out(given[0], y)
        X.attrs[_READING] = Reading(self.reference, notes, whole_days, asked, left_out, error)
        return X, y

    def _built(self, tables: list[pd.DataFrame]) -> tuple[pd.DataFrame, Array]:
        try:
            X, y = self.constructor(*tables, subject=self.subject, **self.options)
        except ValueError as error:
            text = _ROW_NUMBERS.sub("", str(error))
            raise ValueError(text + self.advice * ("table of subjects" in text)) from error
        for name, level in self.reference.items():
            X[name] = _led_by(X, name, level)
        return X, y

    def _left_out(self, table: pd.DataFrame, y: Array) -> tuple[Hashable, ...]:
        if self.options.get("missing") != "drop":
            return ()
        labels = pd.Series(_labels(table, self.subject))
        return tuple(labels[~labels.isin(y["subject"])].tolist())


def _led_by(X: pd.DataFrame, name: Hashable, level: Hashable) -> pd.Categorical:
    """A column with one level first. It keeps the order of levels that only other parts have."""
    if name not in X or not isinstance(X[name].dtype, pd.CategoricalDtype):
        return with_reference(X, name, level, may_lack=True)
    levels = X[name].cat.categories
    later = ~frames.among(np.asarray(levels), [level])
    return X[name].array.reorder_categories(levels[np.argsort(later, kind="stable")])


def lazy_part(reader: Reader, number: int, tables: Sequence[Any]) -> Any:
    """A delayed ``(X, y)``, which remembers how to read it again."""
    plain = require_dask().delayed(reader)(number, None, *tables)
    part = _part_type()(plain.key, plain.dask)
    part.source = reader, tables
    return part


def can_be_read_again(part: object) -> bool:
    return isinstance(part, _part_type())


def as_part_of(part: Any, number: int, whole: Any) -> Any:
    """A lazy part that goes by the counts of the whole table, if it can still be made to."""
    if not can_be_read_again(part):
        return part
    reader, tables = part.source
    return require_dask().delayed(reader)(number, whole, *tables)


@cache
def _part_type() -> type:
    # Dask is an extra, so its class cannot be named on import.
    delayed = type(require_dask().delayed(int)())
    return type("Delayed", (delayed,), {"__slots__": ("source",)})


def _as_it_was(table: pd.DataFrame) -> pd.DataFrame:
    """A part of a table, with its rows in the order that they had before any shuffle."""
    if PLACE in table:
        table = table.sort_values(PLACE).drop(columns=[KEY, PLACE])
    return table.reset_index(drop=True)


def _labels(table: pd.DataFrame, subject: Columns) -> Sequence[Hashable]:
    known = table[[name for name in frames.as_list(subject) if name in table]].dropna()
    return frames.factorize([v for _, v in known.items()])[1].tolist() if known.size else []


def _no_subjects() -> Array:
    none, time = np.zeros(0, dtype=np.intp), np.zeros(0)
    return pack_exact(Rows(none, time, time), Spans(none, time, time), Events(none, time, time))
