"""Data frames going in, matched by name, and coming out with their labels."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.stats import norm

import quietmc as qm
from support import brownian, call_price, ready_asset


def records(columns):
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


FRAMES = [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table, pa.record_batch, records]
DICTIONARY = pa.array([5, None, 9]).dictionary_encode()
UNIT = {"a": "uniform(0, 1)", "b": "uniform(0, 1)"}


@pytest.mark.parametrize("frame", FRAMES)
def test_every_frame_is_matched_by_name(frame):
    a, b = np.random.default_rng(0).random((2, 40))
    x, y, point = frame({"b": b, "a": a}), a + 3 * b, frame({"a": [0.25], "z": ["z"], "b": [0.75]})
    assert qm.regress(x, y)(point) == pytest.approx([2.5])
    assert qm.approximate(qm.runs(x, y), UNIT)(point) == pytest.approx([2.5])
    assert np.array_equal(qm.design(UNIT, 1, extend=x)["a"][:40], a)
    family = qm.parametric("a + 3*b + x", "normal(0, 1)", x, budget=50_000, rng=1)
    assert family(frame({"a": a[:1], "b": b[:1]})).value == pytest.approx(y[:1], abs=1e-2)
    paying = qm.event(dates=2, data=frame({"d": [1, 10], "e": [0, 0]}), set={"x": "x + d"})
    assert qm.expect(qm.SDE({"x": 0}, horizon=1, events=[paying]), "x").value == 11


@pytest.mark.parametrize("frame", FRAMES)
def test_a_labelled_correlation_follows_the_states(frame):
    matrix = frame({"c": [1.0, 0, 0.5], "b": [0, 1, 0], "a": [0.5, 0, 1]})
    swapped = frame({"b": [1, 0, 0], "a": [0.0, 1, 0.5], "c": [0.0, 0.5, 1]})
    for own in (matrix, swapped):
        sde = qm.SDE(dict.fromkeys("abc", 0), None, ["1"] * 3, 1, correlation=own)
        assert qm.expect(sde, "a*c", atol=1e-3, rng=1).value == pytest.approx(0.5, abs=3e-3)


def test_a_correlations_rows_follow_their_own_labels_and_near_misses_are_refused():
    matrix = pd.DataFrame([[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]], list("abc"), list("abc"))
    shuffled = matrix.loc[list("bca"), list("cab")]

    def covariance(correlation):
        sde = qm.SDE(dict.fromkeys("abc", 0), None, ["1"] * 3, 1, correlation=correlation)
        return qm.expect(sde, "a*c", atol=1e-3, rng=1).value

    for own in (shuffled, shuffled.reset_index(), matrix.set_axis(list("xyz"), axis=1)):
        assert covariance(own) == pytest.approx(0.5, abs=3e-3)
    with pytest.raises(qm.InputError, match="must be a, b, c in any order, got C, A, B"):
        covariance(shuffled.rename(columns=str.upper))


def test_a_tables_values_follow_labels_that_are_its_knots():
    values = pd.DataFrame([[1, 2], [3, 4]], index=[1, 0], columns=[100, 50])
    assert qm.table([[0, 1], [50, 100]], values).values.tolist() == [[4, 3], [2, 1]]


def test_series_are_checked_for_their_order_and_a_frame_keeps_its_index():
    data = pd.DataFrame(np.random.default_rng(1).random((30, 2)), range(5, 35), ["b", "a"])
    fit = qm.regress(data, data.a + 3 * data.b)
    with pytest.raises(qm.InputError, match="different orders"):
        fit(a=data.a, b=data.b[::-1])
    with pytest.raises(qm.InputError, match="different orders"):
        qm.regress({"a": data.a, "b": data.b[::-1]}, data.a.to_numpy())
    assert fit.to_frame(data).index.equals(data.index)
    assert fit(pl.DataFrame({"a": [0.5], "b": [0.2]}).to_struct()) == pytest.approx([1.1])


def test_a_vector_may_have_a_column_for_each_entry():
    fit = qm.approximate("x[0] + 3*x[1]", qm.iid("uniform(0, 1)", 2), rng=1)
    assert fit(pl.DataFrame({"x[1]": [1.0], "x[0]": [0.5]})) == pytest.approx([3.5])


@pytest.mark.parametrize(
    "y",
    [
        pd.DataFrame({"y": pd.array([True, None, False], "boolean")}),
        pl.DataFrame({"y": [1, None, 0]}),
        pa.table({"y": [1, None, 0]}),
        pa.table({"y": DICTIONARY}),
        pa.record_batch({"y": DICTIONARY}),
    ],
    ids=["pandas", "polars", "pyarrow", "dictionary", "batch"],
)
def test_each_librarys_missing_value_is_missing(y):
    assert np.isnan(qm.runs([0, 1, 2], y).values).tolist() == [[False, True, False]]
    with pytest.raises(qm.InputError, match=r"row 1 \(from 0\) of y is nan"):
        qm.regress([0, 1, 2], y)


def test_a_null_in_a_dictionary_column_is_missing_outside_a_frame_too():
    column = pa.chunked_array([DICTIONARY[:1], DICTIONARY[1:]])
    with pytest.raises(qm.InputError, match=r"row 1 \(from 0\) of y is nan"):
        qm.regress([0, 1, 2], column)
    with pytest.raises(qm.InputError, match=r"row 1 \(from 0\) is nan"):
        qm.integrate("x", column)

    def f(x):
        return pa.chunked_array([pa.array(np.ones(len(x)), mask=x < 0.5).dictionary_encode()])

    with pytest.raises(qm.InputError, match="must be finite"):
        qm.integrate(qm.blackbox(f, vectorized=True), "uniform(0, 1)", budget=64, rng=1)


def test_rows_that_pandas_would_match_otherwise_are_refused():
    x = pd.Series([0.1, 0.2, 0.3], index=list("abc"))
    with pytest.raises(qm.InputError, match=r"Give y\.loc\[x\.index\]"):
        qm.regress(x, x[::-1])
    with pytest.raises(qm.InputError, match="different orders"):
        qm.model("black-scholes", spot=100 * x, vol=x[::-1])
    with pytest.raises(qm.InputError, match="different names"):
        qm.regress(pd.concat([x, x], axis=1, keys=["k", "k"]), x)


@pytest.mark.parametrize(
    ("library", "kind"), [("pandas", pd.DataFrame), ("polars", pl.DataFrame), ("pyarrow", pa.Table)]
)
def test_each_row_of_an_estimate_is_under_its_own_labels(library, kind):
    result = qm.quantile(["x", "2*x"], brownian(), [0.2, 0.9], at=[0.25, 1], atol=0.02, rng=1)
    frame = result.to_frame(library)
    assert isinstance(frame, kind)
    rows = pa.table(frame).to_pylist()
    assert list(rows[0]) == "date output level value stderr low high converged".split()
    for row in rows:
        truth = {"x": 1, "2*x": 2}[row["output"]] * row["date"] ** 0.5 * norm.ppf(row["level"])
        assert abs(row["value"] - truth) <= row["high"] - row["low"]
    assert len({(row["date"], row["output"], row["level"]) for row in rows}) == 8


def test_greeks_families_models_and_indices_have_their_labels():
    payoffs = ["s", "exp(-r*t)*max(s - 100, 0)"]
    greeks = qm.sensitivities(ready_asset(), payoffs, ["s", "vol"], atol=1e-3, rng=1).to_frame()
    vega = (call_price(100, vol=0.2001) - call_price(100, vol=0.1999)) / 0.0002
    found = greeks.set_index(["output", "wrt"])["value"]
    assert found[payoffs[1], "vol"] == pytest.approx(vega, abs=3e-3)
    family = qm.parametric("j + k*x", "uniform(0, 1)", {"k": (0, 1), "j": (0, 1)}, rng=1)
    queries = family(j=[[0.1], [0.9]], k=[0.2, 0.6]).to_frame()
    assert np.allclose(queries["value"], queries["j"] + queries["k"] / 2, atol=1e-4)
    fit = qm.approximate(["a", "a + 2*b"], UNIT, rng=1)
    assert fit.to_frame({"b": 1, "a": 0.5}).round(6).to_dict("records") == [
        {"a": 0.5, "b": 1, "value_1": 0.5, "value_2": 2.5}
    ]
    indices = fit.sobol_indices().to_frame().set_index(["input", "output"])["total"]
    assert (indices["b", 0], indices["b", 1]) == pytest.approx((0, 0.8))
