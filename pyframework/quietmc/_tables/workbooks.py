"""The sheets of xlsx, xls and ods workbooks.

A cell that holds an error or a formula with no value must not look empty, or its row would vanish.
That decides which library reads each format: calamine gives both as empty text.
"""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any

from quietmc._base.errors import InputError
from quietmc._base.validate import require_choice
from quietmc._tables.sheet import Body, Formatted, HeldBody, Row, Sheet, is_blank

ZIP, COMPOUND_FILE = b"PK\3\4", b"\xd0\xcf\x11\xe0"
#: The most bytes that a workbook may unpack to, since it is held in memory.
_LARGEST = 2**30
_DURATION = re.compile(r"\[(h+|m+|s+)\]", re.IGNORECASE)
_XLSX_FORMULA = re.compile(rb"[<:]f[ >/]")
#: XlsxWriter saves each formula with a 0 for its value, and sets this flag, or in its manual mode
#: gives its own id. openpyxl cannot be asked, as it reports both where they are absent.
_XLSX_UNCALCULATED = re.compile(rb'\sfullCalcOnLoad="(1|true)"|calcId="124519" calcMode="manual"')
#: When openpyxl streams a sheet, it does not say which rows are hidden. Nor does calamine.
_XLSX_HIDDEN_ROW = re.compile(rb'[<:]row [^>]*\bhidden="(1|true)"')
_ODS_HIDDEN_ROW = re.compile(rb'<table:table-row [^>]*table:visibility="(collapse|filter)"')
_ODS_SHEET = b"<table:table "
_ODS_FORMULA = re.compile(rb'<table:table-cell [^>]*?table:formula="(?:of:)?([^"]*)"[^>]*?(?=/?>)')


class Worksheet(Sheet):
    """The rows of one sheet. A formula whose value was never saved is given as its text."""

    def __init__(
        self, grid: Iterable[Iterable[Any]], *, has_hidden_rows: bool, has_only_values: bool = False
    ) -> None:
        self.has_hidden_rows, self.has_only_values = has_hidden_rows, has_only_values
        self._rows: list[Row] = []
        self._copies: list[Row] = []
        for number, row in enumerate(map(list, grid), 1):
            values = [cell.value if isinstance(cell, Formatted) else cell for cell in row]
            if not all(map(is_blank, values)):
                self._rows.append(Row(number, values))
                self._copies.append(Row(number, row))

    def head(self, count: int) -> list[Row]:
        """Return the first rows."""
        return self._rows[:count]

    def rows(self, skipped: int = 0) -> Iterator[Row]:
        """Yield the rows after the first few."""
        return iter(self._rows[skipped:])

    def copies(self, skipped: int) -> Iterator[Row]:
        """Yield those rows with their number formats."""
        return iter(self._copies[skipped:])

    def body(self, skipped: int, places: Sequence[int], decimal: str) -> Body:
        """Read some columns."""
        return HeldBody.of(self._rows[skipped:], places, decimal)


def worksheets(file: IO[bytes], wanted: str | None) -> dict[str, Sheet]:
    """Return one sheet of a workbook, or all."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return dict(_xls(file, wanted) if file.read(4) == COMPOUND_FILE else _zip(file, wanted))
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"This is not an xlsx, xls or ods workbook that can be read ({error}). Save it again "
            "with no password, or as CSV."
        ) from error


def _chosen(names: Sequence[str], wanted: str | None) -> Sequence[str]:
    return [require_choice("sheet", wanted, names)] if wanted else names


def _zip(file: IO[bytes], wanted: str | None) -> Iterator[tuple[str, Sheet]]:
    with zipfile.ZipFile(file) as archive:
        if (size := sum(member.file_size for member in archive.infolist())) > _LARGEST:
            raise InputError(
                f"A workbook may unpack to at most {_LARGEST:,} bytes, got {size:,}. Save it "
                "as CSV."
            )
        if "content.xml" in archive.namelist():
            yield from _ods(archive, wanted)
        else:
            yield from _xlsx(file, archive, wanted)


def _xlsx(
    file: IO[bytes], archive: zipfile.ZipFile, wanted: str | None
) -> Iterator[tuple[str, Sheet]]:
    import openpyxl

    def has(pattern: re.Pattern[bytes], member: str) -> bool:
        return any(
            pattern.search(archive.read(name)) for name in archive.namelist() if member in name
        )

    has_formulas = has(_XLSX_FORMULA, "worksheets/")
    no_values = (None, 0) if has(_XLSX_UNCALCULATED, "workbook.xml") else (None,)

    def cell(saved: Any, written: Any) -> Any:
        # A formula that gave empty text has no value either, but its type says so.
        if written.data_type == "f" and saved.value in no_values and saved.data_type == "n":
            return getattr(written.value, "text", written.value)
        return _with_format(saved.value, saved.number_format)

    saved = openpyxl.load_workbook(file, read_only=True, data_only=True)
    written = openpyxl.load_workbook(file, read_only=True) if has_formulas else saved
    names = [worksheet.title for worksheet in saved.worksheets]
    for name in _chosen(names, wanted):
        views = [saved[name], written[name]] if has_formulas else [saved[name]]
        for view in views:
            # The size that a file claims for a sheet is often wrong.
            view.reset_dimensions()
        rows = zip(*(view.rows for view in views), strict=True)
        sheet = Worksheet(
            (map(cell, row[0], row[-1]) for row in rows),
            has_hidden_rows=has(_XLSX_HIDDEN_ROW, saved[name]._worksheet_path),
            has_only_values=len(names) == 1 and not has_formulas,
        )
        yield name, sheet


def _with_format(value: Any, number_format: str | None) -> Any:
    if value is None or number_format is None or number_format.lower() == "general":
        return value
    return Formatted(value, number_format)


def _xls(file: IO[bytes], wanted: str | None) -> Iterator[tuple[str, Sheet]]:
    import xlrd

    file.seek(0)
    book = xlrd.open_workbook(
        file_contents=file.read(), logfile=io.StringIO(), ragged_rows=True, formatting_info=True
    )

    def value(cell: Any, number_format: str) -> Any:
        match cell.ctype:
            case xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code[cell.value]
            case xlrd.XL_CELL_BOOLEAN:
                return bool(cell.value)
            case xlrd.XL_CELL_DATE if _DURATION.search(number_format):
                return datetime.timedelta(cell.value)
            case xlrd.XL_CELL_DATE:
                moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
                return moment if cell.value >= 1 else moment.time()
        return _as_shown(cell.value)

    def formatted(cell: Any) -> Any:
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        number_format = getattr(style, "format_str", None) or "General"
        return _with_format(value(cell, number_format), number_format)

    for name in _chosen(book.sheet_names(), wanted):
        sheet = book.sheet_by_name(name)
        grid = (map(formatted, row) for row in sheet.get_rows())
        is_hiding = any(row.hidden for row in sheet.rowinfo_map.values())
        yield name, Worksheet(grid, has_hidden_rows=is_hiding)


def _ods(archive: zipfile.ZipFile, wanted: str | None) -> Iterator[tuple[str, Sheet]]:
    from python_calamine import CalamineWorkbook

    content = archive.read("content.xml")
    with zipfile.ZipFile(mended := io.BytesIO(), "w") as copy:
        for name in ("mimetype", "META-INF/manifest.xml"):
            copy.writestr(name, archive.read(name))
        copy.writestr("content.xml", _ODS_FORMULA.sub(_as_text, content))
    mended.seek(0)
    book = CalamineWorkbook.from_filelike(mended)
    sources = dict(zip(book.sheet_names, content.split(_ODS_SHEET)[1:], strict=False))
    for name in _chosen(book.sheet_names, wanted):
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        is_hiding = bool(_ODS_HIDDEN_ROW.search(sources.get(name, b"")))
        yield name, Worksheet((map(_as_shown, row) for row in rows), has_hidden_rows=is_hiding)


def _as_text(formula: re.Match[bytes]) -> bytes:
    """Return the opening tag of an ods formula, changed so that an error or no value is text."""
    tag = formula[0]
    if b'value-type="error"' in tag:
        return tag.replace(b' office:string-value=""', b"").replace(b'"error"', b'"string"')
    if b"office:value-type=" not in tag:
        return tag + b' office:value-type="string" office:string-value="%s"' % formula[1]
    return tag


def _as_shown(cell: Any) -> Any:
    """Return a whole number as an int, since these formats store every number as a float."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return int(cell)
    return None if cell == "" else cell
