"""The checked training data of one fit."""

from collections.abc import Sized
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skrecur._inference.mixed_poisson import Cells
from skrecur._inference.sandwich import Clusters
from skrecur._utils import frames, grouped
from skrecur._utils.messages import refuse, subjects
from skrecur._utils.notes import warn
from skrecur._utils.typing import Array, Covariates
from skrecur.events._array import Histories, Rows
from skrecur.events._describe import Tally, arm_column
from skrecur.events._matching import by_row, check_order, check_weights

NO_EVENTS = (
    "There are no events, so no rate can be estimated. Check how events are marked or selected "
    "(event_value=, where=), and that subjects with events have a positive weight."
)
ONE_CLUSTER = (
    "Robust standard errors need several subjects or clusters, and there is one: they are NaN. "
    "For one machine's counts, variance='naive' gives those of a Poisson process."
)


class Idle(NamedTuple):
    """Rows without time at risk. Clusters that have no other rows are numbered on from the last."""

    frame: pd.DataFrame
    rows: Rows
    weight: Array
    cluster: Array
    place: Array


@dataclass(frozen=True)
class Sample:
    """The rows that take part in a fit: those with both weight and time at risk.

    Attributes
    ----------
    used
        Marks these rows among the rows given to ``fit``.
    tally
        The counts of all rows with weight.
    idle
        The rows with weight but no time at risk, in which a subject can still live and die.
    """

    frame: pd.DataFrame
    flat: Histories
    weight: Array
    clusters: Clusters
    used: Array
    tally: Tally
    idle: Idle | None = None

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        flat: Histories,
        sample_weight: ArrayLike | None,
        cluster: ArrayLike | None,
        X: Covariates,
    ) -> Self:
        """Check the arguments of ``fit`` against each other. `frame` is `X` as a frame."""
        check_same_length(frame, flat)
        check_order(X, flat)
        weight = check_weights(sample_weight, flat, X)
        cluster = by_row(cluster, "cluster", flat, X)
        groups = None if cluster is None else _cluster_codes(cluster, flat)
        tally = Tally.of(flat, arm_column(frame), weight > 0)
        used = (weight > 0) & (flat.exposure > 0)
        if not (weight * flat.count).any():
            raise ValueError(NO_EVENTS)
        codes, idle = flat.subject if groups is None else pd.factorize(groups)[0], None
        if not used.all():
            resting = (weight > 0) & ~used
            codes = pd.factorize(np.append(codes[used], codes[resting]))[0]
            codes, others = np.split(codes, [used.sum()])
            place = np.flatnonzero(resting)
            idle = Idle(frame[resting], flat.rows.take(resting), weight[resting], others, place)
            frame, flat, weight = frame[used], flat.take(used), weight[used]
        clusters = Clusters(codes, int(codes.max()) + 1)
        if clusters.size == 1:
            warn(ONE_CLUSTER)
        elif groups is not None and clusters.size < 10:
            warn(
                f"With {clusters.size} clusters, robust standard errors are unreliable and usually "
                "far too small. If the groups are compared within clusters, consider making the "
                "clusters strata or a covariate instead."
            )
        return cls(frame, flat, weight, clusters, used, tally, idle)

    def name_subjects(self, mask: Array) -> str:
        return subjects(self.flat.rows.subject[mask])

    def require_whole_subjects(self) -> None:
        """Raise unless each subject has one type of event and one weight."""
        flat = self.flat
        if flat.rows.are_by_event:
            raise ValueError(
                "y is split by event, and this model needs whole histories. Fit it to y as it was, "
                "or fit these rows with AndersenGillRate(strata='event_number')."
            )
        if np.ptp(flat.rows.event_type):
            raise ValueError(
                "y stacks several types of event, and this model has one baseline. Fit each type "
                "by itself, or use AndersenGillRate with the type as strata."
            )
        refuse(
            flat.labels[_varies(flat, self.weight)],
            "sample_weight changes between rows",
            "This model treats each subject as a whole: give all its rows one weight.",
        )

    def cells(self) -> Cells:
        """The rows as counts that share their subject's frailty."""
        self.require_whole_subjects()
        flat, subjects = self.flat, Clusters(self.flat.subject, len(self.flat.labels))
        return Cells(flat.count, self.weight, subjects, self.clusters, flat.is_entry)

    def shared_visits(self) -> Array | None:
        """The visit grid of panel counts, which must be common; None for exact times."""
        spans = self.flat.spans
        if not self.flat.is_panel:
            return None
        visits = np.union1d(spans.start, spans.stop)
        first, last = np.searchsorted(visits, spans.start), np.searchsorted(visits, spans.stop)
        passing = np.cumsum(
            np.bincount(first + 1, minlength=len(visits) + 1)[:-1]
            - np.bincount(last, minlength=len(visits))
        )
        if passing.any():
            # Of those seen at a time and those not, the fewer are the ones off the grid.
            seen = np.bincount(np.append(first, last), minlength=len(visits)) / 2
            odd = (passing > 0) & (seen <= passing)
            stray = odd[first] | odd[last] if odd.any() else last > first + 1
            refuse(
                self.flat.rows.subject[spans.row[stray]],
                "Panel counts must share one visit grid here, but the visits are not those of "
                "others",
                "Use PanelQuasiLikelihood, which takes any visits; or, for counts with their time "
                "at risk and a constant rate, MixedPoissonLikelihood.",
            )
        return visits


def check_same_length(frame: Sized, flat: Histories) -> None:
    if len(frame) != len(flat):
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {len(frame)} and {len(flat)} rows. "
            "Use the X that the constructor returned with y, not the source table."
        )


def _cluster_codes(cluster: pd.DataFrame | Array, flat: Histories) -> Array:
    if np.ndim(cluster) not in (1, 2) or len(cluster) != len(flat):
        raise ValueError(
            f"cluster must give a label for each of the {len(flat)} rows of X. List the column "
            "among the covariates when building X, then pass cluster=X.pop(name)."
        )
    table = frames.to_pandas(cluster) if frames.is_frame(cluster) else pd.DataFrame(cluster)
    missing = table.isna().any(axis=1).to_numpy()
    refuse(flat.rows.subject[missing], "The cluster is missing", "Give every row a cluster.")
    codes = frames.factorize([values for _, values in table.items()])[0]
    refuse(
        flat.labels[_varies(flat, codes)],
        "The cluster changes between rows",
        "A cluster is made of whole subjects: give all rows of a subject the same one.",
    )
    return codes


def _varies(flat: Histories, values: Array) -> Array:
    """Marks the subjects whose rows differ. Resampled copies of a subject are free to."""
    size = len(flat.labels)
    low, high = (f(flat.subject, values, size) for f in (grouped.smallest, grouped.largest))
    return (high > low) & (flat.copies == 1)
