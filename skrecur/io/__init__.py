"""Read the files that people bring."""

from skrecur.io._read import read_table

__all__ = ["read_table"]
