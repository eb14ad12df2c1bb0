import numpy as np
import pytest
from scipy import special, stats

from quietmc.kit import Program, Run, Stage, draw, evaluate, fn, variable


def points(dimensions, count, scrambles=1, first=0):
    draws = [draw("uniform") for _ in range(dimensions)]
    return Program(Stage([], draws, draws)).values(
        Run(rng=1).stream().sobol(count, scrambles, first)
    )


def test_points_are_scipys_under_a_nested_scramble():
    ours = points(1024, 256)
    theirs = stats.qmc.Sobol(1024, scramble=False).random(256).T
    gray = np.arange(256) ^ (np.arange(256) >> 1)
    # A nested scramble keeps the number of leading digits that any two points share.
    shared = [
        np.frexp(x[:, :, None] ^ x[:, None, ::37])[1]
        for x in (np.int64(ours[:, gray] * 256), np.int64(theirs * 256))
    ]
    np.testing.assert_array_equal(*shared)


def test_each_point_is_uniform_and_scrambles_are_independent():
    x = points(2, 2, scrambles=20_000)
    assert stats.kstest(x[0, ::2], "uniform").pvalue > 1e-4
    for a, b in [
        (x[0, ::2], x[1, ::2]),
        (x[0, :-2:2], x[0, 2::2]),
        (x[0, ::2] % 0.5, x[0, 1::2] % 0.5),
    ]:
        assert abs(np.corrcoef(a, b)[0, 1]) < 4.5 / np.sqrt(len(a))


def test_the_variance_is_that_of_owens_scramble():
    means = points(1, 64, scrambles=4000).reshape(4000, 64).mean(axis=1)
    # One uniform point in each of n strata.
    assert means.var() * 12 * 64**3 == pytest.approx(1, abs=0.2)


def test_a_later_stretch_continues_each_scramble():
    whole = points(3, 512, scrambles=3).reshape(3, 3, 512)
    np.testing.assert_array_equal(
        points(3, 32, 3, first=160).reshape(3, 3, 32), whole[..., 160:192]
    )


@pytest.mark.parametrize("steps", [2, 7, 300])
def test_the_bridge_gives_independent_standard_increments(steps):
    x, y, z, w = variable("x"), variable("y"), draw("normal"), draw("normal")
    program, out = (
        Program(Stage([], [0, 0]), Stage([x, y], [z, w], [z, w], steps)),
        np.empty((steps + 1, 2, 4096)),
    )
    program.record(Run(rng=1).stream().sobol(64, 64), out)
    increments = out[1:].reshape(2 * steps, -1)
    assert np.abs(np.cov(increments) - np.eye(2 * steps)).max() < 5.5 * np.sqrt(2 / 4096)
    # The end of a path has the first dimension to itself.
    assert abs(out[1:, 0].sum(axis=0).mean()) / np.sqrt(steps) < 0.5 / np.sqrt(4096)


def test_the_normal_quantile_is_accurate():
    u, tails = variable("u"), np.geomspace(1e-300, 0.5, 4000)
    ranks = np.concatenate([tails, 1 - tails, np.linspace(0, 1, 4001), [-1, 2, np.nan]])
    np.testing.assert_allclose(
        evaluate([fn.normal_quantile(u)], [u], [ranks])[0], special.ndtri(ranks), rtol=3e-15
    )
