"""Each kind of increment splits and merges without changing a law."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import quietmc as qm
from quietmc._diffusion.stepping.increments import BrownianIncrement, bridge_maxima
from quietmc.kit import (
    Chain,
    HermiteExpansion,
    Increment,
    Process,
    Program,
    Run,
    Stage,
    draw,
    fn,
    variable,
)
from support import brownian

COUNT = 100_000


def sampled(outputs, draws):
    return Program(Stage([], outputs, draws)).values(Run(rng=1).stream().take(COUNT))


def test_the_halves_of_a_motion_are_independent_and_add_up():
    whole = BrownianIncrement(draw("normal"))
    halves = whole.split()
    z, early, late = sampled(
        [whole.draw, halves.early, halves.late], [whole.draw, halves.added.draw]
    )
    np.testing.assert_allclose(early + late, np.sqrt(2) * z, atol=1e-14)
    np.testing.assert_allclose(np.cov(early, late), np.eye(2), atol=4.5 * np.sqrt(2 / COUNT))


def test_a_merged_maximum_is_uniform_and_independent_of_the_motion():
    motion, u = BrownianIncrement(draw("normal")), draw("uniform")
    (peak,) = bridge_maxima({u: motion.draw})
    halves = {own.draw: own.split() for own in (motion, peak)}
    early, late = ({x: half[k] for x, half in halves.items()} for k in (0, 1))
    draws = [*halves, *(half.added.draw for half in halves.values())]
    z, merged = sampled([motion.draw, peak.merged(early, late)], draws)
    for part in (z < -1, abs(z) < 1, z > 1):
        assert stats.kstest(merged[part], "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    ("law", "moments"),
    [
        ("normal", [1, 0, 1, 0, 3]),
        ("three-point", [1, 0, 1, 0, 3]),
        ("two-point", [1, 0, 1, 0, 1]),
        ("uniform", [1, 1 / 2, 1 / 3, 1 / 4, 1 / 5]),
    ],
)
def test_a_quadrature_has_its_laws_moments(law, moments):
    points, chances = Increment(draw(law)).quadrature(3)
    np.testing.assert_allclose(chances @ np.vander(points, 5, increasing=True), moments, atol=1e-14)


def test_a_new_kind_of_increment_couples_by_its_own_rules():
    @dataclasses.dataclass(frozen=True, eq=False)
    class Least(Increment):
        def merged(self, early, late):
            return 1 - (1 - fn.minimum(early[self.draw], late[self.draw])) ** 2

    # An event at rate 1 falls in a whole step exactly when it falls in either half.
    process, u, hit = Process.of(brownian(), qm.scheme("euler")), draw("uniform"), variable("hit")
    process = process.extended([hit], [0], [fn.maximum(hit, u < 1 - fn.exp(-process.dt))])
    process = dataclasses.replace(
        process, increments=(*process.increments, Least(u)), payoffs=(hit,)
    )
    chain = Chain(process.coupled(), 3)
    change, fine = chain.program(chain.payoffs).values(Run(rng=1).stream().take(COUNT))
    assert not change.any()
    assert abs(fine.mean() - (1 - np.exp(-1))) < 4.5 * fine.std() / np.sqrt(COUNT)


def test_an_expansion_is_the_same_on_the_graph_and_on_arrays():
    a, b = draw("normal"), draw("three-point")
    expansion = HermiteExpansion([BrownianIncrement(a), BrownianIncrement(b)], nodes=5)
    indices, outcomes = expansion.indices(3), expansion.outcomes(a**3 * b + b * b + a)
    on_graph = [expansion.mean(outcomes), *expansion.coefficients(outcomes, indices)]
    x, y = expansion.points
    on_arrays = (x**3 * y + y * y + x) @ expansion.projection(indices)
    np.testing.assert_allclose([own.value for own in on_graph], on_arrays, atol=1e-13)
    known = {(1, 0): 1, (1, 1): 3, (0, 2): np.sqrt(2)}
    np.testing.assert_allclose(
        on_arrays, [1, *(known.get(tuple(k), 0) for k in indices)], atol=1e-13
    )
