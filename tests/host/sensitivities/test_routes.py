"""Derivatives along paths through kinks, jumps, bounds and rates, against closed forms."""

import functools
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm, poisson

import quietmc as qm
from generated.affine import heston_prices
from generated.questions import slope
from tests.support import CALL, assert_covers, call_price, merton, merton_price, ready_asset

DELTA_AND_GAMMA = ["s", ("s", "s")]
LINGERING = {"kappa": 1.5, "theta": 0.04, "xi": 0.8, "rho": -0.7}


def delta_and_gamma(price):
    return slope(lambda x: price(100 + x), 0.05), (
        price(100.05) - 2 * price(100) + price(99.95)
    ) / 0.05**2


def heston_call(spot=100, v=0.04, **changes):
    return spot * heston_prices(100 / spot, 1, v, **LINGERING | changes)[0]


def heston(**changes):
    return qm.model("heston", spot=100, variance=0.04, **LINGERING | changes)


def test_a_digital_is_differentiated_along_paths_once_it_is_smoothed():
    result = qm.sensitivities(ready_asset(), "s > 100", DELTA_AND_GAMMA, method="pathwise", rng=1)
    assert_covers(result, delta_and_gamma(lambda s: norm.cdf((np.log(s / 100) + 0.03) / 0.2)), 1e-8)


def test_a_barrier_beside_the_spot():
    alive = {"alive": qm.functional("barrier", of="s", low=98)}
    result = qm.sensitivities(
        ready_asset(), f"alive*{CALL}", DELTA_AND_GAMMA, path=alive, rtol=1e-3, rng=1
    )
    truth = delta_and_gamma(lambda s: call_price(s) - (98 / s) ** 1.5 * call_price(98**2 / s))
    assert_covers(result, truth, 1e-6)
    assert "difference" not in result.methods


def test_a_trigger_on_dates_is_differentiated_through_the_chance_of_survival():
    alive = {"alive": qm.functional("barrier", of="x", low="level", dates=100)}
    walk = qm.SDE({"x": 0.0}, "0", "1", horizon=1, parameters={"level": 0})
    result = qm.sensitivities(walk, "alive", "level", path=alive, rtol=0.003, rng=1)
    assert result.methods == ("pathwise",)
    nodes = (np.arange(4000) + 0.5) * 0.0015

    def staying(start):
        density = norm.pdf(nodes, start, 0.1)
        kernel = norm.pdf(np.arange(-600, 601) * 0.0015, 0, 0.1) * 0.0015
        for _ in range(99):
            density = np.convolve(density, kernel, "same")
        return density.sum() * 0.0015

    assert_covers(result, -slope(staying, 1e-3), 1e-4)


def test_a_bound_on_the_variance_is_no_obstacle_to_delta_and_gamma():
    result = qm.sensitivities(heston(), "max(s - 100, 0)", DELTA_AND_GAMMA, rtol=0.01, rng=1)
    assert result.methods == ("pathwise", "pathwise")
    assert_covers(result, delta_and_gamma(heston_call))


@pytest.mark.parametrize("xi", [0.3, 0.38, 0.8])
def test_the_parameters_of_a_square_root_factor(xi):
    usual = {"v": 0.04, **LINGERING, "xi": xi}
    result = qm.sensitivities(
        heston(xi=xi), "max(s - 100, 0)", list(usual), atol=0.05, rtol=0.02, rng=1
    )
    truth = [slope(lambda x, k=k: heston_call(**usual | {k: usual[k] + x}), 1e-4) for k in usual]
    assert set(result.methods) == {"adjoint"}
    assert_covers(result, truth)


def test_the_rate_of_a_jump_takes_a_likelihood_ratio():
    result = qm.sensitivities(
        merton(), CALL, ["intensity", ("intensity", "intensity")], atol=0.01, rng=1
    )
    price = lambda x: merton_price(intensity=1 + x)  # noqa: E731
    assert_covers(result, [slope(price, 1e-3), (price(0.01) - 2 * price(0) + price(-0.01)) / 1e-4])
    assert result.methods[0] == "pathwise with a likelihood ratio"


def test_a_table_of_rates_takes_a_likelihood_ratio_in_the_sweep():
    counting = qm.event(rate="hazard(t)", set={"n": "n + 1"})
    hazard = qm.table([0, 0.25], [1, 3], "previous")
    sde = qm.SDE({"n": 0}, horizon=1, parameters={"hazard": hazard}, events=[counting])
    result = qm.sensitivities(sde, "n > 2", "hazard", atol=0.002, rng=1)
    assert_covers(result, poisson.pmf(2, 2.5) * np.array([0.25, 0.75]))


def test_a_rate_of_zero_takes_a_difference():
    sde = qm.SDE(
        {"n": 0}, horizon=2, parameters={"k": 0}, events=[qm.event(rate="k", set={"n": "n + 1"})]
    )
    result = qm.sensitivities(sde, "n", "k", atol=0.1, rng=1)
    assert result.methods == ("difference",)
    assert_covers(result, 2)


def test_a_parameter_on_the_edge_of_a_branch_takes_a_difference():
    sde = qm.SDE({"x": 1}, "-k*x + 1", "1", 1, parameters={"k": 0})
    result = qm.sensitivities(sde, "x", "k", atol=1e-3, rng=1)
    assert_covers(result, -1.5)


def test_a_bump_on_exact_steps_shrinks_without_more_steps():
    result = qm.sensitivities(
        ready_asset(), "floor(s/50)", "s", method="difference", rtol=0.01, rng=1
    )
    chances = lambda x: norm.cdf((np.log((100 + x) / np.arange(50, 500, 50)) + 0.03) / 0.2).sum()  # noqa: E731
    assert_covers(result, slope(chances, 0.01))
    assert (result.details["steps"], result.methods) == (1, ("difference",))


def test_the_parameters_of_inputs():
    inputs = {"x": "normal(0.5, 2)", "y": "uniform(0, 2)"}
    result = qm.sensitivities(inputs, "max(x, 0)*y", ["x.mean", "x.sd", "y.high"], rtol=1e-3, rng=1)
    assert_covers(
        result, [norm.cdf(0.25), norm.pdf(0.25), (0.5 * norm.cdf(0.25) + 2 * norm.pdf(0.25)) / 2]
    )
    assert result.labels == ("x.mean", "x.sd", "y.high")
    with pytest.raises(qm.InputError, match=r"x\.mean"):
        qm.sensitivities(inputs, "x", "x.men")


@pytest.mark.parametrize("xi", [np.sqrt(0.12), np.sqrt(0.18), 0.7])
def test_a_price_at_a_fixed_seed_and_steps_has_no_jump_in_a_parameter(xi):
    solve = functools.partial(qm.expect, payoff="max(s - 100, 0)", steps=16, budget=2**13, rng=1)
    results = [solve(heston(xi=own)) for own in xi + np.linspace(-0.002, 0.002, 9)]
    bends = np.diff([own.value for own in results], 2)
    assert np.abs(bends).max() < 0.05 * results[0].stderr


def test_the_calibration_example_recovers_its_parameters():
    example = runpy.run_path(Path(__file__).parents[3] / "examples/calibration.py")
    fit = example["calibrate"](*example["read_quotes"]())
    np.testing.assert_allclose(fit.x, [0.04, 1.5, 0.05, 0.6, -0.7], rtol=0.02)


def test_a_second_derivative_by_a_rare_rate_meets_paths_with_two_jumps():
    default = qm.event(rate="h", set={"d": "1"}, stop=True)
    sde = qm.SDE({"d": 0}, horizon=1, parameters={"h": 1e-3}, events=[default])
    assert_covers(qm.sensitivities(sde, "1 - d", [("h", "h")], rtol=0.05, rng=1), np.exp(-1e-3))


def test_paths_that_all_end_on_a_kink_are_bumped_to_one_side():
    result = qm.sensitivities(ready_asset(vol=0, rate=0), CALL, "vol", rtol=0.01, rng=1)
    assert_covers(result, 100 * norm.pdf(0))


def test_a_correlation_of_one_is_bumped_inward():
    sde = qm.model("black-scholes", spot=[100, 100], vol=[0.2, 0.3], correlation=1)
    result = qm.sensitivities(sde, "max(s1 - s2, 0)", "rho", rtol=0.05, rng=1)
    assert_covers(result, -100 * norm.pdf(0.05) * 0.06 / 0.1)


def test_a_factor_with_no_inflow_is_bumped_toward_some():
    rate = qm.model("cir", start=0.05, kappa=1, theta=0, vol=0.1)
    assert_covers(qm.sensitivities(rate, "r", "theta", atol=0.05, rng=1), 1 - np.exp(-1))


def test_a_coefficient_that_jumps_in_a_noisy_state_is_no_cause_for_warning():
    sde = qm.SDE({"x": 0, "y": 0}, ["0", "k*(x > 0)"], ["1", "0"], 1, parameters={"k": 1})
    assert_covers(qm.sensitivities(sde, "y", "k", atol=0.01, rng=1), 0.5)


@pytest.mark.parametrize("stop", [False, True])
def test_a_hit_is_differentiated_through_the_chance_of_missing_the_wall(stop):
    knock = qm.event(when="s <= 98", set={"alive": 0}, stop=stop)
    sde = ready_asset().with_events([knock], states={"alive": 1})
    result = qm.sensitivities(sde, f"alive*{CALL}", "s", rtol=1e-3, rng=1)
    price = lambda s: call_price(s) - (98 / s) ** 1.5 * call_price(98**2 / s)  # noqa: E731
    assert_covers(result, delta_and_gamma(price)[0])
    assert result.methods == ("pathwise",)


def test_the_time_of_a_hit_is_differentiated_too():
    paying = qm.event(when="x >= level", set={"paid": "exp(-t)"}, stop=True)
    sde = qm.SDE({"x": 0, "paid": 0}, None, {"x": 1}, 1, parameters={"level": 1}, events=[paying])
    result = qm.sensitivities(sde, "paid", "level", rtol=0.03, rng=1)
    root = np.sqrt(2)
    price = lambda b: sum(np.exp(k * b * root) * norm.cdf(-b - k * root) for k in (1, -1))  # noqa: E731
    assert_covers(result, slope(lambda x: price(1 + x), 1e-3))
    assert result.methods == ("pathwise",)


def test_start_values_under_many_triggers_take_a_likelihood_ratio():
    sde = qm.model("black-scholes", spot=[100, 90], vol=[0.2, 0.3], correlation=0.6)
    counting = qm.event(dates=4, set={"n": "n + (s1 > 95) + 2*floor(min(s2/100, 1))"})
    result = qm.sensitivities(
        sde.with_events([counting], states={"n": 0}), "n", ["s1", "s2"], rtol=0.01, rng=1
    )
    spreads = np.outer([0.2, 0.3], np.sqrt([0.25, 0.5, 0.75, 1]))
    scores = np.log([[100 / 95], [90 / 100]]) / spreads - spreads / 2
    assert_covers(result, (norm.pdf(scores) / spreads).sum(axis=1) * [1 / 100, 2 / 90])
    assert result.details["method"] == "likelihood ratio"


def test_a_step_that_reads_its_start_takes_no_likelihood_ratio():
    area = {"a": qm.functional("value", of="s", date=0)}
    result = qm.sensitivities(
        ready_asset(rate=0), "a*floor(min(s/100, 1))", "s", path=area, rtol=0.02, rng=1
    )
    assert_covers(result, norm.cdf(-0.1) + norm.pdf(0.1) / 0.2)
    assert result.methods == ("difference",)


def test_a_sweep_by_a_rate_and_by_other_names_at_once():
    wrt = ["s", "intensity", "jump_mean"]
    result = qm.sensitivities(merton(), CALL, wrt, method="adjoint", atol=0.02, rng=1)
    moved = [("spot", 100), ("intensity", 1), ("mean", -0.1)]
    truth = [slope(lambda x, k=k, at=at: merton_price(**{k: at + x}), 1e-3) for k, at in moved]
    assert_covers(result, truth)


def test_a_sweep_by_a_table_of_rates_and_by_other_names_at_once():
    parameters = {"hazard": qm.table([0, 0.25], [1, 3], "previous"), "size": 2, "vol": 0.5}
    jump = qm.event(rate="hazard(t)", set={"x": "x + size"})
    sde = qm.SDE({"x": 0}, "0", "vol", 1, parameters=parameters, events=[jump])
    result = qm.sensitivities(sde, "x^2", ["hazard", "size", "vol"], rtol=0.01, rng=1)
    assert_covers(result, [24 * 0.25, 24 * 0.75, 4 * (2.5 + 2.5**2), 1])


@pytest.mark.parametrize("method", ["auto", "adjoint", "difference"])
def test_a_start_moves_with_its_parameter_whatever_else_is_varied(method):
    sde = qm.SDE({"x": "2*a"}, "-x", 1, 1, parameters={"a": 0.5})
    result = qm.sensitivities(sde, "x^2", ["x", "a"], method=method, atol=0.01, rng=1)
    assert_covers(result, np.array([2, 4]) * np.exp(-2))
