"""Count death as one more event."""

import numpy as np

from skrecur._utils.messages import check_choice, refuse
from skrecur._utils.typing import Array
from skrecur.events._array import Histories
from skrecur.events._spans import Events, Spans

# The share of time at risk before a death in a gap. It is too long to be taken for rounding.
_MOMENT = 1e-6


def with_deaths_as_events(y: Array, *, same_time: str = "once") -> Array:
    """Make the composite of events and death, such as admissions and cardiovascular death.

    A death still ends follow-up. One that falls in a gap, such as a stay in hospital, counts too:
    the subject is put at risk for the last millionth of its time. If events have amounts, that of a
    death is 0.

    Parameters
    ----------
    y : numpy.ndarray
        An event array of exact times.
    same_time : {"once", "both"}, default="once"
        Whether a death at the very time of an event is that event, as a fatal admission is, or a
        further one.

    Returns
    -------
    numpy.ndarray
        A new event array, row for row with `y`.

    Examples
    --------
    >>> from skrecur.events import from_times
    >>> y = from_times([[1, 5], [2], []], 5, terminal=[True, True, False])
    >>> with_deaths_as_events(y)["times"].tolist()
    [(1.0, 5.0), (2.0, 5.0), ()]
    """
    check_choice("same_time", same_time, ("once", "both"))
    return composite(Histories.of(y), same_time).packed()


def composite(flat: Histories, same_time: str = "once") -> Histories:
    """As `with_deaths_as_events`, in the flat form."""
    rows, spans, events = flat.rows, flat.spans, flat.events
    if flat.is_panel or np.any(rows.event_type):
        raise ValueError(
            "A composite needs the exact times of one type of event. Make it before to_panels or "
            "stack_types; in a table of counts, add 1 to the last count of those who died."
        )
    refuse(
        rows.subject[rows.terminal & (rows.stop == rows.start)],
        "A death cannot be an event without any time before it",
        "Count the first day as day 1, with first_day=1 in the constructor, or leave them out.",
    )
    counted = rows.terminal.copy()
    if same_time == "once":
        counted[events.row[events.time == rows.stop[events.row]]] = False
    dead = np.flatnonzero(counted)
    end = rows.stop[dead]
    if len(dead):
        last = dead, np.maximum(end * (1 - _MOMENT), rows.start[dead]), end
        spans = Spans.union(*map(np.append, spans, last))
    amount = None if events.amount is None else np.append(events.amount, np.zeros(len(dead)))
    events = Events.single(np.append(events.row, dead), np.append(events.time, end), amount)
    return Histories.exact(rows, spans, events)
