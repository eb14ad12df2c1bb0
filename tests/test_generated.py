"""The quick part of the calibration out of sample, and checks on the generator's own truths."""

import math

import numpy as np
import pytest

from generated import FAMILIES, drawn
from generated.paths import Option
from generated.quadrature import maximum_density, rule, surviving_density
from support import call_price


def test_the_truths_agree_with_closed_forms():
    call, drift, discount = Option("call", 100), 0.05 - 0.02, math.exp(-0.05)
    assert discount * call.lognormal_moments(100, drift, 0.2)[0] == pytest.approx(call_price(100))
    # A down-and-out call is a call less its reflection in the barrier.
    reflected = 0.9 ** (2 * drift / 0.04) * call_price(90**2 / 100)
    ends = math.log(0.9), 3.0
    knocked = call.moments(100, lambda x: surviving_density(x, *ends, drift, 0.2, 1), *ends)[0]
    assert discount * knocked == pytest.approx(call_price(100) - reflected)
    points, weights = rule(0, 10)
    assert weights @ (points * maximum_density(points, 0, 1, 1)) == pytest.approx(2 / math.tau**0.5)


def test_a_seed_names_one_problem():
    assert drawn("kinked", 3, 5).truth == drawn("kinked", 3, 5).truth != drawn("kinked", 3, 6).truth


def test_intervals_cover_on_a_few_problems_of_every_family():
    outcomes = []
    for family in FAMILIES:
        for number in range(4):
            problem = drawn(family, 0, number)
            # A budget keeps the dearest of them short, with no clock to change the result.
            cap = {"budget": 10**5} if problem.options.keys() & {"atol", "rtol"} else {}
            outcomes.append(problem.attempt(rng=number, workers=1, **cap | problem.options))
    misses = np.array([own.miss for own in outcomes if own.converged])
    assert len(misses) > len(outcomes) / 2
    assert np.mean(misses <= 1) >= 0.95 - 4 * math.sqrt(0.05 * 0.95 / len(misses))
    assert misses.max() < 3


@pytest.mark.parametrize(
    ("family", "number"),
    [
        pytest.param("gaussian", 94, id="a callback that no path sees change with the step"),
        pytest.param("parametric", 96, id="two step sizes that agree on a season"),
    ],
)
def test_problems_that_can_hide_their_bias(family, number):
    outcome = drawn(family, 1006, number).attempt(rng=number, workers=1)
    assert outcome.converged
    assert outcome.miss < 2
