"""Pieces of layout that the pages share."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import streamlit as st

from skrecur._analysis.comparison import collecting


def plain(text: object) -> str:
    """Escape text, so that Markdown shows a user's names as they are."""
    # The word joiner keeps addresses from becoming links, and :names: from becoming icons.
    escaped = re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", " ".join(str(text).split()))
    return re.sub(r"(\\[:@]|www)", "\\1\u2060", escaped)


def show_notes(notes: list[str]) -> None:
    """Show warnings."""
    for note in notes:
        st.warning(plain(note))


@contextmanager
def guarded() -> Iterator[None]:
    """Show a block's warnings and its error as sentences, in place of a traceback."""
    notes: list[str] = []
    try:
        with collecting(notes):
            yield
    except (ValueError, ImportError) as error:
        st.error(plain(error))
    except Exception as error:
        logging.getLogger("skrecur").exception("The page failed.")
        st.error(plain(f"This could not be done with these settings or data ({error})."))
    show_notes(notes)


def show(chart: Any) -> None:
    """Draw a chart across the width available, with its plot area at the height that it asks."""
    st.altair_chart(
        chart.properties(autosize={"type": "fit-x", "contains": "padding"}), width="stretch"
    )


def side_by_side(number: int = 2) -> list[Any]:
    """Places for charts, in a row if the window is wide enough and else in a column."""
    row = st.container(horizontal=True, gap="medium")
    return [row.container(width=450) for _ in range(number)]
