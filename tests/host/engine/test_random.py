import numpy as np
import pytest
from scipy import stats

from quietmc.kit import Program, Run, Stage, draw


def sample(*laws, count=400_000, seed=1):
    draws = [draw(law) for law in laws]
    return Program(Stage([], draws, draws)).values(Run(rng=seed).stream().take(count))


@pytest.mark.parametrize(("law", "name"), [("uniform", "uniform"), ("normal", "norm")])
def test_continuous_draws_follow_their_law_and_never_repeat(law, name):
    (x,) = sample(law)
    assert stats.kstest(x, name).pvalue > 1e-4
    assert len(np.unique(x)) == len(x)


@pytest.mark.parametrize(
    ("law", "atoms", "chances"),
    [
        ("two-point", [-1, 1], [1 / 2] * 2),
        ("three-point", [-(3**0.5), 0, 3**0.5], [1 / 6, 2 / 3, 1 / 6]),
    ],
)
def test_discrete_draws_follow_their_law(law, atoms, chances):
    found, counts = np.unique(sample(law), return_counts=True)
    np.testing.assert_allclose(found, atoms)
    assert stats.chisquare(counts, counts.sum() * np.array(chances)).pvalue > 1e-4


@pytest.mark.parametrize("power", [1, 2])
def test_draws_are_uncorrelated_across_variables_lanes_and_blocks(power):
    x, y = sample("normal", "normal") ** power
    for other in [y, *(np.roll(x, lag) for lag in (1, 8, 64, 128))]:
        assert abs(np.corrcoef(x, other)[0, 1]) < 4.5 / np.sqrt(len(x))


def test_moments_match_numpy_at_an_awkward_length():
    z = draw("normal")
    program, samples = Program(Stage([], [1e9 + z], [z])), Run(rng=1).stream().take(100_003)
    (x,), moments = program.values(samples), program.moments(samples)
    assert (moments.count, moments.min, moments.max) == (len(x), x.min(), x.max())
    assert moments.mean == pytest.approx(x.mean(), rel=1e-15)
    assert moments.sd == pytest.approx(x.std(ddof=1), rel=1e-7)
