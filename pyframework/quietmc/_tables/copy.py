"""A table that was read in order to be written out again, with more columns or rows."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from quietmc._tables.delimited import DelimitedBody
from quietmc._tables.header import Header
from quietmc._tables.numbers import Numbers
from quietmc._tables.writing import Origin


class Copy:
    """The `header` and the `rows` of a table as they came, and the `values` of the used columns."""

    def __init__(
        self, header: Header, places: Mapping[str, int], numbers: Numbers, *, is_plain_text: bool
    ) -> None:
        self._header, self._places, self._numbers = header, places, numbers
        self.values, sheet = numbers.values, header.sheet
        self.origin = Origin(sheet.delimiter, numbers.decimal, is_plain_text, sheet.types)
        #: Whether the file holds nothing that a copy would lose, such as a title or a formula.
        self.is_whole_file = header.rows == 1 and sheet.has_only_values
        if isinstance(numbers.body, DelimitedBody):
            widest = int(numbers.body.widths.max())
        else:
            rows = () if sheet.types else sheet.rows(header.rows)
            widest = max((len(row.cells) for row in rows), default=0)
        self._width = max(widest, len(header.cells))
        self.header = self._padded(header.cells)

    def rows(self, *, with_numbers: bool) -> Iterator[list[Any]]:
        """Yield the rows, all of one width. `with_numbers`, used cells of text become numbers."""
        rows = self._header.sheet.copies(self._header.rows)
        places = list(self._places.values()) if with_numbers else []
        values = zip(*self.values.values(), strict=True)
        for row, numbers in zip(
            itertools.compress(rows, self._numbers.is_kept), values, strict=True
        ):
            cells = self._padded(row.cells)
            for place, number in zip(places, numbers, strict=False):
                if isinstance(cells[place], str):
                    cells[place] = float(number)
            yield cells

    def _padded(self, cells: list[Any]) -> list[Any]:
        return cells + [None] * (self._width - len(cells))
