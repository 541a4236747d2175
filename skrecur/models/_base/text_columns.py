"""Refuse to fit text as categories where it is plainly a measurement or an identifier."""

import re

import numpy as np

from skrecur._utils.messages import listing
from skrecur._utils.notes import warn
from skrecur._utils.typing import Array

_NUMBER = r"[-+−]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_WITH_UNIT = re.compile(rf"([$€£] ?)?{_NUMBER} ?((?:[^\W\d]|[%°$€£])[\w/²^. ]*)?")
_BAND = re.compile(r"[<>≤≥]=? ?\d+|\d+ ?(?:\+|[-–] ?\d+|or more)")
_OTHERWISE = "If they are categories, give the column a categorical type."


def check_levels(name: str, labels: Array, rows: int, declared: bool) -> None:
    """Check the distinct values of a column. One that is `declared` categorical is trusted."""
    if not declared and len(labels) > 3:
        _check_numbers(name, [str(label).strip() for label in labels], rows)
    if len(labels) > 2000:
        raise ValueError(
            f"Column {name!r} of X has {len(labels):,} levels, each of which would be a term. "
            "If it is an identifier, leave it out; if it holds numbers, convert it to numbers."
        )


def _check_numbers(name: str, labels: list[str], rows: int) -> None:
    def many(size: int, enough: int) -> bool:
        return size >= enough or size > max(3, rows / 2)

    plain = np.array([re.fullmatch(_NUMBER, label) is not None for label in labels])
    # A number that is written unlike nearly all the rest is what kept the column text.
    padded = r"|^0\d" if len(set(map(len, labels))) > 1 else ""
    unlike = np.array([re.search(f",{padded}", label) is not None for label in labels])
    if unlike.sum() <= max(1, len(labels) / 20):
        plain &= ~unlike
    others = [label for label, number in zip(labels, plain, strict=True) if not number]
    if not others:
        if len(labels) > 10:
            warn(
                f"Column {name!r} of X holds numbers as text, so its {len(labels)} values are "
                "treated as categories. Convert it to numbers, or to a categorical type."
            )
        return
    # Small counts with a last class such as "10+" are categories.
    classes = plain.sum() <= 12 and all(map(_BAND.fullmatch, others))
    classes &= all(re.fullmatch(r"1?\d", label) for label in set(labels) - set(others))
    if many(plain.sum(), 7) and len(others) <= plain.sum() and not classes:
        raise ValueError(
            f"Column {name!r} of X holds {plain.sum():,} different numbers and also "
            f"{listing(others)}, so each value would be a category. Correct those cells or "
            f"leave them empty. {_OTHERWISE}"
        )
    measured = [
        found
        for found in map(_WITH_UNIT.fullmatch, others)
        if found and not re.fullmatch("[A-Z]", found[2] or "")
    ]
    units = {(found[1], (found[2] or "").casefold()) for found in measured}
    if many(len(measured) + plain.sum(), 9) and 0 < len(units) <= max(1, len(measured) / 4):
        raise ValueError(
            f"Column {name!r} of X holds numbers with units, as in "
            f"{listing([found[0] for found in measured], 3)}, so each value would be a category. "
            f"Keep only the numbers. {_OTHERWISE}"
        )
