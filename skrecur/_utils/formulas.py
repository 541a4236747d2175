"""Find the columns that a formula names."""

import re
from collections.abc import Sequence

_PIECES = re.compile(
    r"""`(?P<ticked>[^`]*)`|\bQ\((?P<mark>['"])(?P<quoted>.*?)(?P=mark)\)|'[^']*'|"[^"]*\""""
    r"|(?<![\w.])(?P<bare>[^\W\d][\w.]*)(?P<after>\s*(?:\(|=(?!=)))?"
)


def _readings(piece: re.Match[str]) -> list[tuple[str, str]]:
    """Each name that a piece of a formula may be, longest first, and what follows it."""
    if piece["bare"] is None:
        return [(name, "") for name in (piece["ticked"], piece["quoted"]) if name is not None]
    # A dot is part of many names in R's data sets, and also calls a method.
    parts = piece["bare"].split(".")
    sizes = range(len(parts) - bool(piece["after"]), 0, -1)
    return [(name := ".".join(parts[:size]), piece[0][len(name) :]) for size in sizes]


def candidates(formula: str) -> list[str]:
    """Every name in a formula that could be a column."""
    pieces = _PIECES.finditer(formula)
    return list(dict.fromkeys(name for piece in pieces for name, _ in _readings(piece)))


def substituted(formula: str, columns: Sequence[str], alias: str) -> tuple[str, list[int]]:
    """The formula with each column as `alias` of its position, and those positions.

    No header becomes code then, and none can hide a function of the same name.
    """
    places, used = {name: i for i, name in enumerate(columns)}, []

    def replaced(piece: re.Match[str]) -> str:
        for name, rest in _readings(piece):
            if name in places:
                used.append(places[name])
                return alias.format(places[name]) + rest
        return piece[0]

    return _PIECES.sub(replaced, formula), list(dict.fromkeys(used))
