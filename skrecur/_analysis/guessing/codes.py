"""What the codes of a status column mean."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from skrecur._analysis.guessing import names
from skrecur._analysis.guessing.columns import levels_of
from skrecur._utils.messages import listing
from skrecur._utils.names import suggests


def death_words(values: pd.Series) -> list[Any]:
    """The labels that speak of death."""
    found = (own for own in levels_of(values) if isinstance(own, str))
    return [own for own in found if suggests(own, names.DEATH) and not suggests(own, "not?|non")]


def meanings(
    name: str, values: pd.Series, closing: Collection[Any] = ()
) -> tuple[list[Any], list[Any], str | None]:
    """The codes of an event, which no `closing` one is, and of death; and any doubt of that."""
    codes, deaths = levels_of(values), death_words(values)
    if not any(isinstance(code, str) and not code.isdigit() for code in codes):
        return _numbers(name, codes)
    rest = [code for code in codes if code not in deaths]
    if suggests(name, names.CENSORING) and all(suggests(str(c), "^(y|yes|n|no)$") for c in rest):
        return [code for code in rest if suggests(str(code), "n|no")], deaths, None
    events = [
        code for code in rest if code not in closing and not suggests(str(code), names.NO_EVENT)
    ]
    if len(events) == 1 and suggests(str(events[0]), names.AN_EVENT):
        return events, deaths, None
    doubt = f"Column {name!r} has the codes {listing(codes, 8)}. Which are the events to count?"
    return events, deaths, doubt


def _numbers(name: str, codes: list[Any]) -> tuple[list[Any], list[Any], str | None]:
    by_number = {float(code): code for code in codes}

    def coded(*numbers: float) -> list[Any]:
        return [by_number[number] for number in numbers if number in by_number]

    if suggests(name, r"\w*cnsr\w*"):
        return coded(0), [], None
    if suggests(name, names.CENSORING) and not suggests(name, "not|non|un"):
        # Many a column called "censor" or "cens" is 1 for an event.
        return coded(0), [], f"Column {name!r} is named like a censoring flag. Is 0 the event?"
    if set(by_number) <= {0, 1}:
        return coded(1), [], None
    doubt = (
        f"Column {name!r} has the codes {listing(codes, 8)}. Which is the event, and which, if "
        "any, is death?"
    )
    return (coded(1), coded(2), doubt) if 0 in by_number else (codes[-1:], [], doubt)
