"""Numbers as they are written in tables, with either decimal mark."""

import itertools
import math
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._base.validate import shown


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}([{other}\s'’])\d{{3}}(?:\1\d{{3}})*)"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+−]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_NO_RESULT = re.compile(r"|none|null|[-+]?nan|#?n/?a|[-+]?inf|#\w+(/0)?[!?]|fail(ed)?|error", re.I)


def is_number(cell: Any) -> bool:
    """Say whether a cell is a number under either decimal mark."""
    return any(_value(cell, mark) is not None for mark in _PATTERNS)


def read_numbers(
    columns: Mapping[str, Sequence[Any]],
    rows: Sequence[int],
    others: Iterable[Any],
    decimal: str | None,
    *,
    comma_separated: bool,
    may_fail: Container[str] = (),
) -> dict[str, Floats]:
    """Return columns of cells as numbers. The mark is the one that the table's cells show.

    In the columns that `may_fail`, an empty cell or a word for no result is NaN.
    """
    used = itertools.chain(*columns.values())
    mark = decimal or _evidence(used) or _evidence(others) or ("." if comma_separated else None)
    numbers = {}
    for name, cells in columns.items():
        values = [_value(cell, mark or ".") for cell in cells]
        for row, cell, value in zip(rows, cells, values, strict=True):
            if name in may_fail and _NO_RESULT.fullmatch(str(cell).strip()):
                continue
            if value is None or (mark is None and value != _value(cell, ",")):
                raise InputError(f"row {row}, column {name!r} {_fault(cell, mark)}")
        numbers[name] = np.array(values, dtype=float)
    return numbers


def _fault(cell: Any, mark: str | None) -> str:
    if cell is None or not str(cell).strip():
        return "is empty. Fill the cell, or delete the row."
    if not is_number(cell):
        return (
            f"holds {shown(cell)}, which is not a finite number. Mend the cell, or delete the row."
        )
    if mark:
        return (
            f"holds {shown(cell)}, but the decimal mark of the table is {mark!r}. Write all its "
            "numbers one way."
        )
    return (
        f"holds {shown(cell)}, where the mark could be for decimals or for thousands. Say which "
        "with --decimal."
    )


def _evidence(cells: Iterable[Any]) -> str | None:
    """Return the mark of the first cell that can be read only one way."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            fits = [mark for mark in _PATTERNS if _value(cell, mark) is not None]
            if len(fits) == 1:
                return fits[0]
    return None


def _value(cell: Any, mark: str) -> float | None:
    if isinstance(cell, str):
        if not (found := _PATTERNS[mark].fullmatch(text := cell.strip())):
            return None
        cell = float(
            (text.replace(found[1], "") if found[1] else text).replace(mark, ".").replace("−", "-")
        )
    return float(cell) if type(cell) in (int, float) and math.isfinite(cell) else None
