"""Forest plots that stand in a table, beside their labels and numbers."""

import textwrap
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import altair as alt
import numpy as np
import pandas as pd

from skrecur._utils import formatting
from skrecur._utils.text import legible
from skrecur.plots import _style as style
from skrecur.plots._fits import ratio_axis
from skrecur.plots._style import Chart

_LINE, _GAP, _LETTER = 13, 5, 5.9
_RATIO = ["ratio", "ratio_lower", "ratio_upper"]
_Column = alt.LayerChart | alt.FacetChart


class _Block(NamedTuple):
    """A label, with a line for each of its entries. An entry has texts, and may have a ratio."""

    label: str
    is_heading: bool
    entries: list[dict[str, object]]


def _wrapped(text: object, width: int) -> list[str]:
    return textwrap.wrap(legible(str(text)), width, max_lines=6, placeholder="…") or [""]


def _entry(arm: Hashable, row: pd.Series, note: str = "") -> dict[str, object]:
    ratio = row[_RATIO].astype(float)
    known = np.isfinite(ratio).all() and ratio.all()
    estimate = note or formatting.estimate(*[*ratio, 1.0])
    return {"arm": str(arm), "estimate": estimate, **(ratio if known else ratio * np.nan)}


class _Forest:
    """Places blocks one below another, and draws their columns."""

    def __init__(self, blocks: list[_Block], width: int) -> None:
        labels, entries, top = [], [], 0
        for block in blocks:
            lines = _wrapped(block.label, width)
            size = max(len(lines), len(block.entries))
            top += _GAP * (1 + block.is_heading)
            for place, line in enumerate(lines, (size - len(lines)) // 2):
                labels.append(
                    {"label": line, "y": top + _LINE * (place + 0.5), "bold": block.is_heading}
                )
            first = (size - len(block.entries)) / 2
            for place, entry in enumerate(block.entries):
                entries.append(entry | {"y": top + _LINE * (first + place + 0.5)})
            top += _LINE * size
        self._labels, self._entries, self._height = (
            pd.DataFrame(labels),
            pd.DataFrame(entries),
            top + _GAP,
        )
        self._y = alt.Y("y:Q", axis=None, scale=alt.Scale(domain=[self._height, 0], nice=False))

    def _column(self, marks: list[alt.Chart], texts: pd.Series, title: list[str]) -> _Column:
        width = 8 + _LETTER * max(len(legible(text)) for text in [*texts, *title])
        heading = alt.Title(title, anchor="start", fontSize=11, frame="group")
        return alt.layer(*marks).properties(width=int(width), height=self._height, title=heading)

    def labels(self, title: str) -> _Column:
        marks = [
            alt.Chart(rows)
            .mark_text(align="left", fontWeight="bold" if bold else "normal", color=style.INK)
            .encode(x=alt.XValue(0 if bold else 8), y=self._y, text="label:N")
            for bold, rows in self._labels.groupby("bold")
        ]
        return self._column(marks, self._labels["label"], [title])

    def texts(self, field: str, *title: str) -> _Column:
        data = self._entries.reindex(columns=["y", field]).dropna()
        marks = alt.Chart(data).mark_text(align="left", color=style.INK)
        marks = marks.encode(x=alt.XValue(0), y=self._y, text=f"{field}:N")
        return self._column([marks], data[field], list(title))

    def ratios(self, arms: Sequence[Hashable], level: float, width: int) -> _Column:
        """`arms` are the compared ones, which keep their colours from the other charts."""
        data = self._entries.dropna(subset="ratio")[["y", "arm", *_RATIO]]
        base = alt.Chart(data).encode(y=self._y, color=style.colour("arm", map(str, arms), first=1))
        axis = ratio_axis(data, level).title("Ratio (log scale)")
        return alt.layer(
            base.mark_rule(strokeWidth=2).encode(x=axis, x2="ratio_upper:Q"),
            base.mark_square(size=45, opacity=1).encode(x="ratio:Q"),
            style.reference_line(x=1),
        ).properties(width=width, height=self._height)


def _joined(*columns: _Column) -> Chart:
    return style.drawable(alt.hconcat(*columns, spacing=10).configure_view(stroke=None))


def subgroup_forest(table: pd.DataFrame, *, level: float = 0.95) -> Chart:
    """Draw the ratios within subgroups, beside their counts and the tests of interaction.

    Parameters
    ----------
    table : DataFrame
        From `skrecur.effects.subgroups`.
    level : float, default=0.95
        The confidence level that it was made with.

    Returns
    -------
    altair.HConcatChart
    """
    if not {"arm_events", "interaction_p"} <= set(getattr(table, "columns", ())):
        raise ValueError("table must come from skrecur.effects.subgroups.")
    blocks, arms = [], list(dict.fromkeys(table["arm"]))
    for column, subgroups in table.groupby(level="column", sort=False):
        everyone = column == "(all)"
        if not everyone:
            test = formatting.p_value(subgroups["interaction_p"].iloc[0])
            blocks.append(_Block(str(column), True, [{"test": test}]))
        for start in range(0, len(subgroups), len(arms)):
            rows = subgroups.iloc[start : start + len(arms)]
            entries = [
                _entry(row["arm"], row, textwrap.shorten(row["note"], 28, placeholder="…"))
                | {
                    name: f"{row[f'arm_{name}']:,} / {row[f'reference_{name}']:,}"
                    for name in ("subjects", "events")
                }
                for _, row in rows.iterrows()
            ]
            label = "All subjects" if everyone else str(rows.index[0][1])
            blocks.append(_Block(label, everyone, entries))
    forest, reference = _Forest(blocks, 22), table["reference"].iloc[0]
    pair = _wrapped(f"{arms[0] if len(arms) == 1 else 'group'} / {reference}", 17)
    return _joined(
        forest.labels("Subgroup"),
        forest.texts("subjects", "Subjects", *pair),
        forest.texts("events", "Events", *pair),
        forest.ratios(arms, level, 160),
        forest.texts("estimate", f"Ratio ({formatting.percent(level)} CI)"),
        forest.texts("test", "Interaction", "p"),
    )


def ratio_forest(
    sections: Mapping[str, Mapping[str, pd.DataFrame]], arms: Sequence[Hashable], level: float
) -> Chart:
    """Draw tables of ratios by arm, each with its label, under headings."""
    blocks = []
    for heading, tables in sections.items():
        blocks.append(_Block(heading, True, []))
        for label, table in tables.items():
            entries = [
                _entry(arm, row) | {"p": formatting.p_value(row["p"])}
                for arm, row in table.iterrows()
            ]
            blocks.append(_Block(label, False, entries))
    forest = _Forest(blocks, 42)
    pair = f"{arms[1]} against {arms[0]}" if len(arms) == 2 else f"Against {arms[0]}"
    return _joined(
        forest.labels(""),
        forest.ratios(arms[1:], level, 200),
        forest.texts("estimate", *_wrapped(pair, 22), f"({formatting.percent(level)} CI)"),
        forest.texts("p", "p"),
    )
