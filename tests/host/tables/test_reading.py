import csv
import gzip
import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from quietmc._cli import main
from quietmc._tables import table
from quietmc._tables.delimited import Delimited
from quietmc.kit import read_table
from workbooks import edited, ods, parquet, xls, xlsx

# The commands print their notices.
pytestmark = pytest.mark.filterwarnings("always::UserWarning")

HEADER = ["name", "short rate", "coût"]
ROWS = [[f"é{k}", k / 8 - 1, round(1000 * np.cos(k), 2)] for k in range(20)]
CLEAN = "".join(",".join(map(str, row)) + "\n" for row in [HEADER, *ROWS])
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def regress(tmp_path):
    def regress(content, *flags):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return CliRunner().invoke(
            main,
            [
                "regress",
                str(tmp_path / "data"),
                "--x",
                "short rate",
                "--y",
                "coût",
                "--basis",
                "polynomial",
                "--json",
                *flags,
            ],
        )

    return regress


VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "row names": "short rate\tcoût\n"
    + "".join(f"{k}\t{a}\t{b}\n" for k, (_, a, b) in enumerate(ROWS)),
    "formats": "short rate,coût\n"
    + "".join(
        f'{a:.1%},"{"(" * int(b < 0)}${abs(b):,.2f}{")" * int(b < 0)}"\n' for _, a, b in ROWS
    ),
    "a category called mean": CLEAN.replace("\n", ",mean\n"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "decimal commas": GERMAN,
    "quoted decimal commas": "\n".join(
        ",".join(f'"{cell}"' for cell in line.split(";")) for line in GERMAN.splitlines()
    ),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces and case": CLEAN.replace("short rate", " Short\xa0 RATE ").replace(",", " , "),
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "title": "Scenarios, first quarter; draft, 3\nshort rate\n\n" + GERMAN,
    "a note of two lines": CLEAN.replace("coût", "coût,note").replace(
        ",1000.0", ',1000.0,"a,\nb, c"'
    ),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "xlsx": xlsx(
        notes=[["nothing here"]], data=[["A title"], [], HEADER, *ROWS[:5], [], *ROWS[5:]]
    ),
    "xls": xls(notes=[["nothing here"]], data=[["A title"], [], HEADER, *ROWS]),
    "ods": ods(notes=[["nothing here"]], data=[["A title"], HEADER, *ROWS]),
    "parquet": parquet(HEADER, *ROWS),
    "gzipped parquet of text": gzip.compress(
        parquet(*(line.split(";") for line in GERMAN.splitlines()))
    ),
    "R's default": '"short rate" "coût"\n'
    + "".join(f'"{k + 1}" {a} {b}\n' for k, (_, a, b) in enumerate(ROWS)),
    "R's row names and an empty note": "short rate\tcoût\tnote\n"
    + "".join(f"{k + 1}\t{a}\t{b}\t\n" for k, (_, a, b) in enumerate(ROWS)),
    "a counter and a spare delimiter": "id\tshort rate\tcoût\tnote\n"
    + "".join(f"{k + 1}\t{a}\t{b}\t7\t\n" for k, (_, a, b) in enumerate(ROWS)),
    "quotes after spaces": CLEAN.replace("\né", '\n "a, b" é'),
    "xlsx of text": xlsx(data=[line.split(";") for line in GERMAN.splitlines()]),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_each_variant_gives_the_clean_result(regress, name):
    clean, variant = (json.loads(regress(content).stdout) for content in (CLEAN, VARIANTS[name]))
    assert (variant["rows"], variant["coefficients"]) == (20, clean["coefficients"])


FAULTS = {
    "row 22, column 'coût' is empty": CLEAN + "z,1,\n",
    "row 23, column 'short rate' holds 'n/a'": CLEAN + "\nz,n/a,2\n",
    "row 22, column 'short rate' is empty": CLEAN + "Total,,12\n",
    "holds 'nan'": CLEAN + "z,nan,2\n",
    "row 22 has 5 cells": CLEAN + "z,1,5,2,5\n",
    "row 22, column 'coût' holds '2.5', but the decimal mark": GERMAN + "z;1;2.5\n",
    "row 2, column 'short rate' holds '1,250', where the mark": "short rate;coût\n1,250;3\n",
    "both called": CLEAN.replace("name", "coût"),
    "Did you mean 'short rates'": CLEAN.replace("rate", "rates"),
    "no rows": CLEAN.partition("\n")[0],
    "is empty": "",
    "Choose one with --sheet": xlsx(a=[HEADER, *ROWS], b=[HEADER, *ROWS]),
    "not an xlsx, xls or ods workbook": xlsx(a=[HEADER])[:200],
    "holds '1,250', where the mark could": 'short rate,coût\n1,"1,250"\n2,"2,500"\n',
    "holds '1.250', where the mark could": "short rate;coût;version\n1;1.250;2.1\n2;2.500;2.1\n",
    "row 22 looks like a row of totals": CLEAN + "Total,0.5,12\n",
    "row 23 looks like a row of totals": CLEAN + f"\nИтого,0,{sum(row[2] for row in ROWS):.2f}\n",
    "row 4 looks like a row of totals": "a,short rate,coût\nb,1,2\nc,2,5\nSubtotal,1,7\nd,3,1\n",
    "row 22, column 'short rate' holds the formula": xlsx(a=[HEADER, *ROWS, [None, "=B2", "=C2"]]),
    "row 22, column 'short rate' holds '#DIV/0!'": xls(a=[HEADER, *ROWS, ["", "#DIV/0!"]]),
    "row 22, column 'coût' holds '#DIV/0!'": ods(a=[HEADER, *ROWS, ["", 1, "#DIV/0!"]]),
    "row 22, column 'short rate' holds the formula '=B1'": ods(a=[HEADER, *ROWS, ["", "=B1"]]),
    "row 12, column 'short rate' is empty": parquet(HEADER, *ROWS[:10], [None] * 3, *ROWS),
    "Parquet file cannot be read": parquet(HEADER, *ROWS)[:-9],
    "row 3 has 2 cells, and the header has 3": '"short rate" coût n\n1 2 3\n1  3\n1 2 3\n',
    "as from R": 'short rate,coût\n"1",0.5,2\n"2",0.6,3\n',
    "row 22 looks like a row of totals, and": xlsx(a=[HEADER, *ROWS, ["Total losses", 0.5, 12]]),
    "row 5 looks like": "a,short rate,coût\nb,1,2\nc,2,5\nd,1,1\nR0 Total,4,8\ne,3,1\n",
    "row 2 looks like": "a,short rate,coût\nTotal,4,8\nb,1,2\nc,2,5\nd,1,1\n",
    "row 9 looks like": "a,short rate,coût\n" + "b,1,2\n" * 7 + "All,7,14\n",
    "holds '1.250 €', where the mark": "short rate,coût\n1,1.250 €\n2,980 €\n",
    "is not text": b"\x89PNG\r\n\x1a\n\0\0",
    "mixes $ and €": "short rate,coût\n1,$2\n2,€3\n",
    "holds '(-3)'": CLEAN + "z,1,(-3)\n",
    "ended before": gzip.compress(CLEAN.encode())[:-20],
    "Row 3 opens a quote that swallows": 'short rate,coût,note\n1,1,\n2,2,"\n3,3,"\n',
    "2,647 may be one number": "short rate,coût,note\n0.64,515\n1.30,2,647\n",
    "open the workbook and save it": xlsx(a=[HEADER, ["a", 1, "=1+1"]]),
    "Row 2 opens a quote that swallows": 'short rate,n,coût\n1,",3\n4,5,6\n7,",9\n',
    "swallows the rows down to 3": 'n,short rate,coût\n",1,2\n",3,4\n',
    "swallows the rows down to 4": 'short rate,coût,n\n1,2,"5 inch\n3,4\n5,6,"x"\n',
    "holds '1.250', where the mark could be": 'short rate,coût,n\n1.250,2,"0,25"\n980,3,1\n',
    "quote": CLEAN.replace("é7", '"é7'),
}


@pytest.mark.parametrize("message", FAULTS)
def test_each_fault_is_named(regress, message):
    result = regress(FAULTS[message])
    assert result.exit_code == 2
    assert message in result.stderr
    assert len([own for own in result.stderr.splitlines() if "passed over" not in own]) == 1


@pytest.mark.parametrize("save", [lambda rows: xlsx(a=rows), lambda rows: parquet(*rows), None])
def test_rows_with_missing_values_are_left_out_if_asked_and_counted(regress, save):
    rows = [HEADER, *ROWS[:3], ["x", None, 1.0], *ROWS[3:], [None, 2.0, None]]
    text = "".join(",".join(map(str, row)) + "\n" for row in rows)
    done = regress(save(rows) if save else text, "--drop-missing")
    assert done.stdout == regress(CLEAN).stdout
    assert "left out 2 of 22 rows for missing values (row 5, 23)" in done.stderr
    assert "holds 'abc'" in regress(CLEAN + "z,abc,2\n", "--drop-missing").stderr


@pytest.mark.parametrize("name", VARIANTS)
def test_empty_rows_are_counted_and_lines_inside_quotes_are_not(regress, name):
    counts = {"empty rows": "passed over 40 empty", "xlsx": "passed over 1 empty"}
    notices = regress(VARIANTS[name]).stderr
    assert counts[name] in notices if name in counts else "passed over" not in notices


def test_the_empty_cell_that_pandas_quotes_is_missing(tmp_path):
    (path := tmp_path / "t.csv").write_text('x\n0.1\n0.3\n""\n')
    with pytest.raises(ValueError, match="row 4, column 'x' is empty"):
        read_table(path)


@pytest.fixture
def read(tmp_path):
    def read(content, *columns, **options):
        (tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
        values = read_table(tmp_path / "t", columns or None, **options)
        return {name: column.tolist() for name, column in values.items()}

    return read


def test_a_zero_is_a_formulas_value_only_if_the_workbook_was_calculated(read):
    formulas = xlsx(s=[["a", "b"], [1, "=A2-1"], [0, 2]])
    as_xlsxwriter_saves = edited(formulas, rb"<v ?/>|<v></v>", b"<v>0</v>")
    manual = edited(as_xlsxwriter_saves, b'fullCalcOnLoad="1"', b'calcMode="manual"')
    for content in (as_xlsxwriter_saves, manual):
        with pytest.raises(ValueError, match="row 2, column 'b' holds the formula '=A2-1' with no"):
            read(content)
    assert read(as_xlsxwriter_saves, "a") == {"a": [1, 0]}
    assert read(edited(as_xlsxwriter_saves, b' fullCalcOnLoad="1"', b""), "b") == {"b": [0, 2]}
    assert read(edited(as_xlsxwriter_saves, b"</f><v>0", b"</f><v>7"), "b") == {"b": [7, 2]}


@pytest.mark.parametrize("unused", ["0,25", "2,500", "1.234,5 €", "12,5%"])
def test_a_decimal_comma_in_an_unused_column_leaves_a_point_in_doubt(read, unused):
    text = "a,b\n" + "1.250,1\n" * 2000 + f'2.500,"{unused}"\n'
    with pytest.raises(ValueError, match="Say which with --decimal"):
        read(text, "a")
    assert read(text, "a", decimal=",")["a"][-1] == 2500
    assert read(text + "0.5,1\n", "a")["a"][-2] == 2.5
    assert read(text.replace(unused, "Smith, J"), "a")["a"][-1] == 2.5


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(
    "note", ["a\nb", "Flat 2\n12, Main Street", "a, 5\r\n\r\nb", 'a "b"\n', "\n7\n8"]
)
def test_a_note_of_several_lines_is_read_in_any_column(read, note, delimiter):
    numbers = {name: [k + 0.5, k + 2.25] for k, name in enumerate("abcd")}
    for place in range(4):
        (frame := pd.DataFrame(numbers)).insert(place, "note", note)
        assert read(frame.to_csv(sep=delimiter), *numbers) == numbers


@pytest.mark.parametrize("delimiter", " ,\t")
@pytest.mark.parametrize("title", ["", "made on day 3\n"])
def test_numpys_header_is_read_past_its_comment_mark(read, delimiter, title):
    header = f"{title}x{delimiter}y"
    np.savetxt(out := io.StringIO(), [[1, 2], [3, 4]], delimiter=delimiter, header=header)
    assert read(out.getvalue(), "x", "y") == {"x": [1, 3], "y": [2, 4]}
    assert list(read(out.getvalue()).values()) == [[1, 3], [2, 4]]


def test_a_name_may_be_or_begin_with_a_hash(read):
    assert read("# x y\n1 5 6\n") == {"#": [1], "x": [5], "y": [6]}
    assert read("# of claims,cost\n1,5\n") == {"# of claims": [1], "cost": [5]}
    assert read("# Claims,Claims\n1,5\n", "claims") == {"claims": [5]}


@pytest.mark.parametrize("delimiter", " \t")
@pytest.mark.parametrize("note", ['5" nail', 'a, "b"', '"', "C:\\my files\\"])
def test_text_is_read_as_r_and_as_pandas_quote_it(read, note, delimiter):
    for quote in ('\\"', '""'):
        quoted = '"' + note.replace('"', quote) + '"'
        rows = [['"x"', '"note"', '"more"', '"y"'], ['"1"', "1.5", quoted, '"z"', "2"]]
        text = "".join(delimiter.join(row) + "\n" for row in rows)
        assert read(text, "x", "y") == {"x": [1.5], "y": [2]}
        assert Delimited(io.BytesIO(text.encode()), delimiter, (0, 1)).head(2)[1].cells[2] == note


def test_each_name_of_a_wide_table_is_looked_at_a_few_times(read, monkeypatch):
    looked_at, key = [], table.column_key
    monkeypatch.setattr(table, "column_key", lambda name: looked_at.append(name) or key(name))
    names = [f"c{k}" for k in range(1000)]
    text = ",".join(names).upper() + "\n" + ",".join(map(str, range(1000)))
    assert read(text, *names) == {name: [k] for k, name in enumerate(names)}
    assert len(looked_at) <= 3 * len(names)


def xls_with_a_hidden_row(**sheets):
    book, out = xlwt.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for number, (cell,) in enumerate(rows):
            sheet.write(number, 0, cell)
            sheet.row(number).hidden = number == 2
    book.save(out)
    return out.getvalue()


@pytest.mark.filterwarnings("error")
def test_hidden_rows_are_read_with_a_notice_for_their_own_sheet(read):
    sheets = {"shown": [["a"], [1]], "filtered": [["b"], [5], [7]]}
    seven = rb'<table:table-row(?=><[^>]*value="7")'
    for content in (
        edited(xlsx(**sheets), b'<row r="3"', b'<row r="3" hidden="1"'),
        edited(ods(**sheets), seven, b'<table:table-row table:visibility="filter"'),
        xls_with_a_hidden_row(**sheets),
    ):
        with pytest.warns(UserWarning, match="has hidden rows, which were read"):
            assert read(content, "b") == {"b": [5, 7]}
        assert read(content, "a") == {"a": [1]}


def test_a_first_row_of_numbers_is_not_lost_as_a_header(tmp_path):
    (path := tmp_path / "t.csv").write_text("1.5\n2.5\n")
    with pytest.raises(ValueError, match="row 1 must name the columns"):
        read_table(path)


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=5),
    st.sampled_from([(".", ","), (",", "."), (",", "\u202f"), (".", "'")]),
    st.sampled_from(";\t"),
)
def test_numbers_are_read_back_in_any_locale(tmp_path_factory, numbers, marks, delimiter):
    numbers = [*numbers, 0.5]
    cells = [f"{x:,}".translate({ord("."): marks[0], ord(","): marks[1]}) for x in numbers]
    path = tmp_path_factory.getbasetemp() / "locale.csv"
    path.write_text("".join(f"{cell}{delimiter}y\n" for cell in ["x", *cells]), "utf-8")
    assert read_table(path, ["x"])["x"].tolist() == numbers


@settings(max_examples=1000)
@given(st.text('aé",\r\n', max_size=20))
def test_text_is_cut_as_pythons_csv_cuts_it(text):
    rows = csv.reader(io.StringIO(text, newline=""))
    theirs = [row for row in rows if "".join(row).strip()]
    ours = Delimited(io.BytesIO(text.encode()), ",", (0, 1)).head(30)
    assert [row.cells for row in ours if row.cells != [""]] == theirs


@pytest.mark.parametrize("output", ["out.csv", "out.tsv", "out.xlsx"])
def test_text_in_a_written_table_cannot_become_a_formula(regress, tmp_path, output):
    regress(CLEAN, "--save", str(tmp_path / "m.qmc"))
    (tmp_path / "points.csv").write_text('=title,short rate\n=1+1,-0.5\n"@x;=2",0\n-3,1\n')
    done = CliRunner().invoke(
        main,
        [
            "eval",
            str(tmp_path / "m.qmc"),
            str(tmp_path / "points.csv"),
            "-o",
            str(tmp_path / output),
        ],
    )
    assert done.exit_code == 0, done.stderr
    if output.endswith("xlsx"):
        cells = list(openpyxl.load_workbook(tmp_path / output).active.iter_rows())
        assert [(row[0].value, row[0].data_type) for row in cells[:2]] == [
            ("=title", "s"),
            ("=1+1", "s"),
        ]
    else:
        rows = list(
            csv.reader(
                (tmp_path / output).read_text().splitlines(),
                delimiter="," if output == "out.csv" else "\t",
            )
        )
        assert [row[0] for row in rows] == ["'=title", "'=1+1", "'@x;'=2", "-3"]
        assert (rows[0][1:], rows[1][1]) == (["short rate", "value", "stderr"], "-0.5")
