"""Settles a table's decimal mark, and names any cell that is not a sure number."""

import enum
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._base.validate import shown
from quietmc._tables.sheet import Body, Column, cell_at, is_blank


class Kind(enum.IntEnum):
    """What a cell holds, as the core's `Kind` has it. Each is a bit, so they can be joined."""

    PLAIN = 0
    #: A number under that mark alone.
    POINT = 1
    COMMA = 2
    #: A different number under each mark, as 1.250 and 1,250 are.
    OPEN_POINT = 4
    OPEN_COMMA = 8
    MISSING = 16
    FAILED = 32
    TEXT = 64


_OPEN = Kind.OPEN_POINT | Kind.OPEN_COMMA
_ONLY_UNDER = {".": Kind.POINT, ",": Kind.COMMA}
_DROP = "or leave out such rows with --drop-missing or the key drop_missing"


def column_of_floats(values: Floats) -> Column:
    """Return numbers as a column of a table. The array is kept."""
    kinds = np.zeros(len(values), np.uint8)
    gaps = np.flatnonzero(~np.isfinite(values))
    kinds[gaps] = np.where(np.isnan(values[gaps]), Kind.MISSING, Kind.FAILED)
    values[gaps] = np.nan
    return Column(values, kinds, [])


@dataclass(frozen=True)
class Numbers:
    """Named columns whose cells are all sure numbers, in the rows that are kept."""

    body: Body
    values: dict[str, Floats]
    #: The decimal mark, or None if no cell depends on it.
    decimal: str | None
    is_kept: NDArray[np.bool_]


def read_numbers(
    read: Callable[[str], Body],
    places: Mapping[str, int],
    decimal: str | None,
    *,
    delimiter: str | None,
    may_fail: Collection[str] = (),
    drop_missing: bool | None = None,
) -> Numbers:
    """Return the columns that `read` gives under a mark. It is the one that these cells show.

    In the columns that `may_fail`, a cell with no result is NaN. `drop_missing` is None where the
    user cannot ask for it.
    """
    assumed = decimal or ("," if delimiter == ";" else ".")
    body = read(assumed)
    kinds_seen = int(
        np.bitwise_or.reduce([np.bitwise_or.reduce(column.kinds) for column in body.columns])
    )
    mark = decimal or _evidence(body, kinds_seen)
    # Between commas, a bare number has a decimal point, unless any column has decimal commas.
    has_points = delimiter == "," and not (
        body.has_quoted_commas or any(column.currencies for column in body.columns)
    )
    if mark is None and has_points and not kinds_seen & Kind.OPEN_COMMA:
        mark = "."
    if mark not in (None, assumed) and kinds_seen & _OPEN:
        del body
        body = read(mark)
    is_kept = np.ones(len(body.numbers), dtype=bool)
    for column in body.columns if drop_missing else ():
        is_kept &= column.kinds != Kind.MISSING
    unsure = _ONLY_UNDER["," if mark == "." else "."] if mark else _OPEN
    if mark is None and has_points:
        unsure = Kind.OPEN_COMMA
    for (name, place), column in zip(places.items(), body.columns, strict=True):
        refused = unsure | Kind.TEXT | (0 if name in may_fail else Kind.MISSING | Kind.FAILED)
        if kinds_seen & refused and (faults := is_kept & (column.kinds & refused > 0)).any():
            row = int(faults.argmax())
            fault = _fault(cell_at(body.cells(row), place), column.kinds[row], mark, drop_missing)
            raise InputError(f"row {body.numbers[row]}, column {name!r} {fault}")
        if len(column.currencies) > 1:
            raise InputError(
                f"column {name!r} mixes {' and '.join(column.currencies)}. Convert to one."
            )
    kept = slice(None) if is_kept.all() else is_kept
    values = {name: column.values[kept] for name, column in zip(places, body.columns, strict=True)}
    return Numbers(body, values, mark, is_kept)


def _evidence(body: Body, kinds_seen: int) -> str | None:
    """Return the mark of the first cell that can be read only one way."""
    shown_marks = [mark for mark, kind in _ONLY_UNDER.items() if kinds_seen & kind]
    if len(shown_marks) < 2:
        return shown_marks[0] if shown_marks else None
    kinds = np.concatenate([column.kinds for column in body.columns])
    return "." if (kinds == Kind.POINT).argmax() < (kinds == Kind.COMMA).argmax() else ","


def _fault(cell: Any, kind: int, mark: str | None, drop_missing: bool | None) -> str:
    if kind == Kind.MISSING:
        state = "is empty" if is_blank(cell) else f"holds {shown(cell)}"
        return f"{state}. Fill the cell, {'or delete the row' if drop_missing is None else _DROP}."
    if str(cell).startswith("="):
        return (
            f"holds the formula {shown(cell)} with no value. To have it worked out, open the "
            "workbook and save it."
        )
    if kind in (Kind.FAILED, Kind.TEXT):
        text = shown(cell if isinstance(cell, str | float) else str(cell))
        return f"holds {text}, which is not a finite number. Mend the cell, or delete the row."
    if mark:
        return (
            f"holds {shown(cell)}, but the decimal mark of the table is {mark!r}. Write all its "
            "numbers one way."
        )
    return (
        f"holds {shown(cell)}, where the mark could be for decimals or for thousands. Say which "
        "with --decimal or the key decimal."
    )
