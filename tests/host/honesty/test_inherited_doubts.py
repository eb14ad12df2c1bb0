"""A result that is computed from a fitted model carries that model's doubts."""

import numpy as np
import pytest
from scipy import stats

import quietmc as qm
from support import assert_within, brownian

PAIR = dict.fromkeys("xy", "normal(0, 1)")


def four_branches(x, y):
    return np.minimum(3 + 0.1 * (x - y) ** 2 - abs(x + y) / 2**0.5, 3 * 2**0.5 - abs(x - y))


@pytest.fixture(scope="module")
def unconverged():
    with pytest.warns(qm.AccuracyWarning, match="tolerance was not met"):
        return qm.approximate(qm.blackbox(four_branches), PAIR, budget=100, atol=0.01, rng=1)


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
@pytest.mark.parametrize(
    "call",
    [
        lambda g: qm.probability(g, PAIR, below=0, budget=2000, rng=1),
        lambda g: qm.quantile(lambda x, y: 2 * g(x, y), PAIR, 0.5, budget=2000, rng=1),
        lambda g: qm.integrate(["x", g], PAIR, budget=2000, rng=1),
        lambda g: qm.expect(brownian(), lambda x: g(x, 0), algorithm="plain", budget=500, rng=1),
    ],
)
def test_a_call_on_an_unconverged_model_is_not_converged(unconverged, call):
    result = call(unconverged)
    assert not result.converged
    assert sum("model that did not converge" in text for text in result.warnings) == 1


def test_an_unconverged_model_is_a_sound_control(unconverged):
    control = qm.control(unconverged, mean=unconverged.mean)
    result = qm.integrate(
        "x^2 + y", PAIR, controls=[control], algorithm="plain", budget=4000, rng=1
    )
    assert result.converged
    assert_within(result, 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda g: qm.probability(g, PAIR, below=0, budget=4000, rng=1),
        lambda g: qm.quantile(g, PAIR, 0.05, budget=4000, rng=1),
    ],
)
def test_a_converged_surrogate_can_be_too_coarse_for_a_tail(call):
    x = qm.design(PAIR, 100, rng=1)
    coarse = qm.approximate(qm.runs(x, four_branches(**x)), PAIR, atol=1)
    with pytest.warns(qm.AccuracyWarning) as caught:
        assert not call(coarse).converged
    assert any("surrogate's error" in str(warning.message) for warning in caught)


def test_an_accurate_surrogate_gives_its_chance_with_no_doubt():
    fine = qm.approximate("exp((x + y)/4)", PAIR, atol=1e-6, rng=1)
    result = qm.probability(fine, PAIR, above=np.e, rtol=0.05, rng=1)
    assert result.converged
    assert_within(result, stats.norm.sf(4 / 2**0.5))
