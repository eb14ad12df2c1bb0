import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import make_interp_spline

from quietmc.kit import SplineGrid, evaluate, variable


@given(
    st.lists(st.integers(4, 9), min_size=1, max_size=3),
    st.sampled_from([1, 4, 8]),
    st.integers(1, 300),
)
def test_splines_are_scipys_and_flat_outside(counts, width, points):
    source = np.random.default_rng(points)
    grid = SplineGrid(
        np.tile(np.linspace(-1, 1, 99), (len(counts), 1)), [(None, None)] * len(counts), counts
    )
    values, weights = (
        source.standard_normal((grid.points.shape[1], width)),
        source.standard_normal(width),
    )
    table, state = grid.table(3, width), [variable("x") for _ in counts]
    table.values[2] = grid.coefficients(values)
    where = source.uniform(-2, 2, (len(counts), points))
    (ours,) = evaluate([grid.read(table, 2, state, weights.tolist())], state, list(where))
    theirs = np.broadcast_to((values @ weights).reshape(counts), (points, *counts))
    for nodes, x in zip(map(np.unique, grid.points), where, strict=True):
        shares = make_interp_spline(nodes, np.eye(len(nodes)))(np.clip(x, nodes[0], nodes[-1]))
        theirs = np.einsum("pn,pn...->p...", shares, theirs)
    assert ours == pytest.approx(theirs, abs=1e-10)


def test_no_position_reads_outside_the_table():
    grid, x, row = (
        SplineGrid(np.array([[-1.0, 0, 1]]), [(None, None)], [5]),
        variable("x"),
        variable("row"),
    )
    wild = np.array([np.nan, np.inf, -np.inf, 1e300, -7])
    read = grid.read(grid.table(2, 8), row, [x], [1.0] * 8)
    assert not evaluate([read], [x, row], [np.repeat(wild, 5), np.tile(wild, 5)]).any()
