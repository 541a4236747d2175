"""What all charts share. Every colour shows on both a light and a dark page."""

import re
from collections.abc import Iterable
from typing import Any, TypeAlias, TypedDict

import altair as alt
import numpy as np
import pandas as pd
from altair.utils.schemapi import SchemaBase
from numpy.typing import ArrayLike

from skrecur._utils import grouped
from skrecur._utils.text import coded, distinct_levels, legible
from skrecur._utils.typing import Array

Chart: TypeAlias = alt.TopLevelMixin
# The palette of Okabe and Ito, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, GREY = "#2286C3", "#D55E00", "#009E73", "#8A8A8A"
COLOURS = [BLUE, VERMILION, GREEN, "#CC79A7", "#E69F00", "#56B4E9", GREY, "#B8AE1E"]
# The colour of an ungrouped series, so that it is not taken for another chart's first group.
NEUTRAL = "#8573BE"
# Text in marks does not follow a page's theme, as that of axes does.
INK = "#6E6E6E"
WIDTH, HEIGHT = 560, 320
PERCENT = alt.Axis(format=".0%")
# Vega looks labels up in JavaScript objects, which have these keys already. Its expressions also
# take the text "if" for the keyword.
_RESERVED = re.compile(
    r"(constructor|hasOwnProperty|isPrototypeOf|propertyIsEnumerable|to(Locale)?String|valueOf"
    r"|__(proto|(define|lookup)[GS]etter)__|if) *"
)
# Vega may cut a longer label, and fails if the cut divides a character that UTF-16 writes as two.
_NEVER_CUT, _PAIRED = 10, re.compile(r"[\U00010000-\U0010ffff]")


class Axes(TypedDict):
    """The position channels that the layers of a chart share."""

    x: alt.X
    y: alt.Y


def legend(**options: Any) -> alt.Legend:
    """A legend above the chart, where it costs no width."""
    settings: dict[str, Any] = {"orient": "top", "labelLimit": 260, "symbolOpacity": 1}
    # The space between entries allows for a browser whose font is wider than the one measured.
    return alt.Legend(labelExpr=wrapping(22), columnPadding=24, **settings | options)


def wrapping(width: int) -> str:
    """A Vega expression that breaks a label into lines of at most `width` characters."""
    line = rf"regexp('(.{{1,{width}}})(?: +|$)|(.{{{width}}})', 'g')"
    return rf"split(trim(replace(datum.label, {line}, '$1$2\n')), '\n')"


def colour(
    field: str, labels: Iterable[str], title: str | None = None, first: int = 0
) -> alt.Color:
    """A colour for each label in order, starting at position `first` of the palette."""
    domain = list(dict.fromkeys(labels))
    key = legend(columns=3 if max(map(len, domain), default=0) < 13 else 2)
    scale = alt.Scale(domain=domain, range=COLOURS[first : first + max(len(domain), 1)])
    return alt.Color(
        f"{field}:N",
        scale=scale,
        title=None if title is None else plain(title),
        legend=key if len(domain) > 1 else None,
    )


def plain(title: object) -> str:
    """Make a user's text safe as a title, which Vega-Lite puts in an expression unescaped."""
    return " ".join(str(title).replace("\\", "\u29f5").split())


def time_title(unit: str | None, what: str = "Time") -> str:
    return plain(f"{what} ({unit or 'units of the data'})")


def subject_axis(**scale: Any) -> alt.Y:
    """An unlabelled axis for the column ``line``, which gives each subject its place."""
    ticks = alt.Axis(labels=False, ticks=False, grid=False)
    return alt.Y("line:Q", title="Subjects", axis=ticks, scale=alt.Scale(nice=False, **scale))


def reference_line(**position: float) -> alt.Chart:
    """A dashed rule at one x or y."""
    ((axis, value),) = position.items()
    rule = alt.Chart(pd.DataFrame({"at": [value]})).mark_rule(color=GREY, strokeDash=[4, 4])
    return rule.encode(**{axis: "at:Q"})


def band(base: alt.Chart, **axis: Any) -> alt.Chart:
    """Shade from the column ``lower`` to ``upper``, on a vertical axis with these options."""
    return base.mark_area(opacity=0.16).encode(y=alt.Y("lower:Q", **axis), y2="upper:Q")


def evenly(size: int, most: int) -> Array:
    """At most this many positions, spread evenly from the first to the last."""
    return np.unique(np.linspace(0, size - 1, min(size, most)).round().astype(np.intp))


def by_group(data: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """The rows of each label in the column ``group``."""
    codes, labels = distinct_levels(data["group"])
    return [(label, data[codes == code]) for code, label in enumerate(labels)]


def thinned(curves: pd.DataFrame) -> pd.DataFrame:
    """At most 400 points of each group's curve, with the groups' labels as text."""
    # A group's rows mostly stand together, so few labels need to be read.
    first = grouped.opens(labels := curves["group"].to_numpy(object))
    codes, names = distinct_levels(pd.Series(labels[first], dtype=object).map(str))
    codes = codes[np.cumsum(first) - 1]
    members = (np.flatnonzero(codes == code) for code in range(len(names)))
    kept = np.sort(np.concatenate([rows[evenly(len(rows), 400)] for rows in members]))
    return curves.iloc[kept].assign(group=names[codes[kept]])


def labels_of(by: ArrayLike | None, size: int) -> tuple[Array, list[str]]:
    """Each row's group as text, and the groups in order."""
    groups = pd.Series(["All"] * size if by is None else by)
    if len(groups) != size or groups.isna().any():
        raise ValueError(f"by must give a group for each of the {size} rows.")
    codes, labels = distinct_levels(groups)
    if len(labels) > len(COLOURS):
        raise ValueError(
            f"A chart can tell {len(COLOURS)} groups apart, not {len(labels)}. Merge some."
        )
    names = [str(label) for label in labels]
    return np.array(names, dtype=object)[codes], names


def finish(*layers: alt.Chart, height: int = HEIGHT, title: str | list[str] | None = None) -> Chart:
    """Lay charts over one another, at the usual size."""
    heading = {} if title is None else {"title": alt.Title(title, anchor="start", fontSize=13)}
    return drawable(alt.layer(*layers).properties(width=WIDTH, height=height, **heading))


def drawable(part: Any) -> Any:
    """A copy of a chart in which no text can break Vega. Every chart passes through here, once.

    A control character would make vl-convert abort the interpreter.
    """
    if isinstance(part, str):
        text = legible(part)
        text = text if len(text) <= _NEVER_CUT else _PAIRED.sub(coded, text)
        # Vega does not draw a space at the end.
        return text + " " * bool(_RESERVED.fullmatch(part))
    if isinstance(part, list | tuple):
        return [drawable(item) for item in part]
    if isinstance(part, dict):
        return {key: drawable(item) for key, item in part.items()}
    if isinstance(part, pd.DataFrame):
        texts = {
            name: pd.Series(drawable(values.tolist()), part.index, object)
            for name, values in part.items()
            if values.dtype.kind == "O"
        }
        return part.assign(**texts).reset_index(drop=True)
    if isinstance(part, SchemaBase):
        part = part.copy(deep=False)
        for name, item in vars(part)["_kwds"].items():
            if item is not alt.Undefined:
                part[name] = drawable(item)
    return part
