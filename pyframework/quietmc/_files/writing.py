"""Writes a table in which no text can become a spreadsheet formula."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from quietmc._base.errors import InputError
from quietmc._base.files import write_whole
from quietmc._files.numbers import is_number

#: Excel's limits on a sheet and a cell, and the characters that XML cannot hold.
_MOST_ROWS, _MOST_COLUMNS, _LONGEST_CELL = 2**20, 2**14, 2**15 - 1
_NOT_XML = re.compile("[\ufffe\uffff]")


def as_text(rows: Iterable[Sequence[Any]], delimiter: str = ",") -> str:
    """Return rows as CSV. Text that would start a formula gets an apostrophe first."""
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter, lineterminator="\n").writerows(
        [map(_defused, row) for row in rows]
    )
    return out.getvalue()


def _defused(cell: Any) -> Any:
    if not isinstance(cell, str) or is_number(cell):
        return cell
    # A spreadsheet in another locale may split the cell at a semicolon or a tab.
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@＝＋－＠])", r"\1'", cell)


def write_table(path: Path, rows: Sequence[Sequence[Any]]) -> None:
    """Write xlsx, TSV or CSV, as the name says."""
    if path.suffix.lower() != ".xlsx":
        write_whole(path, as_text(rows, "\t" if path.suffix.lower() == ".tsv" else ",").encode())
        return
    _require_sheet(path, rows)
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book, content = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet()
    for row in rows:
        cells = [
            WriteOnlyCell(
                sheet, ILLEGAL_CHARACTERS_RE.sub(" ", cell) if isinstance(cell, str) else cell
            )
            for cell in row
        ]
        for cell in cells:
            cell.data_type = "s" if isinstance(cell.value, str) else cell.data_type
        sheet.append(cells)
    book.save(content)
    write_whole(path, content.getvalue())


def _require_sheet(path: Path, rows: Sequence[Sequence[Any]]) -> None:
    width = max(map(len, rows), default=0)
    if len(rows) > _MOST_ROWS or width > _MOST_COLUMNS:
        raise InputError(
            f"{path}: a sheet holds {_MOST_ROWS:,} rows and {_MOST_COLUMNS:,} columns, got "
            f"{len(rows):,} and {width:,}. Write a .csv file."
        )
    for number, row in enumerate(rows, 1):
        for place, cell in enumerate(row, 1):
            if isinstance(cell, str) and (len(cell) > _LONGEST_CELL or _NOT_XML.search(cell)):
                raise InputError(
                    f"{path}: a cell holds up to {_LONGEST_CELL:,} characters, and neither U+FFFE "
                    f"nor U+FFFF, so row {number}, column {place} does not fit. Write a .csv file."
                )
