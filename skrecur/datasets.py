"""Recurrent-event data from published studies.

The tables come from the R packages survival, MASS and geepack, and keep their R column names.
Each loader's ``DESCR`` credits the study and gives the licence of its table.
"""

from pathlib import Path
from typing import TypeAlias

import pandas as pd
from sklearn.utils import Bunch

from skrecur._utils.notes import listening
from skrecur._utils.typing import Array
from skrecur.events import from_event_log, from_intervals, from_panels, from_wide, remove_episodes

__all__ = [
    "load_bladder",
    "load_cgd",
    "load_epilepsy",
    "load_rats",
    "load_respiratory",
    "load_rhdnase",
    "load_valve_seats",
]

_Data: TypeAlias = tuple[pd.DataFrame, Array]

# A wheel carries the tables inside the package; a checkout has them beside it.
_FOLDER = Path(__file__).parent / "_data"
if not _FOLDER.is_dir():
    _FOLDER = Path(__file__).parents[1] / "datasets"


def _read(table: str, **levels: list[str]) -> pd.DataFrame:
    """Read a table, with its factors' levels in R's order so that references agree with R."""
    types = {name.replace("_", "."): pd.CategoricalDtype(order) for name, order in levels.items()}
    return pd.read_csv(_FOLDER / f"{table}.csv", dtype=types)


def _result(loader: str, data: _Data, frame: pd.DataFrame, return_X_y: bool) -> Bunch | _Data:
    if return_X_y:
        return data
    sections = (_FOLDER / "README.md").read_text(encoding="utf-8").split("\n## ")
    description = next(text for text in sections if text.startswith(f"`{loader}`"))
    X, y = data
    return Bunch(data=X, target=y, frame=frame, feature_names=list(X), DESCR=description.strip())


def load_bladder(*, return_X_y: bool = False) -> Bunch | _Data:
    """Load the recurrences of bladder tumours in 116 patients in three arms, in months.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return only ``(X, y)``.

    Returns
    -------
    sklearn.utils.Bunch or tuple
        ``data`` (X), ``target`` (y), ``frame`` (the source table), ``feature_names`` and
        ``DESCR``.
    """
    frame = _read("bladder1", treatment=["placebo", "pyridoxine", "thiotepa"])
    frame = frame[frame.groupby("id")["stop"].transform("max") > 0].reset_index(drop=True)
    data = from_intervals(
        frame,
        subject="id",
        start="start",
        stop="stop",
        event="status",
        terminal_value=[2, 3],
        covariates=["treatment", "number", "size"],
    )
    return _result("load_bladder", data, frame, return_X_y)


def load_cgd(*, return_X_y: bool = False) -> Bunch | _Data:
    """Load the serious infections of 128 patients with chronic granulomatous disease, in days.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return only ``(X, y)``.

    Returns
    -------
    sklearn.utils.Bunch or tuple
        As for `load_bladder`.
    """
    frame = _read(
        "cgd",
        treat=["placebo", "rIFN-g"],
        sex=["male", "female"],
        inherit=["X-linked", "autosomal"],
        hos_cat=["US:NIH", "US:other", "Europe:Amsterdam", "Europe:other"],
    )
    frame["random"] = pd.to_datetime(frame["random"])
    covariates = list(frame.loc[:, "treat":"hos.cat"])
    data = from_intervals(
        frame, subject="id", start="tstart", stop="tstop", event="status", covariates=covariates
    )
    return _result("load_cgd", data, frame, return_X_y)


def load_rhdnase(*, return_X_y: bool = False) -> Bunch | _Data:
    """Load the exacerbations of 647 patients with cystic fibrosis, in days.

    A patient is not at risk while on antibiotics, nor for the six days after.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return only ``(X, y)``.

    Returns
    -------
    sklearn.utils.Bunch or tuple
        As for `load_bladder`.
    """
    frame = _read("rhDNase")
    frame[["entry.dt", "end.dt"]] = frame[["entry.dt", "end.dt"]].apply(pd.to_datetime)
    onsets = frame[frame["ivstart"] > 0]
    onsets = onsets.assign(number=onsets.groupby("id").cumcount())
    times = onsets.pivot(index="id", columns="number", values="ivstart").add_prefix("onset")
    wide = frame.drop_duplicates("id").join(times, on="id")
    wide["days"] = (wide["end.dt"] - wide["entry.dt"]).dt.days
    X, y = from_wide(
        wide, subject="id", times=list(times), follow_up="days", covariates=["trt", "fev"]
    )
    courses = frame.dropna(subset="ivstart")
    courses = courses.assign(recovered=courses["ivstop"] + 6)
    # DESCR names the two patients who are never at risk.
    with listening():
        y = remove_episodes(y, courses, subject="id", start="ivstart", stop="recovered")
    return _result("load_rhdnase", (X, y), frame, return_X_y)


def load_valve_seats(*, return_X_y: bool = False) -> Bunch | _Data:
    """Load the valve seat replacements of 41 diesel engines, in days. `X` has no columns.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return only ``(X, y)``.

    Returns
    -------
    sklearn.utils.Bunch or tuple
        As for `load_bladder`.
    """
    frame = _read("valveSeat")
    data = from_event_log(frame, subject="id", time="time", event="status")
    return _result("load_valve_seats", data, frame, return_X_y)


def load_rats(*, return_X_y: bool = False) -> Bunch | _Data:
    """Load the mammary tumours of 48 rats, from day 60 to day 182.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return only ``(X, y)``.

    Returns
    -------
    sklearn.utils.Bunch or tuple
        As for `load_bladder`.
    """
    # R's table repeats two rows of one rat, and has two starts before the previous stop.
    frame = _read("rats2").drop_duplicates(ignore_index=True)
    frame["time1"] = frame.groupby("id")["time2"].shift(fill_value=60)
    data = from_intervals(
        frame, subject="id", start="time1", stop="time2", event="status", covariates=["trt"]
    )
    return _result("load_rats", data, frame, return_X_y)


def load_epilepsy(*, return_X_y: bool = False) -> Bunch | _Data:
    """Load the seizures of 59 patients in four two-week panels, with a baseline count.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return only ``(X, y)``.

    Returns
    -------
    sklearn.utils.Bunch or tuple
        As for `load_bladder`.
    """
    frame = _read("epil", trt=["placebo", "progabide"])
    data = from_panels(
        frame.assign(week=2 * frame["period"]),
        subject="subject",
        stop="week",
        count="y",
        covariates=["trt", "age"],
        baseline_count="base",
        baseline_duration=8,
    )
    return _result("load_epilepsy", data, frame, return_X_y)


def load_respiratory(*, return_X_y: bool = False) -> Bunch | _Data:
    """Load the respiratory status of 111 patients at four visits. An event is a good status.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return only ``(X, y)``.

    Returns
    -------
    sklearn.utils.Bunch or tuple
        As for `load_bladder`.
    """
    frame = _read("respiratory", treat=["A", "P"], sex=["F", "M"])
    data = from_panels(
        frame,
        subject=["center", "id"],
        stop="visit",
        count="outcome",
        covariates=["center", "treat", "sex", "age", "baseline"],
    )
    return _result("load_respiratory", data, frame, return_X_y)
