"""CSV and its relatives, read a block at a time by the core."""

import codecs
import functools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from quietmc import _core
from quietmc._base.errors import InputError
from quietmc._base.validate import require_room
from quietmc._engine.samples import all_cores
from quietmc._tables.sheet import Body, Column, Row, Sheet
from quietmc._tables.source import BLOCK, start_of

#: In the order in which they win a tie. Decimal commas cut a row too, so commas come late.
_DELIMITERS = "\t;,|"
#: Excel's way to declare the delimiter.
_SEP_LINE = re.compile(rb'"?sep=([\t -~])"?[^\S\r\n]*(\r\n|\r|\n)', re.IGNORECASE)
_LINE_END = re.compile("\r\n|\r|\n")
#: Reading starts with this many bytes and doubles, as often only one row is wanted.
_FIRST_BLOCK = 2**12
#: The most rows that are held as Python objects at a time.
_ROWS_AT_ONCE = 2**12
#: A longer row is taken for a quote that never closes.
_LONGEST_ROW = 2**25
#: Old programs end a file with this.
_END_OF_FILE = b"\x1a"

#: Where a row begins: the bytes before it, and its line.
_Place: TypeAlias = tuple[int, int]


def delimited_sheets(file: IO[bytes]) -> dict[str, Sheet]:
    """Return a file of UTF-8 as it would be cut by each delimiter that it may have."""
    start, offset = start_of(file, 64), 0
    while start.startswith(codecs.BOM_UTF8, offset):
        offset += len(codecs.BOM_UTF8)
    if declared := _SEP_LINE.match(start, offset):
        return {
            (delimiter := declared[1].decode()): Delimited(file, delimiter, (declared.end(), 2))
        }
    sheets: dict[str, Sheet] = {
        delimiter: Delimited(file, delimiter, (offset, 1)) for delimiter in _DELIMITERS
    }
    # R and NumPy separate by spaces. Names and numbers may hold them too, so they come last.
    spaced = Delimited(file, " ", (offset, 1))
    if not any(map(_has_columns, sheets.values())) and _has_columns(spaced):
        sheets[" "] = spaced
    return sheets


def _has_columns(sheet: Sheet) -> bool:
    # A first cell that opens a quote after a space was cut inside the text of a later one.
    rows = sheet.head(sheet.header_rows)[-1:]
    return any(
        len(cells) > 1 and (sheet.delimiter == " " or ' "' not in cells[0]) for _, cells in rows
    )


@dataclass(frozen=True)
class DelimitedBody(Body):
    """Rows whose text stays in the file."""

    #: How many cells each has, and how many up to the last that is not blank.
    widths: NDArray[np.uint32]
    filled: NDArray[np.uint32]
    _offsets: NDArray[np.uint64]
    _sheet: "Delimited"
    _inner_lines: int
    _has_quoted_commas: bool

    @property
    def has_quoted_commas(self) -> bool:
        """Whether the scan met one."""
        return self._has_quoted_commas

    def empty_rows(self, header: Row) -> int:
        """Count the lines that no row takes. A quoted cell may take several."""
        above, beyond = (
            len(_LINE_END.findall(",".join(cells))) for cells in (header.cells, self.cells(-1))
        )
        return super().empty_rows(header) - above - (self._inner_lines - beyond)

    def cells(self, index: int) -> list[Any]:
        """Read the row again."""
        place = int(self._offsets[index]), int(self.numbers[index])
        return self._sheet.rows_from(place, 1)[0][0].cells


class Delimited(Sheet):
    """Text that is cut at one delimiter."""

    delimiter: str

    def __init__(self, file: IO[bytes], delimiter: str, start: _Place) -> None:
        self._file, self.delimiter, self._start = file, delimiter, start
        self._size = file.seek(0, os.SEEK_END)

    def head(self, count: int) -> list[Row]:
        """Return the first rows. The delimiter may be the wrong one, so quotes are not checked."""
        return self.rows_from(self._start, count)[0]

    def rows(self, skipped: int = 0) -> Iterator[Row]:
        """Yield the rows after the first few."""
        rows, place = self.rows_from(self._after(skipped), _ROWS_AT_ONCE, checks_quotes=True)
        while rows:
            yield from rows
            rows, place = self.rows_from(place, _ROWS_AT_ONCE, checks_quotes=True)

    def body(self, skipped: int, places: Sequence[int], decimal: str) -> DelimitedBody:
        """Read some columns on all cores."""
        scan = _core.Scan(places, decimal)
        for _, line in self._feed(
            self._after(skipped), functools.partial(scan.extend, threads=all_cores())
        ):
            require_room("The table's numbers", line * len(places), "Use fewer rows or columns.")
        quoting = scan.inner_lines, scan.has_quoted_commas
        columns, (lines, offsets, widths, filled) = scan.finish()
        return DelimitedBody(
            [Column(*fields) for fields in columns], lines, widths, filled, offsets, self, *quoting
        )

    def rows_from(
        self, place: _Place, count: int, *, checks_quotes: bool = False
    ) -> tuple[list[Row], _Place]:
        """Return up to so many rows, and where the next one begins."""
        rows: list[Row] = []

        def split(text: bytes, start: _Place, delimiter: str, is_last: bool) -> _Place:
            most = count - len(rows)
            new_rows, end = _core.split_rows(text, start, delimiter, is_last, most, checks_quotes)
            rows.extend(map(Row._make, new_rows))
            return end

        for end in self._feed(place, split):
            place = end
            if len(rows) == count:
                break
        return rows, place

    def _after(self, count: int) -> _Place:
        return self.rows_from(self._start, count, checks_quotes=True)[1] if count else self._start

    def _feed(
        self, place: _Place, take: Callable[[bytes, _Place, str, bool], _Place]
    ) -> Iterator[_Place]:
        """Hand the file over in blocks, and yield the place that each one reached."""
        size = _FIRST_BLOCK
        while True:
            self._file.seek(place[0])
            block = self._file.read(size)
            is_last = len(block) < size or place[0] + size == self._size
            block = block.rstrip(_END_OF_FILE) if is_last else block
            try:
                before, place = place, take(block, place, self.delimiter, is_last)
            except ValueError as error:
                raise InputError(str(error)) from None
            yield place
            if is_last:
                return
            if place == before and size >= _LONGEST_ROW:
                raise InputError(
                    f"Row {place[1]} is longer than {_LONGEST_ROW:,} bytes. Look for a quote that "
                    "is not closed."
                )
            size = 2 * size if size < BLOCK or place == before else BLOCK
