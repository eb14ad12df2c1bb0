"""Refuses rows that would be read without complaint, and wrongly."""

import re

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._core import running_totals
from quietmc._tables.delimited import DelimitedBody
from quietmc._tables.header import Header, column_key
from quietmc._tables.numbers import Numbers
from quietmc._tables.sheet import is_blank

_CUT_NUMBER = re.compile(r"(?:^|,)([-+]?[1-9]\d{0,2},\d{3}(?:\.\d*)?)(?:,|$)")
_TOTAL = re.compile(
    r"(.*_)?((grand|sub|eind)-?)?(totals?|totale|totaal|sum|summe|somme|suma)(_.*)?:?"
    r"|(gesamt(summe|ergebnis)?|average|mean|итого|всего|合计|合計|합계):?"
)
#: An unlabelled last row is a total only if the rows that it sums >= _LEAST_SUMMED, which chance
#: seldom gives.
_LEAST_SUMMED = 6
#: An unlabelled last row is a total only if it is set off, or its size > _APART * any other's.
_APART = 2
#: A sum may miss by this share, for rounding.
_SUM_TOLERANCE = 1e-7


def require_alignment(body: DelimitedBody, header: Header, last_used: int) -> None:
    """Refuse a row of text whose cells may not be under their own names."""
    count, delimiter = len(header.cells), header.sheet.delimiter
    named = max(place for place, name in enumerate(header.names) if name) + 1
    is_odd = (body.widths > count) & (body.filled > named)
    # With no mark for an empty cell, or with an unnamed first one, a short row shifts too.
    if delimiter == " " or header.has_row_names:
        is_odd |= body.widths < count
    if is_odd.any():
        row = int(is_odd.argmax())
        cure = "Give every row the same number."
        if delimiter == ",":
            cure = (
                "If numbers have decimal commas, separate the cells by semicolons. If the rows "
                "have names, as from R, give those a header."
            )
        raise InputError(
            f"row {body.numbers[row]} has {body.widths[row]} cells, and the header has {count}. "
            f"{cure}"
        )
    if delimiter == "," and (shortest := body.widths.min()) > last_used:
        for row in np.flatnonzero(body.widths > shortest).tolist():
            if match := _CUT_NUMBER.search(",".join(body.cells(row)[: last_used + 2])):
                raise InputError(
                    f"row {body.numbers[row]} is longer than others, so {match[1]} may be one "
                    "number. Quote it, or give every row the same number of cells."
                )


def require_no_totals(numbers: Numbers, header: Header) -> None:
    """Refuse a row that sums the others, or a last one that is labelled as a summary."""
    body = numbers.body
    last = len(numbers.is_kept) - 1 - int(numbers.is_kept[::-1].argmax())
    sums = [running_totals(column.values, _SUM_TOLERANCE) for column in body.columns]
    summed = [
        column.values for column, rows in zip(body.columns, sums, strict=True) if last in rows
    ]
    for row in sorted({0, last}.union(*sums)) if last else ():
        cells = body.cells(row)
        is_total = _is_labelled(cells, int(body.numbers[row]), header)
        if row == 0:
            is_total = is_total and any(_leads_with_sum(column.values) for column in body.columns)
        elif row == last >= _LEAST_SUMMED and summed:
            # Among whole numbers and round ones, a sum does turn up by chance.
            is_set_off = body.numbers[row] > body.numbers[row - 1] + 1 or is_blank(cells[0])
            is_apart = any(
                abs(values[row]) > _APART * np.nanmax(np.abs(values[:row])) for values in summed
            )
            is_total = is_total or is_set_off or is_apart
        if is_total and numbers.is_kept[row]:
            raise InputError(
                f"row {body.numbers[row]} looks like a row of totals, and would be taken for "
                "data. Delete it, or if it is data, give it another label or another place."
            )


def _leads_with_sum(values: Floats) -> bool:
    return len(values) - 1 in running_totals(values[::-1].copy(), _SUM_TOLERANCE)


def _is_labelled(cells: list[object], number: int, header: Header) -> bool:
    """Say whether a row has a word such as Total. One that rows above have too is a category."""
    labels = [
        cell for cell in cells if isinstance(cell, str) and _TOTAL.fullmatch(column_key(cell))
    ]
    for row in header.sheet.rows(header.rows) if labels else ():
        if row.number >= number or not labels:
            break
        labels = [label for label in labels if label not in row.cells]
    return bool(labels)
