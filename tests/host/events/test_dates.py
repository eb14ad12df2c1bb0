"""Events on dates, the order of events, profiles in time, and what is refused."""

import math
import runpy
from pathlib import Path

import numpy as np
import pytest

import quietmc as qm
from support import CALL, assert_covers, brownian, call_price, ready_asset


def final(x0, events, horizon=1.0):
    return qm.simulate(qm.SDE(x0, horizon=horizon, events=events), 1, 1, rng=1)[0, -1].tolist()


@pytest.mark.parametrize(
    "after",
    [
        "max(s - d, 0)",
        lambda t, s, d: np.maximum(s - d, 0),
        lambda t, s, cash: np.maximum(s - cash, 0),
        qm.blackbox(lambda t, s, d: np.maximum(s - d, 0), vectorized=True),
    ],
)
def test_cash_dividends_in_every_form(after):
    dividends = qm.event(dates=[0.4, 0.8], data={"d": [3, 3]}, set={"s": after})
    result = qm.expect(ready_asset(vol=0.25).with_events([dividends]), CALL, rtol=1e-3, rng=1)
    assert_covers(result, 9.29918)
    assert (result.details["scheme"], result.details["steps"]) == ("exact", 3)


def test_the_autocallable_matches_thirty_million_plain_paths():
    note = runpy.run_path(Path(__file__).parents[3] / "examples/autocallable.py")["note"]
    assert_covers(qm.expect(note, "paid", atol=0.03, rng=1), 92.5732, slack=0.02)


def test_a_recursion_with_two_draws_prices_under_variance_gamma():
    growth = 0.05 + math.log(1 + 0.14 * 0.2 - 0.12**2 * 0.1) / 0.2
    step = qm.event(
        dates=4,
        draw={"g": "gamma(1.25, 0.2)", "z": "normal(0, 1)"},
        set={"s": f"s*exp({growth}/4 - 0.14*g + 0.12*sqrt(g)*z)"},
    )
    sde = qm.SDE({"s": 100}, horizon=1, parameters={"r": 0.05}, events=[step])
    result = qm.expect(sde, CALL, rtol=1e-3, rng=1)
    assert_covers(result, 8.044050)
    assert result.bias == 0


def test_dated_draws_serve_every_step_size_and_time_zero():
    kicks = qm.event(dates=[0, 0.3, 1], draw={"e": "uniform(-1, 1)"}, set={"x": "x + e"})
    sde = qm.SDE({"x": 0}, "-x", 1, 1, events=[kicks])
    truth = (1 - math.exp(-2)) / 2 + (math.exp(-2) + math.exp(-1.4) + 1) / 3
    assert_covers(qm.expect(sde, "x^2", rtol=2e-3, rng=1), truth)


def test_a_set_reads_the_state_from_before_and_events_run_as_listed():
    swap, double = qm.event(dates=1, set={"a": "b", "b": "a"}), qm.event(dates=1, set={"a": "2*a"})
    assert final({"a": 1, "b": 5}, [swap, double]) == [10, 1]
    assert final({"a": 1, "b": 5}, [double, swap]) == [5, 2]


def test_stop_reads_the_state_after_the_set_and_freezes_every_state():
    tick = qm.event(dates=10, set={"n": "n + 1"}, stop="n >= 3")
    later = qm.event(dates=10, set={"m": "m + 1"})
    sde = qm.SDE({"n": 0, "m": 0, "x": 0}, {"x": 1}, horizon=1, events=[tick, later])
    assert qm.simulate(sde, 1, 1)[0, -1] == pytest.approx([3, 2, 0.3])
    assert qm.expect(sde, "t").value == 1


def test_the_time_on_a_date_is_the_number_that_a_user_would_type():
    marks = {"n": "n + (t >= 0.3) + 10*(t > 0.3)", "last": "t"}
    assert final({"n": 0, "last": 0}, [qm.event(dates=7, set=marks)], 0.7) == [45, 0.7]


def test_simulate_keeps_its_steps_and_the_events_their_dates():
    sde = qm.SDE({"x": 1}, 1, horizon=1, events=[qm.event(dates=[0.1, 0.5], set={"x": "2*x"})])
    assert qm.simulate(sde, 2, 300)[-1, :, 0] == pytest.approx([1, 5.2, 5.7])


def test_a_dict_gives_motions_in_its_own_order():
    tied = [[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]]
    sde = qm.SDE(
        dict.fromkeys("abcd", 0), diffusion={"d": 1, "a": 1, "b": 2}, horizon=1, correlation=tied
    )
    assert_covers(qm.expect(sde, ["a*d", "b*d", "b*b"], atol=1e-2, rng=1), [0.9, 0, 4])


def test_with_events_leaves_the_model_and_its_callables_as_they_were():
    plain = qm.SDE({"x": 0}, lambda t, x: 1 + 0 * x, horizon=1)
    first = plain.with_events(
        [qm.event(dates=2, set={"y": lambda t, x, y: y + x})], states={"y": 0}
    )
    second = first.with_events(
        [qm.event(dates=1, set={"z": "k*y"})], states={"z": "k"}, parameters={"k": 2}
    )
    assert qm.simulate(second, 1, 1)[0].tolist() == [[0, 0, 2], [1, 1.5, 3]]
    assert (list(plain.x0), plain.events, len(first.events)) == (["x"], (), 1)


def test_at_gives_a_strip_with_a_leading_axis():
    times = np.array([0.25, 0.6])
    result = qm.expect(ready_asset(), [CALL, "s"], at=times, rtol=1e-3, rng=1)
    assert_covers(
        result, np.transpose([call_price(100, horizon=times), 100 * np.exp(0.05 * times)])
    )
    deltas = qm.sensitivities(ready_asset(), "s", ["s"], at=times, rtol=1e-3, rng=1)
    assert_covers(deltas, np.exp(0.05 * times)[:, np.newaxis])


def test_at_sees_a_functional_s_value_so_far_after_that_date_s_events():
    sde = qm.SDE({"x": 0}, 1, horizon=1, events=[qm.event(dates=[0.5], set={"x": "x + 10"})])
    path = {
        "a": qm.functional("average", of="x"),
        "b": qm.functional("average", of="x", dates=4),
        "c": qm.functional("maximum", of="x"),
    }
    result = qm.expect(sde, ["a", "b", "c"], path=path, at=[0, 0.5, 1], budget=1024)
    assert result.value == pytest.approx(
        np.array([[0, 0, 0], [0.25, 5.375, 10.5], [5.5, 8.125, 11]])
    )


SET = {"set": {"x": 1}}


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"dates": 2, "set": {"y": 1}}, "set names 'y', which is not a state"),
        ({"dates": [0.5, 0.2], **SET}, "dates must rise.*Sort them"),
        ({"dates": [0.5, 2], **SET}, "at most the horizon 1"),
        ({"dates": 3, "data": {"d": [1, 2]}, **SET}, "each of the 3 dates, got 2"),
        ({"rate": 1, "data": {"d": [1]}, **SET}, "it needs dates"),
        ({"rate": -1, **SET}, "rate must not be negative, got -1"),
        ({"when": "x - 1", **SET}, "when must be one comparison"),
        ({"when": "0 < x < 1", **SET}, "list two events"),
        ({"when": "x == 1", **SET}, "Compare with <= or >="),
        ({"when": qm.blackbox(lambda t, x: x > 1), **SET}, "can be traced"),
        ({"when": "x < -1", "reflect": True, **SET}, "takes no set"),
        ({"dates": 2, "reflect": True}, "reflect needs when"),
        ({"dates": 2}, "does nothing"),
        ({"rate": 1, "draw": {"x": "normal(0, 1)"}, **SET}, "'x' is used twice"),
        ({"rate": 1, "draw": {"j": "normal(x, 1)"}, **SET}, "scale it in set"),
        ({"rate": 1, "dates": 2, **SET}, "exactly one of dates, rate and when"),
        ({"rat": 1}, "unknown key 'rat'.*rate"),
    ],
)
def test_a_bad_event_is_refused_with_its_position(event, message):
    with pytest.raises(qm.InputError, match=rf"(?s)^events\[1\].*{message}"):
        brownian().with_events([qm.event(dates=1, stop=True), event])


@pytest.mark.parametrize("at", [0.5, [0.5, 0.2], [2], [0], []])
def test_bad_times_for_a_profile_are_refused(at):
    with pytest.raises(qm.InputError, match=r"\bat must|number of dates"):
        qm.expect(brownian(), "x", at=at)
