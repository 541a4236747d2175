"""Parse a command, run it and report its errors."""

import argparse
import inspect
import json
import os
import re
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

import skrecur
from skrecur._analysis.comparison import collecting
from skrecur._analysis.recipe import LAYOUTS, Model, Recipe
from skrecur._analysis.roles import find_column
from skrecur._utils.extras import require
from skrecur._utils.frames import column as column_of
from skrecur.cli import _flags
from skrecur.io import _limits, read_table
from skrecur.io._write import to_csv


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"skrecur: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="skrecur", description="Recurrent-event analysis.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"skrecur {skrecur.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser(
        "fit",
        help="fit a model to a file",
        allow_abbrev=False,
        description=_flags.LAYOUT_HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    _flags.add_to(fit)
    explore = commands.add_parser("explore", help="start the explorer in a browser")
    explore.add_argument("--port", type=int, default=8501)
    explore.add_argument("--no-browser", action="store_true", help="do not open a browser")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command.

    Parameters
    ----------
    arguments : list of str, optional
        By default those of the process.

    Returns
    -------
    int
        The exit status: 0, or 1 after an error message. Misused flags exit with 2.
    """
    given = vars(_parser().parse_args(arguments))
    try:
        if given.pop("command") == "explore":
            return _explore(**given)
        with collecting() as notes:
            text = _fit({name: value for name, value in given.items() if value is not None})
    except (ValueError, ImportError, OSError) as error:
        reason = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) else error
        print(f"skrecur: error: {_with_flags(str(reason))}", file=sys.stderr)
        return 1
    for note in notes:
        print(f"skrecur: warning: {_with_flags(note)}", file=sys.stderr)
    # A console that lacks a label's letters shows their codes.
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    return 0


def _with_flags(message: str) -> str:
    """Spell the library's options as flags."""
    message = message.replace("day_first=True", "--day-first").replace(
        "day_first=False", "--month-first"
    )
    names = "|".join(_flags.OPTIONS)
    pattern = rf"(?<![\w(=.'])({names})=(True\b|(?=[^\s.,;:)]))?"
    return re.sub(pattern, lambda m: f"{_flags.flag(m[1])}{' ' * (m[2] == '')}", message)


def _fit(given: dict[str, Any]) -> str:
    def among(names: Any) -> dict[str, Any]:
        return {name: given[name] for name in names if name in given}

    layout = _layout(given)
    estimator = _flags.MODELS[given["model"]]
    roles, options = among(_flags.ROLES), among(_flags.MODEL_OPTIONS)
    _check_accepted(roles, LAYOUTS[layout][0], f"the {layout} layout")
    _check_accepted(options, getattr(skrecur, estimator), f"--model {given['model']}")
    source = sys.stdin.buffer if given["file"] == "-" else given["file"]
    frame = read_table(source, text_columns=given["subject"], **among(_flags.FILE_OPTIONS))

    # Columns take the spelling of the flags, so the output does not depend on the file's.
    named = [name for key in _flags.COLUMN_OPTIONS for name in _flags.names_in(given.get(key))]
    frame = frame.rename(columns={find_column(frame, name): name for name in named})
    for name in given.get("categorical", []):
        frame[name] = column_of(frame, name).astype("category")
    for role in ("event_value", "terminal_value", "censor_value"):
        if role in roles:
            column = roles.get("terminal") if role == "terminal_value" else None
            roles[role] = _codes(frame.get(column or roles.get("event")), roles[role])
    aside = among(["cluster", "weight"])
    modelled = [n for key in ("covariates", "strata", "replicates") for n in given.get(key, [])]
    roles["covariates"] = list(dict.fromkeys([*modelled, *aside.values()]))
    X, y = Recipe(layout, roles).build(frame)
    fitting = {"sample_weight" if key == "weight" else key: X[name] for key, name in aside.items()}
    model = Model(estimator, options).make().fit(X[list(dict.fromkeys(modelled))], y, **fitting)
    return _formatted(model.summary(given["level"]), given["format"])


def _layout(given: dict[str, Any]) -> str:
    marks = {"count": "panels", "times": "wide", "follow_up": "wide", "time": "log"}
    layout = next((name for role, name in marks.items() if role in given), "intervals")
    if missing := [_flags.flag(role) for role in LAYOUTS[layout][1] if role not in given]:
        raise ValueError(
            f"The {layout} layout needs {' and '.join(missing)}. See skrecur fit --help."
        )
    return layout


def _check_accepted(options: dict[str, Any], function: Any, what: str) -> None:
    if extra := [
        _flags.flag(name) for name in options if name not in inspect.signature(function).parameters
    ]:
        raise ValueError(f"{' and '.join(extra)} cannot be used with {what}.")


def _codes(column: pd.Series | None, typed: list[str]) -> list[Any]:
    """Status codes as the file's values, whatever their case or type."""
    values = [] if column is None else column.dropna().unique().tolist()
    known = {f"{v:g}" if isinstance(v, float) else str(v).casefold(): v for v in values}
    known = {"yes": 1, "true": 1, "no": 0, "false": 0} | known
    return [known.get(code.casefold(), code) for code in typed]


def _formatted(table: pd.DataFrame, form: str) -> str:
    if form == "csv":
        return to_csv(table.reset_index()).rstrip("\n")
    if form == "json":
        # JSON has no NaN or infinity.
        plain = table.astype(object).where(np.isfinite(table), None)
        return json.dumps(plain.reset_index().to_dict("records"), indent=2)
    shown = table.rename(index=lambda term: "".join(filter(str.isprintable, term)))
    if shown.empty:
        return "There are no terms. Name some with --covariates."
    return str(
        shown.to_string(float_format=lambda v: f"{v:.4f}" if 1e-3 <= abs(v) < 1e5 else f"{v:.2e}")
    )


def _explore(port: int, no_browser: bool) -> int:
    require("streamlit", "explorer")
    # A wheel carries the pages inside the package; a checkout has them beside it.
    folder = Path(__file__).parents[1] / "_explorer"
    folder = folder if folder.is_dir() else Path(__file__).parents[2] / "explorer"
    settings = {
        "server.address": "localhost",
        "server.port": port,
        "server.showEmailPrompt": "false",
        "server.maxUploadSize": _limits.MOST_BYTES >> 20,
        "server.fileWatcherType": "none",
        "browser.gatherUsageStats": "false",
        "client.toolbarMode": "viewer",
        "client.showErrorDetails": "none",
        # Colouring each theme, not both at once, leaves the choice to the system.
        "theme.light.primaryColor": "#0072B2",
        "theme.dark.primaryColor": "#2286C3",
    } | ({"server.headless": "true"} if no_browser else {})
    command = [sys.executable, "-m", "streamlit", "run", str(folder / "app.py")]
    command += [f"--{name}={value}" for name, value in settings.items()]
    if os.name == "posix":
        # Becoming the server means that whatever stops this command stops it too.
        os.execv(sys.executable, command)
    return subprocess.call(command)
