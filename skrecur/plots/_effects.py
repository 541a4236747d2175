"""Charts of a comparison of arms."""

import textwrap
from collections.abc import Hashable, Sequence

import altair as alt
import numpy as np
import pandas as pd

from skrecur.nonparametric import MeanCumulativeFunction
from skrecur.plots import _style as style
from skrecur.plots._fits import mean_layers, ratio_axis
from skrecur.plots._style import Chart


def curves_with_numbers(
    curves: pd.DataFrame,
    at_risk: pd.DataFrame,
    survival: pd.DataFrame | None,
    *,
    time_unit: str | None,
    title: str,
    steps: bool,
    alive: str,
) -> Chart:
    """Draw mean functions above the numbers at risk (groups × times), and any survival beside."""
    times, names = [float(time) for time in at_risk.columns], [str(name) for name in at_risk.index]
    scale = alt.Scale(domain=[times[0], float(curves["time"].max())], nice=False)
    ticks = alt.Axis(values=times, format=",.10~r")
    axis = alt.X("time:Q", scale=scale, axis=ticks, title=style.time_title(time_unit))
    groups = np.repeat(np.array(names, dtype=object), len(times))
    counts = [f"{count:,}" for count in at_risk.to_numpy().ravel()]
    numbers = pd.DataFrame({"group": groups, "time": times * len(names), "number": counts})
    labels = alt.Axis(ticks=False, domain=False, labelPadding=22, labelExpr=style.wrapping(24))
    lines = max(len(textwrap.wrap(name, 24)) for name in names)
    width = 500 if survival is None else 330
    below = (
        alt.Chart(numbers)
        .mark_text(color=style.INK, fontSize=10)
        .encode(
            x=alt.X("time:Q", scale=scale, axis=None),
            y=alt.Y("group:N", sort=names, title=None, axis=labels),
            text="number:N",
        )
        .properties(
            width=width,
            height=(2 + 12 * max(lines, 1)) * len(names),
            title=alt.Title("At risk", anchor="start", fontSize=10, frame="group", offset=2),
            view=alt.ViewBackground(stroke=None),
        )
    )
    size = {"width": width, "height": 150}
    above = alt.layer(*mean_layers(curves, axis, steps, title=title)).properties(**size)
    chart = alt.vconcat(above, below, spacing=4)
    if survival is None:
        return style.drawable(chart)
    beside = _alive(survival, axis, alive).properties(**size | {"width": 170})
    return style.drawable(alt.hconcat(chart, beside))


def _alive(survival: pd.DataFrame, time: alt.X, title: str = "Alive") -> alt.Chart:
    survival = style.thinned(survival)
    colour = style.colour("group", survival["group"])
    share = alt.Y("survival:Q", title=title, axis=style.PERCENT, scale=alt.Scale(domain=[0, 1]))
    steps = alt.Chart(survival).mark_line(interpolate="step-after")
    return steps.encode(x=time, y=share, color=colour)


def events_and_survival(model: MeanCumulativeFunction, *, time_unit: str | None = None) -> Chart:
    """Draw the mean events that subjects have, with robust bands, beside their survival.

    An arm can have fewer events because fewer are alive to have them.

    Parameters
    ----------
    model : MeanCumulativeFunction
        Fitted with ``terminal="ghosh-lin"``.
    time_unit : str, optional
        For the title of the axes.

    Returns
    -------
    altair.HConcatChart
    """
    if not isinstance(model, MeanCumulativeFunction):
        raise TypeError("model must be a fitted MeanCumulativeFunction('ghosh-lin').")
    survival = model.survival_function()
    scale = alt.Scale(domain=[0, float(survival["time"].max())], nice=False)
    time = alt.X("time:Q", title=style.time_title(time_unit), scale=scale)
    alive = _alive(survival, time)
    events = alt.layer(*mean_layers(model.summary(), time))
    size = {"width": 270, "height": 230}
    return style.drawable(alt.hconcat(events.properties(**size), alive.properties(**size)))


def ratio_rows(table: pd.DataFrame, arms: Sequence[Hashable], truth: float | None = None) -> Chart:
    """Draw ratios that are indexed by a label and an arm, in the colours of the arms."""
    ratios = table[["ratio", "ratio_lower", "ratio_upper"]]
    data = ratios.rename_axis(["label", "arm"]).reset_index()
    data = data[np.isfinite(data.iloc[:, 2:]).all(axis=1) & (data["ratio_lower"] > 0)]
    data, names = data.assign(arm=data["arm"].astype(str)), list(map(str, arms))
    # The reference has no marks, but the other arms keep their colours.
    colours = style.colour("arm", names[1:], first=1)
    place = alt.Y("label:N", sort=None, title=None, axis=alt.Axis(labelLimit=300))
    base = alt.Chart(data).encode(y=place, yOffset=alt.YOffset("arm:N", sort=names), color=colours)
    layers = [
        base.mark_rule(strokeWidth=2).encode(x=ratio_axis(data, 0.95, truth), x2="ratio_upper:Q"),
        base.mark_circle(size=70, opacity=1).encode(x="ratio:Q"),
        style.reference_line(x=1),
    ]
    if truth is not None:
        rule = alt.Chart(pd.DataFrame({"at": [truth]})).mark_rule(color=style.GREEN, strokeWidth=2)
        layers.append(rule.encode(x="at:Q"))
    return style.finish(*layers, height=max(90, 12 * len(data) + 18 * data["label"].nunique()))


def group_rates(table: pd.DataFrame, title: str) -> Chart:
    """Draw each group's ``mean`` with its limits, for data that cannot show a curve."""
    names = list(map(str, table.index))
    labels = alt.Axis(labelExpr=style.wrapping(24), ticks=False, labelPadding=6)
    base = alt.Chart(table.reset_index(drop=True).assign(group=names)).encode(
        y=alt.Y("group:N", sort=names, title=None, axis=labels),
        color=style.colour("group", names).legend(None),
    )
    lines = max(len(textwrap.wrap(name, 24)) for name in names)
    return style.finish(
        base.mark_circle(size=80, opacity=1).encode(x=alt.X("mean:Q", title=style.plain(title))),
        base.mark_rule(strokeWidth=2).encode(x="lower:Q", x2="upper:Q"),
        height=len(names) * (18 + 12 * max(lines, 1)),
    )
