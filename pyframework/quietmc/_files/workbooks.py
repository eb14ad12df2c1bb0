"""The filled rows of the sheets of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from quietmc._base.errors import InputError
from quietmc._base.validate import require_choice

#: A row's number in the file, from 1, and its cells.
Row = tuple[int, list[Any]]
_FORMULA_TAG = re.compile(rb"[<:]f[ >/]")


def is_filled(cells: Sequence[Any]) -> bool:
    """Say whether any cell has more than space in it."""
    return any(cell is not None and str(cell).strip() for cell in cells)


def read_sheets(data: bytes, wanted: str | None, *, most_bytes: int) -> dict[str, list[Row]]:
    """Return one sheet or all. A formula whose value was never saved is given as its text."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > most_bytes:
                raise InputError(f"A workbook may unpack to at most {most_bytes:,} bytes.")
            members = (name for name in archive.namelist() if "worksheets/" in name)
            has_formulas = any(_FORMULA_TAG.search(archive.read(name)) for name in members)
            books = [
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=own)
                for own in (True, False)[: 1 + has_formulas]
            ]
            names = [own.title for own in books[0].worksheets]
            names = [require_choice("sheet", wanted, names)] if wanted else names
            return {name: list(_rows([book[name] for book in books])) for name in names}
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"This is not an xlsx workbook that can be read ({error}). Save it again, or as CSV."
        ) from error


def _rows(views: Sequence[Any]) -> Iterator[Row]:
    """Yield the rows of a sheet, from its view with values and any with formulas."""
    for view in views:
        # The size that a file claims for a sheet is often wrong.
        view.reset_dimensions()
    for number, rows in enumerate(zip(*(view.rows for view in views), strict=True), 1):
        cells = list(map(_content, rows[0], rows[-1]))
        if is_filled(cells):
            yield number, cells


def _content(saved: Any, written: Any) -> Any:
    # A formula that gave empty text has no value either, but its type says so.
    if written.data_type == "f" and saved.value is None and saved.data_type == "n":
        return getattr(written.value, "text", written.value)
    return saved.value
