"""Books and arrays in problem files, and the table of results."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from quietmc._cli import main
from support import call_price

BOOK = """
[sde]
name = "black-scholes"
spot = 100
vol = 0.2
rate = 0.05

[expect]
atol = 1e-4
payoff.forward = "s - 100"
payoff.calls = { f = "exp(-r*t)*max(s - strike, 0)", data = "trades.csv", at = "due" }
"""
PRICES = call_price(100, np.array([90.5, 100]), horizon=np.array([0.5, 1]))
read_excel = functools.partial(pd.read_excel, engine="openpyxl")


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(trades, *flags, text=BOOK):
        (tmp_path / "p.toml").write_text(text)
        (tmp_path / "trades.csv").write_text(trades, encoding="utf-8")
        return CliRunner().invoke(main, ["run", "p.toml", *flags])

    return run


@pytest.mark.parametrize(
    "trades",
    [
        "id,strike,due\n007,90.5,0.5\na:b,100,1\n",
        "\ufeffThe desk's book\r\n\r\nid;Strike;Due\r\n007;90,5;0,5\r\na:b;100;1\r\n",
    ],
)
@pytest.mark.parametrize("name", ["prices.csv", "prices.xlsx", "prices.parquet"])
def test_a_table_of_trades_gives_a_table_of_results(run, trades, name):
    assert run(trades, "-o", name).exit_code == 0
    read = {"csv": pd.read_csv, "xlsx": read_excel, "parquet": pd.read_parquet}
    table = read[name.partition(".")[2]](name)
    assert list(table.output) == ["forward", "calls", "calls"]
    assert list(table.id[1:]) == ["007", "a:b"]
    assert table.strike.isna()[0]
    np.testing.assert_allclose(table.value[1:], PRICES, atol=1e-4)


def test_a_label_does_not_become_a_formula(run):
    run("id,strike,due\n=1+1,90,1\n", "-o", "prices.csv")
    assert pd.read_csv("prices.csv").id[1] == "'=1+1"


@pytest.mark.parametrize(
    ("trades", "flags", "words"),
    [
        ("id,strike,due\na,90,1\nb,,1\n", [], "row 3"),
        ("id,strike,expiry\na,90,1\n", [], "no column 'due'"),
        ("id,strike,due\na,90,0.25\nb,95,0.25\nc,99,0.5\nTotal,284,1\n", [], "row 5"),
        ("id,strike,due\na,90,1\n", ["-o", "trades.csv"], "would be overwritten"),
        ("id,strike,due\na,90,1\n", ["-o", "prices.pdf"], "must be a .csv"),
        ("id,strike,due\na,90,1\n", ["--set", "payoff.calls.dat=1"], "Did you mean 'data'"),
    ],
)
def test_a_book_that_cannot_be_read_or_written_is_refused(run, trades, flags, words):
    result = run(trades, *flags)
    assert result.exit_code != 0
    assert words in result.output


def test_a_column_of_times_that_is_not_the_date_is_refused(run):
    assert (
        "Rename the column"
        in run("strike,T\n90,0.5\n", text=BOOK.replace(', at = "due"', "")).output
    )


def test_a_state_and_a_parameter_may_be_arrays(run):
    text = """
    [sde]
    x0.u = [1, 2]
    drift.u = "A @ u"
    horizon = 1
    parameters.A = [[0, 1], [0, 0]]

    [expect]
    payoff = "u"
    """
    assert json.loads(run("", "--json", text=text).stdout)["value"] == pytest.approx([3, 2])
