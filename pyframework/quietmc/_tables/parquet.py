"""Parquet files, through pyarrow."""

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from quietmc import _core
from quietmc._base.errors import Error, InputError
from quietmc._base.validate import require_room
from quietmc._tables.numbers import column_of_floats
from quietmc._tables.sheet import Body, Column, Row, Sheet

PARQUET = b"PAR1"
#: The most rows that are held as Python objects at a time.
_ROWS_AT_ONCE = 2**12
#: The most rows that are decoded at a time, on a thread for each column.
_NUMBERS_AT_ONCE = 2**20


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
            return [
                _cells(column)[0] for column in self._file.read_row_group(group).slice(index, 1)
            ]


class Parquet(Sheet):
    """Its header is row 1, as in a CSV file. A row of nulls is a row like any other."""

    header_rows = 1

    def __init__(self, file: IO[bytes]) -> None:
        with _reading():
            self._file = require_pyarrow().parquet.ParquetFile(file, pre_buffer=False)

    def table(self, is_kept: NDArray[np.bool_]) -> Any:
        """Return some of the rows as an Arrow table."""
        with _reading():
            table = self._file.read()
            return table if is_kept.all() else table.filter(is_kept)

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
        """Read some columns, a batch of rows at a time."""
        schema, count = self._file.schema_arrow, self._file.metadata.num_rows
        require_room("The table's numbers", count * len(places), "Use fewer rows or columns.")
        fields, types = [schema.field(place) for place in places], require_pyarrow().types
        names = [field.name for field in fields]
        held = {
            field.name: np.empty(count)
            for field in fields
            if types.is_floating(field.type) or types.is_integer(field.type)
        }
        with _reading():
            start = 0
            for batch in self._file.iter_batches(_NUMBERS_AT_ONCE, columns=list(held)):
                for name, values in held.items():
                    part = batch[name].cast("float64", safe=False).to_numpy(zero_copy_only=False)
                    values[start : start + len(batch)] = part
                start += len(batch)
            columns = [
                column_of_floats(held[name]) if name in held else self._parsed(name, decimal)
                for name in names
            ]
        return _ParquetBody(columns, np.arange(2, count + 2), self._file)

    def _parsed(self, name: str, decimal: str) -> Column:
        return Column(*_core.read_cells(_cells(self._file.read([name])[0]), decimal))


def with_columns(table: Any, columns: Mapping[str, NDArray[Any]]) -> Any:
    """Return an Arrow table with more columns."""
    for name, values in columns.items():
        table = table.append_column(name, [values])
    if (pandas := table.schema.pandas_metadata) is None:
        return table
    # pandas would turn the new names into the type of the old ones, which may be numbers.
    metadata = json.dumps(pandas | {"column_indexes": []})
    return table.replace_schema_metadata(table.schema.metadata | {b"pandas": metadata})


def with_rows(table: Any, rows: Sequence[Sequence[Any]]) -> Any:
    """Return an Arrow table with more rows, whose cells take the types of their columns."""
    pyarrow = require_pyarrow()
    columns = []
    for field, cells in zip(table.schema, zip(*rows, strict=True), strict=True):
        try:
            is_empty = all(cell is None for cell in cells)
            columns.append(
                pyarrow.nulls(len(cells), field.type)
                if is_empty
                else pyarrow.array(cells).cast(field.type)
            )
        except pyarrow.ArrowException:
            raise InputError(
                f"column {field.name!r} has the type {field.type}, which cannot hold the new "
                "rows. Save it as floats, or write a .csv file."
            ) from None
    added = pyarrow.table(columns, table.column_names)
    # This lets a column that had no nulls take them.
    return pyarrow.concat_tables([table, added], promote_options="default")


def _cells(array: Any) -> list[Any]:
    try:
        return list(array.to_pylist())
    except ValueError:
        # Python's times cannot hold nanoseconds.
        return list(array.cast("string").to_pylist())
