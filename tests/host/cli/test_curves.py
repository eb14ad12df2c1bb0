"""Events and tables in problem files."""

import json

import openpyxl
import pytest
from click.testing import CliRunner

from quietmc._cli import main

PROBLEM = """
[sde]
x0 = {{ x = 0 }}
horizon = 1
parameters.v = {table}

[[sde.events]]
dates = [0.5]
set = {{ x = "v(0.5, 95)" }}

[expect]
payoff = "x"
"""
#: The table of every layout below, between its nodes.
VALUE = (0.3 + 0.2 * 3 + 0.26 + 0.22 * 3) / 8


@pytest.fixture
def run(tmp_path):
    def run(text, *flags):
        (tmp_path / "p.toml").write_text(text)
        return CliRunner().invoke(main, ["run", str(tmp_path / "p.toml"), "--json", *flags])

    return run


def test_a_table_inline(run):
    table = "{ axes = [[0, 1], [80, 100]], values = [[0.3, 0.2], [0.26, 0.22]] }"
    assert json.loads(run(PROBLEM.format(table=table)).stdout)["value"] == pytest.approx(VALUE)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (",80,100\n0,0.3,0.2\n1,0.26,0.22\n", ""),
        ("Surface\n\nt \\ s;100;80\n1;0,22;0,26\n0;0,2;0,3\n", ""),
        ("t;s;vol\n0;80;0,3\n0;100;0,2\n1;80;0,26\n1;100;0,22\n", ""),
        (",Surface\n,,80,100\n,0,0.3,0.2\n,1,0.26,0.22\n", ""),
        ("t,s,vol\n1,100,0.22\n0,80,0.3\n0,100,0.2\n1,80,0.26\n", ""),
        (
            "id,vol,s,t\na,0.22,100,1\nb,0.3,80,0\nc,0.2,100,0\nd,0.26,80,1\n",
            ', axes = ["t", "s"], values = "vol"',
        ),
    ],
)
def test_a_table_from_a_csv_file(run, tmp_path, text, keys):
    (tmp_path / "v.csv").write_text(text)
    result = run(PROBLEM.format(table=f'{{ file = "v.csv"{keys} }}'))
    assert json.loads(result.stdout)["value"] == pytest.approx(VALUE)


def test_a_table_from_a_workbook_is_not_overwritten(run, tmp_path):
    book = openpyxl.Workbook()
    for row in [[None, 80, 100], [0, 0.3, 0.2], [1, 0.26, 0.22]]:
        book.active.append(row)
    book.save(tmp_path / "v.xlsx")
    problem = PROBLEM.format(table='{ file = "v.xlsx" }')
    assert json.loads(run(problem).stdout)["value"] == pytest.approx(VALUE)
    assert "would be overwritten" in run(problem, "--report", str(tmp_path / "v.xlsx")).stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,s,vol\n0,80,0.3\n0,100,0.2\n1,80,0.26\n", "(1, 100) has 0"),
        ("0,80,0.3\n0,100,0.2\n", "Add a header"),
        ("t,a,b\n<1,0.5,0.6\n2,1,2\n3,3,4\n", "row 2, column '1' holds '<1'"),
        ("rate,time\n0.04,0\n0.07,1\n0.06,2\n", "the knots come first"),
        (",80,80\n0,0.3,0.2\n1,0.26,0.22\n", "(0, 80) has 2"),
        (",80,100\n0,0.3,\n1,0.26,0.22\n", "row 2, column '3' is empty"),
    ],
)
def test_a_grid_with_a_hole_or_a_repeat_is_refused(run, tmp_path, text, message):
    (tmp_path / "v.csv").write_text(text)
    result = run(PROBLEM.format(table='{ file = "v.csv" }'))
    assert result.exit_code
    assert "sde.parameters.v" in result.stderr
    assert message in " ".join(result.stderr.split())


def test_a_ready_model_takes_a_table_as_an_option_and_events_beside_it(run):
    result = run("""
[sde]
name = "local-volatility"
spot = 100
vol = { axes = [[0], [100]], values = [[0.2]] }
states = { n = 0 }
parameters = { k = 3 }
events = [{ dates = 4, set = { n = "n + k" } }]

[expect]
payoff = "n"
at = [0.5, 1]
""")
    assert json.loads(result.stdout)["value"] == [6, 12]
