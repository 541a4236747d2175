"""Effects that are constant within segments of time."""

import operator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from skrecur._inference.factored import Factored, indicators
from skrecur._inference.linear import scale_rows, with_intercept
from skrecur._utils.messages import listing
from skrecur._utils.typing import Array
from skrecur.events._times import check_times
from skrecur.events.reshaping._binning import interval_names


def inner_times(times: ArrayLike | None, name: str, end: float) -> Array:
    """Sorted cut points. Time 0 and the end may be among those given, and are left out."""
    cuts = np.unique(check_times([] if times is None else times, name))
    if (late := cuts > end * (1 + 1e-9)).any():
        raise ValueError(
            f"{name} has {listing(cuts[late])}, after the end of all follow-up at {end:g}. "
            "Give times in the unit of the data."
        )
    return cuts[(cuts > 0) & (cuts < end * (1 - 1e-9))]


@dataclass(frozen=True)
class Segments:
    """The order of the parameters: intercepts, then each column's effect or effects by segment.

    Attributes
    ----------
    edges
        Time 0, the cut points and the longest follow-up.
    columns
        The name of each column of the design.
    varies
        Marks the columns that have an effect per segment.
    """

    edges: Array
    columns: list[str]
    varies: Array

    @classmethod
    def of(cls, cuts: Array, end: float, columns: list[str], varies: Array) -> Self:
        """Build the segments from the cut points between time 0 and `end`."""
        return cls(np.concatenate([[0.0], cuts, [end]]), columns, varies)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def slots(self) -> Array:
        """Segments × (intercept and columns): the parameter that applies there."""
        varies = np.append(True, self.varies)
        widths = np.where(varies, len(self), 1)
        return np.cumsum(widths) - widths + np.outer(np.arange(len(self)), varies)

    @cached_property
    def source(self) -> Array:
        """For each parameter, its column; -1 for an intercept."""
        source = np.empty(self.slots.max() + 1, dtype=np.intp)
        source[self.slots] = np.arange(-1, len(self.columns))
        return source

    @cached_property
    def groups(self) -> dict[str, list[str]]:
        """The names of the parameters of the intercept and of each column."""
        labels = interval_names(self.edges)
        return {
            name: [f"{name}:{label}" for label in labels] if varies and len(self) > 1 else [name]
            for name, varies in zip(["intercept", *self.columns], [True, *self.varies], strict=True)
        }

    @property
    def names(self) -> list[str]:
        return [name for names in self.groups.values() for name in names]

    def means(self) -> tuple[list[str], Array]:
        """The names of the time-weighted means, and their weights on the parameters."""
        varying = np.flatnonzero(np.append(True, self.varies) & (len(self) > 1))
        weights = np.zeros((len(varying), len(self.source)))
        shares = np.diff(self.edges) / self.edges[-1]
        np.put_along_axis(weights, self.slots.T[varying], shares, axis=1)
        names = list(self.groups)
        return [f"{names[index]}:mean" for index in varying], weights

    def of_time(self, stop: Array) -> Array:
        """The segment of spans that end at these times. The last one runs on for ever."""
        return np.searchsorted(self.edges[1:-1], stop)

    def expand(self, design: Array, segment: Array) -> Array:
        """Expand the design to rows × parameters. Each row must lie in one segment."""
        if len(self) == 1:
            return with_intercept(design)
        if isinstance(design, Factored):
            rows, size = with_intercept(design), len(self.source)
            parts = (
                scale_rows(segment == index, rows) @ indicators(slots, size).toarray()
                for index, slots in enumerate(self.slots)
            )
            return reduce(operator.add, parts)
        result = np.zeros((len(design), len(self.source)))
        np.put_along_axis(result, self.slots[segment], with_intercept(design), axis=1)
        return result
