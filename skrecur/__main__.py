"""Run the command line as ``python -m skrecur``."""

from skrecur.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
