"""Derivatives across a wall or a kink that no noise blurs."""

import numpy as np
import pytest

import quietmc as qm
from tests.support import assert_covers

GROUND = [qm.event(when="y <= 0", stop=True)]


def drop(noise=None):
    start, drift = {"y": 10, "v": 0, "clock": 0}, {"y": "v", "v": "-g", "clock": 1}
    return qm.SDE(start, drift, noise, horizon=5, parameters={"g": 9.81}, events=GROUND)


def test_a_spread_that_is_only_round_off_does_not_size_a_bump():
    result = qm.sensitivities(drop(), "clock", ["v"], atol=1e-3, rng=1)
    assert result.value[0] == pytest.approx(1 / 9.81, abs=1e-3)


@pytest.mark.parametrize(
    ("sde", "payoff", "name"),
    [
        (drop(), "clock", "g"),
        (drop({"v": 0.01}), "clock", "g"),
        (qm.SDE({"x": 2}, "-min(x, 1)", horizon=2), "x", "x"),
        (qm.SDE({"x": 1, "a": 0}, {"x": -1, "a": "abs(x)"}, horizon=3), "a", "x"),
    ],
)
def test_a_second_derivative_across_an_unblurred_crossing_warns(sde, payoff, name):
    with pytest.warns(qm.AccuracyWarning) as caught:
        qm.sensitivities(sde, payoff, [(name, name)], atol=0.01, budget=20_000, rng=1)
    assert any("meets a wall or a kink" in str(own.message) for own in caught)


@pytest.mark.parametrize(
    "drift", [{"x": "-x^2", "a": "max(x - 5, 0)"}, {"x": "-x^2", "a": "abs(t - 0.3) - min(a, 1.5)"}]
)
def test_a_kink_that_is_not_reached_or_not_moved_does_not_warn(drift):
    sde = qm.SDE({"x": 1, "a": 2}, drift, horizon=1)
    assert_covers(qm.sensitivities(sde, "x + a", [("x", "x")], atol=1e-3, rng=1), [-0.25])


@pytest.mark.parametrize(
    ("effect", "wrt", "truth"),
    [
        ({"set": {"n": "n + (t < cutoff)"}}, "cutoff", 1),
        ({"set": {"n": "n + 1"}, "stop": "t > cutoff"}, "cutoff", 1 - np.exp(-1.1)),
        ({"set": {"n": "n + max(cutoff - t, 0)"}}, [("cutoff", "cutoff")], [1]),
    ],
)
def test_the_time_of_a_jump_crosses_a_cutoff_that_moves(effect, wrt, truth):
    claims = qm.event(rate=1, **effect)
    sde = qm.SDE({"n": 0}, horizon=2, parameters={"cutoff": 0.9}, events=[claims])
    assert_covers(qm.sensitivities(sde, "n", wrt, budget=2**16, rng=1), truth)
