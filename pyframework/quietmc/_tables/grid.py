"""A small table that is read by its layout, and not by the names of its columns."""

from collections.abc import Sequence

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._tables.numbers import read_numbers
from quietmc._tables.sheet import HeldBody, Row, Sheet, is_blank


class Grid:
    """A sheet's `rows`, without blank cells at their ends or empty columns on their left."""

    def __init__(self, sheet: Sheet, decimal: str | None) -> None:
        self._delimiter, self._decimal = sheet.delimiter, decimal
        rows = list(sheet.rows())
        filled = [[k for k, cell in enumerate(row.cells) if not is_blank(cell)] for row in rows]
        left = min(places[0] for places in filled if places)
        self.rows = [
            Row(number, cells[left : max(places, default=left) + 1])
            for (number, cells), places in zip(rows, filled, strict=True)
        ]

    def numbers(self, rows: Sequence[Row]) -> Floats:
        """Return some rows as an array, which is as wide as the first of them."""
        width = len(rows[0].cells)
        for number, cells in rows:
            if len(cells) > width:
                raise InputError(
                    f"row {number} has {len(cells)} cells, and row {rows[0].number} has {width}. "
                    "If numbers have decimal commas, separate the cells by semicolons."
                )
        parsed = read_numbers(
            lambda decimal: HeldBody.of(rows, range(width), decimal),
            {str(place + 1): place for place in range(width)},
            self._decimal,
            delimiter=self._delimiter,
        )
        return np.column_stack(list(parsed.values.values()))
