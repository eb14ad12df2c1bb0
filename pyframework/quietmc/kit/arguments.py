"""Checking and reading what a user gives."""

from quietmc._base.types import Floats, Integers
from quietmc._base.validate import (
    require_choice,
    require_flag,
    require_integer,
    require_number,
    require_numbers,
    require_room,
)
from quietmc._files.runs import read_runs
from quietmc._tables.table import read_table

__all__ = [
    "Floats",
    "Integers",
    "read_runs",
    "read_table",
    "require_choice",
    "require_flag",
    "require_integer",
    "require_number",
    "require_numbers",
    "require_room",
]
