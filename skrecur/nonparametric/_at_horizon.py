"""Compare groups at a horizon without a model: their means, and their events per time alive."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skrecur._inference.comparisons import Comparisons, equal_means
from skrecur._inference.hypothesis import normal_quantile
from skrecur._utils.messages import check_choice, check_number, listing
from skrecur._utils.notes import warn
from skrecur._utils.typing import Array, Covariates
from skrecur.events._array import Histories, check_event_array
from skrecur.models._base.coefficients import is_weak, warn_of_few
from skrecur.models._base.deaths import warn_of_episodes
from skrecur.models._base.encoding import as_frame
from skrecur.models._base.sample import Sample
from skrecur.nonparametric._mean_function import GroupMeans, group_means
from skrecur.nonparametric._with_deaths import UpTo


def compare_means(
    X: Covariates,
    y: Array,
    horizon: float,
    *,
    measure: str = "count",
    area: bool = False,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    level: float = 0.95,
    variance: str = "robust",
) -> pd.DataFrame:
    """Compare the groups' mean events, or mean costs, at a horizon, without a model.

    These are the means that subjects really have, with none after death (Ghosh and Lin 2000). So a
    treatment can lower them by shortening life: see `while_alive`. Censoring must be unrelated to
    events and death within each group.

    Parameters
    ----------
    X : DataFrame, Series, array-like or None
        Each distinct row is a group.
    y : numpy.ndarray
        The event array.
    horizon : float
        The end of the time that is looked at. Every group's follow-up must reach it.
    measure : {"count", "amount"}, default="count"
        Whether to add up the events, or their amounts.
    area : bool, default=False
        Whether to give the area under the mean function up to the horizon (Claggett et al. 2022).
        That counts each event by the time left after it, so an early event counts for more.
    sample_weight, cluster, level, variance
        As in `while_alive`.

    Returns
    -------
    pandas.DataFrame
        Indexed by group: ``mean``, ``se``, ``lower`` and ``upper``; and against the first group
        the comparisons of `skrecur.effects.adjusted_means`, with its ``attrs``.

    Examples
    --------
    >>> from skrecur.datasets import load_cgd
    >>> X, y = load_cgd(return_X_y=True)
    >>> compare_means(X["treat"], y, 300, area=True)[["mean", "se", "ratio"]].round(2)
               mean     se  ratio
    treat
    placebo  111.48  23.47   1.00
    rIFN-g    32.63   9.98   0.29
    """
    normal_quantile(level)
    groups = _Groups.of(_means(X, y, sample_weight, cluster, measure), horizon, variance, area)
    means, influences = groups.found.events, groups.found.on_events
    se = np.where(groups.lacking, np.nan, np.sqrt((influences**2).sum(axis=0)))
    compared = _compared(means, influences, groups.lacking, level, groups.degrees)
    table = pd.DataFrame({"mean": means, "se": se} | compared, groups.index)
    table.attrs["horizon"] = float(horizon)
    table.attrs["overall_p"] = groups.overall(means, influences)
    return table


def while_alive(
    X: Covariates,
    y: Array,
    horizon: float,
    *,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    level: float = 0.95,
    variance: str = "robust",
) -> pd.DataFrame:
    """Compare groups by their events, their time alive, and their events per time alive.

    The first is the Ghosh–Lin mean at the horizon, the second the restricted mean survival time,
    and the third their ratio. A treatment does not lower that merely by shortening life.
    Censoring must be unrelated to events and death within each group. A gap is taken as time in
    which events went unseen, so leave stays in hospital in the time at risk.

    Parameters
    ----------
    X : DataFrame, Series, array-like or None
        Each distinct row is a group.
    y : numpy.ndarray
        The event array.
    horizon : float
        The end of the time that is looked at. Every group's follow-up must reach it.
    sample_weight, cluster : array-like, optional
        As in ``fit``.
    level : float, default=0.95
        The confidence level.
    variance : {"robust", "small-sample"}, default="robust"
        The sandwich; or an approximation to leaving out one cluster at a time, with Student's t.

    Returns
    -------
    pandas.DataFrame
        Indexed by group: ``events``, ``time_alive`` and ``rate``, each with its ``_se``, ``_lower``
        and ``_upper``. Against the first group, the rate has ``ratio`` and ``difference``, each
        with ``_lower`` and ``_upper``, and ``p``; the same names with ``events_`` and
        ``time_alive_`` in front compare those. ``overall_p`` tests that all rates are equal.

    Examples
    --------
    >>> from skrecur.datasets import load_bladder
    >>> X, y = load_bladder(return_X_y=True)
    >>> while_alive(X["treatment"], y, 36)[["events", "time_alive", "ratio"]].round(2)
                events  time_alive  ratio
    treatment
    placebo       1.89       32.48   1.00
    pyridoxine    1.78       31.54   0.97
    thiotepa      1.26       31.68   0.69
    """
    normal_quantile(level)
    return rates_while_alive(_means(X, y, sample_weight, cluster), horizon, level, variance)


def rates_while_alive(
    mean: GroupMeans, horizon: float, level: float, variance: str
) -> pd.DataFrame:
    """As `while_alive`, from Ghosh–Lin means that are fitted already."""
    groups = _Groups.of(mean, horizon, variance)
    found, lacking, degrees = groups.found, groups.lacking, groups.degrees
    rate = found.events / found.time
    on_rate = (found.on_events - rate * found.on_time) / found.time
    columns: dict[str, Array] = {}
    for name, values, influences, unknown in (
        ("events", found.events, found.on_events, lacking),
        ("time_alive", found.time, found.on_time, groups.units < 2),
        ("rate", rate, on_rate, lacking),
    ):
        se = np.where(unknown, np.nan, np.sqrt((influences**2).sum(axis=0)))
        columns |= {name: values, f"{name}_se": se}
        for key, column in _compared(values, influences, unknown, level, degrees).items():
            prefix = "" if name == "rate" and key not in ("lower", "upper") else f"{name}_"
            columns[prefix + key] = column
    columns["time_alive_upper"] = np.minimum(columns["time_alive_upper"], horizon)
    table = pd.DataFrame(columns, groups.index).assign(overall_p=groups.overall(rate, on_rate))
    first = [f"{name}{end}" for name in ("events", "time_alive", "rate") for end in ("", "_se")]
    return table[[*first, *table.columns.drop(first)]]


def _means(
    X: Covariates,
    y: Array,
    sample_weight: ArrayLike | None,
    cluster: ArrayLike | None,
    measure: str = "count",
) -> GroupMeans:
    X = pd.DataFrame(X) if X is not None and np.ndim(X) == 1 else X
    frame = as_frame(pd.DataFrame(index=range(len(check_event_array(y)))) if X is None else X)
    sample = Sample.of(frame, Histories.of(y), sample_weight, cluster, X)
    mean = group_means(sample, measure, True)[1]
    warn_of_episodes(sample.flat)
    return mean


class _Groups(NamedTuple):
    """The groups' totals up to a horizon, with the influences of the chosen variance.

    Attributes
    ----------
    units, lacking
        Each group's clusters, and whether it has too few of those or of events for an interval.
    """

    index: pd.Index
    found: UpTo
    units: Array
    lacking: Array
    degrees: Array | None

    @classmethod
    def of(cls, mean: GroupMeans, horizon: float, variance: str, area: bool = False) -> Self:
        check_choice("variance", variance, ("robust", "small-sample"))
        check_number("horizon", horizon, strict=True)
        assert mean.with_deaths is not None
        labels, found = mean.strata.labels, mean.with_deaths.up_to(float(horizon), bool(area))
        _check_follow_up(labels, found, horizon)
        units = (found.shares > 0).sum(axis=0)
        if (lacking := (found.events == 0) | (units < 2)).any():
            what = "amounts" if mean.of_amounts else "events"
            warn(
                f"Group {listing(labels[lacking])} has no {what} by then, or one subject or "
                "cluster: its intervals are NaN."
            )
        # Each group's own estimate, and then its ratio to the first.
        each = np.eye(len(labels))
        freedom = mean.with_deaths.leverage(horizon).each(np.vstack([each, each[1:] - each[0]]))
        known = ~Comparisons.involving(lacking)[: 2 * len(labels) - 1]
        if (weak := is_weak(freedom, 1, variance) & known).any():
            names = listing(pd.unique(np.append(labels, labels[1:])[weak]))
            warn_of_few(f"the results of group {names}", freedom.degrees[weak].min(), variance)
        index = pd.Index(list(labels), name=mean.strata.name or "group", tupleize_cols=False)
        if variance == "robust":
            return cls(index, found, units, lacking, None)
        left = np.maximum(1 - found.shares, 1e-3)
        found = found._replace(on_events=found.on_events / left, on_time=found.on_time / left)
        return cls(index, found, units, lacking, np.maximum(units - 1, 1))

    def overall(self, values: Array, influences: Array) -> float:
        """The p-value for equal values in all groups."""
        if len(values) < 2 or self.lacking.any():
            return np.nan
        on_logs = influences / values
        total = None if self.degrees is None else float(self.degrees.sum())
        if np.isnan(p := equal_means(values, on_logs[:, 1:] - on_logs[:, :1], total)):
            warn("There is no overall test, since the subjects or clusters are too few.")
        return p


def _check_follow_up(labels: Array, found: UpTo, horizon: float) -> None:
    if (short := found.end < horizon * (1 - 1e-9)).any():
        raise ValueError(
            f"horizon is {horizon:g}, but follow-up ends before that in group "
            f"{listing(labels[short])}. Use {found.end.min():g} or less."
        )
    if found.entry.max() > 0.02 * horizon:
        warn(
            f"Nobody in group {listing(labels[found.entry > 0])} was followed from time 0. Until "
            "the first entry, all are taken as alive and without events, so the events and their "
            "rate are too low."
        )


def _compared(
    values: Array, influences: Array, unknown: Array, level: float, degrees: Array | None
) -> dict[str, Array]:
    comparisons = Comparisons(values)
    variances = ((influences @ comparisons.slopes.T) ** 2).sum(axis=0)
    if degrees is not None:
        # Welch and Satterthwaite's degrees of freedom.
        parts = comparisons.slopes**2 * (influences**2).sum(axis=0) + 1e-100
        degrees = parts.sum(axis=1) ** 2 / (parts**2 / degrees).sum(axis=1)
    # Without a death by the horizon, nothing shows how the time alive varies.
    known = ~comparisons.involving(unknown) & (variances > 1e-20)
    return comparisons.columns(np.where(known, variances, np.nan), level, degrees)
