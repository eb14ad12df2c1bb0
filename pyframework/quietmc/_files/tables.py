"""Tables as people really save them: CSV, TSV and xlsx."""

import csv
import functools
import io
import os
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from quietmc._base.errors import InputError, suggest
from quietmc._base.types import Floats
from quietmc._base.validate import require_choice, require_path
from quietmc._files.numbers import is_number, read_numbers
from quietmc._files.text import decoded, read_bytes
from quietmc._files.workbooks import Row, is_filled, read_sheets

_LARGEST_FILE = 2**30
_DELIMITERS = "\t;,|"
#: The header is among this many first rows.
_TITLE_ROWS = 50
_CUT_NUMBER = re.compile(r"(?:^|,)([-+]?[1-9]\d{0,2},\d{3}(?:\.\d*)?)(?:,|$)")
_TOTAL = re.compile(r"(grand_|sub-?)?totals?:?|sum:?|summe|gesamt|average|mean")
#: With no label, a last row is a total only if it sums so many rows, which chance seldom does.
_LEAST_SUMMED = 6
_ENCODING_DOUBT = "The text is neither UTF-8 nor Western. Name its encoding with --encoding."
#: How other formats begin, and what to do about them.
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "This is an old or encrypted Excel file. Save it as xlsx or CSV.",
    b"PAR1\x15": "This is a Parquet file. Save it as CSV, or give its data frame in Python.",
}


class DataTable:
    """A table whose header is found by the names that are asked of it.

    Rows above the header are a title, and empty rows are passed over. Nothing else is.
    """

    def __init__(
        self,
        path: Path,
        *,
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> None:
        self.path, self._decimal = path, decimal and require_choice("decimal", decimal, [".", ","])
        self._readings: Mapping[str, Callable[[int | None], list[Row]]]
        try:
            data = read_bytes(path, most_bytes=_LARGEST_FILE)
            for start, advice in _OTHER_FORMATS.items():
                if data.startswith(start):
                    raise InputError(advice)
            self._is_workbook, self._may_be_garbled = data.startswith(b"PK\3\4"), False
            if self._is_workbook:
                sheets = read_sheets(data, sheet, most_bytes=_LARGEST_FILE).items()
                self._readings = {name: functools.partial(_first, rows) for name, rows in sheets}
            else:
                text, self._may_be_garbled = decoded(data, encoding)
                self._readings = _splits(text)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        self.rows: list[Row] = []
        self._names: list[str] = []
        self._reading = ""

    def header(self, wanted: Sequence[str]) -> list[str]:
        """Find the header that has the wanted names, keep the rows below it, and return it."""
        keys, found = {column_key(name) for name in wanted}, []
        for reading, read in self._readings.items():
            rows = read(_TITLE_ROWS)
            for place, (_, cells) in enumerate(rows):
                names = [column_key(cell) for cell in cells if column_key(cell)]
                heads_numbers = (
                    place + 1 < len(rows)
                    and any(map(is_number, rows[place + 1][1]))
                    and not any(map(is_number, cells))
                )
                found.append(
                    (
                        (len(keys.intersection(names)), heads_numbers, len(names), -place),
                        reading,
                        place,
                    )
                )
        if not found:
            raise InputError(f"{self.path}: the table is empty.")
        score, self._reading, place = max(found, key=lambda entry: entry[0])
        sheets = {reading for own, reading, _ in found if own[0] == score[0]}
        if self._is_workbook and len(sheets) > 1 and score[0] == len(keys):
            raise InputError(
                f"{self.path}: the sheets {', '.join(sorted(sheets))} all have these columns. "
                "Choose one with --sheet."
            )
        (_, cells), *self.rows = self._readings[self._reading](None)[place:]
        self._names = [" ".join(str("" if cell is None else cell).split()) for cell in cells]
        if self._has_row_names():
            self._names.insert(0, "")
        return [name for name in self._names if name]

    def _has_row_names(self) -> bool:
        """Say whether each row begins with a name that has no header, as R saves a table."""
        # Between commas, an extra cell is as likely to be half of a number.
        if self._is_workbook or self._reading == "," or not self.rows:
            return False
        firsts = [cells[0] for _, cells in self.rows]
        widths = {len(cells) for _, cells in self.rows}
        if widths != {len(self._names) + 1} or len(set(firsts)) < len(firsts):
            return False
        if any(cells[-1].strip() for _, cells in self.rows):
            return True
        if len(firsts) > 1 and firsts == [str(k + 1) for k in range(len(firsts))]:
            raise InputError(
                f"{self.path}: each row has one cell more than the header. The first may be R's "
                "row names, or the last may be a spare delimiter. Add a name for it to the header."
            )
        return False

    def columns(
        self, wanted: Sequence[str], may_fail: Sequence[str] = (), *, may_have_totals: bool = False
    ) -> dict[str, Floats]:
        """Return the named columns as numbers. Those that `may_fail` have NaN for no result."""
        self.header(wanted)
        places = {name: self._place(name) for name in wanted}
        if not self.rows:
            raise InputError(f"{self.path}: there are no rows below the header.")
        width = max(place for place, name in enumerate(self._names) if name) + 1
        for number, cells in () if self._is_workbook else self.rows:
            if len(cells) > len(self._names) and any(map(column_key, cells[width:])):
                raise InputError(
                    f"{self.path}: row {number} has {len(cells)} cells, and the header has "
                    f"{len(self._names)}. If numbers have decimal commas, separate the cells by "
                    "semicolons."
                )
        if self._reading == "," and not self._is_workbook:
            self._require_whole_numbers(max(places.values()))
        cells_of = {
            name: [cells[place] if place < len(cells) else None for _, cells in self.rows]
            for name, place in places.items()
        }
        try:
            numbers = read_numbers(
                cells_of,
                [number for number, _ in self.rows],
                self._decimal,
                comma_separated=self._reading == ",",
                may_fail=may_fail,
            )
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        if not may_have_totals:
            self._require_no_totals(numbers)
        return numbers

    def _require_no_totals(self, numbers: Mapping[str, Floats]) -> None:
        """Refuse a row that sums those above it, or a last one that is labelled as a summary."""
        last = len(self.rows) - 1
        sums = np.zeros(last + 1, bool)
        for column in numbers.values():
            with np.errstate(all="ignore"):
                above = np.cumsum(column[:-1])
                sums[1:] |= (above != 0) & (np.abs(column[1:] - above) <= 1e-7 * np.abs(above))
        for place in sorted({*np.flatnonzero(sums).tolist(), last} - {0}):
            number, cells = self.rows[place]
            # A word that rows above have too is a category.
            is_labelled = any(
                _TOTAL.fullmatch(column_key(cell))
                and not any(cell in above for _, above in self.rows[:place])
                for cell in cells
            )
            # Among whole numbers and round ones, a sum does turn up by chance.
            is_set_off = number > self.rows[place - 1][0] + 1 or not column_key(cells[0])
            if is_labelled or (place == last >= _LEAST_SUMMED and sums[last] and is_set_off):
                raise InputError(
                    f"{self.path}: row {number} looks like a row of totals, and would be taken for "
                    "data. Delete it, or if it is data, give it another label."
                )

    def cells(self) -> list[Row]:
        """Return the rows that are not empty, without any empty columns on their left.

        A workbook must have only one sheet with anything on it.
        """
        readings = {name: read(_TITLE_ROWS) for name, read in self._readings.items()}
        # Decimal commas cut a row too, so they come last among the delimiters that do.
        found = [name for name, rows in readings.items() if rows and len(rows[-1][1]) > 1]
        if self._is_workbook and len(found) > 1:
            raise InputError(
                f"{self.path}: {', '.join(found)} are all filled. Choose one with --sheet."
            )
        if not found:
            raise InputError(f"{self.path}: a table needs at least two columns.")
        self._reading = min(found, key=lambda own: own == ",")
        rows = self._readings[self._reading](None)
        blank = min(
            next(k for k, cell in enumerate(cells) if column_key(cell)) for _, cells in rows
        )
        ends = (max(k for k, cell in enumerate(cells) if column_key(cell)) for _, cells in rows)
        return [
            (number, cells[blank : end + 1])
            for (number, cells), end in zip(rows, ends, strict=True)
        ]

    def numbers(self, rows: Sequence[Row]) -> Floats:
        """Return some of `cells` as an array, which is as wide as the first of them."""
        width = len(rows[0][1])
        for number, cells in rows:
            if len(cells) > width:
                raise InputError(
                    f"{self.path}: row {number} has {len(cells)} cells, and row {rows[0][0]} has "
                    f"{width}. If numbers have decimal commas, separate the cells by semicolons."
                )
        filled = [[*cells, *[None] * width] for _, cells in rows]
        try:
            columns = read_numbers(
                {str(k + 1): [cells[k] for cells in filled] for k in range(width)},
                [number for number, _ in rows],
                self._decimal,
                comma_separated=self._reading == "," and not self._is_workbook,
            )
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        return np.column_stack(list(columns.values()))

    def echoed(self, numbers: Mapping[str, Floats]) -> list[list[Any]]:
        """Return the header and the rows, all of one width, with some columns as numbers."""
        if self._may_be_garbled:
            raise InputError(f"{self.path}: {_ENCODING_DOUBT}")
        rows: list[list[Any]] = [self._names, *(cells for _, cells in self.rows)]
        width = max(map(len, rows))
        rows = [cells + [""] * (width - len(cells)) for cells in rows]
        for name, column in numbers.items():
            place = self._place(name)
            for cells, value in zip(rows[1:], column.tolist(), strict=True):
                cells[place] = value
        return rows

    def _require_whole_numbers(self, last: int) -> None:
        """Refuse what looks like 2,647 cut in two, in a row that is longer than another."""
        shortest = min(len(cells) for _, cells in self.rows)
        for number, cells in self.rows:
            found = len(cells) > shortest > last and _CUT_NUMBER.search(",".join(cells[: last + 2]))
            if found:
                raise InputError(
                    f"{self.path}: row {number} is longer than others, so {found[1]} may be one "
                    "number. Quote it, or give every row the same number of cells."
                )

    def _place(self, name: str) -> int:
        exact = [place for place, own in enumerate(self._names) if own == name]
        places = exact or [
            place for place, own in enumerate(self._names) if column_key(own) == column_key(name)
        ]
        if not places:
            raise InputError(
                f"{self.path}: there is no column {name!r}. "
                + (
                    _ENCODING_DOUBT
                    if self._may_be_garbled
                    else suggest(name, filter(None, self._names))
                )
            )
        if len(places) > 1:
            raise InputError(
                f"{self.path}: columns {places[0] + 1} and {places[1] + 1} are both called "
                f"{name!r}. Rename one."
            )
        return places[0]


def column_key(cell: Any) -> str:
    """Return a name without its case, or any of the kinds of space."""
    return re.sub(
        r"[\s_\u200b\ufeff]+",
        "_",
        unicodedata.normalize("NFKC", "" if cell is None else str(cell)).casefold(),
    ).strip("_")


def _splits(text: str) -> dict[str, Callable[[int | None], list[Row]]]:
    """Return, for each delimiter that the text may have, a reader of its first rows."""
    declared = re.match(r'"?sep=(.)"?[^\S\n]*\n', text, re.IGNORECASE)
    text = ("\n" + text[declared.end() :] if declared else text).rstrip("\x1a")
    lines = functools.cache(lambda: text.split("\n"))

    def read(delimiter: str, most: int | None) -> list[Row]:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        rows, first = [], 0
        try:
            for cells in reader:
                if most is None and reader.line_num > first + 1:
                    _require_one_row(lines()[first : reader.line_num], first + 1, delimiter)
                first = reader.line_num
                rows += [(reader.line_num, cells)] * is_filled(cells)
                if len(rows) == most:
                    break
        except csv.Error as error:
            raise InputError(
                f"Row {reader.line_num} of the table cannot be read: {error}. Look for a quote "
                "that is not closed."
            ) from None
        return rows

    return {own: functools.partial(read, own) for own in (declared[1] if declared else _DELIMITERS)}


def _require_one_row(lines: Sequence[str], number: int, delimiter: str) -> None:
    """Refuse a quoted cell whose second line has its numbers where the first does."""
    numbers = [
        {place for place, cell in enumerate(line.split(delimiter)) if is_number(cell)}
        for line in lines
        if line.strip()
    ]
    if len(numbers) > 1 and numbers[0] & numbers[1]:
        raise InputError(
            f"Row {number} opens a quote that swallows the rows down to {number + len(lines) - 1}. "
            'Remove the quote, or write it twice inside a quoted cell, as in """5 inch".'
        )


def _first(rows: list[Row], most: int | None) -> list[Row]:
    return rows[:most]


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> dict[str, Floats]:
    r"""Return columns of numbers from a CSV, TSV or xlsx file, read as the command line reads it.

    Parameters
    ----------
    path : str or path
    columns : sequence of str, optional
        Their names. By default all are read.
    sheet : str, optional
        The sheet of a workbook, if several have the columns.
    decimal : {".", ","}, optional
        The decimal mark, if the numbers leave it open.
    encoding : str, optional
        That of the text, such as "cp1251", if it is neither Unicode nor Western.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "k.csv").write_text("k;vol\n95;0,2\n")
    ...     read_table(Path(folder, "k.csv"), ["vol"])
    {'vol': array([0.2])}
    """
    table = DataTable(require_path("path", path), sheet=sheet, decimal=decimal, encoding=encoding)
    return table.columns(table.header(()) if columns is None else columns)
