"""Charts of fitted models."""

import re
from collections.abc import Mapping, Sequence
from typing import Literal

import altair as alt
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from skrecur._utils import formatting
from skrecur._utils.messages import check_choice
from skrecur._utils.notes import warn
from skrecur._utils.typing import Array, Covariates
from skrecur.models._base.held_out import HeldOut
from skrecur.models.naive_bridge import NaiveBridgeCorrector
from skrecur.nonparametric import MeanCumulativeFunction
from skrecur.plots import _style as style
from skrecur.plots._style import Chart
from skrecur.simulate import Study

_NOT_EFFECTS = re.compile(
    r"(intercept|shape|dispersion|power)(:|$)|(interval|baseline):"
    r"|(presence|count|severity):(intercept|(.*:)?time\d+)$"
)


def mean_functions(
    table: pd.DataFrame | MeanCumulativeFunction,
    *,
    compare: str | None = None,
    time_unit: str | None = None,
) -> Chart:
    """Draw mean functions with their robust bands.

    Parameters
    ----------
    table : DataFrame or MeanCumulativeFunction
        From ``summary``, ``baseline_mean_function`` or ``compare_with_lifelines``.
    compare : {"naive", "lifelines"}, optional
        Another band of the table, to add as dashed lines.
    time_unit : str, optional
        For the title of the axis.

    Returns
    -------
    altair.LayerChart
    """
    table = table if isinstance(table, pd.DataFrame) else table.summary()
    bands = [name for name in ("naive", "lifelines") if f"{name}_lower" in table]
    check_choice("compare", compare, [None, *bands])
    other = {"naive": "Poisson band", "lifelines": "lifelines' binomial band"}
    title = "Shaded: robust band" + (f"; dashed: {other[compare]}" if compare else "")
    axis = alt.X("time:Q", title=style.time_title(time_unit))
    return style.finish(*mean_layers(table, axis, compare=compare), title=title)


def mean_curves(
    table: pd.DataFrame,
    time_unit: str | None,
    steps: bool,
    title: str | None,
    what: str | None = None,
) -> Chart:
    """Draw mean functions as steps or as lines, under a title. `what` names the vertical axis."""
    axis = alt.X("time:Q", title=style.time_title(time_unit), scale=alt.Scale(nice=False))
    return style.finish(*mean_layers(table, axis, steps, title=what), title=title)


def mean_layers(
    table: pd.DataFrame,
    axis: alt.X,
    steps: bool = True,
    compare: str | None = None,
    title: str | None = None,
) -> list[alt.Chart]:
    """The lines and bands of mean functions."""
    what = "amount" if table.attrs.get("measure") == "amount" else "events"
    title = title or f"Mean {what} per subject"
    group = table.get("group", table.get("stratum", "All"))
    columns = {name: name for name in ("time", "mean", "lower", "upper")}
    columns |= {f"{compare}_{side}": f"other_{side}" for side in ("lower", "upper") if compare}
    data = style.thinned(table[list(columns)].rename(columns=columns).assign(group=group))
    labels, _ = style.labels_of(data["group"], len(data))
    base = alt.Chart(data).encode(x=axis, color=style.colour("group", labels))
    step: Literal["step-after", "linear"] = "step-after" if steps else "linear"
    band = base.mark_area(opacity=0.16, interpolate=step).encode(
        y=alt.Y("lower:Q", title=style.plain(title)), y2="upper:Q"
    )
    layers = [band, base.mark_line(interpolate=step).encode(y="mean:Q")]
    if compare:
        dashed = base.mark_line(interpolate=step, strokeDash=[3, 3], strokeWidth=1)
        layers += [dashed.encode(y=f"other_{side}:Q") for side in ("lower", "upper")]
    return layers


def forest(
    models: Mapping[str, BaseEstimator | pd.DataFrame],
    terms: Sequence[str] | None = None,
    *,
    level: float = 0.95,
    truth: Mapping[str, float] | None = None,
) -> Chart:
    """Draw ratios with their intervals, for several models side by side.

    Parameters
    ----------
    models : dict
        Fitted estimators, or their summaries, by name.
    terms : list of str, optional
        By default the first 30 covariates.
    level : float, default=0.95
        The confidence level; for summaries, the one that they were made with.
    truth : dict, optional
        The true ratio of some terms, for simulated data.

    Returns
    -------
    altair.LayerChart
    """
    tables = {
        str(n): m if isinstance(m, pd.DataFrame) else m.summary(level) for n, m in models.items()
    }
    stacked = pd.concat(tables, names=["model", "term"])
    data = stacked[["ratio", "ratio_lower", "ratio_upper"]].reset_index()
    if terms is None:
        terms = [t for t in data["term"].unique() if not _NOT_EFFECTS.match(t)][:30]
    data = data[data["term"].isin(terms)]
    drawable = np.isfinite(data.iloc[:, 2:]).all(axis=1) & (data["ratio_lower"] > 0)
    if not drawable.any():
        raise ValueError("No term has an interval to draw. Fit a model with covariates.")
    if not drawable.all():
        warn(f"{(~drawable).sum()} estimate(s) without a finite interval are not drawn.")
    data = data[drawable]
    true = dict(truth or {})
    base = alt.Chart(data).encode(
        y=alt.Y("term:N", sort=list(terms), title=None, axis=alt.Axis(labelLimit=200)),
        yOffset=alt.YOffset("model:N", sort=list(tables)),
        color=style.colour("model", tables),
        tooltip=["model:N", *(alt.Tooltip(f"{name}:Q", format=".3f") for name in data.columns[2:])],
    )
    axis = ratio_axis(data, level, list(true.values()))
    layers = [
        base.mark_rule(strokeWidth=2).encode(x=axis, x2="ratio_upper:Q"),
        base.mark_circle(size=60, opacity=1).encode(x="ratio:Q"),
        style.reference_line(x=1),
    ]
    if true:
        truths = alt.Chart(pd.DataFrame({"term": list(true), "ratio": list(true.values())}))
        diamonds = truths.mark_point(
            shape="diamond", size=150, color=style.GREEN, strokeWidth=2, opacity=1
        )
        layers.append(diamonds.encode(x="ratio:Q", y=alt.Y("term:N", sort=list(terms))))
    height = max(160, data["term"].nunique() * (14 * len(tables) + 14))
    return style.finish(*layers, height=height, title="Diamonds: the truth" if true else None)


def ratio_axis(data: pd.DataFrame, level: float, also: float | list[float] | None = None) -> alt.X:
    """A log axis that holds 1, every interval and any further ratios."""
    held = np.append([data["ratio_lower"].min(), data["ratio_upper"].max(), 1], also or [])
    low, high = np.nanmin(held), np.nanmax(held)
    margin = (high / low) ** 0.04
    scale = alt.Scale(type="log", domain=[low / margin, high * margin], nice=False)
    # The ticks are round ratios, the simplest first, as far as there is room for them.
    decades = np.outer(10.0 ** np.arange(-9, 9), [1, 2, 3, 5])
    round_ratios = np.append([0.4, 0.6, 0.7, 0.8, 0.9, 0.95, 1.05, 1.1, 1.25, 1.5, 2.5], decades)
    ticks = [1.0]
    for tick in sorted(
        round_ratios, key=lambda t: (len(f"{t:e}".split("e")[0].rstrip("0")), abs(np.log(t)))
    ):
        distance = np.abs(np.log(tick / np.array(ticks))).min()
        if low / margin <= tick <= high * margin and distance > np.log(high / low) / 7:
            ticks.append(float(tick))
    return alt.X(
        "ratio_lower:Q",
        scale=scale,
        axis=alt.Axis(values=sorted(ticks), format="~g"),
        title=f"Ratio, with {formatting.percent(level)} interval (log scale)",
    )


def correction(
    model: NaiveBridgeCorrector,
    column: str | None = None,
    *,
    reliabilities: ArrayLike | None = None,
    truth: float | None = None,
    scale: str = "log",
) -> Chart:
    """Set a naive fit against the corrected one.

    Parameters
    ----------
    model : NaiveBridgeCorrector
        A fitted corrector.
    column : str, optional
        Without one, every ratio is drawn, naive and corrected. With one, its corrected
        coefficient is drawn against the reliability that is assumed.
    reliabilities : array-like, optional
        For that curve; by default from 0.3 to 1.
    truth : float, optional
        The true coefficient, for simulated data.
    scale : {"log", "ratio"}, default="log"
        Whether that curve shows the coefficient or the rate ratio.

    Returns
    -------
    altair.LayerChart
    """
    check_choice("scale", scale, ("log", "ratio"))
    if column is None:
        return forest({"Naive": model.estimator_, "Corrected": model})
    grid = np.linspace(0.3, 1, 15) if reliabilities is None else np.asarray(reliabilities)
    table = model.sensitivity(grid, column).xs(column, level="term").dropna()
    data = pd.DataFrame({"reliability": table.index, "fit": "Corrected", "coef": table["coef"]})
    data[["lower", "upper"]] = np.log(table[["ratio_lower", "ratio_upper"]])
    naive = model.estimator_.summary().loc[column, "coef"]
    flat = data[["reliability"]].assign(fit="Naive", coef=naive)
    levels = [flat, data] + ([] if truth is None else [flat.assign(fit="Truth", coef=truth)])
    data, title = pd.concat(levels, ignore_index=True), f"Log rate ratio of {column}"
    if scale == "ratio":
        data[["coef", "lower", "upper"]] = np.exp(data[["coef", "lower", "upper"]])
        title = f"Rate ratio of {column}"
    base = alt.Chart(data).encode(
        x=alt.X(
            "reliability:Q",
            title="Reliability assumed (share of variance that is true)",
            scale=alt.Scale(zero=False, nice=False),
        ),
        color=style.colour("fit", [part["fit"].iloc[0] for part in levels]),
    )
    band = style.band(base, title=style.plain(title), scale=alt.Scale(zero=scale == "log"))
    return style.finish(band, base.mark_line().encode(y="coef:Q"))


def residuals(
    model: BaseEstimator,
    X: Covariates,
    y: Array,
    against: ArrayLike | None = None,
    *,
    name: str | None = None,
) -> Chart:
    """Draw each subject's observed less expected events. A trend shows a misfit.

    Parameters
    ----------
    model : estimator
        Any fitted skrecur estimator.
    X, y
        Its data, or held-out data.
    against : array-like, optional
        A number for each row, such as a covariate; by default the expected events.
    name : str, optional
        Its name; by default that of the column.

    Returns
    -------
    altair.LayerChart
        Up to 1,500 subjects as dots, and the means of all in ten groups with 95% intervals.
    """
    held_out = HeldOut(model, X, y, scoring=False)
    flat = held_out.flat
    expected = flat.by_subject(held_out.expected())
    values = expected
    if against is not None:
        values = flat.by_subject(np.asarray(against, dtype=float) * flat.is_entry) / flat.copies
    default = "Expected events" if against is None else "Covariate"
    title = name or str(getattr(against, "name", default))
    data = pd.DataFrame({"value": values, "residual": flat.by_subject(flat.count) - expected})
    groups = data.groupby((data["value"].rank(method="min", pct=True) * 10).apply(np.ceil))
    means, margin = groups.mean(), 1.96 * groups["residual"].sem()
    means = means.assign(lower=means["residual"] - margin, upper=means["residual"] + margin)
    x = alt.X("value:Q", title=style.plain(title), scale=alt.Scale(zero=False))
    y_axis = alt.Y("residual:Q", title="Observed less expected events")
    summary = alt.Chart(means).encode(x=x)
    return style.finish(
        alt.Chart(data.iloc[style.evenly(len(data), 1500)])
        .mark_circle(color=style.BLUE, opacity=0.35)
        .encode(x=x, y=y_axis),
        style.reference_line(y=0),
        summary.mark_rule(color=style.VERMILION, strokeWidth=2).encode(y="lower:Q", y2="upper:Q"),
        summary.mark_square(color=style.VERMILION, size=60, opacity=1).encode(y=y_axis),
        title="Dots: subjects; squares: group means with 95% intervals",
    )


def study_results(
    study: Study,
    measure: str = "rejection",
    *,
    target: float | None = None,
    title: str | None = None,
) -> Chart:
    """Draw one result of a simulation study, with two Monte Carlo errors on each side.

    Parameters
    ----------
    study : Study
        From `run_study`.
    measure : {"rejection", "coverage", "bias"}, default="rejection"
        What to draw.
    target : float, optional
        Where to put a reference line.
    title : str, optional
        The title of the axis.

    Returns
    -------
    altair.LayerChart
    """
    titles = {
        "rejection": "Trials that reject",
        "coverage": "Intervals that cover",
        "bias": "Bias (log scale)",
    }
    check_choice("measure", measure, titles)
    table = study.summary.dropna(subset=measure).reset_index()
    several = table["term"].nunique() > 1
    label = table["analysis"].map(str) + (": " + table["term"] if several else "")
    margin, bounds = 2 * table[f"{measure}_mc_error"], (None, None) if measure == "bias" else (0, 1)
    data = pd.DataFrame({"label": label, "value": table[measure]})
    data["lower"] = (data["value"] - margin).clip(*bounds)
    data["upper"] = (data["value"] + margin).clip(*bounds)
    y = alt.Y("label:N", sort=None, title=None, axis=alt.Axis(labelLimit=260))
    base = alt.Chart(data).encode(y=y)
    axis = alt.Axis(format="" if measure == "bias" else ".0%", tickCount=6)
    scale = alt.Scale(zero=measure != "coverage", padding=8, nice=False)
    x = alt.X("lower:Q", title=style.plain(title or titles[measure]), axis=axis, scale=scale)
    return style.finish(
        base.mark_rule(color=style.NEUTRAL, strokeWidth=2).encode(x=x, x2="upper:Q"),
        base.mark_circle(color=style.NEUTRAL, size=80, opacity=1).encode(
            x="value:Q", tooltip=[alt.Tooltip("value:Q", format=".3f")]
        ),
        *([] if target is None else [style.reference_line(x=target)]),
        height=60 + 28 * len(data),
    )
