"""Columns of data are drawn independently, and a notice says so where they came in rows."""

import numpy as np
import pytest

import quietmc as qm
from support import assert_within

A, NOISE = np.random.default_rng(0).standard_normal((2, 200))
B = 0.9 * A + 0.19**0.5 * NOISE


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("f.csv", np.transpose([A, B, NOISE]), delimiter=",", header="a,b,c", comments="")


def mean_product(a, b):
    return qm.integrate("a*b", {"a": a, "b": b}, algorithm="plain", budget=4096, rng=1)


@pytest.mark.parametrize(
    ("a", "b", "relation"),
    [
        ("data(f.csv, a)", "data(f.csv, b)", "columns of f.csv"),
        ("data(./f.csv, a)", "data(f.csv, c)", "columns of f.csv"),
        (A, B, "correlated by 0.8"),
    ],
)
def test_paired_columns_get_a_notice(a, b, relation):
    with pytest.warns(UserWarning, match=f"a and b are {relation}.* drawn independently") as caught:
        mean_product(a, b)
    assert len(caught) == 1


def test_so_do_the_draws_of_an_event():
    draws = {"a": "data(f.csv, a)", "b": "data(f.csv, b)"}
    with pytest.warns(UserWarning, match="drawn independently"):
        qm.SDE({"x": 0}, horizon=1, events=[qm.event(dates=1, draw=draws, set={"x": "a*b"})])


@pytest.mark.parametrize(("a", "b"), [(A, NOISE), (A, A.copy()), (A, B[1:]), (A[:3], 2 * A[:3])])
def test_data_that_were_not_paired_get_none(a, b):
    assert_within(mean_product(a, b), a.mean() * b.mean())


def test_one_column_may_be_drawn_twice():
    assert_within(mean_product("data(f.csv, a)", "data(f.csv, A)"), A.mean() ** 2)


def test_the_ways_out_that_it_names_keep_the_dependence():
    a, b = (qm.table(np.arange(200), column, "previous") for column in (A, B))
    options = {"algorithm": "plain", "budget": 4096, "rng": 1}
    by_row = qm.integrate(lambda row: a(row) * b(row), "uniform(0, 200)", **options)
    assert_within(by_row, np.mean(A * B))
    tied = qm.copula(["data(f.csv, a)", "data(f.csv, b)"], np.corrcoef(A, B))
    assert_within(qm.integrate("x[0]*x[1]", tied, **options), np.mean(A * B))
