"""A column of codes, such as a status or a flag."""

from collections.abc import Hashable
from contextlib import suppress

import numpy as np

from skrecur._utils.frames import among, encode, is_blank
from skrecur._utils.messages import listing
from skrecur._utils.typing import Array, Codes
from skrecur.events._ledger import Code
from skrecur.events.reading._source import Table
from skrecur.events.reading._whole_table import decided

# A column with more is a measurement or an id, whose parts need not list each other's values.
_MOST_CODES = 1000


class CodeColumn:
    """A column's distinct values at some lines, of which the last is "" if any cell is empty.

    What a code `is_read_as` depends on the other codes, so a part of a table then lists them all.
    """

    def __init__(
        self,
        table: Table,
        name: Hashable,
        lines: Array | slice = slice(None),
        is_read_as: str | None = None,
    ) -> None:
        self.table, self.name, self.subject = table, name, table.subject[lines]
        values = table.column(name)
        values = values if len(self.subject) == len(values) else values.iloc[lines]
        if (blank := is_blank(values)).any():
            values = values.astype(object).mask(blank)
        self.of_line, distinct = encode(values)
        distinct, has_blank = np.asarray(distinct, dtype=object), bool(blank.any())
        if is_read_as is not None:
            own = dict.fromkeys(distinct[:_MOST_CODES].tolist(), 1) | {"": has_blank}
            every = decided((is_read_as, name), own, frozenset)
            others = sorted(every.difference(distinct.tolist(), [""]), key=str)
            distinct = np.append(distinct, np.fromiter(others, dtype=object, count=len(others)))
            has_blank = "" in every
        self.distinct = distinct
        if has_blank:
            self.distinct = np.append(self.distinct, "")
            self.of_line = np.where(blank, len(distinct), self.of_line)
        self.empty = np.arange(len(self.distinct)) == len(distinct)

    def marks(self, values: Codes) -> Array:
        """Mark the distinct values that are among the given ones."""
        return among(self.distinct, values)

    def require_explained(self, rest: Array, remedy: str) -> None:
        """Refuse the distinct values that are marked."""
        name, unexplained = self.name, rest & ~self.empty
        if not rest.any():
            return
        self.table.refuse_subjects(
            self.subject[unexplained[self.of_line]],
            f"Column {name!r} has unexplained status codes ({listing(self.distinct[unexplained])})",
            remedy,
        )
        if unexplained.any():
            # They are in another part of the table, which refuses them.
            return
        self.table.refuse_subjects(
            self.subject[rest[self.of_line]],
            f"Column {name!r} has missing values",
            "Other rows have a code for no, so an empty cell could be either. Fill it in.",
        )

    def record(self, meanings: dict[str, Array], otherwise: str) -> None:
        """Enter each code in the account, with the first meaning that marks it."""
        meaning = np.select(list(meanings.values()), list(meanings), otherwise).tolist()
        counts = np.bincount(self.of_line)
        rows, order = counts.tolist(), np.flatnonzero(counts).tolist()
        order.sort(key=lambda index: -rows[index])
        with suppress(TypeError):
            order = sorted(order, key=self.distinct.__getitem__) if len(order) <= 12 else order
        ledger = self.table.ledger
        ledger.codes = [code for code in ledger.codes if code.column != self.name] + [
            Code(self.name, self.distinct[index], rows[index], meaning[index]) for index in order
        ]
