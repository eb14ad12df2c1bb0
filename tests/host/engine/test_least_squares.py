import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from quietmc.kit import Features, LeastSquares, Run, variable


def fit(design, target, workers=2, **local):
    columns, y = [variable("x") for _ in design.T], variable("y")
    cell = variable("cell")
    features = Features(columns, cell=cell, cells=local.get("cells", 1))
    data = [*design.T, target, local.get("cell", np.zeros(len(target)))]
    regression = LeastSquares(features, [y], inputs=[*columns, y, cell])
    return regression.fit(Run(workers=workers).given(data))


def by_svd(design, target):
    norms = np.linalg.norm(design, axis=0)
    norms[norms == 0] = 1
    return np.linalg.lstsq(design / norms, target, rcond=1e-11)[0] / norms, norms


@given(
    rows=st.sampled_from([1, 2, 7, 127, 129, 300, 3000]),
    columns=st.integers(1, 70),
    rank=st.integers(1, 70),
    copies=st.booleans(),
    seed=st.integers(0, 99),
)
def test_any_rank_gives_the_least_norm_solution_of_svd(rows, columns, rank, copies, seed):
    source = np.random.default_rng(seed)
    mixing = source.standard_normal((rank, columns))
    if copies:
        mixing = np.eye(rank + 1)[:rank, source.integers(rank + 1, size=columns)]
    design = (
        source.standard_normal((rows, rank)) @ mixing * 10.0 ** source.integers(-30, 30, columns)
    )
    target = source.standard_normal(rows)
    expected, norms = by_svd(design, target)
    ours = fit(design, target)
    scale = np.abs(expected * norms).max() + 1e-9
    np.testing.assert_allclose(
        ours.coefficients.ravel() * norms, expected * norms, atol=1e-7 * scale
    )
    assert ours.ranks == [np.linalg.matrix_rank(design / norms, rtol=1e-11)]


def test_an_ill_conditioned_design_keeps_its_digits():
    design = np.vander(np.linspace(0, 1, 5000), 12)
    np.testing.assert_allclose(fit(design, design.sum(axis=1)).coefficients, 1, rtol=1e-6)


def test_cells_are_separate_problems():
    source = np.random.default_rng(1)
    design, target = source.standard_normal((40_000, 3)), source.standard_normal(40_000)
    cell = source.choice([0.0, 1.0, 3.0], 40_000)
    ours = fit(design, target, cell=cell, cells=4)
    assert ours.rows[2] == 0
    for number in (0, 1, 3):
        expected = by_svd(design[cell == number], target[cell == number])[0]
        np.testing.assert_allclose(ours.coefficients[0, number], expected, atol=1e-13)


@pytest.mark.parametrize("workers", [2, 7])
def test_threads_do_not_change_a_bit(workers):
    data = np.random.default_rng(2).standard_normal((30_000, 21))
    one, many = (fit(data[:, 1:], data[:, 0], count).coefficients for count in (1, workers))
    np.testing.assert_array_equal(one, many)
