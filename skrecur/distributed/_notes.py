"""Gather the warnings of many parts, and give each kind once."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from skrecur._utils.notes import Note, warn

_MOST_KINDS = 20
_LEFT_OUT = re.compile(r"Left out ([\d,]+) ")


class _Kind(NamedTuple):
    """The first warning of a kind and its part; how many parts gave one; what they left out."""

    note: Note
    first: int
    parts: int
    left_out: int


@dataclass(frozen=True)
class PartNotes:
    """The warnings of some parts."""

    kinds: dict[str, _Kind] = field(default_factory=dict)

    @classmethod
    def of(cls, number: int, notes: Iterable[Note]) -> Self:
        kinds = {}
        for note in notes:
            size = _LEFT_OUT.match(note.text)
            # Warnings of one kind differ in their numbers and plurals, and in whom they name.
            opening = re.split(r"\bsubjects? (?=['(\d])|\. ", note.text)[0]
            key = re.sub(r"\b(was|were|has|have)\b|s\b|[\d,]", "", opening)
            kinds[key] = _Kind(note, number, 1, int(size[1].replace(",", "")) if size else 0)
        return cls(kinds)

    def __add__(self, other: Self) -> "PartNotes":
        kinds = dict(self.kinds)
        for key, kind in other.kinds.items():
            if known := kinds.get(key):
                kind = known._replace(
                    parts=known.parts + kind.parts, left_out=known.left_out + kind.left_out
                )
            kinds[key] = kind
        return PartNotes(kinds)

    def give(self) -> None:
        """Warn of each kind. What was left out comes first, and always."""
        kinds = sorted(self.kinds.values(), key=lambda kind: not kind.left_out)
        for place, ((text, category), first, parts, left_out) in enumerate(kinds):
            if left_out or place < _MOST_KINDS:
                more = f" In all, {parts:,} parts gave such a warning" * (parts > 1)
                more += f", and left out {left_out:,}" * bool(more and left_out)
                warn(f"In part {first}: {text}{more}{'.' * bool(more)}", category)
