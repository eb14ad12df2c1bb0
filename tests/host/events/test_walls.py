"""Events on a hit, against the reflection principle and other closed forms."""

import math

import numpy as np
import pytest
from scipy import special

import quietmc as qm
from support import CALL, assert_covers, assert_within, brownian, ready_asset

ABSORB = [qm.event(when="s <= 0", stop=True)]


@pytest.mark.parametrize(
    ("diffusion", "truths"), [("10*s^0.3", [34.811976, 0.175301]), ("40", [35.288218, 0.263552])]
)
def test_absorption_at_zero_is_exact_for_a_power_of_the_state(diffusion, truths):
    sde = qm.SDE({"s": 100}, 0, diffusion, 5, events=ABSORB)
    result = qm.expect(sde, ["max(s - 100, 0)", "s <= 0"], rtol=1e-3, rng=1)
    assert_covers(result, truths)
    assert result.details["steps"] == 1


def test_the_exact_step_takes_a_drift_and_agrees_with_euler():
    sde = qm.model("cev", spot=1, vol=1, beta=0.5, rate=0.3, horizon=2)
    # Feller's branching diffusion dies out with this chance.
    extinct = math.exp(-2 * 0.3 / (1 - math.exp(-0.6)))
    assert_covers(qm.expect(sde, ["s", "s <= 0"], rtol=1e-3, rng=1), [math.exp(0.6), extinct])
    assert_covers(qm.expect(sde, "s <= 0", scheme="euler", atol=1e-2, rng=1), extinct)


def test_euler_has_order_one_where_the_diffusion_vanishes_at_the_wall():
    sde = qm.model("cev", spot=100, vol=10, beta=0.3, horizon=5)
    runs = [
        qm.expect(sde, "max(s - 100, 0)", scheme="euler", steps=n, atol=4e-3, rng=1)
        for n in (16, 32)
    ]
    coarse, fine = (own.value - 34.811976 for own in runs)
    assert 1.7 < coarse / fine < 2.4


def test_a_flag_on_a_price_is_exact_in_one_step():
    knock_in = [qm.event(when="s <= 90", set={"k": 1})]
    sde = ready_asset(dividend=0.02).with_events(knock_in, states={"k": 0})
    result = qm.expect(sde, f"k*{CALL}", rtol=2e-3, rng=1)
    assert_covers(result, 1.6400515)
    assert result.details["steps"] == 1


@pytest.mark.parametrize(
    "when", ["x >= 1", "1 < x", "2*x - 2 >= 0", "x^3 >= 1", lambda t, x, tau: x >= 1]
)
def test_the_time_of_a_hit_has_its_law_however_the_wall_is_written(when):
    hit = qm.event(when=when, set={"tau": "t"}, stop=True)
    sde = qm.SDE({"x": 0, "tau": 99}, {"x": 1}, {"x": 1}, horizon=12, events=[hit])
    result = qm.expect(sde, "exp(-tau)", atol=3e-3, rng=1)
    assert_covers(result, math.exp(1 - math.sqrt(3)))


@pytest.mark.parametrize("when", ["x^2 + y^2 < 1", "x + y <= 0.3", "x < 0.7"])
def test_a_stopped_path_lies_on_its_wall_and_the_comparison_holds(when):
    sde = qm.SDE(
        {"x": 1.2, "y": 0, "hit": 0},
        diffusion={"x": 1, "y": 1},
        horizon=1,
        correlation=0.3,
        events=[qm.event(when=when, set={"hit": 1}, stop=True)],
    )
    x, y, hit = qm.simulate(sde, 256, 500, rng=1)[:, -1].T
    gap = {"x^2": x * x + y * y - 1, "x +": x + y - 0.3, "x <": x - 0.7}[when[:3]]
    assert hit.mean() > 0.2
    assert np.all((gap < 0) == (hit == 1))
    assert gap.min() > -1e-3


def test_a_correlated_state_stops_where_the_wall_was_met():
    wall = [qm.event(when="x <= -0.5", stop=True)]
    sde = qm.SDE({"x": 0, "y": 0}, [0, 0], [1, 1], 1, correlation=0.8, events=wall)
    assert_within(qm.expect(sde, ["x", "y"], steps=2, budget=2**17, rng=1), [0, 0])


def test_a_reset_fires_each_time_and_keeps_the_renewal_rate():
    spike = qm.event(when="v >= 1", set={"v": 0, "n": "n + 1"})
    sde = qm.SDE({"v": 0, "n": 0}, {"v": 2}, {"v": 0.5}, horizon=3, events=[spike])
    assert_covers(qm.expect(sde, "n + v", atol=0.02, rng=1), 6)


def test_reflection_matches_the_folded_normal_and_catches_a_jump():
    wall = qm.event(when="x <= 0", reflect=True)
    assert_covers(
        qm.expect(brownian().with_events([wall]), "x", rtol=2e-3, rng=1), (2 / math.pi) ** 0.5
    )
    fall = qm.event(dates=[1], set={"x": "x - 100"})
    assert not qm.simulate(brownian().with_events([fall, wall]), 2, 50, rng=1)[:, -1].any()


def test_two_reflecting_walls_leave_a_uniform_law():
    walls = [qm.event(when="x <= 0", reflect=True), qm.event(when="x >= 1", reflect=True)]
    assert_covers(qm.expect(brownian(0.2, 3).with_events(walls), "x^2", atol=3e-3, rng=1), 1 / 3)


def test_ruin_by_a_jump_past_the_wall_has_no_bias():
    claims = qm.event(rate=1, draw={"c": "exponential(1)"}, set={"u": "u - c"})
    sde = qm.SDE({"u": 2}, 2, horizon=80, events=[claims, qm.event(when="u < 0", stop=True)])
    result = qm.expect(sde, ["u < 0", "min(u, 0)"], atol=4e-3, rng=1)
    assert_covers(result, [0.5 / math.e, -0.5 / math.e])
    assert not result.bias.any()


def test_a_moving_wall_is_met():
    sde = brownian().with_events([qm.event(when="x >= 1 - t/2", set={"k": 1})], states={"k": 0})
    truth = special.ndtr(-0.5) + math.e * special.ndtr(-1.5)
    assert_covers(qm.expect(sde, "k", atol=1e-3, rng=1), truth)


def test_a_wall_fires_at_the_start_and_after_a_wall_listed_later():
    events = [
        qm.event(when="b >= 1", set={"c": "c + 1"}),
        qm.event(when="a >= 0", set={"b": "b + 1"}),
    ]
    sde = qm.SDE({"a": 0, "b": 0, "c": 0}, horizon=1, events=events)
    assert qm.simulate(sde, 2, 1).tolist() == [[[0, 1, 1]] * 3]


def test_an_extreme_stays_on_the_near_side_of_a_wall_that_stops_the_path():
    sde = brownian().with_events([qm.event(when="x >= 1", stop=True)])
    result = qm.expect(sde, "m", path={"m": qm.functional("maximum", of="x")}, atol=1e-2, rng=1)
    assert_covers(result, 2 * special.ndtr(-1) + (2 / math.pi) ** 0.5 * (1 - math.exp(-0.5)))
