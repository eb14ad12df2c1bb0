"""Frames, encodings, pipes, links and limits, as users have them."""

import os
import stat
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from click.testing import CliRunner

import quietmc as qm
from quietmc._cli import main
from quietmc._files.writing import write_table
from quietmc.kit import read_table


def records(columns):
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


@pytest.fixture
def fit():
    a, b = np.random.default_rng(0).random((2, 40))
    return qm.regress({"a": a, "b": b}, a + 3 * b)


@pytest.fixture
def evaluate(fit, tmp_path):
    fit.save(tmp_path / "m.qmc")

    def evaluate(content, *flags):
        return CliRunner().invoke(
            main, ["eval", str(tmp_path / "m.qmc"), "-", *flags], input=content
        )

    return evaluate


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table, records])
def test_every_frame_is_matched_by_name(frame):
    a, b = np.random.default_rng(0).random((2, 40))
    x, y = frame({"b": b, "a": a}), a + 3 * b
    assert qm.regress(x, y)(frame({"a": [0.25], "b": [0.75]})) == pytest.approx([2.5])
    surrogate = qm.approximate(qm.runs(x, y), {"a": "uniform(0, 1)", "b": "uniform(0, 1)"})
    assert surrogate(a=0.25, b=0.75) == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("word", "encoding"),
    [("привет", "cp1251"), ("中文", "gbk"), ("テスト", "cp932"), ("한글", "cp949")],
)
def test_text_is_copied_whole_or_its_encoding_is_asked_for(evaluate, word, encoding):
    content = f"a,b,name\n0.5,TRUE,{word}\n".encode(encoding)
    assert "--encoding" in evaluate(content).stderr
    assert f"0.5,1.0,{word}," in evaluate(content, "--encoding", encoding).stdout


def test_western_text_needs_no_encoding_and_a_stray_byte_is_placed(evaluate):
    assert "Gonçalves" in evaluate("a,b,name\n0.5,0.5,Gonçalves\n".encode("cp1252")).stdout
    stray = "a,b,name\n0.5,0.5,é\n0.5,0.5,".encode() + b"\xe9\n"
    assert "--encoding" in evaluate(stray).stderr
    assert "Line 3 is not utf-8" in evaluate(stray, "--encoding", "utf-8").stderr


@pytest.mark.parametrize("rows", [[[1]] * (2**20 + 1), [["\uffff"]], [["x" * 40_000]]], ids=len)
def test_what_a_workbook_cannot_hold_is_refused(tmp_path, rows):
    with pytest.raises(qm.InputError, match=r"Write a \.csv file"):
        write_table(tmp_path / "out.xlsx", rows)
    assert not list(tmp_path.iterdir())


def test_an_output_follows_a_link_and_keeps_its_mode(tmp_path):
    target, link = tmp_path / "target.csv", tmp_path / "link.csv"
    target.touch(0o600)
    link.symlink_to(target)
    write_table(link, [["a"]])
    assert link.is_symlink()
    assert (target.read_text(), stat.S_IMODE(target.stat().st_mode)) == ("a\n", 0o600)


def test_a_table_goes_through_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    # As a daemon, a writer that is never read cannot hold up the tests.
    threading.Thread(target=write_table, args=(pipe, [["a"], [2]]), daemon=True).start()
    assert read_table(pipe)["a"].tolist() == [2]
    assert pipe.is_fifo()


def test_another_name_for_an_input_is_not_written_over(evaluate, tmp_path):
    (tmp_path / "other.csv").hardlink_to(tmp_path / "m.qmc")
    assert "overwritten" in evaluate("a,b\n0,1\n", "-o", str(tmp_path / "other.csv")).stderr


def test_a_summary_prints_in_a_narrow_code_page():
    command = [sys.executable, "-m", "quietmc", "integrate", "σ^2", "--input", "σ=normal(0, 1)"]
    done = subprocess.run(
        [*command, "--seed", "1"],
        env=os.environ | {"PYTHONIOENCODING": "cp1251"},
        capture_output=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
