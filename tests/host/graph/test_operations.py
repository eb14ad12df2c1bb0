"""Each operation's row agrees with what the core computes."""

import numpy as np
import pytest

from quietmc._graph.expr import apply
from quietmc._graph.operations import FLAT, OPERATIONS, Smoothness
from quietmc._graph.ranges import ranges
from quietmc.kit import derivative, evaluate, variable

OF_TWO = "add sub mul div pow hypot max min floor_divide mod atan2 less less_equal equal not_equal"
ELEMENTWISE = [
    op
    for op, row in OPERATIONS.items()
    if row.smoothness is not Smoothness.VARIES and op not in ("column", "join", "product", "entry")
]
X, Y = variable("x"), variable("y")


def node_and_box(op, source):
    """The operation on variables, and intervals for them inside its domain."""
    least, most = np.clip(OPERATIONS[op].domain, -3, 3)
    box = {
        X: tuple(np.sort(source.uniform(least, most, 2))),
        Y: tuple(np.sort(source.normal(size=2))),
    }
    return apply(op, *([X, Y] if op in OF_TWO.split() else [X])), box


def values(node, x, y):
    return evaluate([node], [X, Y], [x, y])[0]


@pytest.mark.parametrize("op", ELEMENTWISE)
def test_values_lie_in_the_range(op):
    source = np.random.default_rng(1)
    for _ in range(20):
        node, box = node_and_box(op, source)
        ((low, high),), points = ranges([node], box), [source.uniform(*box[x], 64) for x in box]
        computed = values(node, *points)
        assert np.all((low - 1e-12 <= computed) & (computed <= high + 1e-12))


@pytest.mark.parametrize("op", sorted(set(ELEMENTWISE) - {"frozen"}))
def test_the_derivative_is_the_slope_almost_everywhere(op):
    source = np.random.default_rng(2)
    node, box = node_and_box(op, source)
    (x, y), step = (source.uniform(*ends, 64) for ends in box.values()), 1e-6
    differences = (values(node, x + step, y + 2 * step) - values(node, x - step, y - 2 * step)) / 2
    slopes = values(derivative(node, X) + 2 * derivative(node, Y), x, y)
    assert np.allclose(slopes, differences / step, rtol=1e-4, atol=1e-7)
    assert (op in FLAT) == (not slopes.any())


@pytest.mark.parametrize("op", ELEMENTWISE)
def test_only_what_is_marked_to_jump_does(op):
    least, most = np.clip(OPERATIONS[op].domain, -1.5, 1.5)
    node, _ = node_and_box(op, np.random.default_rng(3))
    # The grid holds the ties at 0 and at the other argument, and keeps off the ends of the domain.
    x = np.arange(np.ceil(1024 * least) + 32, 1024 * most - 32) / 1024
    changes = np.abs(np.diff(values(node, x, np.full(len(x), -0.5))))
    may_jump = OPERATIONS[op].smoothness in (Smoothness.STEP, Smoothness.JUMP)
    assert (changes.max() > 0.3) == may_jump
