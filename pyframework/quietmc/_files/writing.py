"""Writes a table in which no text can become a spreadsheet formula."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from quietmc._base.files import write_whole
from quietmc._files.numbers import is_number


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
