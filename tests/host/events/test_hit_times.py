"""The time at which a wall is met, where a payoff or an event compares it with a date."""

import numpy as np
import pytest
from scipy.special import ndtr

import quietmc as qm
from support import assert_covers


def falling(drift=0, clock=0, **effect):
    wall = qm.event(when="x <= 0", stop=True, **effect)
    start = {"x": 0.3, "tau": 0 if clock else 30}
    return qm.SDE(start, {"x": drift, "tau": clock}, {"x": 1}, horizon=30, events=[wall])


def hit_by(date, drift=0):
    below, mirrored = (ndtr((-0.3 + sign * drift * date) / date**0.5) for sign in (-1, 1))
    return below + np.exp(-0.6 * drift) * mirrored


@pytest.mark.parametrize("drift", [0, -0.5, 0.2])
def test_one_step_gives_a_brownian_motion_s_hit_its_exact_law(drift):
    dates = np.array([0.02, 0.118, 1, 10])
    payoffs, sde = [f"tau < {date}" for date in dates], falling(drift, set={"tau": "t"})
    result = qm.expect(sde, payoffs, steps=1, algorithm="plain", budget=2**18, rng=1)
    assert_covers(result, hit_by(dates, drift))


@pytest.mark.parametrize(
    ("sde", "payoff"),
    [
        (falling(set={"tau": "t"}), "tau < 0.027"),
        (falling(set={"tau": "12*(t + 1)"}), "tau < 12.324"),
        (falling(clock=1), "tau < 0.027"),
        (falling(set={"tau": "30 + (t < 0.027)"}), "tau - 30"),
    ],
)
def test_hits_early_in_the_first_step_are_not_lost(sde, payoff):
    assert_covers(qm.expect(sde, payoff, atol=0.002, rng=1), hit_by(0.027))
