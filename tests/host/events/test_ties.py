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


@pytest.mark.parametrize(
    ("thrust", "flight"), [("20*(t < 1) - 10", 2 + 2**0.5), ("t - t^2", 2), ("sin(t)", 5)]
)
def test_a_path_that_lifts_off_from_rest_has_not_passed_the_ground(thrust, flight):
    start, drift = dict.fromkeys(["h", "v", "clock"], 0), {"h": "v", "v": thrust, "clock": 1}
    rocket = qm.SDE(start, drift, horizon=5, events=[qm.event(when="h < 0", stop=True)])
    assert qm.expect(rocket, "clock", atol=0.02, rng=1).value == pytest.approx(flight, abs=0.02)


def ball(height, changes, wall="h <= 0"):
    start, events = {"h": height, "v": 0, "g": 10}, [qm.event(when=wall, set=changes)]
    return qm.SDE(start, {"h": "v", "v": "-g"}, parameters={"k": 0}, horizon=3, events=events)


@pytest.mark.parametrize("wall", ["h <= 0", "h < 0"])
@pytest.mark.parametrize(("height", "speed"), [(5, "0"), (5, "-k*v"), (0, "-v/2")])
def test_a_ball_that_does_not_bounce_warns_that_it_sinks(height, speed, wall):
    with pytest.warns(qm.AccuracyWarning, match="sinks through"):
        qm.expect(ball(height, {"v": speed}, wall), "h", atol=0.01, rng=1)


def test_one_that_the_event_also_holds_up_does_not():
    result = qm.expect(ball(5, {"v": 0, "g": 0}), "h", atol=0.01, budget=10**5, rng=1)
    assert result.converged
    assert result.value == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(
    ("kind", "of", "options", "is_past"),
    [
        ("barrier", "min(x, 1)", {"high": 1.01}, "1 - m"),
        ("maximum", "min(x, 1)", {}, "m > 1"),
        ("minimum", "abs(x - 1)", {}, "m < 0"),
        ("minimum", "(x - 1)^2", {}, "m < 0"),
        ("maximum", "sin(x)", {}, "m > 1"),
    ],
)
@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
def test_a_bridge_stays_within_the_range_of_what_it_watches(kind, of, options, is_past):
    walk, path = qm.SDE({"x": 0}, 0, 1, horizon=1), {"m": qm.functional(kind, of=of, **options)}
    assert qm.expect(walk, is_past, path=path, budget=4000, rng=1).value == 0


def test_an_extreme_rests_on_its_cap():
    walk, path = qm.SDE({"x": 0}, 0, 1, horizon=1), {"m": qm.functional("maximum", of="min(x, 1)")}
    assert_covers(qm.expect(walk, "m == 1", path=path, atol=0.01, rng=1), math.erfc(0.5**0.5))


def test_a_reset_whose_rest_of_a_step_is_the_same_on_four_levels_shows_a_bias():
    store = qm.SDE({"x": 0}, "2 - x", horizon=1, events=[qm.event(when="x >= 1", set={"x": 0})])
    assert_covers(qm.expect(store, "x", budget=2000, rng=1), 2 - 4 / math.e)
