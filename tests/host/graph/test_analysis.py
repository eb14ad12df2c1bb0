"""What is read from a graph: the range of its values, and where it breaks."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from quietmc._engine.discontinuities import breaks_in_graph, jumps_on_segments
from quietmc._graph.expr import apply, as_expr
from quietmc._graph.ranges import may_break, ranges
from quietmc.kit import evaluate, fn, variable

X = variable("x")
UNARY = "neg abs exp sqrt log log1p sin tanh cosh erfc floor sign atan".split()
BINARY = "add sub mul div pow min max hypot mod less".split()
NUMBERS = st.floats(-5, 5).map(lambda x: round(x, 1))
GRAPHS = st.recursive(
    st.just(X) | NUMBERS.map(as_expr),
    lambda inner: (
        st.builds(apply, st.sampled_from(UNARY), inner)
        | st.builds(apply, st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=6,
)


@given(st.lists(GRAPHS, min_size=8, max_size=8), NUMBERS, st.floats(0, 4))
def test_a_range_holds_every_finite_value(graphs, start, width):
    values = evaluate(graphs, [X], [np.linspace(start, start + width, 257)])
    for own, (low, high) in zip(values, ranges(graphs, {X: (start, start + width)}), strict=True):
        finite = own[np.isfinite(own)]
        slack = 1e-9 * (1 + np.abs(finite))
        assert np.all((low <= finite + slack) & (finite - slack <= high))


def test_only_a_domain_that_can_be_left_may_break():
    for safe in (fn.sqrt(X * X), 1 / (2 + X), fn.log(fn.exp(X))):
        assert not may_break([safe], {X: (-1, 1)})
    for unsafe in (fn.sqrt(X), 1 / X, fn.log(X), X**0.3):
        assert may_break([unsafe], {X: (-1, 1)})


@given(st.floats(0.01, 0.9), st.floats(1e-9, 0.05))
def test_both_ends_of_any_pulse_are_found_on_a_coarse_scan(start, length):
    half = length / 2
    for pulse in ((start <= X) * (start + length > X), abs(X - (start + half)) < half):
        found = breaks_in_graph([pulse], X, np.linspace(0, 1, 4), most=10)
        assert np.allclose(found.jumps, [start, start + length], rtol=0, atol=1e-12)


@given(st.floats(0.01, 0.99), st.floats(0.01, 10), st.floats(-100, 100))
def test_a_search_tells_a_jump_on_a_trend_from_a_kink_or_a_root(place, height, slope):
    def found(shape):
        return jumps_on_segments(
            lambda x: slope * x + height * shape(x - place), np.zeros((1, 1)), np.ones((1, 1))
        )[1]

    assert np.allclose(found(lambda gap: gap > 0), [[place]], rtol=0, atol=1e-9)
    assert found(lambda gap: gap > 0).size == 1
    assert not found(np.abs).size
    assert not found(lambda gap: np.sqrt(np.maximum(gap, 0))).size
