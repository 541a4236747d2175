"""Limits of size, far above what a study brings, and checked before the work that they bound."""

MOST_BYTES = 200 * 2**20
MOST_UNPACKED_BYTES = 500 * 2**20
MOST_ROWS = 5_000_000
MOST_COLUMNS = 2_000
MOST_CELLS = 50_000_000

_REMEDY = "Keep only the rows and columns that you need, or load it yourself with pandas."


def check_bytes(size: int, unpacked: bool = False) -> None:
    """Refuse a file that is too large."""
    most = MOST_UNPACKED_BYTES if unpacked else MOST_BYTES
    if size > most:
        verb = "unpacks to" if unpacked else "is"
        raise ValueError(f"The file {verb} more than the limit of {most >> 20} MB. {_REMEDY}")


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table that is too large."""
    limits = (
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (rows * columns, MOST_CELLS, "cells"),
    )
    for size, most, name in limits:
        if size > most:
            raise ValueError(f"The table has more than the limit of {most:,} {name}. {_REMEDY}")
