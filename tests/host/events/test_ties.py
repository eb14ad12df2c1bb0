"""Walls whose sides are equal, paths that start on them, and bounces that pile up."""

import math

import pytest

import quietmc as qm
from support import CALL, assert_covers, ready_asset


def knocked_in(when, **states):
    event = qm.event(when=when, set={"knocked": 1})
    sde = ready_asset().with_events([event], states={"knocked": 0, **states})
    return qm.expect(sde, f"knocked * {CALL}", atol=0.05, rng=1)


@pytest.mark.parametrize(
    "when",
    [
        "max(85 - s, 0) > 0",
        "min(s - 85, 0) < 0",
        "max(s - 85, 0) <= 0",
        "armed*(85 - s) > 0",
        "min(85 - s, armed) > 0",
        "armed*max(85 - s, 0) > 0",
    ],
)
def test_each_spelling_of_a_wall_knocks_in_alike(when):
    assert_covers(knocked_in(when, armed=1), 0.5013)


@pytest.mark.parametrize("when", ["armed*(85 - s) > 0", "min(85 - s, armed) > 0"])
def test_a_strict_wall_that_is_not_armed_never_fires(when):
    event = qm.event(when=when, set={"knocked": 1})
    sde = ready_asset().with_events([event], states={"knocked": 0, "armed": 0})
    assert_covers(qm.expect(sde, "s + 100*knocked", atol=0.5, rng=1), 105.1271)


def test_a_wall_may_disarm_itself():
    event = qm.event(when="armed*(85 - s) > 0", set={"armed": 0})
    sde = ready_asset().with_events([event], states={"armed": 1})
    assert_covers(qm.expect(sde, f"(1 - armed) * {CALL}", atol=0.05, rng=1), 0.5013)


@pytest.mark.parametrize(
    ("when", "keep", "floor", "horizon"),
    [("h <= 0", 0.8, 0, 5), ("h < 0", 0.5, 0, 20), ("0.25 >= h", 0.3, 0.25, 2)],
)
def test_a_ball_comes_to_rest_on_the_floor(when, keep, floor, horizon):
    bounce = qm.event(when=when, set={"v": f"-{keep}*v"})
    ball = qm.SDE({"h": 1, "v": 0}, ["v", -9.81], horizon=horizon, events=[bounce])
    assert_covers(qm.expect(ball, ["h", "v"], atol=0.01, rng=1), [floor, 0], slack=1e-9)


@pytest.mark.parametrize(
    ("effect", "payoff", "truth"),
    [
        ({"set": {"paid": 3}, "stop": True}, "paid", 3),
        ({"set": {"paid": 3}, "stop": True}, "paid + s", 103),
        ({"set": {"paid": 0}}, f"paid * {CALL}", 0),
    ],
)
def test_a_path_that_starts_on_its_barrier_is_settled_at_once(effect, payoff, truth):
    sde = ready_asset().with_events([qm.event(when="s <= 100", **effect)], states={"paid": 1})
    result = qm.expect(sde, payoff, atol=0.01, rng=1)
    assert_covers(result, truth)
    assert result.evaluations < 10_000


@pytest.mark.parametrize("levels", [{"low": 100}, {"low": 80, "high": 95}])
def test_so_is_a_barrier_functional_that_is_out_from_the_start(levels):
    path = {"b": qm.functional("barrier", of="s", **levels)}
    asset = qm.model("black-scholes", spot=100, vol=0.2)
    result = qm.expect(asset, "b*max(s - 90, 0) + 3*(1 - b)", path=path, rtol=0.01, rng=1)
    assert result.value == pytest.approx(3)
    assert result.evaluations < 10_000


@pytest.mark.parametrize("when", ["x <= -1", "x < -1.001", "min(-1 - x, t - 0.1) > 0"])
def test_a_path_meets_the_nearer_of_two_parallel_walls_first(when):
    walls = [qm.event(when="x < -1", set={"first": 1}, stop=True), qm.event(when=when, stop=True)]
    walk = qm.SDE({"x": 0, "first": 0}, {}, {"x": 1}, horizon=1, events=walls)
    assert_covers(qm.expect(walk, "first", atol=0.02, rng=1), math.erfc(math.sqrt(0.5)))
