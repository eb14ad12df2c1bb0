"""Pipes, links, limits and the habits of other systems."""

import errno
import json
import os
import stat
import subprocess
import sys
import threading
from pathlib import Path

import click
import numpy as np
import pytest
from click.testing import CliRunner

import quietmc as qm
from quietmc._cli import main
from quietmc._files.references import require_apart
from quietmc._tables.writing import write_table
from quietmc.kit import read_table

QUIETMC = f"'{sys.executable}' -m quietmc"


def bash(script, folder):
    done = subprocess.run(
        ["bash", "-ec", script], cwd=folder, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_an_output_follows_links_and_keeps_its_mode(tmp_path):
    target, soft, hard = (tmp_path / f"{name}.csv" for name in ("target", "soft", "hard"))
    target.touch(0o600)
    soft.symlink_to(target)
    write_table(soft, [["a"]])
    assert soft.is_symlink()
    assert (target.read_text(), stat.S_IMODE(target.stat().st_mode)) == ("a\n", 0o600)
    hard.hardlink_to(target)
    write_table(hard, [["b"]])
    assert target.read_text() == "b\n"


def test_a_failure_half_way_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(qm.InputError, match="No space left"):
        write_table(path, [["a"]])
    assert [own.read_text() for own in tmp_path.iterdir()] == ["old"]


def test_a_table_goes_through_a_named_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    # As a daemon, a writer that is never read cannot hold up the tests.
    threading.Thread(target=write_table, args=(pipe, [["a"], [2]]), daemon=True).start()
    assert read_table(pipe)["a"].tolist() == [2]
    assert pipe.is_fifo()


def test_the_shells_own_pipes_and_redirections(tmp_path):
    design = f"{QUIETMC} design -i 'x=uniform(0,1)' -n 1"
    bash(f"echo first > log; {design} --extend <(printf 'x\\n0.5') -o /dev/stdout >> log", tmp_path)
    assert (tmp_path / "log").read_text().startswith("first\nx\n0.5\n0.")
    assert bash(f"gzip < log | {design} --extend /dev/stdin", tmp_path).count("\n") == 4


def test_a_large_table_is_read_whole_within_a_gigabyte_of_addresses(tmp_path):
    numbers = np.random.default_rng(1).standard_normal((300_000, 4))
    np.savetxt(tmp_path / "big.csv", numbers, "%.17g", ",", header="a,b,c,d", comments="")
    assert np.array_equal(np.transpose(list(read_table(tmp_path / "big.csv").values())), numbers)
    command = f"{QUIETMC} regress big.csv --x a --y b --basis polynomial --json"
    limited = bash(f"ulimit -v 1000000; OPENBLAS_NUM_THREADS=1 {command}", tmp_path)
    assert json.loads(limited)["rows"] == len(numbers)


def test_a_file_that_is_too_large_is_refused_by_its_size(tmp_path):
    qm.regress([0, 1, 2], [0, 1, 2]).save(model := tmp_path / "m.qmc")
    os.truncate(model, 9 * 10**9)
    with pytest.raises(qm.InputError, match="has 9,000,000,000 bytes"):
        qm.load(model)


def test_another_name_for_an_input_is_not_written_over(tmp_path):
    (data := tmp_path / "data.csv").touch()
    (other := tmp_path / "other.csv").hardlink_to(data)
    with pytest.raises(qm.InputError, match="overwritten"):
        require_apart([data], [other])


@pytest.mark.parametrize("platform", ["win32", "darwin"])
def test_two_outputs_may_not_differ_by_case_alone_where_disks_ignore_it(
    tmp_path, monkeypatch, platform
):
    require_apart([], outputs := [tmp_path / "Out", tmp_path / "out"])
    monkeypatch.setattr(sys, "platform", platform)
    with pytest.raises(qm.InputError, match="overwritten"):
        require_apart([], outputs)


def test_on_windows_a_file_that_excel_holds_is_explained(tmp_path, monkeypatch):
    def locked(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    (path := tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.delattr(os, "chown")
    monkeypatch.setattr(Path, "replace", locked)
    with pytest.raises(qm.InputError, match="close it there"):
        write_table(path, [["a"]])
    assert [own.read_text() for own in tmp_path.iterdir()] == ["old"]


def test_on_windows_a_formula_is_not_a_pattern_of_file_names(tmp_path, monkeypatch, capsys):
    class Windows:
        name, environ = "nt", os.environ

        def __getattr__(self, name):
            return getattr(os, name)

    monkeypatch.chdir(tmp_path)
    Path("scenarios.csv").touch()
    monkeypatch.setattr(click.core, "os", Windows())
    monkeypatch.setattr(
        sys, "argv", ["q", "integrate", "s*v", "-is=2", "-iv=uniform(0,1)", "--json"]
    )
    main(standalone_mode=False)
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(1)


def test_a_summary_prints_in_a_narrow_code_page(tmp_path):
    command = f"PYTHONIOENCODING=ascii {QUIETMC} integrate 'σ^2' --input 'σ=normal(0, 1)' --seed 1"
    assert "estimate" in bash(command, tmp_path)


def test_a_decomposed_accent_from_macos_names_the_same_column(tmp_path):
    (path := tmp_path / "t.csv").write_bytes("cou\u0302t\r1\r2\r".encode())
    assert read_table(path, ["coût"])["coût"].tolist() == [1, 2]


@pytest.mark.filterwarnings("always::UserWarning")
def test_every_table_takes_the_options_of_the_reader(tmp_path):
    (tmp_path / "t.csv").write_bytes("нагрузка;k\n1,250;1,500\n3,750;NA\n".encode("cp1251"))
    law = f"data({tmp_path / 't.csv'}, нагрузка, decimal=',', encoding=cp1251)"
    assert qm.integrate("x", law).value == pytest.approx(2.5)
    (tmp_path / "p.toml").write_text(
        '[parametric]\nf = "k*x"\ninputs = "normal(0, 1)"\nparameters = "t.csv"\nbudget = 50000\n'
        'decimal = ","\nencoding = "cp1251"\ndrop_missing = true\n'
    )
    done = CliRunner().invoke(main, ["run", str(tmp_path / "p.toml"), "--json"])
    assert done.exit_code == 0, done.output
    assert json.loads(done.stdout)["box"]["k"] == [1.5, 1.5]
