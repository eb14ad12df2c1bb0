import math

import numpy as np
import pytest

import quietmc as qm
from quietmc._estimation.extrapolation import extrapolate
from quietmc.testing import case
from support import (
    ARCTAN_PAYOFF,
    HESTON_CALL,
    arctan,
    assert_within,
    black_scholes,
    brownian,
    call_price,
    heston,
)


@pytest.mark.parametrize(
    "name",
    [
        "arctangent",
        "three-motions",
        "call",
        "digital",
        "heston-call",
        "cir-bond",
        "asian",
        "basket",
        "long-horizon",
    ],
)
def test_auto_reaches_the_continuous_value(name):
    result = case(name).solve(rtol=1e-3, rng=1)
    assert result.converged
    assert result.interval[1] - result.value <= 1e-3 * abs(result.value)
    assert_within(result, case(name).reference, slack=result.bias + case(name).uncertainty)
    assert {"scheme", "steps", "sampling", "why"} <= result.details.keys()


@pytest.mark.parametrize("name", ["andersen", "stiff"])
def test_hard_problems_are_right_at_a_loose_tolerance(name):
    result = case(name).solve(rtol=1e-2, rng=1)
    assert_within(result, case(name).reference, slack=result.bias + case(name).uncertainty)


@pytest.mark.parametrize("algorithm", ["plain", "sobol", "mlmc", qm.algorithm("mlmc", sobol=True)])
def test_the_baselines_control_a_large_euler_bias(algorithm):
    result = qm.expect(
        qm.SDE({"x": 1.0}, "2*x", "0.1*x", 1.0), "x", algorithm=algorithm, atol=0.01, rng=1
    )
    assert_within(result, math.exp(2), slack=result.bias)


@pytest.mark.parametrize("algorithm", ["auto", "sobol", "mlmc"])
def test_explicit_steps_are_for_the_discretised_problem(algorithm):
    sde = qm.SDE({"x": 1.0}, "2*x", "0.1*x", 1.0)
    result = qm.expect(sde, "x", algorithm=algorithm, scheme="euler", steps=12, atol=1e-3, rng=1)
    assert_within(result, (1 + 2 / 12) ** 12)
    assert result.bias is None
    assert "leaves out the discretisation error of 12 steps" in str(result)


@pytest.mark.parametrize("rate", [0.5, 1, 2])
def test_extrapolation_takes_the_order_that_is_seen(rate):
    steps = 2.0 ** -np.arange(4, 8)
    means = 3 + steps**rate + steps ** (rate + 1)
    limit = extrapolate(np.eye(4), means, np.zeros(4), order=2)
    assert limit.order == rate
    assert abs(limit.weights @ means - 3) <= limit.bias < abs(means[-1] - 3)


def test_changes_that_do_not_fall_are_not_extrapolated():
    limit = extrapolate(np.eye(4), np.arange(4.0), np.full(4, 1e-3), order=1)
    assert (limit.order, limit.stalled) == (0, True)


@pytest.mark.parametrize(
    ("name", "gain"), [("call", 3000), ("digital", 10), ("heston-call", 1000), ("arctangent", 1e4)]
)
def test_the_grid_control_is_unbiased_and_strong(name, gain):
    learned = case(name).solve(
        algorithm=qm.algorithm("auto", control="grid"), steps=16, budget=2**17, rng=1
    )
    peer = case(name).solve(
        algorithm=qm.algorithm("auto", control="none"), steps=16, budget=2**19, rng=2
    )
    assert_within(learned, peer.value, slack=4.5 * peer.stderr)
    reused = qm.algorithm("auto", control=learned.control)
    assert (
        case(name).solve(algorithm=reused, steps=16, budget=2**14, rng=3).variance_reduction > gain
    )


def test_the_regression_control_serves_twenty_assets():
    sde = qm.model("black-scholes", spot=[100] * 20, vol=0.3, correlation=0.4)
    payoff = f"max(exp(({' + '.join(f'log({s})' for s in sde.x0)}) / 20) - 100, 0)"
    variance = 0.09 * (0.4 + 0.6 / 20)
    algorithm = qm.algorithm("auto", control="regression")
    result = qm.expect(sde, payoff, algorithm=algorithm, steps=16, budget=2**16, rng=1)
    assert_within(
        result, call_price(100 * math.exp((variance - 0.09) / 2), rate=0, vol=math.sqrt(variance))
    )
    assert result.variance_reduction > 50
    assert result.control(t=0.5, **sde.x0).shape == (1, 20)


def test_untraceable_callables_reach_a_tolerance():
    drift = qm.blackbox(lambda t, x: -np.sin(x) * np.cos(x) ** 3, vectorized=True)
    result = qm.expect(qm.SDE({"x": 0.0}, drift, "cos(x)^2", 1.0), ARCTAN_PAYOFF, atol=5e-3, rng=1)
    assert (result.native, result.details["scheme"]) == (False, "euler")
    assert_within(result, case("arctangent").reference, slack=result.bias)


def test_several_payoffs_each_keep_their_own_scale():
    result = qm.expect(black_scholes(), ["1e-20*s", "1e60*s^2", "1e9 + s", "3"], rtol=1e-4, rng=1)
    truth = [1e-18 * math.exp(0.05), 1e64 * math.exp(0.14), 1e9 + 100 * math.exp(0.05), 3]
    assert_within(result, truth, slack=result.bias)


def test_no_noise_leaves_only_the_bias():
    result = qm.expect(qm.SDE({"x": 1.0}, "-x", "0", 1.0), "x", atol=1e-9, rng=1)
    assert abs(result.value - math.exp(-1)) <= result.bias <= 1e-9


def test_a_stiff_equation_with_a_bounded_payoff_is_not_fooled_by_blown_up_paths():
    result = qm.expect(qm.SDE({"x": 1.0}, "-200*x", "1", 1.0), "cos(x)", atol=0.01, rng=1)
    assert_within(result, math.exp(-1 / 800), slack=result.bias)


@pytest.mark.parametrize("limit", [{"budget": 20_000}, {"max_seconds": 0.2}])
def test_a_tolerance_out_of_reach_is_unconverged_and_not_wrong(limit):
    with pytest.warns(qm.AccuracyWarning, match="not met"):
        result = qm.expect(heston(), HESTON_CALL, atol=1e-7, rng=1, **limit)
    assert not result.converged
    assert result.evaluations <= limit.get("budget", math.inf)
    assert_within(result, 14.103987768, slack=result.bias)


@pytest.mark.parametrize("budget", [2, 100, 600, 5000, 200_000])
def test_a_budget_is_a_cap(budget):
    assert (
        budget / 3 <= qm.expect(arctan(), ARCTAN_PAYOFF, budget=budget, rng=1).evaluations <= budget
    )


def test_threads_change_no_bit():
    first, *others = (
        qm.expect(heston(), HESTON_CALL, atol=5e-3, rng=0, workers=n) for n in (1, 2, 7)
    )
    assert all(other.interval == first.interval for other in others)


def test_a_zero_mean_with_rtol_advises_atol():
    with pytest.warns(qm.AccuracyWarning, match="give atol"):
        qm.expect(brownian(), "x", rtol=1e-3, budget=10**5, rng=1)


@pytest.mark.parametrize(
    "drift", ["5*(t > 0.37) + t", lambda t, x: (5 if t >= 0.37 else 0) + t + 0 * x]
)
def test_a_jump_in_time_that_every_step_size_would_misplace_alike(drift):
    sde, truth = qm.SDE({"x": 0.0}, drift, "1", 1.0), 5 * 0.63 + 0.5
    result = qm.expect(sde, "x", atol=2e-3, rng=1)
    assert_within(result, truth, slack=result.bias)
    assert qm.optimal_stopping(sde, "x", dates=1, atol=0.01, rng=1).value == pytest.approx(
        truth, abs=0.02
    )


def test_a_rare_event_is_seen_at_every_step_size():
    result = qm.expect(black_scholes(rate=0), "s > 200", rtol=0.05, rng=1)
    assert_within(
        result, math.erfc((math.log(2) / 0.2 + 0.1) / math.sqrt(2)) / 2, slack=result.bias
    )


def test_jumps_in_a_functional_and_in_a_state_without_noise():
    late = qm.expect(
        brownian(), "a", path={"a": qm.functional("average", of="(t > 0.37) + x")}, atol=1e-3, rng=1
    )
    assert_within(late, 0.63, slack=late.bias)
    with pytest.warns(qm.AccuracyWarning, match="in terms of t"):
        qm.expect(qm.SDE({"x": 0.0, "y": 0.0}, [1, "x > 0.37"], [0, 0], 1.0), "y", atol=1e-3)


@pytest.mark.parametrize(("horizon", "trend"), [(8, 0), (64, 0), (64, 1), (1024, 0)])
def test_steps_do_not_skip_whole_seasons(horizon, trend):
    sde = qm.SDE({"x": 0.0}, f"cos(2*pi*t) + {trend}*t^2/100", "0.1", horizon)
    truth = trend * horizon**3 / 300
    results = [
        qm.expect(sde, "x", atol=0.05, rng=1),
        qm.parametric("k*x", sde, {"k": (1, 2)}, atol=0.1, rng=1)(k=1),
        qm.optimal_stopping(sde, "x", dates=1, atol=0.1, rng=1),
    ]
    for result in results:
        assert_within(result, truth, slack=result.bias + 1e-6)


def test_steps_do_not_skip_a_pulse():
    sde = qm.SDE({"x": 0.0}, "exp(-((t - 0.32)/0.001)^2)/0.001", "0.1", 1.0)
    result = qm.expect(sde, "x", atol=1e-3, rng=1)
    assert_within(result, math.sqrt(math.pi), slack=result.bias)


@pytest.mark.parametrize("speed", [12, 13, 50])
def test_a_conditional_mean_takes_enough_steps_for_a_stiff_equation(speed):
    fit = qm.conditional(qm.SDE({"x": 1.0}, f"-{speed}*x", "1", 10), "x^2", date=5, rng=1)
    # Under 1% of discretisation error, by the default's sixteenth of the stable step.
    assert abs(fit(0) - 0.5 / speed) <= 4.5 * fit.stderr(0) + 0.005 / speed


def test_noise_does_not_pass_order_one_half_for_order_one():
    means = 5 + 2.0 ** (-np.arange(5) / 2)
    limit = extrapolate(np.eye(5), means, np.full(5, 0.01), order=1)
    assert limit.order == 0.5
    assert abs(limit.weights @ means - 5) <= limit.bias


def test_changes_on_their_way_to_order_one_are_not_trusted_at_order_one_half():
    # Euler's errors on Andersen's case at 2 to 16 steps. The last two changes fall by root 2.
    errors = np.array([17.2, 11.93, 7.51, 4.41])
    limit = extrapolate(np.eye(4), errors, np.array([0.5, 0.02, 0.02, 0.02]), order=1)
    assert limit.order == 0.5
    assert abs(limit.weights @ errors) <= limit.bias


def test_noise_after_a_sharp_drop_is_not_taken_for_order_one_half():
    means = np.cumsum([0, -0.0097, -0.0008, 0.0012])
    limit = extrapolate(np.eye(4), means, np.full(4, 3e-4), order=2)
    assert limit.order != 0.5
    assert limit.bias < 0.005


def test_the_coarsest_level_that_judges_the_order_is_not_left_behind():
    result = case("call").solve(algorithm="plain", rtol=0.02, rng=1)
    fourth, above = [row["paths"] for row in result.history if "paths" in row][-4:-2]
    assert 2 * fourth >= above > 4096


def test_refining_discrete_increments_on_a_kink_is_not_trusted():
    with pytest.warns(qm.AccuracyWarning, match="converge erratically"):
        assert not case("call").solve(scheme="weak-euler", atol=0.5, rng=1).converged
    assert case("arctangent").solve(scheme="weak-euler", atol=0.1, rng=1).converged


def test_changes_that_grow_and_then_turn_show_no_convergence():
    # A second difference whose bump passes over the peak of gamma, on its way to 180.
    means = np.array([169.3, 339.2, 640.1, 640.9])
    assert extrapolate(np.eye(4), means, np.full(4, 0.1), order=2).bias > 300
