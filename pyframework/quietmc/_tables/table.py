"""The one reader of tables."""

import os
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from quietmc._base.errors import InputError, suggest, warn
from quietmc._base.types import Floats
from quietmc._base.validate import require_choice, require_flag, require_path, shown
from quietmc._tables.copy import Copy
from quietmc._tables.delimited import DelimitedBody, delimited_sheets
from quietmc._tables.grid import Grid
from quietmc._tables.guards import require_alignment, require_no_totals
from quietmc._tables.header import Header, column_key, find_header
from quietmc._tables.numbers import Numbers, read_numbers
from quietmc._tables.parquet import PARQUET, Parquet
from quietmc._tables.sheet import Body, Sheet
from quietmc._tables.source import opened, start_of
from quietmc._tables.text import ASK_FOR_ENCODING, Text, as_utf8
from quietmc._tables.workbooks import COMPOUND_FILE, ZIP, worksheets

#: A notice lists this many of the rows that were left out.
_MOST_LISTED = 5
_GARBLED = f"The text is neither UTF-8 nor Western. {ASK_FOR_ENCODING}"


class DataTable:
    """A table whose header is found by the names that are asked of it. Get one from `open_table`.

    Rows above the header are a title, and empty rows are passed over. Nothing else is, unless the
    user asks.
    """

    def __init__(
        self,
        path: Path,
        sheets: Mapping[str, Sheet],
        text: Text | None,
        decimal: str | None,
        drop_missing: bool | None,
    ) -> None:
        self._path, self._sheets, self._text = path, sheets, text
        self._decimal, self._drop_missing = decimal, drop_missing

    def names(self, wanted: Sequence[str] = ()) -> list[str]:
        """Return all the names in the header that has the wanted ones."""
        return list(filter(None, find_header(self._sheets, wanted).names))

    def columns(self, wanted: Sequence[str], may_fail: Collection[str] = ()) -> dict[str, Floats]:
        """Return columns of observations. Those that `may_fail` have NaN for no result."""
        header, _, numbers = self._read(wanted, may_fail)
        require_no_totals(numbers, header)
        return numbers.values

    def records(self, wanted: Sequence[str]) -> dict[str, Any]:
        """Return the wanted columns as numbers, and the others as text, in the table's order."""
        copy = self.copy(wanted)
        require_no_totals(copy._numbers, copy._header)
        return copy.columns()

    def copy(self, wanted: Sequence[str]) -> Copy:
        """Return columns as numbers, with all that it takes to write the table out again."""
        text = self._text
        if text and text.is_garbled:
            raise InputError(_GARBLED)
        if text and text.guessed_word:
            self._notify(
                f"the text is not UTF-8, and was read as Western, as in {text.guessed_word!r}. If "
                f"that is misspelt: {ASK_FOR_ENCODING}"
            )
        return Copy(*self._read(wanted, ()), is_plain_text=bool(text and text.is_plain))

    def grid(self) -> Grid:
        """Return all the cells, for a small table whose layout says what they are."""
        heads = {name: sheet.head(sheet.header_rows) for name, sheet in self._sheets.items()}
        filled = [name for name, rows in heads.items() if rows and len(rows[-1].cells) > 1]
        if self._text is None and len(filled) > 1:
            raise InputError(f"{', '.join(filled)} are all filled. Choose one with the key sheet.")
        if not filled:
            raise InputError("a table needs at least two columns.")
        # Decimal commas cut a row too, so they come last among the delimiters that do.
        sheet = self._sheets[min(filled, key=lambda name: name == ",")]
        self._notify_of_hidden_rows(sheet)
        return Grid(sheet, self._decimal)

    def _read(
        self, wanted: Sequence[str], may_fail: Collection[str]
    ) -> tuple[Header, dict[str, int], Numbers]:
        header = find_header(self._sheets, wanted)
        places = self._places(wanted, header.names)

        def read(decimal: str) -> Body:
            body = header.sheet.body(header.rows, list(places.values()), decimal)
            if not len(body.numbers):
                raise InputError("there are no rows below the header.")
            if isinstance(body, DelimitedBody):
                require_alignment(body, header, max(places.values()))
            return body

        numbers = read_numbers(
            read,
            places,
            self._decimal,
            delimiter=header.sheet.delimiter,
            may_fail=may_fail,
            drop_missing=self._drop_missing,
        )
        if header.is_doubtful:
            self._notify(
                "each row has one cell more than the header, so its first was taken for a row's "
                "name, as R does. If the last is a spare delimiter, end the header with one too."
            )
        if empty := numbers.body.empty_rows(header.sheet.head(header.rows)[-1]):
            self._notify(f"passed over {empty:,} empty row(s) below the header.")
        self._notify_of_hidden_rows(header.sheet)
        self._count_dropped(numbers)
        return header, places, numbers

    def _count_dropped(self, numbers: Numbers) -> None:
        dropped = numbers.body.numbers[~numbers.is_kept]
        if len(dropped) == len(numbers.is_kept):
            raise InputError("every row has a missing value. Fill some in, or use other columns.")
        if len(dropped):
            listed = ", ".join(map(str, dropped[:_MOST_LISTED]))
            self._notify(
                f"left out {len(dropped):,} of {len(numbers.is_kept):,} rows for missing values "
                f"(row {listed}{', ...' if len(dropped) > _MOST_LISTED else ''})."
            )

    def _notify(self, message: str) -> None:
        warn(f"{self._path}: {message}", UserWarning)

    def _notify_of_hidden_rows(self, sheet: Sheet) -> None:
        if sheet.has_hidden_rows:
            self._notify(
                "the sheet has hidden rows, which were read like any others. To leave them out, "
                "delete them, or copy the visible rows to a new sheet."
            )

    def _places(self, wanted: Sequence[str], names: Sequence[str]) -> dict[str, int]:
        """Return the column of each name: that with the same spelling, or else the same key."""
        by_name, by_key = defaultdict[str, list[int]](list), defaultdict[str, list[int]](list)
        for place, name in enumerate(names):
            by_name[name].append(place)
            by_key[column_key(name)].append(place)

        def place_of(name: str) -> int:
            places = by_name[name] or by_key[column_key(name)]
            if not places or not column_key(name):
                is_garbled = self._text is not None and self._text.is_garbled
                hint = _GARBLED if is_garbled else suggest(name, filter(None, names))
                raise InputError(f"there is no column {name!r}. {hint}")
            if len(places) > 1:
                raise InputError(
                    f"columns {places[0] + 1} and {places[1] + 1} are both called {name!r}. "
                    "Rename one."
                )
            return places[0]

        return {name: place_of(name) for name in wanted}


@contextmanager
def open_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    drop_missing: bool | None = None,
) -> Iterator[DataTable]:
    """Open a table, whose first bytes say its format. An error within gets the file's name."""
    path = require_path("path", path)
    decimal = None if decimal is None else require_choice("decimal", decimal, [".", ","])
    with ExitStack() as files:
        try:
            file, text = opened(path, files), None
            start = start_of(file, len(PARQUET) + 1)
            if start.startswith((ZIP, COMPOUND_FILE)):
                sheets = worksheets(file, sheet)
            elif start.startswith(PARQUET) and not start.decode("latin-1").isprintable():
                sheets = {"": Parquet(file)}
            else:
                text = as_utf8(file, encoding, files)
                sheets = delimited_sheets(text.file)
            yield DataTable(path, sheets, text, decimal, drop_missing)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except MemoryError:
            raise InputError(f"{path}: there is not enough memory for this table.") from None


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    drop_missing: bool = False,
) -> dict[str, Floats]:
    r"""Return columns of a table as numbers, by the rules that the commands use.

    Parameters
    ----------
    path : str or path
        A CSV, TSV, xlsx, xls, ods or Parquet file. It may be gzipped or a pipe, and "-" is the
        standard input.
    columns : sequence of str, optional
        Their names. By default all are read.
    sheet : str, optional
        The sheet of a workbook, if several have the columns.
    decimal : {".", ","}, optional
        The decimal mark, if the numbers leave it open.
    encoding : str, optional
        That of the text, such as "cp1251", if it is neither Unicode nor Western.
    drop_missing : bool, default False
        Whether to leave out the rows in which one of these columns is empty or says NA. A warning
        counts them.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "k.csv").write_text("k;vol\n95;0,2\n")
    ...     read_table(Path(folder, "k.csv"), ["vol"])
    {'vol': array([0.2])}
    """
    if columns is not None and (isinstance(columns, str) or not len(columns)):
        raise InputError(f"columns must be a list of names, got {shown(columns)}.")
    drop_missing = require_flag("drop_missing", drop_missing)
    with open_table(
        path, sheet=sheet, decimal=decimal, encoding=encoding, drop_missing=drop_missing
    ) as table:
        return table.columns(table.names() if columns is None else columns)
