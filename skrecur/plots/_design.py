"""Charts for planning a study."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import altair as alt
import numpy as np
import pandas as pd
from contourpy import contour_generator
from numpy.typing import ArrayLike

from skrecur._utils.messages import check_choice, check_number
from skrecur._utils.typing import Array
from skrecur.design import PanelDesign, variance_ratio
from skrecur.plots import _style as style
from skrecur.plots._style import Chart


def _contour_lines(
    x: Array, y: Array, z: Array, levels: Sequence[float]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The points of every contour line, and one place on each for its label."""
    tracer, labels = contour_generator(x, y, z), []
    lines: list[pd.DataFrame] = []
    for level in levels:
        for points in map(np.asarray, tracer.lines(level)):
            line = pd.DataFrame(points, columns=["x", "y"])
            lines.append(line.assign(level=f"{level:.0%}", piece=len(lines), order=line.index))
            steps = np.hypot(*np.diff(points / [np.ptp(x), np.ptp(y)], axis=0).T).cumsum()
            # Lines from 100% up run close together later on, so they are labelled low down.
            low = np.argmin(np.abs(points[:, 0] - points[:, 0].min() - 0.2 * np.ptp(x)))
            labels.append(
                lines[-1].iloc[[low if level >= 1 else np.searchsorted(steps, steps[-1] / 2)]]
            )
    empty = [pd.DataFrame(columns=["x", "y", "level", "piece", "order"])]
    return pd.concat(lines or empty, ignore_index=True), pd.concat(
        labels or empty, ignore_index=True
    )


def efficiency_contours(
    total_mean: float = 4.0,
    rate_ratio: float = 0.75,
    *,
    analysis: str = "conditional",
    reference: str = "marginal",
    levels: Sequence[float] = (0.6, 0.8, 1.0, 1.2),
    point: tuple[float, float] | None = None,
    max_dispersion: float = 2.0,
    **trial: Any,
) -> Chart:
    """Draw where one analysis needs fewer subjects than another: Figure 1 of Cook et al. (2005).

    Each line joins the trials with one `skrecur.design.variance_ratio`.

    Parameters
    ----------
    total_mean : float, default=4.0
        A control subject's mean events, in the baseline period and follow-up together.
    rate_ratio : float, default=0.75
        Treatment over control.
    analysis, reference : {"marginal", "conditional", "joint"}
        The numerator and the denominator of the ratio.
    levels : list of float
        The ratios to draw.
    point : tuple, optional
        A trial to mark: its share of the events in follow-up, and its dispersion.
    max_dispersion : float, default=2.0
        The top of the chart.
    **trial
        ``allocation`` and ``dropout``.

    Returns
    -------
    altair.LayerChart
    """
    check_number("total_mean and max_dispersion", [total_mean, max_dispersion], strict=True)
    share, dispersion = (
        np.linspace(0.005, 0.995, 100),
        max_dispersion * np.linspace(0, 1, 70) ** 1.5,
    )
    means = {"control_mean": total_mean * share, "baseline_mean": total_mean * (1 - share)}
    ratio = variance_ratio(
        analysis, reference, rate_ratio=rate_ratio, dispersion=dispersion[:, None], **means, **trial
    )
    lines, labels = _contour_lines(share, dispersion, ratio, levels)
    # Blue marks a gain and vermilion a loss; grey is where the two analyses tie.
    tones = [style.BLUE if v < 1 else style.GREY if v == 1 else style.VERMILION for v in levels]
    axes: dict[str, Any] = {
        "x": alt.X(
            "x:Q",
            title="Share of a control subject's events that fall in follow-up",
            axis=style.PERCENT,
            scale=alt.Scale(domain=[0, 1]),
        ),
        "y": alt.Y(
            "y:Q",
            title="Dispersion (variance of the frailty)",
            scale=alt.Scale(domain=[0, max_dispersion], nice=False),
        ),
    }
    tone = alt.Color(
        "level:N", scale=alt.Scale(domain=[f"{v:.0%}" for v in levels], range=tones), legend=None
    )
    layers = [
        alt.Chart(lines)
        .mark_line(strokeWidth=2.5)
        .encode(detail="piece:N", order="order:Q", color=tone, **axes),
        alt.Chart(labels)
        .mark_text(dx=-6, dy=-11, fontSize=13, fontWeight="bold")
        .encode(text="level:N", color=tone, **axes),
    ]
    if point is not None:
        mark = alt.Chart(
            pd.DataFrame({"x": [point[0]], "y": [point[1]], "text": "your trial"})
        ).encode(**axes)
        layers.append(
            mark.mark_point(shape="diamond", filled=True, size=180, opacity=1, color=style.GREEN)
        )
        words = mark.mark_text(dy=-16, fontSize=13, fontWeight="bold", color=style.GREEN)
        layers.append(words.encode(text="text:N"))
    return style.finish(
        *layers,
        height=380,
        title=f"Variance of the {analysis} analysis, as a share of the {reference}",
    )


def _surface(x: Array, y: Array, z: Array, titles: tuple[str, str, str]) -> alt.Chart:
    """A share over a regular grid, as coloured cells."""
    across, up = (values.ravel() for values in np.meshgrid(x, y))
    half_x, half_y = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    cells = {
        "x": across - half_x,
        "x2": across + half_x,
        "y": up - half_y,
        "y2": up + half_y,
        "z": z.ravel(),
    }
    data, tight = pd.DataFrame(cells).dropna(), alt.Scale(nice=False, zero=False)
    low, high = data["z"].min(), data["z"].max()
    # A range of at least one point keeps differences that do not matter from looking large.
    scale = alt.Scale(scheme="viridis", domain=[min(low, high - 0.01), high])
    key = alt.Legend(orient="top", format=".1%", gradientLength=200, tickCount=3, titleLimit=300)
    return (
        alt.Chart(data)
        .mark_rect(x2Offset=0.6, y2Offset=-0.6)
        .encode(
            x=alt.X("x:Q", title=titles[0], scale=tight),
            x2="x2:Q",
            y=alt.Y("y:Q", title=titles[1], scale=tight),
            y2="y2:Q",
            color=alt.Color("z:Q", title=titles[2], scale=scale, legend=key),
            tooltip=[alt.Tooltip("z:Q", title=titles[2], format=".2%")],
        )
    )


def panel_efficiency(
    design: PanelDesign,
    term: str,
    parameter: str,
    *,
    limits: tuple[float, float] = (-4.0, 4.0),
    max_dispersion: float = 2.0,
) -> Chart:
    """Draw the efficiency of a visit schedule, over one parameter and the dispersion.

    Parameters
    ----------
    design : PanelDesign
        The study.
    term : str
        The term whose efficiency is drawn.
    parameter : str
        The parameter along the horizontal axis, such as a covariate.
    limits : tuple of float, default=(-4, 4)
        Its range.
    max_dispersion : float, default=2.0
        The top of the chart.

    Returns
    -------
    altair.LayerChart
    """
    x, y = np.linspace(limits[0], limits[1], 41), np.linspace(0, max_dispersion, 25)
    efficiencies = design.replace(parameters={parameter: x, "dispersion": y[:, None]}).efficiency()
    check_choice("term", term, efficiencies)
    across = "Weibull shape" if parameter == "shape" else f"Effect of {parameter} (log rate ratio)"
    titles = across, "Dispersion (variance of the frailty)", "Efficiency against exact times"
    return style.finish(_surface(x, y, efficiencies[term], titles))


def visit_placement(design: PanelDesign, *, time_unit: str | None = None) -> Chart:
    """Draw how much timing information two visits keep, wherever they fall before the last.

    Parameters
    ----------
    design : PanelDesign
        The study. Its own visits are ignored, and the best pair is marked.
    time_unit : str, optional
        For the titles of the axes.

    Returns
    -------
    altair.LayerChart
    """
    times = design.groups["follow_up"].max() * np.arange(1, 32) / 32
    first, second = np.meshgrid(times, times)
    kept = np.full(first.shape, np.nan)
    pairs = np.column_stack([first[first < second], second[first < second]])
    kept[first < second] = design.replace(visits=pairs).timing_kept()
    titles = [style.time_title(time_unit, f"{which} visit") for which in ("First", "Second")]
    best = pd.DataFrame([pairs[np.argmax(kept[first < second])]], columns=["x", "y"])
    return style.finish(
        _surface(times, times, kept, (titles[0], titles[1], "Timing information kept")),
        alt.Chart(best)
        .mark_point(
            shape="diamond", filled=True, size=120, opacity=1, color=style.VERMILION, stroke="white"
        )
        .encode(x="x:Q", y="y:Q"),
    )


def power_curves(
    curves: Mapping[str, Callable[[Array], ArrayLike]],
    max_subjects: float,
    *,
    power: float | None = 0.8,
) -> Chart:
    """Draw power against the total number of subjects.

    Parameters
    ----------
    curves : dict
        By name, functions from numbers of subjects to powers, such as
        ``partial(design.power, "joint", **trial)``.
    max_subjects : float
        The end of the axis.
    power : float, optional
        Where to put a reference line.

    Returns
    -------
    altair.LayerChart
    """
    check_number("max_subjects", max_subjects, 2)
    subjects = np.linspace(1, max_subjects, 60)
    parts = [
        pd.DataFrame({"subjects": subjects, "power": curve(subjects), "name": str(name)})
        for name, curve in curves.items()
    ]
    names = list(map(str, curves))
    # Dashes keep a curve visible where it lies on another.
    dashes = alt.StrokeDash(
        "name:N", scale=alt.Scale(domain=names, range=[[1, 0], [8, 4], [2, 3]]), legend=None
    )
    lines = (
        alt.Chart(pd.concat(parts))
        .mark_line(strokeWidth=2.5)
        .encode(
            x=alt.X(
                "subjects:Q", title="Subjects in all arms together", scale=alt.Scale(nice=False)
            ),
            y=alt.Y("power:Q", title="Power", axis=style.PERCENT, scale=alt.Scale(domain=[0, 1])),
            color=style.colour("name", names),
            strokeDash=dashes,
        )
    )
    return style.finish(lines, *([] if power is None else [style.reference_line(y=power)]))
