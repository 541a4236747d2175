"""Covariates for crossover trials."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from skrecur._utils import frames, grouped
from skrecur._utils.messages import check_number, listing, refuse
from skrecur._utils.typing import Array, Covariates
from skrecur.events._array import Histories
from skrecur.events._covariates import covariate_frame
from skrecur.events._times import aligned
from skrecur.events.reshaping._reshape import cut_rows

_JOINER = re.compile(r"\s*(?:->|[-/,>])\s*")


def split_crossover(
    X: Covariates,
    y: Array,
    *,
    sequence: Hashable,
    switch_times: str | float | Sequence[str | float],
    reference: Hashable,
    carry_over: float = 0.0,
) -> tuple[pd.DataFrame, Array]:
    """Cut each subject's follow-up where the treatment changes, and say what it was on.

    Parameters
    ----------
    X : DataFrame
        Covariates, row for row with `y`.
    y : numpy.ndarray
        The event array. Panel counts need a visit at each switch, and at the end of each
        carry-over.
    sequence : str
        The column of `X` with the treatments in order: a letter each, as in ``"ABA"``; names
        joined by ``-``, ``/``, ``,`` or ``>``, as in ``"drug-placebo"``; or a list.
    switch_times : str, float or list
        When each period but the last ends: a column of `X` with each subject's actual time, or
        one time for all. An empty cell means that the subject never switched.
    reference : str
        The control treatment, which has no carry-over.
    carry_over : float, default=0.0
        How long a treatment may act after it stops. That ends early if the treatment changes
        again.

    Returns
    -------
    X : pandas.DataFrame
        With the categorical column ``treatment`` in place of the sequence and the switch times.
        If `carry_over` is positive, also ``carry_over``: the treatment that may still act, or
        ``"none"``.
    y : numpy.ndarray

    Examples
    --------
    >>> from skrecur.events import from_times
    >>> X = pd.DataFrame({"order": ["AP", "PA"], "day": [10, 12]})
    >>> y = from_times([[3, 11], [20]], follow_up=24)
    >>> X, y = split_crossover(
    ...     X, y, sequence="order", switch_times="day", reference="P", carry_over=4
    ... )
    >>> X.assign(stop=y["stop"], count=y["count"])
      treatment carry_over  stop  count
    0         A       none  10.0      1
    1         P          A  14.0      1
    2         P       none  24.0      0
    3         P       none  12.0      0
    4         A       none  24.0      1
    """
    flat = Histories.of(y)
    check_number("carry_over", carry_over)
    frame = covariate_frame(X, flat, [])
    given, labels = _sequences(frames.column(frame, sequence), reference, flat)
    switches = _switches(frame, frames.as_list(switch_times), given, flat)
    used = [sequence, *(name for name in frames.as_list(switch_times) if isinstance(name, str))]
    frame = covariate_frame(frame.drop(columns=used), flat, ["treatment", "carry_over"])

    row, period = np.nonzero(np.isfinite(switches) & (given[:, 1:] != given[:, :-1]))
    time, stopped = switches[row, period], given[row, period]
    faded = aligned(flat, time + carry_over)
    following = np.where(grouped.closes(row), np.inf, np.roll(time, -1))
    fades = (stopped > 0) & (faded < following)
    cuts = np.unique(np.append(grouped.pairs(row, time), grouped.pairs(row, faded)[fades]))
    result, parent = cut_rows(flat, cuts.imag, cuts.real)

    start = result.rows.start
    current = given[parent, (switches[parent] <= start[:, None]).sum(axis=1)]
    frame = frame.iloc[parent].reset_index(drop=True)
    frame.insert(0, "treatment", pd.Categorical.from_codes(current, labels))
    if carry_over:
        last = np.searchsorted(grouped.pairs(row, time), grouped.pairs(parent, start), "right") - 1
        row, faded, stopped = (np.append(values, -1)[last] for values in (row, faded, stopped))
        lingering = np.where((row == parent) & (start < faded), stopped, 0)
        nothing = "none" if "none" not in labels[1:] else "(none)"
        frame.insert(1, "carry_over", pd.Categorical.from_codes(lingering, [nothing, *labels[1:]]))
    return frame, result.packed()


def _sequences(
    values: pd.Series, reference: Hashable, flat: Histories
) -> tuple[Array, list[Hashable]]:
    """Rows × periods of treatment codes, with 0 the reference and -1 after the last period."""
    hashable = values.astype(object).map(lambda v: tuple(v) if pd.api.types.is_list_like(v) else v)
    codes, distinct = pd.factorize(hashable)
    refuse(flat.rows.subject[codes < 0], "The sequence is missing", "Fill it in.")
    named = any(isinstance(order, str) and _JOINER.search(order) for order in distinct)
    orders = [_parse(order, named) for order in distinct]
    found = sorted({treatment for order in orders for treatment in order}, key=str)
    if reference not in found:
        raise ValueError(
            f"reference={reference!r} is not among the treatments in the sequences: "
            f"{listing(found, 20)}. Write a sequence as 'AB' or as 'drug-placebo'."
        )
    labels = [reference, *(treatment for treatment in found if treatment != reference)]
    table = np.full((len(orders), max(map(len, orders))), -1)
    for line, order in zip(table, orders, strict=True):
        line[: len(order)] = [labels.index(treatment) for treatment in order]
    return table[codes], labels


def _parse(order: Hashable, named: bool) -> list[Hashable]:
    if isinstance(order, tuple):
        return list(order)
    if not isinstance(order, str):
        raise ValueError(f"The sequence {order!r} does not spell out its treatments, as 'AB' does.")
    return _JOINER.split(order.strip()) if named else list(order.replace(" ", ""))


def _switches(frame: pd.DataFrame, wanted: list[Hashable], given: Array, flat: Histories) -> Array:
    """Rows × switches of times; infinite where a switch never came."""
    if len(wanted) != given.shape[1] - 1:
        raise ValueError(
            f"Sequences of {given.shape[1]} periods need {given.shape[1] - 1} switch_times; "
            f"got {len(wanted)}."
        )
    times = np.empty((len(flat), len(wanted)))
    for index, item in enumerate(wanted):
        values = frames.column(frame, item) if isinstance(item, str) else pd.Series([item])
        if values.dtype.kind not in "iuf" and values.notna().any():
            raise ValueError(f"The switch times {item!r} must be numbers, in the unit of y.")
        times[:, index] = values.to_numpy(dtype=float, na_value=np.nan)
    times[np.isnan(times) | (given[:, 1:] < 0)] = np.inf
    before = np.column_stack([np.zeros(len(times)), times])[:, :-1]
    refuse(
        flat.rows.subject[((times <= before) & np.isfinite(times)).any(axis=1)],
        "The switch times are not positive and increasing",
        "Count them all from time 0, and leave only the last ones empty.",
    )
    times[np.isfinite(times)] = aligned(flat, times[np.isfinite(times)])
    return times
