"""Tables saved in each format, from lists of rows."""

import io
import re
import zipfile
from xml.sax.saxutils import escape

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import xlwt


def xlsx(**sheets):
    book, out = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(out)
    return out.getvalue()


def edited(workbook, pattern, replacement):
    """The workbook with a change to its XML, which must find a place."""
    with zipfile.ZipFile(io.BytesIO(workbook)) as old:
        members = {name: old.read(name) for name in old.namelist()}
    assert any(re.search(pattern, content) for content in members.values())
    with zipfile.ZipFile(out := io.BytesIO(), "w") as new:
        for name, content in members.items():
            new.writestr(name, re.sub(pattern, replacement, content))
    return out.getvalue()


def xls(**sheets):
    book, out = xlwt.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for number, row in enumerate(rows):
            for place, cell in enumerate(row):
                if cell == "#DIV/0!":
                    sheet.row(number).set_cell_error(place, cell)
                else:
                    sheet.write(number, place, cell)
    book.save(out)
    return out.getvalue()


def _ods_cell(cell):
    if cell == "#DIV/0!":
        attributes = (
            'table:formula="of:=1/0" office:value-type="string" office:string-value="" '
            'calcext:value-type="error"'
        )
    elif str(cell).startswith("="):
        return f'<table:table-cell table:formula="of:{cell}"/>'
    elif isinstance(cell, str):
        attributes = 'office:value-type="string"'
    else:
        attributes = f'office:value-type="float" office:value="{cell}"'
    return f"<table:table-cell {attributes}><text:p>{escape(str(cell))}</text:p></table:table-cell>"


def ods(**sheets):
    tables = "".join(
        f'<table:table table:name="{name}">'
        + "".join(
            f"<table:table-row>{''.join(map(_ods_cell, row))}</table:table-row>" for row in rows
        )
        + "</table:table>"
        for name, rows in sheets.items()
    )
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f"<office:spreadsheet>{tables}</office:spreadsheet>")
    return out.getvalue()


def parquet(header, *rows):
    table = pa.table([list(own) for own in zip(*rows, strict=True)], names=header)
    pq.write_table(table, out := io.BytesIO(), row_group_size=7)
    return out.getvalue()
