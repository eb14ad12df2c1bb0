"""A table that was read in order to be written out again, with more columns or rows."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from quietmc._base.frames import joined
from quietmc._tables.delimited import DelimitedBody
from quietmc._tables.header import Header
from quietmc._tables.numbers import Numbers
from quietmc._tables.parquet import Parquet, with_columns, with_rows
from quietmc._tables.sheet import Formatted
from quietmc._tables.writing import Origin, is_parquet, write_arrow, write_table


class Copy:
    """The `header` and the rows of a table as they came, and the `values` of the used columns.

    From Parquet to Parquet the rows stay in Arrow, since Python's objects would lose their types.
    """

    def __init__(
        self, header: Header, places: Mapping[str, int], numbers: Numbers, *, is_plain_text: bool
    ) -> None:
        self._header, self._places, self._numbers = header, places, numbers
        self.values, sheet = numbers.values, header.sheet
        self._origin = Origin(sheet.delimiter, numbers.decimal, is_plain_text)
        #: Whether the file holds nothing that a copy would lose, such as a title or a formula.
        self.is_whole_file = header.rows == 1 and sheet.has_only_values
        if isinstance(numbers.body, DelimitedBody):
            widest = int(numbers.body.widths.max())
        else:
            rows = () if isinstance(sheet, Parquet) else sheet.rows(header.rows)
            widest = max((len(row.cells) for row in rows), default=0)
        self._width = max(widest, len(header.cells))
        self.header = self._padded(header.cells)

    def columns(self) -> dict[str, Any]:
        """Return the used columns by the names that were asked, and any others as text."""
        used = {place: name for name, place in self._places.items()}
        cells = zip(*self._rows(with_numbers=False), strict=True)
        columns: dict[str, Any] = {}
        for place, (title, column) in enumerate(zip(self.header, cells, strict=True)):
            if place in used:
                columns[used[place]] = self.values[used[place]]
            elif title and str(title) not in self.values:
                plain = (cell.value if isinstance(cell, Formatted) else cell for cell in column)
                columns[str(title)] = ["" if cell is None else str(cell) for cell in plain]
        return columns | self.values

    def write_with_columns(self, path: Path | None, added: Mapping[str, NDArray[Any]]) -> None:
        """Write the table with more columns. Used cells of text become numbers."""
        names = list(joined(dict.fromkeys(self.header), added))[-len(added) :]
        if (table := self._in_arrow(path)) is not None:
            write_arrow(path, with_columns(table, dict(zip(names, added.values(), strict=True))))
            return
        rows = (
            [*cells, *(value.item() for value in values)]
            for cells, *values in zip(self._rows(with_numbers=True), *added.values(), strict=True)
        )
        write_table(path, itertools.chain([[*self.header, *names]], rows), self._origin)

    def write_with_rows(self, path: Path | None, added: Sequence[Sequence[Any]]) -> None:
        """Write the table with more rows, and with the marks that it came with."""
        if (table := self._in_arrow(path)) is not None:
            write_arrow(path, with_rows(table, added))
            return
        rows = [self.header, *self._rows(with_numbers=False), *added]
        write_table(path, rows, self._origin, keeps_marks=True)

    def _in_arrow(self, path: Path | None) -> Any:
        """Return the rows as an Arrow table if they go from Parquet to Parquet, or else None."""
        sheet = self._header.sheet
        if isinstance(sheet, Parquet) and is_parquet(path):
            return sheet.table(self._numbers.is_kept)
        return None

    def _rows(self, *, with_numbers: bool) -> Iterator[list[Any]]:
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
