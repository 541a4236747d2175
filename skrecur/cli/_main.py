"""Parse a command, run it and report its errors."""

import argparse
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import skrecur
from skrecur._utils.extras import require
from skrecur._utils.notes import listening
from skrecur.cli import _flags
from skrecur.cli._fit import fit
from skrecur.cli._printing import show, show_warnings
from skrecur.cli._report import report
from skrecur.cli._wording import with_flags
from skrecur.io import _limits

# The imports take seconds. Before the server is up, no page has to wait for them.
_SERVER = (
    "import runpy, skrecur._analysis.analysis; "
    "runpy.run_module('streamlit', run_name='__main__', alter_sys=True)"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"skrecur: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="skrecur", description="Recurrent-event analysis.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"skrecur {skrecur.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, text in (
        ("fit", "Fit a model to a file, and print its summary."),
        ("report", "Compare the arms of a study, and write the result up as an HTML page."),
    ):
        command = commands.add_parser(
            name,
            help=text[0].lower() + text[1:-1],
            allow_abbrev=False,
            description=f"{text}\n{_flags.LAYOUT_HELP}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        _flags.add_to(command, name == "report")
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
    parser = _parser()
    given = {name: v for name, v in vars(parser.parse_args(arguments)).items() if v is not None}
    exploring = (command := given.pop("command")) == "explore"
    if not (exploring or "subject" in given or "exposure" in given):
        parser.error("the following arguments are required: --subject")
    with listening() as notes:
        try:
            if exploring:
                return _explore(**given)
            text = (fit if command == "fit" else report)(given, notes)
        except (ValueError, ImportError, OSError) as error:
            reason = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) else error
            # A warning often says what the error came from.
            show_warnings(notes)
            show(f"skrecur: error: {with_flags(str(reason))}", sys.stderr)
            return 1
    show_warnings(notes)
    show(text, sys.stdout)
    return 0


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
    command = [sys.executable, "-c", _SERVER, "run", str(folder / "app.py")]
    command += [f"--{name}={value}" for name, value in settings.items()]
    if os.name == "posix":
        # Becoming the server means that whatever stops this command stops it too.
        os.execv(sys.executable, command)
    return subprocess.call(command)
