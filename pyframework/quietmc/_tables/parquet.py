"""Parquet files, through pyarrow."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from quietmc import _core
from quietmc._base.errors import Error, InputError
from quietmc._base.validate import require_room
from quietmc._tables.numbers import column_of_floats
from quietmc._tables.sheet import Body, Column, Row, Sheet

PARQUET = b"PAR1"
#: So many rows are held as Python objects at a time.
_ROWS_AT_ONCE = 2**12


def require_pyarrow() -> Any:
    """Return pyarrow with its Parquet module, or say how to get it."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise Error("Parquet files need pyarrow: pip install pyarrow.") from None
    return pyarrow


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (require_pyarrow().ArrowException, OSError) as error:
        reason = str(error).strip().rstrip(".")
        raise InputError(f"This Parquet file cannot be read: {reason}. Save it again.") from None


@dataclass(frozen=True)
class _ParquetBody(Body):
    _file: Any

    def cells(self, index: int) -> list[Any]:
        for group in range(self._file.num_row_groups):
            if index < (count := self._file.metadata.row_group(group).num_rows):
                break
            index -= count
        with _reading():
            return [_cells(own)[0] for own in self._file.read_row_group(group).slice(index, 1)]


class Parquet(Sheet):
    """Its header is row 1, as in a CSV file. A row of nulls is a row like any other."""

    header_rows = 1

    def __init__(self, file: IO[bytes]) -> None:
        with _reading():
            self._file = require_pyarrow().parquet.ParquetFile(file)

    @property
    def types(self) -> Sequence[Any]:
        """The Arrow type of each column."""
        return list(self._file.schema_arrow.types)

    def head(self, count: int) -> list[Row]:
        """Return the first rows."""
        return list(itertools.islice(self.rows(), count))

    def rows(self, skipped: int = 0) -> Iterator[Row]:
        """Yield the rows after the first few."""
        return itertools.islice(map(Row, itertools.count(1), self._lists()), skipped, None)

    def _lists(self) -> Iterator[list[Any]]:
        yield self._file.schema_arrow.names
        with _reading():
            for batch in self._file.iter_batches(_ROWS_AT_ONCE):
                yield from map(list, zip(*map(_cells, batch.columns), strict=True))

    def body(self, skipped: int, places: Sequence[int], decimal: str) -> Body:
        """Read some columns, one at a time."""
        names, count = self._file.schema_arrow.names, self._file.metadata.num_rows
        require_room("The table's numbers", count * len(places), "Use fewer rows or columns.")
        with _reading():
            columns = [_numbers(self._file.read([names[k]])[0], decimal) for k in places]
        return _ParquetBody(columns, np.arange(2, count + 2), self._file)


def _numbers(array: Any, decimal: str) -> Column:
    pyarrow = require_pyarrow()
    if pyarrow.types.is_floating(array.type) or pyarrow.types.is_integer(array.type):
        return column_of_floats(array.cast("float64", safe=False).to_numpy().copy())
    return Column(*_core.read_cells(_cells(array), decimal))


def _cells(array: Any) -> list[Any]:
    try:
        return list(array.to_pylist())
    except ValueError:
        # Python's times cannot hold nanoseconds.
        return list(array.cast("string").to_pylist())
