"""Reads an array or a data frame as named columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.frames import columns_of
from quietmc._base.types import Floats
from quietmc._base.validate import require_numbers


def read_columns(what: str, data: Any) -> tuple[list[str], Floats, bool]:
    """Return the names, a copy with one row a column, and whether it was a single vector."""
    if (table := columns_of(data)) is not None:
        names = [str(key) for key in table]
        if not names or len(set(names)) < len(names):
            raise InputError(f"{what} needs columns with different names, got {names}.")
        columns = [
            _column(f"the column {key!r} of {what}", column) for key, column in table.items()
        ]
        require_rows(dict(zip(names, columns, strict=True)))
        return names, np.array(columns), False
    array = require_numbers(what, data)
    if array.ndim == 1:
        label = getattr(data, "name", None)
        return [label if isinstance(label, str) else what], array[np.newaxis].copy(), True
    if array.ndim != 2:
        raise InputError(f"{what} must have shape (n,) or (n, k), got {array.shape}.")
    count = array.shape[1]
    return [f"{what}[{i}]" if count > 1 else what for i in range(count)], array.T.copy(), False


def require_rows(columns: Mapping[str, Floats]) -> None:
    """Raise `InputError`, at the first row that is missing, unless the lengths agree."""
    short = min(columns, key=lambda name: len(columns[name]))
    long = max(columns, key=lambda name: len(columns[name]))
    if len(columns[short]) < len(columns[long]):
        raise InputError(
            f"Every column needs the same rows, but row {len(columns[short])} (from 0) is missing "
            f"from {short}, while {long} has {len(columns[long])} rows. A row is one observation."
        )


def _column(what: str, values: Any) -> Floats:
    try:
        column = require_numbers(what, values)
    except InputError:
        for row, value in enumerate(values):
            require_numbers(f"Row {row} (from 0) of {what}", value)
        raise
    if column.ndim != 1:
        raise InputError(f"{what.capitalize()} must have shape (n,), got {column.shape}.")
    return column
