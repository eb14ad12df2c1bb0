"""Another spelling of a function has the same values."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from quietmc._graph.expr import apply, as_expr
from quietmc._graph.spelling import plainest_comparison, respelled
from quietmc.kit import evaluate, fn, variable

SIGNED, POSITIVE = variable("x"), variable("v")
POINTS = np.random.default_rng(1).uniform([[-3], [0]], 3, (2, 200))
NUMBERS = st.integers(-6, 6).map(lambda k: as_expr(k / 2))
PRODUCTS = st.recursive(
    st.sampled_from([SIGNED, POSITIVE]) | NUMBERS,
    lambda inner: (
        st.builds(apply, st.sampled_from(["sqrt", "abs"]), inner)
        | st.builds(apply, st.sampled_from(["mul", "mul", "max", "sub"]), inner, inner)
        | st.builds(lambda a, b: fn.sqrt(a * b**2), inner, inner)
    ),
    max_leaves=6,
)
RISING = st.recursive(
    st.just(SIGNED),
    lambda inner: (
        st.builds(apply, st.sampled_from(["exp", "expm1", "sinh"]), inner.map(fn.tanh))
        | st.builds(pow, inner, st.sampled_from([2, 3, 5]))
        | st.builds(apply, st.just("sub"), inner, NUMBERS)
    ),
    max_leaves=3,
)


def values_of(*graphs):
    return evaluate(graphs, [SIGNED, POSITIVE], list(POINTS))


@given(PRODUCTS)
def test_a_respelled_function_keeps_every_finite_value(graph):
    written, plainer = values_of(graph, *respelled([graph], [POSITIVE]))
    is_finite = np.isfinite(written)
    assert np.allclose(plainer[is_finite], written[is_finite], rtol=1e-9, atol=1e-7)


@given(RISING, NUMBERS, st.sampled_from(["less", "less_equal"]), st.booleans())
def test_the_plainest_comparison_holds_where_the_written_one_does(function, level, op, is_flipped):
    holds = apply(op, *([level, function] if is_flipped else [function, level]))
    written, plainest, gap = values_of(holds, plainest_comparison(holds), function - level)
    is_clear = np.abs(gap) > 1e-9
    assert np.array_equal(written[is_clear], plainest[is_clear])
