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
    "when", ["x >= 1", "1 < x", "2*x - 2 >= 0", "exp(x) >= e", lambda t, x, tau: x >= 1]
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
    # A curved wall is reached to within about the step.
    assert gap.min() > (-5 / 256 if "^" in when else -1e-9)


def test_a_correlated_state_stops_where_the_wall_was_met():
    wall = [qm.event(when="x <= -0.5", stop=True)]
    sde = qm.SDE({"x": 0, "y": 0}, [0, 0], [1, 1], 1, correlation=0.8, events=wall)
    assert_within(qm.expect(sde, ["x", "y"], steps=2, budget=2**17, rng=1), [0, 0])


def test_a_reset_fires_each_time_and_keeps_the_renewal_rate():
    spike = qm.event(when="v >= 1", set={"v": 0, "n": "n + 1"})
    sde = qm.SDE({"v": 0, "n": 0}, {"v": 2}, {"v": 0.5}, horizon=3, events=[spike])
    assert_covers(qm.expect(sde, "n + v", atol=0.02, rng=1), 6)


@pytest.mark.parametrize("farther", ["x > 0.9", "2*x > 1.8", "x > 0.91"])
def test_a_reset_keeps_a_path_from_a_wall_at_or_beyond_its_own(farther):
    reset = qm.event(when="x > 0.9", set={"x": 0, "n": "n + 1"})
    walls = [reset, qm.event(when=farther, set={"k": 1}, stop=True)]
    sde = qm.SDE({"x": 0, "n": 0, "k": 0}, diffusion={"x": 1}, horizon=1.25, events=walls)
    # The count is that of the multiples of 0.9 which a Brownian motion reaches.
    resets = special.erfc(0.9 * np.arange(1, 20) / math.sqrt(2.5)).sum()
    assert_covers(qm.expect(sde, "n + k", atol=0.01, rng=1), resets)


def test_the_nearer_of_two_close_walls_acts_first_however_they_are_listed():
    walls = [
        qm.event(when="x > 0.901", set={"k": 2}, stop=True),
        qm.event(when="x > 0.9", set={"k": 1}),
    ]
    sde = qm.SDE({"x": 0, "k": 0}, diffusion={"x": 1}, horizon=1.25, events=walls)
    truth = special.erfc(np.array([0.9, 0.901]) / math.sqrt(2.5)).sum()
    assert_covers(qm.expect(sde, "k", atol=0.01, rng=1), truth)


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


def test_two_conditions_in_unlike_units_both_count():
    late = qm.event(when="max(s - 90, 0.5 - t) <= 0", set={"h": 1}, stop=True)
    sde = ready_asset(vol=0.25).with_events([late], states={"h": 0})
    assert_covers(qm.expect(sde, "h", atol=5e-3, rng=1), 0.53326)
    either = qm.event(when="min(1000*(x + 1), 1 - y) <= 0", set={"h": 1}, stop=True)
    sde = qm.SDE(dict.fromkeys("xyh", 0), diffusion={"x": 1, "y": 1}, horizon=1, events=[either])
    assert_covers(qm.expect(sde, "h", atol=3e-3, rng=1), 1 - special.erf(0.5**0.5) ** 2)


@pytest.mark.parametrize("when", ["t >= 0.37", "t > 0.5", "clock >= 0.37"])
def test_a_wall_in_time_stops_the_noise_at_that_time(when):
    events = [qm.event(when=when, stop=True)]
    sde = qm.SDE({"x": 0, "clock": 0}, {"clock": 1}, {"x": 1}, 1, events=events)
    assert_covers(qm.expect(sde, "x^2", atol=3e-3, rng=1), float(when.split()[-1]))


def test_absorption_in_a_ready_model_lets_a_contract_s_events_go_on():
    events = [qm.event(when="s <= 0", set={"h": 1}), qm.event(dates=4, set={"n": "n + (s >= 0)"})]
    sde = qm.model("cev", spot=100, vol=6, beta=0.5, horizon=2).with_events(
        events, states={"h": 0, "n": 0}
    )
    for scheme in ("bessel", "euler"):
        assert np.all(qm.simulate(sde, 8, 1000, scheme=scheme, rng=1)[:, -1, 2] == 4)
        assert_covers(qm.expect(sde, "h", scheme=scheme, atol=1e-2, rng=1), math.exp(-200 / 72))


@pytest.mark.parametrize("effect", [{"reflect": True}, {"stop": True}])
def test_functionals_never_see_a_path_pass_a_wall(effect):
    sde = ready_asset().with_events([qm.event(when="s <= 90", **effect)])
    path = {"a": qm.functional("barrier", of="s", low=89.9), "m": qm.functional("minimum", of="s")}
    result = qm.expect(sde, ["s", "s*a", "s*(m > 89.999)"], path=path, steps=4, budget=4096, rng=1)
    assert np.ptp(result.value) < 1e-9


def test_a_price_that_an_event_sets_to_zero_can_be_watched():
    sde = ready_asset(vol=0.25).with_events([qm.event(rate=0.1, set={"s": 0})])
    path = {"a": qm.functional("barrier", of="s", low=90)}
    assert_covers(qm.expect(sde, f"a*{CALL}", path=path, atol=0.05, rng=1), 8.2442)


@pytest.mark.parametrize(("size", "horizon"), [(30, 365), (1, 2.7), (1, 4.7)])
def test_no_time_is_lost_after_a_reset(size, horizon):
    order = qm.event(when="x <= 0", set={"x": size, "n": "n + 1"})
    sde = qm.SDE({"x": size, "n": 0}, {"x": -1}, horizon=horizon, events=[order])
    truths = [size - horizon % size, horizon // size]
    assert qm.expect(sde, ["x", "n"], atol=1e-3).value == pytest.approx(truths)
    assert qm.simulate(sde, 2, 1)[0, -1] == pytest.approx(truths)


def test_a_switch_of_the_drift_happens_at_the_hit():
    off = qm.event(when="x >= 0.37", set={"on": 0})
    sde = qm.SDE({"x": 0, "on": 1}, {"x": "3*on - 2"}, horizon=1, events=[off])
    assert qm.expect(sde, "x", atol=1e-3).value == pytest.approx(0.37 - 2 * 0.63)


def test_a_wall_does_not_hide_that_long_steps_blow_up():
    spike = qm.event(when="v >= -54", set={"k": "t"}, stop=True)
    neuron = qm.SDE({"v": -70, "k": 2000}, {"v": "(-52 - v)/10"}, {"v": 1.5}, 2000, events=[spike])
    # Siegert's integral.
    assert_covers(qm.expect(neuron, "k", rtol=2e-2, rng=1), 17.2666)
    calm = qm.SDE(
        {"x": 0}, "(0.8 - x)/5", horizon=1000, events=[qm.event(when="x < -0.5", stop=True)]
    )
    assert qm.expect(calm, "x", atol=1e-2).value == pytest.approx(0.8)


def test_reflection_serves_a_count_and_a_curved_wall():
    steps = [qm.event(rate=1, set={"n": "n + 1"}), qm.event(rate=2, set={"n": "n - 1"})]
    queue = qm.SDE({"n": 1}, horizon=60, events=[*steps, qm.event(when="n < 0", reflect=True)])
    assert_covers(qm.expect(queue, "n", rtol=3e-2, rng=1), 1)
    for when in ("x^2 + y^2 > 1", "hypot(x, y) > 1"):
        disc = qm.SDE(
            {"x": 0, "y": 0}, [0, 0], [1, 1], 2, events=[qm.event(when=when, reflect=True)]
        )
        assert_covers(qm.expect(disc, "x^2 + y^2", atol=1e-2, rng=1), 0.5)


@pytest.mark.parametrize(
    ("when", "changes"),
    [("s > m", {"m": "s"}), ("s >= m", {"m": "max(m, s)"}), ("s <= 90", {"s": 90})],
)
def test_an_event_that_leaves_a_path_on_its_wall_is_refused(when, changes):
    with pytest.raises(qm.InputError, match=r"reflect=True.*'maximum'"):
        ready_asset().with_events([qm.event(when=when, set=changes)], states={"m": 100})
