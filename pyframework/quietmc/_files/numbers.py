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
_CURRENCY = re.compile("[$€£¥₹₽₩]")
#: A currency's sign stands after the number, or before its digits.
_AMOUNT = re.compile(rf"([-+−]?){_CURRENCY.pattern}\s*(.*)|(.*?)\s*{_CURRENCY.pattern}")
_TRUTHS = {"true": 1.0, "false": 0.0}
_NO_RESULT = re.compile(r"|none|null|[-+]?nan|#?n/?a|[-+]?inf|#\w+(/0)?[!?]|fail(ed)?|error", re.I)


def is_number(cell: Any) -> bool:
    """Say whether a cell is a number under either decimal mark."""
    return any(_value(cell, mark) is not None for mark in _PATTERNS)


def read_numbers(
    columns: Mapping[str, Sequence[Any]],
    rows: Sequence[int],
    decimal: str | None,
    *,
    comma_separated: bool,
    may_fail: Container[str] = (),
) -> dict[str, Floats]:
    """Return columns of cells as numbers. The mark is the one that these cells show.

    In the columns that `may_fail`, an empty cell or a word for no result is NaN.
    """
    mark, numbers = decimal or _evidence(itertools.chain(*columns.values())), {}
    for name, cells in columns.items():
        values = [_value(cell, mark or ".") for cell in cells]
        for row, cell, value in zip(rows, cells, values, strict=True):
            if name in may_fail and _NO_RESULT.fullmatch(str(cell).strip()):
                continue
            # Between commas, a number with no comma of its own has a decimal point.
            is_open = mark is None and not (comma_separated and "," not in str(cell))
            if value is None or (is_open and value != _value(cell, ",")):
                raise InputError(f"row {row}, column {name!r} {_fault(cell, mark)}")
        units = set(_CURRENCY.findall("".join(cell for cell in cells if isinstance(cell, str))))
        if len(units) > 1:
            raise InputError(
                f"column {name!r} mixes {' and '.join(sorted(units))}. Convert to one."
            )
        numbers[name] = np.array(values, dtype=float)
    return numbers


def _fault(cell: Any, mark: str | None) -> str:
    if cell is None or not str(cell).strip():
        return "is empty. Fill the cell, or delete the row."
    if str(cell).startswith("="):
        return (
            f"holds the formula {shown(cell)} with no value. To have it worked out, open the "
            "workbook and save it."
        )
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
        cell = _plain(text := cell.strip(), mark)
        cell = _formatted(text, mark) if cell is None else cell
    return float(cell) if type(cell) in (int, float, bool) and math.isfinite(cell) else None


def _plain(text: str, mark: str) -> float | None:
    if not (found := _PATTERNS[mark].fullmatch(text)):
        return None
    digits = text.replace(found[1], "") if found[1] else text
    return float(digits.replace(mark, ".").replace("−", "-"))


def _formatted(text: str, mark: str) -> float | None:
    """Read a truth, a percentage, an amount of money, or an accountant's negative in brackets."""
    if text.lower() in _TRUTHS:
        return _TRUTHS[text.lower()]
    text, sign = _without_currency(text), ""
    if text.startswith("(") and text.endswith(")"):
        text, sign = _without_currency(text[1:-1].strip()), "-"
    return _plain(sign + (text[:-1].rstrip() + "e-2" if text.endswith("%") else text), mark)


def _without_currency(text: str) -> str:
    found = _AMOUNT.fullmatch(text)
    return "".join(found.groups("")) if found else text
