"""Run a command whose flags have been parsed, and report its errors."""

import sys
from importlib import import_module
from typing import Any

from skrecur._utils.notes import listening
from skrecur.cli._explore import explore
from skrecur.cli._printing import show, show_data, show_warnings
from skrecur.cli._wording import with_flags


def run(command: str, given: dict[str, Any]) -> int:
    """Run the command, print its output and its warnings, and return the exit status."""
    with listening() as notes:
        try:
            if command == "explore":
                return explore(**given)
            # A fit has no need of the report's charts.
            text = getattr(import_module(f"skrecur.cli._{command}"), command)(given, notes)
        except (ValueError, ImportError, OSError) as error:
            reason = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) else error
            # A warning often says what the error came from.
            show_warnings(notes)
            show(f"skrecur: error: {with_flags(str(reason))}", sys.stderr)
            return 1
        except KeyboardInterrupt:
            show("skrecur: stopped", sys.stderr)
            return 130
    show_warnings(notes)
    write = show_data if given.get("format") == "csv" else show
    write(text, sys.stdout)
    return 0
