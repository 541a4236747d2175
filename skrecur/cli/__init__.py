"""The command line: ``skrecur fit``, ``skrecur report`` and ``skrecur explore``."""

from skrecur.cli._main import main

__all__ = ["main"]
