"""`eval` and `design` return what they did not use as it came, within each format's limits."""

import csv
import datetime
import gzip
import io
import zlib
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt
from click.testing import CliRunner

import quietmc as qm
from quietmc._cli import main
from quietmc._tables.writing import write_table
from quietmc.kit import read_table
from workbooks import ods, xls, xlsx

# The commands print their notices.
pytestmark = pytest.mark.filterwarnings("always::UserWarning")


@pytest.fixture
def evaluate(tmp_path):
    a, b = np.random.default_rng(0).random((2, 40))
    qm.regress({"a": a, "b": b}, a + 3 * b).save(tmp_path / "m.qmc")

    def evaluate(content, *flags, to=None):
        output = ["-o", str(tmp_path / to)] if to else []
        command = ["eval", str(tmp_path / "m.qmc"), "-", *flags, *output]
        return CliRunner().invoke(main, command, input=content)

    return evaluate


def cells_of(path):
    return list(openpyxl.load_workbook(path).active.iter_rows())


def test_an_xls_file_keeps_its_number_formats_and_durations(evaluate, tmp_path):
    book, out = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("s")
    cells = {"a": (0.5, "General"), "b": (0.5, "0.0%"), "zip": (501, "00000"), "h": (1.5, "[h]:mm")}
    for place, (name, (value, style)) in enumerate(cells.items()):
        sheet.write(0, place, name)
        sheet.write(1, place, value, xlwt.easyxf(num_format_str=style))
    book.save(out)
    assert evaluate(out.getvalue(), to="o.xlsx").exit_code == 0
    written = [(own.value, own.number_format) for own in cells_of(tmp_path / "o.xlsx")[1][:4]]
    assert written == [*list(cells.values())[:3], (datetime.timedelta(hours=36), "[h]:mm")]


def test_parquet_is_not_written_with_a_name_twice(evaluate):
    assert "got 'n' more than once" in evaluate("a,b,n,n\n0.5,0.5,1,2\n", to="o.parquet").stderr


def test_text_comes_back_letter_for_letter(evaluate):
    unused = [
        " Zip  code ",
        "007",
        "1.50",
        " x ",
        "1e5",
        "a\r\nb",
        "a\rb",
        '5" nail',
        "-",
        "NA",
        "",
    ]
    csv.writer(out := io.StringIO()).writerows(
        [["a", unused[0], "b"]] + [[1, own, 0] for own in unused[1:]]
    )
    printed = evaluate(out.getvalue().encode()).stdout_bytes.decode()
    assert [row[1] for row in csv.reader(io.StringIO(printed, newline=""))] == unused


def test_a_column_of_text_becomes_numbers_only_if_it_would_look_the_same(evaluate, tmp_path):
    evaluate(
        "a,b,count,price,exact,zip,version,card\n"
        "0,0,12,2.50,0.30000000000000004,007,1.10,1234567890123456789\n"
        "1,1,,3.25,2,100,1.2,1\n",
        to="out.xlsx",
    )
    _, first, second = cells_of(tmp_path / "out.xlsx")
    assert [cell.value for cell in first[2:8]] == [
        12, 2.5, 0.1 + 0.2, "007", "1.10", "1234567890123456789"
    ]  # fmt: skip
    assert (first[3].number_format, second[2].value) == ("0.00", None)


def test_a_workbook_keeps_its_types_and_formats(evaluate, tmp_path):
    row = [0.5, 0.25, datetime.datetime(2024, 2, 29), True, "12", "#N/A", 7]
    book = openpyxl.load_workbook(io.BytesIO(xlsx(s=[["a", "b", *"cdefg"], row])))
    book.active["A2"].number_format, book.active["G2"].number_format = "0.0%", "000"
    book.active["C2"].number_format = "dd/mm/yyyy"
    book.save(content := io.BytesIO())
    evaluate(content.getvalue(), to="out.xlsx")
    described = [
        [(cell.value, cell.data_type, cell.number_format) for cell in cells[:7]]
        for cells in (cells_of(tmp_path / "out.xlsx")[1], book.active[2])
    ]
    assert described[0] == described[1]
    assert "0.5,0.25,2024-02-29,True,12,#N/A,7," in evaluate(content.getvalue()).stdout


@pytest.mark.parametrize("save", [xls, ods])
def test_other_workbooks_keep_whole_numbers_and_errors(evaluate, save):
    content = save(s=[["a", "b", "id", "ratio"], [0.5, 0.25, 7, "#DIV/0!"]])
    assert "\n0.5,0.25,7,#DIV/0!," in evaluate(content).stdout


def test_parquet_keeps_its_types(evaluate, tmp_path):
    table = pa.table(
        {
            "a": pa.array([0.5, 1], "float32"),
            "b": [Decimal("0.25"), Decimal("1.00")],
            "id": [2**63 - 1, None],
            "when": pa.array([1, 10**18], pa.timestamp("ns", "UTC")),
            "kind": pa.array(["x", "y"]).dictionary_encode(),
            "tags": [[1], []],
        }
    )
    pq.write_table(table, content := io.BytesIO())
    assert not evaluate(content.getvalue(), to="out.parquet").stderr
    back = pq.read_table(tmp_path / "out.parquet")
    assert back.select(range(6)).equals(pq.read_table(content))
    assert back["value"].to_pylist() == pytest.approx([1.25, 4])
    evaluate(content.getvalue(), to="out.xlsx")
    assert cells_of(tmp_path / "out.xlsx")[1][2].value == str(2**63 - 1)


def typed_frame():
    columns = {
        "a": [0.5, 1, 0],
        "b": [0.25, 1, None],
        "count": pd.array([2**60 + 1, None, 3], "Int64"),
        "size": pd.Categorical(["small", "big", "big"], ["none", "big", "small"], ordered=True),
        "wait": pd.to_timedelta([1, 2, 3], "ns"),
        "when": pd.to_datetime([1, 2, 10**18 + 1], unit="ns", utc=True),
    }
    return pd.DataFrame(columns, pd.Index([7, 3, 4], name="id"))


def test_a_pandas_frame_comes_back_from_parquet_as_it_went(evaluate, tmp_path):
    evaluate(typed_frame().to_parquet(), "--drop-missing", to="out.parquet")
    back = pd.read_parquet(tmp_path / "out.parquet")
    pd.testing.assert_frame_equal(back.iloc[:, :6], typed_frame().iloc[:2])
    assert back["value"].tolist() == pytest.approx([1.25, 4])


def test_pandas_reads_the_added_names_beside_its_numbered_columns(tmp_path):
    qm.regress({"0": (x := np.linspace(0, 1, 30))}, 2 * x).save(model := tmp_path / "m.qmc")
    points = pd.DataFrame([[0.5], [1]], pd.RangeIndex(5, 7)).to_parquet()
    command = ["eval", str(model), "-", "-o", str(tmp_path / "out.parquet")]
    CliRunner().invoke(main, command, input=points)
    assert pd.read_parquet(tmp_path / "out.parquet")["value"].to_dict() == pytest.approx(
        {5: 1, 6: 2}
    )


@pytest.mark.parametrize("name", ["a", "é" * 2**21], ids=["small", "several blocks"])
def test_a_gzip_file_is_one_member(tmp_path, name):
    write_table(tmp_path / "out.csv.gz", [[name], [1]])
    first_member = zlib.decompressobj(wbits=31)
    text = first_member.decompress((tmp_path / "out.csv.gz").read_bytes()).decode("utf-8-sig")
    assert (text == f"{name}\n1\n", first_member.unused_data) == (True, b"")


def test_rows_that_are_left_out_are_counted_and_the_rest_keep_their_values(evaluate):
    done = evaluate("a,b,value\n1,0,p\n,1,q\n0,NA,r\n0,1,\n", "--drop-missing")
    header, *rows = csv.reader(done.stdout.splitlines())
    assert header[2:4] == ["value", "model_value"]
    assert [(row[2], round(float(row[3]), 6)) for row in rows] == [("p", 1), ("", 3)]
    assert "left out 2 of 4 rows for missing values (row 3, 4)" in done.stderr


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("привет", "cp1251"),
        ("中文", "gbk"),
        ("テスト", "cp932"),
        ("한글", "cp949"),
        ("Łódź", "cp1250"),
    ],
)
def test_text_is_copied_whole_or_its_encoding_is_asked_for(evaluate, word, encoding):
    content = f"a,b,name\n0.5,TRUE,{word}\n".encode(encoding)
    refused = evaluate(content)
    assert (refused.exit_code, "--encoding" in refused.stderr) == (2, True)
    assert f"0.5,1.0,{word}," in evaluate(content, "--encoding", encoding).stdout


def test_a_guess_of_western_text_is_shown_and_a_stray_byte_is_placed(evaluate):
    western = evaluate("a,b,name\n0.5,0.5,Gonçalves\n".encode("cp1252"))
    assert "Gonçalves" in western.stdout
    assert "read as Western, as in 'Gonçalves'" in western.stderr
    stray = "a,b,name\n0.5,0.5,é\n0.5,0.5,".encode() + b"\xe9\n"
    assert "--encoding" in evaluate(stray).stderr
    assert "Line 3 is not utf-8" in evaluate(stray, "--encoding", "utf-8").stderr


@pytest.mark.parametrize(
    ("text", "encoding", "is_marked"),
    [
        ("é", "utf-8", False),
        ("é", "utf-8-sig", True),
        ("é", "cp1252", True),
        ("e", "utf-16", False),
    ],
)
def test_accents_from_excel_go_back_with_the_mark_that_it_needs(
    evaluate, tmp_path, text, encoding, is_marked
):
    evaluate(f"a,b,name\n0,0,{text}\n".encode(encoding), to="out.csv.gz")
    written = gzip.decompress((tmp_path / "out.csv.gz").read_bytes()).decode()
    assert written.startswith("\ufeffa,b" if is_marked else "a,b")


@pytest.mark.parametrize(
    "rows",
    [[[1]] * (2**20 + 1), [[1] * (2**14 + 1)], [["\uffff"]], [["\x01"]], [["x" * 40_000]]],
    ids=["rows", "columns", "noncharacter", "control", "long"],
)
def test_what_a_workbook_cannot_hold_is_refused(tmp_path, rows):
    with pytest.raises(qm.InputError, match=r"Write a \.csv file"):
        write_table(tmp_path / "out.xlsx", rows)
    assert not list(tmp_path.iterdir())


def test_a_name_that_promises_another_format_is_refused(evaluate):
    assert "must be a .csv" in evaluate("a,b\n0,0\n", to="out.xls").stderr


def extend(path):
    flags = ["-i", "x=uniform(0,1)", "-n", "2", "--extend", str(path), "-o", str(path)]
    return CliRunner().invoke(main, ["design", *flags])


def test_a_design_is_extended_with_its_own_marks(tmp_path):
    (path := tmp_path / "runs.csv").write_text(old := "x;y\n0,25;1,250\n")
    extend(path)
    assert path.read_text().startswith(old)
    assert len(read_table(path, ["x"])["x"]) == 3


def test_a_design_in_parquet_is_extended_with_its_types(tmp_path):
    old = typed_frame().rename(columns={"a": "x"}).reset_index()
    old.to_parquet(path := tmp_path / "runs.parquet")
    assert extend(path).exit_code == 0
    back = pd.read_parquet(path)
    pd.testing.assert_frame_equal(back.iloc[:3, 1:], old.iloc[:, 1:])
    assert back["x"].between(0, 1).sum() == 5
    pd.DataFrame({"x": [0, 1]}).to_parquet(path)
    assert "column 'x' has the type int64" in extend(path).stderr


@pytest.mark.parametrize(
    "content",
    [
        b"My runs\nx,y\n0.5,1\n",
        xlsx(runs=[["x", "y"], [0.5, "=A2"]]),
        xlsx(a=[["x"], [0.5]], b=[[1]]),
    ],
    ids=["title", "formula", "sheets"],
)
def test_extending_in_place_never_loses_the_rest_of_a_file(tmp_path, content):
    (path := tmp_path / "runs").write_bytes(content)
    assert "would lose" in extend(path).stderr
    assert path.read_bytes() == content
