"""Read status codes without guessing what they mean."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from skrecur._utils.frames import as_list, encode
from skrecur._utils.messages import listing
from skrecur._utils.typing import Array
from skrecur.events._source import Table


def read_status(
    table: Table, name: Hashable, event_value: Any, terminal_value: Any, censor_value: Any
) -> tuple[Array, Array]:
    """Mark the lines of a status column that are events, and those that are terminal."""
    codes, distinct = _codes(table, name)
    terminal = _among(distinct, terminal_value)
    censor = _among(distinct, censor_value)
    event = (
        _among(distinct, 1) & ~terminal if event_value is None else _among(distinct, event_value)
    )
    if np.any(censor & (event | terminal)):
        raise ValueError("censor_value shares a code with the events or the terminal events.")
    rest = ~(event | terminal | censor)
    # Once the events are named, a single other code can only mean "no event".
    if event_value is None or censor_value is not None or rest.sum() > 1:
        rest &= ~_among(distinct, 0)
        table.refuse(
            rest[codes],
            f"Column {name!r} has unexplained status codes ({listing(distinct[rest])})",
            "Say what they mean with event_value=, terminal_value= (death) or censor_value=; "
            "each takes one code or a list.",
        )
    return event[codes], terminal[codes]


def read_statuses(
    table: Table,
    event: Hashable,
    terminal: Hashable | None,
    event_value: Any,
    terminal_value: Any,
    censor_value: Any,
) -> tuple[Array, Array]:
    """Mark the events and the terminal lines, from one column or from two."""
    if terminal is None or terminal == event:
        return read_status(table, event, event_value, terminal_value, censor_value)
    is_event = read_status(table, event, event_value, None, censor_value)[0]
    return is_event, read_terminal(table, terminal, terminal_value)


def read_terminal(table: Table, name: Hashable | None, terminal_value: Any) -> Array:
    """Mark the lines that a column of its own flags as terminal."""
    if name is None:
        if terminal_value is not None:
            raise ValueError("terminal_value needs terminal=, the column that holds the code.")
        return np.zeros(len(table), dtype=bool)
    codes, distinct = _codes(table, name)
    flagged = _among(distinct, 1 if terminal_value is None else terminal_value)
    if terminal_value is None or (~flagged).sum() > 1:
        rest = ~(flagged | _among(distinct, 0))
        table.refuse(
            rest[codes],
            f"Column {name!r} has unexplained status codes ({listing(distinct[rest])})",
            "List those that end follow-up for good in terminal_value=, and recode the others "
            "to one value.",
        )
    return flagged[codes]


def _codes(table: Table, name: Hashable) -> tuple[Array, Array]:
    codes, distinct = encode(table.column(name))
    table.refuse(
        codes < 0,
        f"Column {name!r} has missing values",
        "Fill in the status, or remove those subjects.",
    )
    return codes, np.asarray(distinct, dtype=object)


def _among(distinct: Array, values: Any) -> Array:
    wanted = as_list(values)
    return np.array([code in wanted for code in distinct], dtype=bool)
