"""Kinks that no comparison shows, and steps too steep for paths to meet."""

import numpy as np
import pytest
from scipy import special
from scipy.stats import norm

import quietmc as qm
from quietmc._graph.gradients import pulled_back
from quietmc.kit import as_expr, derivative, evaluate, parse, variable
from tests.support import assert_covers, ready_asset

ASSET, GAMMA = ready_asset(rate=0), [("s", "s")]
#: The delta of a hundredth of a call, beside which a lost step leaves a plausible result.
REST, REST_DELTA = "max(s - 100, 0)/100", norm.cdf(0.1) / 100


def digital_delta(strike=100):
    return norm.pdf(np.log(100 / strike) / 0.2 - 0.1) / 20


@pytest.mark.parametrize(
    "size", ["sqrt((s - 100)^2)", "norm(s - 100)", "hypot(s - 100, 0)", "((s - 100)^2)^0.5"]
)
def test_the_root_of_a_square_is_smoothed_as_an_absolute_value(size):
    result = qm.sensitivities(ASSET, f"({size} + s - 100)/2", GAMMA, method="pathwise", rng=1)
    assert_covers(result, digital_delta())


@pytest.mark.parametrize(
    ("size", "strike"),
    [
        ("sqrt(s^2 - 200*s + 10000)", 100),
        ("cbrt((s - 100)^6)^0.5", 100),
        ("sqrt((s - 100)^2 + 1e-10)", 100),
        ("norm([3*(s - 170), 4*(s - 170)])/5", 170),
    ],
)
def test_a_kink_in_any_spelling_has_its_gamma(size, strike):
    result = qm.sensitivities(ASSET, f"{size}/2", GAMMA, rtol=0.03, rng=1)
    assert_covers(result, digital_delta(strike) * strike / 100)


def test_a_hidden_kink_is_refused_a_second_derivative_along_paths():
    with pytest.raises(qm.InputError, match="its slope jumps"):
        qm.sensitivities(ASSET, "sqrt(4*(s - 100)^2)", GAMMA, method="pathwise")


@pytest.mark.parametrize(
    ("step", "strike"),
    [
        ("(1 + tanh(500*(s - 100)))/2", 100),
        ("expit(1e4*(s - 160))", 160),
        ("atan(1e5*(s - 90))/pi", 90),
        ("(s - 100)/sqrt((s - 100)^2 + 1e-6)/2", 100),
    ],
)
@pytest.mark.parametrize("seed", range(2))
def test_a_steep_step_has_the_delta_of_a_digital(step, strike, seed):
    result = qm.sensitivities(ASSET, f"{step} + {REST}", "s", rtol=0.02, rng=seed)
    assert_covers(result, digital_delta(strike) + REST_DELTA)


def test_a_steep_step_in_an_event_or_a_reward():
    step, truth = f"tanh(1e4*(s - 100))/2 + {REST}", digital_delta() + REST_DELTA
    sde = ASSET.with_events([qm.event(dates=1, set={"paid": step})], states={"paid": 0})
    assert_covers(qm.sensitivities(sde, "paid", "s", rtol=0.03, rng=1), truth)
    policy = qm.optimal_stopping(ASSET, step, dates=1, rate=0, atol=0.01, rng=1).policy
    assert_covers(policy.sensitivities("s", rtol=0.03, rng=1), truth)


def test_paths_that_were_asked_for_warn_of_a_step_that_they_may_have_missed():
    payoff = f"tanh(1e6*(s - 100)) + {REST}"
    with pytest.warns(qm.AccuracyWarning, match="rises so steeply"):
        result = qm.sensitivities(ASSET, payoff, "s", method="pathwise", rtol=0.02, rng=1)
    assert not result.converged


@pytest.mark.parametrize("payoff", ["tanh(s - 100)", "log(s)", "sqrt(1 + s^2)"])
def test_a_gentle_payoff_keeps_its_derivatives_along_paths(payoff):
    result = qm.sensitivities(ASSET, payoff, ["s", *GAMMA], atol=1e-3, rng=1)
    assert result.methods == ("pathwise", "pathwise")


@pytest.mark.parametrize("method", ["auto", "pathwise", "adjoint"])
def test_a_logistic_step_has_a_delta_by_every_method(method):
    def payoff(s):
        return special.expit(20 * (s - 100))

    assert_covers(qm.sensitivities(ASSET, payoff, "s", method=method, rtol=0.01, rng=1), 0.019847)


@pytest.mark.parametrize(
    "formula", ["expit(x)", "1/(1 + exp(-x))", "2/(2 + 2*exp(-x))", "tanh(x/2)/2"]
)
def test_the_slopes_of_a_logistic_curve_are_finite_far_out(formula):
    x, points = variable("x"), np.array([-1e9, -800, -400, -3, 0, 2, 400, 800, 1e9])
    curve = parse(formula, {"x": x})
    slopes = [derivative(curve, x), pulled_back([(curve, as_expr(1))], [x])[x]]
    values = evaluate([*slopes, derivative(slopes[0], x)], [x], [points])
    p = special.expit(points)
    np.testing.assert_allclose(values, p * (1 - p) * [p**0, p**0, 1 - 2 * p], atol=1e-15)


@pytest.mark.parametrize(
    ("watched", "by"),
    [
        ("max(x, 0)", ("x", "x")),
        ("max(x - 1e-4, 0)", ("x", "x")),
        ("max(x - k, 0)", ("k", "k")),
        (qm.blackbox(lambda x: np.maximum(x, 0), vectorized=True), ("x", "x")),
        (qm.blackbox(lambda x: 1.0 * (x > 0), vectorized=True), "x"),
    ],
)
def test_a_derivative_gathers_its_local_time_from_a_start_on_a_kink(watched, by):
    walk = qm.SDE({"x": 0}, 0, 1, horizon=1, parameters={"k": 0})
    path = {"a": qm.functional("integral", of=watched)}
    assert_covers(qm.sensitivities(walk, "a", [by], path=path, rtol=0.05, rng=1), 2 * norm.pdf(0))
