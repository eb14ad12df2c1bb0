"""The reverse sweep, against forward mode on the same paths and against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import quietmc as qm
from quietmc._graph.gradients import pulled_back
from quietmc.kit import as_expr, derivative, evaluate, fn, variable
from tests.support import CALL, assert_covers, call_price, merton, ready_asset

SAME_PATHS = {"algorithm": "plain", "budget": 700, "rng": 1}
GRID = [[0, 0.4, 1], [70, 95, 110, 130]]
VOLS = [[0.3, 0.22, 0.2, 0.18], [0.28, 0.21, 0.2, 0.19], [0.26, 0.22, 0.21, 0.2]]
pytestmark = pytest.mark.filterwarnings("ignore:.*variance looks infinite")


def assert_modes_agree(sde, payoff, wrt, **options):
    backward, forward = (
        qm.sensitivities(sde, payoff, wrt, method=method, **SAME_PATHS | options)
        for method in ("adjoint", "pathwise")
    )
    assert "adjoint" in backward.methods
    assert set(forward.methods) == {"pathwise"}
    assert np.all(np.abs(forward.value).reshape(-1, len(forward.labels)).max(axis=0) > 0)
    np.testing.assert_allclose(backward.value, forward.value, rtol=1e-9, atol=1e-11)


_OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b * b),
    fn.maximum,
    lambda a, b: fn.where(a > b, fn.sqrt(a - b), fn.sin(b)),
    lambda a, b: fn.tanh(a) - abs(b),
    lambda a, b: fn.log(fn.maximum(a, 0.1)) * fn.normal_cdf(b),
]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from(_OPERATIONS), *[st.integers(0, 30)] * 2), max_size=12))
def test_a_pulled_back_gradient_is_the_forward_one(recipe):
    inputs = [variable(name) for name in "xyab"]
    parts = list(inputs)
    for operation, first, second in recipe:
        parts.append(operation(parts[first % len(parts)], parts[second % len(parts)] + 0.25))
    found = pulled_back([(parts[-1], as_expr(2))], inputs[:2], inputs[2:])
    both = [*(found.get(x, 0.0) for x in inputs), *(2 * derivative(parts[-1], x) for x in inputs)]
    backward, forward = np.split(
        evaluate(both, inputs, list(np.random.default_rng(0).normal(size=(4, 50)))), 2
    )
    np.testing.assert_allclose(backward, forward, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("steps", [1, 7, 3001])
def test_heston_by_everything_with_and_without_checkpoints(steps):
    sde = qm.model("heston", spot=100, variance=0.04, kappa=1.5, theta=0.05, xi=0.45, rho=-0.7)
    wrt = ["s", "v", "kappa", "theta", "xi", "rho", "r"]
    assert_modes_agree(sde, CALL, wrt, steps=steps, scheme="log-square-root")


@pytest.mark.parametrize("intensity", [1, 400])
def test_the_passes_between_jumps_are_gone_back_through(intensity):
    sde = qm.model("merton", spot=100, vol=0.2, intensity=intensity, jump_mean=-0.01, jump_sd=0.02)
    assert_modes_agree(sde, CALL, ["s", "vol", "jump_mean", "jump_sd"], steps=3)


def test_several_payoffs_dates_functionals_and_a_correlation():
    sde = qm.model("black-scholes", spot=[100, 90, 110], vol=[0.2, 0.3, 0.1], correlation=0.4)
    path = {"a": qm.functional("average", of="s1 + s3"), "m": qm.functional("maximum", of="s2")}
    payoffs = ["max(a - 2*s2, 0)", "m*s3"]
    assert_modes_agree(sde, payoffs, ["s1", "s2", "vol3", "rho"], path=path, at=[0.3, 1], steps=5)


def test_second_derivatives_are_a_sweep_over_a_tangent():
    wrt = [("s", "s"), ("s", "vol"), ("vol", "r")]
    assert_modes_agree(ready_asset(), "sin(s/30)*exp(-r)", wrt, steps=4)


@pytest.mark.parametrize(
    ("kind", "scheme"), [("linear", "euler"), ("cubic", "euler"), ("linear", "log-euler")]
)
def test_every_entry_of_a_surface(kind, scheme):
    sde = qm.model("local-volatility", spot=100, vol=qm.table(GRID, VOLS, kind))
    assert_modes_agree(sde, CALL, ["vol", "s"], steps=6, scheme=scheme)


@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_even_knots_and_paths_beyond_them(kind):
    vol = qm.table([[0, 0.3, 0.6], [90, 100, 110, 120]], VOLS, kind)
    sde = qm.model("local-volatility", spot=100, vol=vol)
    assert_modes_agree(sde, CALL, "vol", steps=10, scheme="euler")


def test_a_table_that_the_start_the_step_and_the_payoff_all_read():
    curve = qm.table([0, 0.5, 2], [1.0, 1.2, 0.9])
    sde = qm.SDE({"x": "curve(0.2)"}, "-curve(t)*x", "0.3", 1, parameters={"curve": curve})
    assert_modes_agree(sde, "curve(t)*x^2 + curve(x)", "curve", steps=4)


def test_the_buckets_of_a_curve_are_covered_and_labelled():
    times, vols = np.array([0, 0.25, 0.75, 2]), np.array([0.2, 0.3, 0.25, 0.4])
    sde = qm.SDE(
        {"s": 100}, "0", "vol(t)*s", 1, parameters={"vol": qm.table(times, vols, "previous")}
    )
    spans = np.diff(np.minimum([*times, 9], 1))
    whole = np.sqrt(spans @ vols**2)
    vega = (
        call_price(100, rate=0, vol=whole + 1e-5) - call_price(100, rate=0, vol=whole - 1e-5)
    ) / 2e-5
    result = qm.sensitivities(sde, "max(s - 100, 0)", "vol", rtol=1e-3, rng=1)
    assert_covers(result, vega * spans * vols / whole, slack=1e-6)
    assert result.labels == ("vol(0)", "vol(0.25)", "vol(0.75)", "vol(2)")
    assert "by vol(0.25)" in result.summary()
    assert "By each entry of vol" in [panel.title for panel in result._panels()]


def test_entries_that_paths_seldom_read_get_an_error_bar_and_no_warning():
    vol = qm.table([[0, 1], [10, 30, 100, 400]], np.full((2, 4), 0.2))
    result = qm.sensitivities(
        qm.model("local-volatility", spot=100, vol=vol), CALL, "vol", rtol=0.02, rng=1
    )
    half_widths = np.ptp(result.interval, axis=0) / 2
    assert result.converged
    assert np.all(half_widths > 0)
    vega = (call_price(100, rate=0, vol=0.2001) - call_price(100, rate=0, vol=0.1999)) / 2e-4
    assert abs(result.value.sum() - vega) < half_widths.sum()


def test_a_table_under_a_jump_falls_back_to_differences_or_is_refused():
    small, large = (
        qm.table([[0, 1], np.linspace(50, 150, n)], np.full((2, n), 0.2)) for n in (2, 60)
    )
    digital = {"payoff": "s > 100", "wrt": "vol", "steps": 4, "budget": 2**18, "rng": 1}
    result = qm.sensitivities(qm.model("local-volatility", spot=100, vol=small), **digital)
    assert set(result.methods) == {"difference"}
    assert (
        abs(result.value.sum() + np.exp(-0.005) / np.sqrt(8 * np.pi))
        < np.ptp(result.interval, axis=0).sum()
    )
    with pytest.raises(qm.InputError, match="at most 100 entries, got 120"):
        qm.sensitivities(qm.model("local-volatility", spot=100, vol=large), **digital)


def test_a_table_that_nothing_reads_is_refused():
    sde = qm.SDE({"x": 0}, "0", "1", 1, parameters={"curve": qm.table([0, 1], [1, 2])})
    with pytest.raises(qm.InputError, match="No formula reads the table curve"):
        qm.sensitivities(sde, "x", "curve")


def test_auto_sweeps_backward_only_for_many_names():
    sde = qm.model("black-scholes", spot=[100] * 5, vol=0.2, correlation=0.3)
    call = "max(s1 + s2 + s3 + s4 + s5 - 500, 0)"
    few, many = (qm.sensitivities(sde, call, own, rtol=1e-3, rng=1) for own in (["s1"], [*sde.x0]))
    assert (few.details["method"], many.details["method"]) == ("pathwise", "adjoint")
    assert_covers(many, few.value, slack=np.ptp(few.interval))


def test_a_derivative_that_is_the_same_on_every_path_is_no_rare_event():
    model = {"kappa": 2.0, "theta": 0.5, "vol": 0.3}
    sde = qm.SDE({"x": 1}, "kappa*(theta - x)", "vol", 1, parameters=model)
    result = qm.sensitivities(
        sde, "x", ["x", *model], method="adjoint", algorithm="sobol", atol=0.01, rng=1
    )
    assert_covers(result, [np.exp(-2), -np.exp(-2) / 2, 1 - np.exp(-2), 0], slack=1e-9)


def test_the_sweep_gives_the_same_bits_on_any_threads():
    sde = qm.model("local-volatility", spot=100, vol=qm.table(GRID, VOLS))
    one, three = (
        qm.sensitivities(sde, CALL, "vol", steps=600, budget=9000, rng=1, workers=k) for k in (1, 3)
    )
    assert one.value.tolist() == three.value.tolist()


def test_a_callback_is_refused_by_the_sweep():
    with pytest.raises(qm.InputError, match="callback"):
        qm.sensitivities(merton(), qm.blackbox(np.sqrt), "s", method="adjoint")
