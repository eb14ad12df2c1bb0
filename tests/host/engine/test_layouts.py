"""An array gives the core the same numbers however it lies in memory."""

import numpy as np
import pandas as pd
import pytest

import quietmc as qm
from quietmc import _core
from quietmc.kit import Chain, Process, Run, evaluate, variable
from support import brownian


def packed(values):
    records = np.zeros(np.shape(values), [("flag", "?"), ("value", np.asarray(values).dtype)])
    records["value"] = values
    return records["value"]


def shifted(values):
    return np.frombuffer(b"." + values.tobytes(), values.dtype, offset=1).reshape(values.shape)


LAYOUTS = {
    "packed": packed,
    "packed and reversed": lambda values: packed(values[::-1])[::-1],
    "shifted": shifted,
    "swapped": lambda values: values.astype(values.dtype.newbyteorder()),
}
each_layout = pytest.mark.parametrize("laid", LAYOUTS.values(), ids=LAYOUTS)


def test_a_model_takes_the_records_of_a_frame_with_a_flag():
    a, b = np.random.default_rng(0).random((2, 40))
    frame = pd.DataFrame({"flag": a > 0.5, "a": a, "b": b})
    records = frame.to_records(index=False)
    assert qm.regress(frame[["a", "b"]], a + 3 * b)(records) == pytest.approx(a + 3 * b)
    assert qm.regress(records["a"], records["b"])(0.5) == qm.regress(a, b)(0.5)


@each_layout
def test_a_simulator_may_return_any_layout(laid):
    def mean(laid):
        f = qm.blackbox(lambda x: laid(9 * x), vectorized=True)
        return qm.integrate(f, "uniform(0, 1)", algorithm="sobol", budget=1024, rng=1).value

    assert mean(laid) == mean(np.asarray) == pytest.approx(4.5, abs=0.01)


@each_layout
def test_each_way_into_the_core_takes_any_layout(laid):
    factors, table = np.random.default_rng(0).random((2, 3, 3))
    terms, moments, x = np.array([[0, 1], [2, -1], [1, 2]]), np.ones((3, 2, 1)), variable("x")
    calls = [
        lambda laid: evaluate([2 * x], [x], [laid(factors[0])]),
        lambda laid: _core.sums(laid(factors), laid(terms), laid(table)),
        lambda laid: _core.explained(laid(factors), laid(terms), laid(table)),
        lambda laid: _core.Bayes(*map(laid, (factors, terms, table))).posterior([1] * 3, 1)[0],
        lambda laid: _core.merge(laid(moments), laid(2 * moments)),
        lambda laid: _core.Terms(3, laid(terms)).__getnewargs__()[1],
    ]
    for call in calls:
        assert np.array_equal(call(laid), call(np.asarray))


def test_the_core_does_not_write_to_a_packed_field():
    program = Chain(Process.of(brownian(), qm.scheme("euler")), 1).program()
    with pytest.raises(ValueError, match="out must be aligned"):
        program.record(Run(rng=1).stream().take(4), packed(np.zeros((2, 1, 4))))
