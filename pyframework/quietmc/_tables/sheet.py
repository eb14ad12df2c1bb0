"""What the reader needs of any format: rows of cells, and the numbers of some columns."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from quietmc import _core
from quietmc._base.types import Floats


class Row(NamedTuple):
    """A row that is not empty, and its number in the file, from 1."""

    number: int
    cells: list[Any]


class Column(NamedTuple):
    """The numbers in some cells, the `Kind` of each cell, and any signs of currency."""

    values: Floats
    kinds: NDArray[np.uint8]
    currencies: list[str]


class Formatted(NamedTuple):
    """A workbook's cell with its number format, such as "0.0%"."""

    value: Any
    number_format: str


@dataclass(frozen=True)
class Body(ABC):
    """The rows below a header."""

    columns: Sequence[Column]
    #: Each row's number in the file.
    numbers: NDArray[np.integer[Any]]

    @property
    def has_quoted_commas(self) -> bool:
        """Whether a cell of any column may be a number with a decimal comma, and is in quotes."""
        return False

    @abstractmethod
    def cells(self, index: int) -> list[Any]:
        """Return one row whole."""

    def empty_rows(self, header: Row) -> int:
        """Return how many were passed over, from the header to the last row."""
        return int(self.numbers[-1]) - header.number - len(self.numbers)


class Sheet(ABC):
    """A workbook's sheet, a Parquet file, or text that is cut at one delimiter."""

    #: None where the format itself keeps the cells apart.
    delimiter: str | None = None
    #: How many of the first rows the header may be among. Those above it are a title.
    header_rows = 50
    #: Whether a copy of its rows would leave nothing out.
    has_only_values = True
    #: Whether a spreadsheet would not show all its rows.
    has_hidden_rows = False

    @abstractmethod
    def head(self, count: int) -> list[Row]:
        """Return the first rows."""

    @abstractmethod
    def rows(self, skipped: int = 0) -> Iterator[Row]:
        """Yield the rows after the first few."""

    def copies(self, skipped: int) -> Iterator[Row]:
        """Yield those rows for writing, with any cell that has a number format as `Formatted`."""
        return self.rows(skipped)

    @abstractmethod
    def body(self, skipped: int, places: Sequence[int], decimal: str) -> Body:
        """Read some columns of those rows. A cell that could be two numbers follows `decimal`."""


@dataclass(frozen=True)
class HeldBody(Body):
    """Rows that are all in memory."""

    rows: Sequence[Row]

    @classmethod
    def of(cls, rows: Sequence[Row], places: Sequence[int], decimal: str) -> "HeldBody":
        """Read some columns of the rows."""
        columns = [
            Column(*_core.read_cells([cell_at(row.cells, place) for row in rows], decimal))
            for place in places
        ]
        return cls(columns, np.array([row.number for row in rows], dtype=int), rows)

    def cells(self, index: int) -> list[Any]:
        """Look the row up."""
        return self.rows[index].cells


def cell_at(cells: Sequence[Any], place: int) -> Any:
    """Return a cell of a row, or None if the row ends before it."""
    return cells[place] if place < len(cells) else None


def is_blank(cell: Any) -> bool:
    """Say whether a cell has nothing in it but space."""
    return cell is None or (isinstance(cell, str) and not cell.strip())
