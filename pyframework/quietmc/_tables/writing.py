"""Writes a table within its format's limits, and so that no text can become a formula."""

import codecs
import csv
import datetime
import gzip
import itertools
import math
import re
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

from quietmc._base.errors import InputError
from quietmc._base.files import write_whole
from quietmc._core import is_number
from quietmc._tables.parquet import require_pyarrow
from quietmc._tables.sheet import Formatted, is_blank
from quietmc._tables.source import blocks, scratch

_SUFFIXES = ("", ".csv", ".tsv", ".txt", ".xlsx", ".parquet")
#: A spreadsheet in another locale may split a cell at a semicolon or a tab. A lone sign is safe.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@＝＋－＠](?!\Z))")
#: Excel's limits on a sheet and a cell, and the characters that XML cannot hold.
_MOST_ROWS, _MOST_COLUMNS, _LONGEST_CELL = 2**20, 2**14, 2**15 - 1
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
#: Excel keeps 15 digits, so a longer whole number is a label.
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,14}")

Rows = Iterable[Sequence[Any]]


@dataclass(frozen=True)
class Origin:
    """What is known of the file that the cells were copied from."""

    #: None unless it was text, whose cells have no types.
    delimiter: str | None = None
    decimal: str | None = None
    #: Whether it was UTF-8 with no byte order mark. Its copy then has none either.
    is_plain_text: bool = False


def require_writable(path: Path | None) -> None:
    """Refuse a name that promises a format which is not written."""
    if path and _suffix(path) not in _SUFFIXES:
        raise InputError(
            f"The output must be a .csv, .tsv, .xlsx or .parquet file, or one of those with .gz, "
            f"got {path}."
        )
    if is_parquet(path):
        require_pyarrow()


def is_parquet(path: Path | None) -> bool:
    """Say whether an output's name asks for Parquet."""
    return path is not None and _suffix(path) == ".parquet"


def write_table(
    path: Path | None, rows: Rows, origin: Origin | None = None, *, keeps_marks: bool = False
) -> None:
    """Write a header and rows in the format that the name says, or with None print CSV.

    CSV has commas and decimal points, unless it `keeps_marks` of its origin. Nothing is written
    until every row has been accepted.
    """
    origin, suffix = origin or Origin(), _suffix(path) if path else ""
    if is_parquet(path):
        write_arrow(path, _arrow_table(_with_numbers(list(rows), origin)))
        return
    with scratch() as draft:
        mark = b""
        if suffix == ".xlsx":
            _write_xlsx(draft, _with_numbers(_one_sheet(rows), origin))
        else:
            marks = origin if keeps_marks else Origin()
            usual = marks.delimiter if marks.delimiter not in (None, " ") else ","
            _write_text(draft, rows, "\t" if suffix == ".tsv" else str(usual), marks.decimal)
            draft.seek(0)
            # Without a mark, Excel takes UTF-8 for its own code page.
            if suffix and not origin.is_plain_text and not all(map(bytes.isascii, blocks(draft))):
                mark = codecs.BOM_UTF8
        _deliver(path, draft, mark)


def write_arrow(path: Path | None, table: Any) -> None:
    """Write an Arrow table as Parquet."""
    _require_different(table.column_names)
    with scratch() as draft:
        require_pyarrow().parquet.write_table(table, draft)
        _deliver(path, draft)


def _deliver(path: Path | None, draft: IO[bytes], mark: bytes = b"") -> None:
    """Copy a finished draft to its place, after any byte order mark."""
    draft.seek(0)
    content = itertools.chain([mark], blocks(draft))
    if path is None or str(path) == "-":
        # As bytes, so that the console's code page cannot change the user's text.
        sys.stdout.flush()
        sys.stdout.buffer.writelines(content)
        sys.stdout.buffer.flush()
    elif path.suffix.lower() == ".gz":
        with scratch() as packed:
            with gzip.GzipFile("", "wb", fileobj=packed) as packer:
                packer.writelines(content)
            packed.seek(0)
            write_whole(path, blocks(packed))
    else:
        write_whole(path, content)


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _write_text(file: IO[bytes], rows: Rows, delimiter: str, decimal: str | None) -> None:
    def text(cell: Any) -> Any:
        if isinstance(cell, str):
            is_safe = not _FORMULA_START.search(cell) or is_number(cell)
            return cell if is_safe else _FORMULA_START.sub(r"\1'", cell)
        if isinstance(cell, float):
            return repr(cell).replace(".", ",") if decimal == "," else cell
        if isinstance(cell, Formatted):
            is_day = type(cell.value) is datetime.datetime and "h" not in cell.number_format.lower()
            is_day = is_day and cell.value.time() == datetime.time()
            return cell.value.date() if is_day else text(cell.value)
        return cell

    # The module quotes a cell only for the line ends that it writes, so it is asked for both.
    lines = SimpleNamespace(write=lambda line: file.write(f"{line[:-2]}\n".encode()))
    csv.writer(lines, delimiter=delimiter).writerows(map(text, row) for row in rows)


def _with_numbers(rows: list[Sequence[Any]], origin: Origin) -> list[Sequence[Any]]:
    """Return rows in which each column of text is numbers, if that can show it unchanged."""
    if origin.delimiter is None or len(rows) < 2:
        return rows
    columns = [_typed(column, origin.decimal) for column in zip(*rows[1:], strict=True)]
    return [rows[0], *zip(*columns, strict=True)]


def _typed(cells: Sequence[Any], decimal: str | None) -> Sequence[Any]:
    """Return 12 and 2.50 as numbers. 007, and 1.10 beside 1.2, stay text with all their column."""
    texts = {cell for cell in cells if isinstance(cell, str) and not is_blank(cell)}
    try:
        numbers = {text: _exact(text, decimal) for text in texts}
    except ValueError:
        return cells
    typed: dict[str, Any] = dict(numbers)
    if any(repr(number) != text.replace(",", ".") for text, number in numbers.items()):
        places = len(max(texts).replace(",", ".").partition(".")[2])
        if any(
            f"{number:.{places}f}" != text.replace(",", ".") for text, number in numbers.items()
        ):
            return cells
        typed = {text: Formatted(number, "0." + "0" * places) for text, number in numbers.items()}
    return [typed.get(cell) if isinstance(cell, str) else cell for cell in cells]


def _exact(text: str, decimal: str | None) -> float:
    if _WHOLE_NUMBER.fullmatch(text):
        return int(text)
    is_fraction = decimal is not None and (decimal in text or "e-" in text)
    if not (is_fraction and math.isfinite(number := float(text.replace(",", ".")))):
        raise ValueError(text)
    return number


def _one_sheet(rows: Rows) -> list[Sequence[Any]]:
    kept = list(itertools.islice(rows, _MOST_ROWS + 1))
    if len(kept) > _MOST_ROWS or max(map(len, kept)) > _MOST_COLUMNS:
        raise InputError(
            f"An xlsx sheet holds {_MOST_ROWS:,} rows and {_MOST_COLUMNS:,} columns, and this "
            "table has more. Write a .csv file."
        )
    return kept


def _write_xlsx(file: IO[bytes], rows: Sequence[Sequence[Any]]) -> None:
    import openpyxl
    from openpyxl.cell.cell import ERROR_CODES, WriteOnlyCell

    for number, row in enumerate(rows, 1):
        for place, cell in enumerate(row, 1):
            if isinstance(cell, str) and (len(cell) > _LONGEST_CELL or _NOT_XML.search(cell)):
                raise InputError(
                    f"An xlsx cell holds up to {_LONGEST_CELL:,} characters and no control codes, "
                    f"so row {number}, column {place} does not fit. Write a .csv file."
                )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def written(value: Any) -> Any:
        if isinstance(value, Formatted):
            cell = written(value.value)
            cell.number_format = value.number_format
            return cell
        cell = WriteOnlyCell(sheet, value := _for_excel(value))
        if isinstance(value, float):
            # openpyxl itself would round it to 16 digits.
            cell.value, cell.data_type = repr(value), "n"
        elif isinstance(value, str) and value not in ERROR_CODES:
            cell.data_type = "s"
        return cell

    for row in rows:
        sheet.append([written(value) for value in row])
    book.save(file)


def _for_excel(value: Any) -> Any:
    """Return a value as it is if a cell can hold it, and otherwise as text."""
    if isinstance(value, Decimal) and Decimal(repr(float(value))) == value:
        return float(value)
    if isinstance(value, bool | str | datetime.timedelta | None):
        return None if value == "" else value
    fits = (
        (isinstance(value, float) and math.isfinite(value))
        or (isinstance(value, int) and _WHOLE_NUMBER.fullmatch(str(value)))
        or (isinstance(value, datetime.date | datetime.time) and not getattr(value, "tzinfo", None))
    )
    return value if fits else str(value)


def _arrow_table(rows: Sequence[Sequence[Any]]) -> Any:
    pyarrow = require_pyarrow()

    def array(cells: Sequence[Any]) -> Any:
        values = [cell.value if isinstance(cell, Formatted) else cell for cell in cells]
        try:
            return pyarrow.array(values)
        except (pyarrow.ArrowException, OverflowError, TypeError):
            # A workbook's column may mix types.
            return pyarrow.array([None if value is None else str(value) for value in values])

    names = ["" if name is None else str(name) for name in rows[0]]
    return pyarrow.table(list(map(array, zip(*rows[1:], strict=True))), names)


def _require_different(names: Sequence[str]) -> None:
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"A Parquet file needs columns with different names, got {twice[0]!r} more than once. "
            "Rename one, or write a .csv file."
        )
