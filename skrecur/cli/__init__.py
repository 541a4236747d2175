"""The command line: ``skrecur fit`` and ``skrecur explore``."""

from skrecur.cli._main import main

__all__ = ["main"]
