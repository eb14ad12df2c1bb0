"""Dates, and coefficients that change in time."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import quietmc as qm
from quietmc._diffusion.model.dates import require_dates
from support import CALL, assert_covers, call_price, ready_asset


def test_a_lockout_ends_on_its_date():
    put = qm.optimal_stopping(
        ready_asset(spot=70), "max(100 - s, 0)*(t >= 0.5)", dates=12, rate=0.05, atol=3e-3, rng=1
    )
    assert_covers(put, 27.66874)


def test_a_barrier_window_opens_on_its_date():
    alive = qm.functional("barrier", of="s if t >= 0.5 else 1000", low=95, dates=12)
    price = qm.expect(ready_asset(), f"a*{CALL}", path={"a": alive}, atol=0.01, rng=1)
    assert_covers(price, 9.56143)


@given(st.integers(1, 5000), st.integers(1, 400))
def test_counted_dates_are_the_numbers_that_a_user_types(hundredths, count):
    typed = [hundredths * k / (100 * count) for k in range(1, count + 1)]
    assert require_dates(count, hundredths / 100).tolist() == typed


@pytest.mark.parametrize(
    ("test", "count"),
    [
        ("t >= 0.3", 8),
        ("t > 0.3", 7),
        ("t <= 0.3", 3),
        ("t < 0.7", 6),
        ("t == 0.3", 1),
        ("t != 0.7", 9),
        ("t % 0.1 == 0", 10),
        ("floor(t/0.1)", 55),
        ("ceil(10*t)", 55),
        ("t // 0.2", 25),
        ("sign(t - 0.3)", 5),
    ],
)
@pytest.mark.parametrize("dates", [10, 0.1 * np.arange(1, 11), np.cumsum([0.1] * 10)])
def test_a_comparison_with_a_date_does_not_hang_on_round_off(test, count, dates):
    path = {"a": qm.functional("average", of=test, dates=dates)}
    assert qm.expect(ready_asset(), "10*a", path=path, rng=1).value == pytest.approx(count)


def test_a_callback_is_given_the_exact_dates():
    coupons = {0.1: 1.0, 0.3: 2.0, 0.7: 4.0}
    paid = qm.blackbox(lambda s, t: coupons.get(t, 0.0) + 0 * s, vectorized=True)
    path = {"a": qm.functional("average", of=paid, dates=list(coupons))}
    price = qm.expect(ready_asset(), "3*a + s - 100*exp(r)", path=path, atol=0.05, rng=1)
    assert_covers(price, 7)


@pytest.mark.parametrize(
    "vol",
    [
        "(1.5 if 0.1 <= t < 0.1 + 1/365 else 0.2)",
        "where(abs(t - 0.1 - 0.5/365) < 0.5/365, 1.5, 0.2)",
        "where((t - 0.1 - 0.5/365)^2 < (0.5/365)^2, 1.5, 0.2)",
        lambda t, s: 1.5 if 0.1 <= t < 0.1 + 1 / 365 else 0.2,
    ],
)
def test_a_pulse_of_one_day_is_found(vol):
    asset = qm.model("local-volatility", spot=100, vol=vol, horizon=3)
    assert_covers(qm.expect(asset, CALL, atol=0.05, rng=1), 14.090081, slack=5e-7)


@pytest.mark.parametrize("inside", ["0.3 < t < 0.3 + 1e-7", "(t - 0.3 - 5e-8)^2 < 25e-16"])
def test_a_pulse_is_read_from_the_graph_however_short(inside):
    sde = qm.SDE({"x": 0}, f"1e7*({inside})", "1", horizon=1)
    assert_covers(qm.expect(sde, "x", atol=1e-3, rng=1), 1, slack=1e-5)


def test_a_steep_short_end_is_followed():
    times = np.array([0, 1, 2, 7, 14, 30, 91, 182, 365, 730, 1825]) / 365
    vols = [0.9, 0.7, 0.5, 0.4, 0.35, 0.3, 0.25, 0.22, 0.2, 0.2, 0.2]
    variance = quad(lambda t: np.interp(t, times, vols) ** 2, 0, 30, points=times)[0]
    sde = qm.SDE({"x": 0}, "0", lambda t, x: np.interp(t, times, vols), horizon=30)
    price = qm.expect(sde, "100*max(x, 0)", atol=0.02, rng=1)
    assert_covers(price, 100 * math.sqrt(variance / (2 * math.pi)))


def test_a_family_halves_the_short_steps_too():
    asset = qm.model("local-volatility", spot=100, vol="3 if t < 0.01 else 0.2")
    calls = qm.parametric("max(s - k, 0)", asset, {"k": (90, 110)}, atol=0.5, rng=1)
    assert_covers(calls(k=100), call_price(100, rate=0, vol=math.sqrt(0.09 + 0.99 * 0.04)))


def test_a_family_says_so_when_a_parameter_moves_a_jump():
    sde = qm.SDE({"x": 0}, "t < a", "1", horizon=1, parameters={"a": 0.5})
    with pytest.warns(qm.AccuracyWarning, match="time at which a coefficient jumps"):
        model = qm.parametric("x", sde, {"a": (0.2, 0.8)}, atol=0.1, rng=1)
    assert not model(a=0.3).converged


@pytest.mark.parametrize(("vol", "variance"), [("sqrt(t)", 0.5), ("(1 - t)^-0.3", 2.5)])
def test_a_curve_that_is_singular_at_an_end(vol, variance):
    assert_covers(qm.expect(qm.SDE({"x": 0}, "0", vol, 1), "x*x", atol=5e-3, rng=1), variance)


def test_a_short_spell_in_a_callback_takes_short_steps_there_alone():
    sde = qm.SDE({"x": 0}, lambda t, x: np.interp(t, [0.37, 0.372, 0.374], [0, 500, 0]), 0.1, 1)
    result = qm.expect(sde, "x", atol=0.02, rng=1)
    assert_covers(result, 1)
    assert result.details["steps"] < 500


def test_a_short_spell_that_no_path_of_a_black_box_payoff_sees_change_with_the_step():
    spell = "1.1655*(1 + 5.9025*(abs(t - 0.49008) < 0.00533))"
    sde = qm.SDE({"x": 0}, qm.blackbox(lambda t, x: -0.2625 * x, True), spell, 1.939)
    digital = qm.blackbox(lambda x: x < 0.87, vectorized=True)
    in_spell = quad(lambda t: math.exp(0.525 * (t - 1.939)), 0.48475, 0.49541)[0]
    variance = 1.1655**2 * (-math.expm1(-0.525 * 1.939) / 0.525 + (6.9025**2 - 1) * in_spell)
    truth = (1 + math.erf(0.87 / math.sqrt(2 * variance))) / 2
    assert_covers(qm.expect(sde, digital, atol=5e-4, rng=94), truth)


def test_a_family_is_not_misled_by_two_step_sizes_that_agree_on_a_season():
    def vol(t):
        return 0.2045 * (1 + 0.285 * np.sin(123.7456 * t + 1.6331))

    sde = qm.SDE({"x": math.log(100)}, lambda t, x: -(vol(t) ** 2) / 2, lambda t, x: vol(t), 0.2031)
    calls = qm.parametric("max(exp(x) - k, 0)", sde, {"k": (91, 110)}, atol=0.04, rng=96)
    spread = math.sqrt(quad(lambda t: vol(t) ** 2, 0, 0.2031)[0])
    assert_covers(calls(k=103), call_price(100, 103, rate=0, vol=spread))
