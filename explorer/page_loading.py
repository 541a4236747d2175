"""Give a new browser its first picture before the controls, which it is slow to lay out."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from uuid import uuid4

import streamlit as st

# The seconds for which a browser is left alone with its first chart.
_DRAWING = 0.8


def begin() -> None:
    """Start a run. A new browser gets an empty chart, and so fetches the library meanwhile."""
    place = st.empty()
    if st.context.url and "has_drawn" not in st.session_state:
        place.container(key="loader").vega_lite_chart({"data": {"values": []}, "layer": []})
        st.session_state["held back"] = place, []


def held_back(draw: Callable[[], Any], default: Any = None) -> Any:
    """Draw a control and give its value; or, before the first picture, give its default."""
    if "held back" not in st.session_state:
        return draw()
    st.session_state["held back"][1].append((st.empty(), draw))
    return default


def release() -> None:
    """Send the controls that wait, if any do."""
    if "held back" not in st.session_state:
        return
    loader, controls = st.session_state.pop("held back")
    st.session_state["has_drawn"] = True
    loader.empty()
    time.sleep(_DRAWING)
    for place, draw in controls:
        with place:
            draw()


def session_key(name: str) -> str:
    """A key under which a control starts afresh in each session.

    A tab that outlives its session would otherwise show its old settings beside default results.
    """
    return f"{name} {st.session_state.setdefault('session', uuid4().hex)}"


def _setting(widget: Any, label: str, default: Any, *arguments: Any, **more: Any) -> Any:
    key = session_key(f"{label} {arguments}")
    return held_back(partial(widget, label, *arguments, key=key, **more), default)


def slider(label: str, low: float, high: float, default: float, step: Any = 1, **more: Any) -> Any:
    """A number in a range."""
    return _setting(st.slider, label, default, low, high, default, step, **more)


def select_slider(label: str, options: Sequence[Any], default: Any) -> Any:
    """One of some numbers."""
    return _setting(st.select_slider, label, default, options, default)


def seed_input(label: str, default: int) -> int:
    """The seed of a simulation."""
    return _setting(st.number_input, label, default, 0, 1000, default)


def one_of(widget: Any, label: str, options: Sequence[Any], **more: Any) -> Any:
    """One of the options, at first the first."""
    return _setting(widget, label, options[0], options, **more)
