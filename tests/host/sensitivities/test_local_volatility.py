"""Prices and Greeks under a table of local volatilities, whose knots are kinks in the diffusion."""

import numpy as np
import pytest
from scipy.linalg import solve_banded

import quietmc as qm
from support import assert_covers

KNOTS = np.linspace(40, 250, 40)
VOLS = 0.2 + 0.1 * np.log(KNOTS / 100) ** 2 - 0.08 * np.log(KNOTS / 100)
GAP, DATES = 0.125, 10
GRID = GAP * np.arange(4001)
ON_GRID = np.interp(GRID, KNOTS, VOLS)


def asset(spot):
    return qm.SDE({"s": spot}, "0", "vol(s)*s", 1, parameters={"vol": qm.table(KNOTS, VOLS)})


def diffused(values, horizon, steps, vols=ON_GRID):
    """Implicit steps, which begin short because of the payoff's kink."""
    speeds = np.append((vols * GRID / GAP)[:-1] ** 2 / 2, 0)
    for dt in np.diff(horizon * np.linspace(0, 1, steps + 1) ** 2):
        bands = [np.roll(-dt * speeds, 1), 1 + 2 * dt * speeds, np.roll(-dt * speeds, -1)]
        values = solve_banded((1, 1), bands, values)
    return values


@pytest.mark.parametrize("spot", [100, 99.25])
def test_a_gamma_is_bumped_across_the_knots(spot):
    gammas = np.diff(diffused(np.maximum(GRID - 100, 0), 1, 1000), 2) / GAP**2
    result = qm.sensitivities(asset(spot), "max(s - 100, 0)", [("s", "s")], budget=2**16, rng=1)
    assert_covers(result, np.interp(spot, GRID[1:-1], gammas), slack=2e-5)
    # A bump that stays clear of the nearest knot gives over 0.003.
    assert result.stderr < 5e-4


def test_the_delta_of_a_policy_is_taken_along_paths():
    values = reward = np.maximum(100 - GRID, 0)
    for date in range(DATES):
        values = np.exp(-0.05 / DATES) * diffused(values, 1 / DATES, 100)
        values = np.maximum(values, reward) if date < DATES - 1 else values
    price = qm.optimal_stopping(asset(100), "max(100 - s, 0)", dates=DATES, rate=0.05, rng=1)
    delta = price.policy.sensitivities("s", budget=2**15, rng=1)
    assert delta.details["method"] == "pathwise"
    assert_covers(delta, np.interp(100, GRID, np.gradient(values, GAP)), slack=2e-3)


@pytest.mark.parametrize(
    "vol", ["table(s)", "0.2 + 0.01*min(abs(s - 100), 5)"], ids=["table", "formula"]
)
def test_a_dip_at_the_spot_does_not_pass_for_a_settled_bias(vol):
    dip = qm.table([95, 100, 105], [0.25, 0.2, 0.25])
    sde = qm.SDE({"s": 100}, "0", f"({vol})*s", 1, parameters={"table": dip})
    truth = np.interp(100, GRID, diffused(np.maximum(100 - GRID, 0), 1, 2000, dip(GRID)))
    for seed in range(2):
        assert_covers(qm.expect(sde, "max(100 - s, 0)", atol=0.01, rng=seed), truth, slack=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_jump_in_the_diffusion_converges_at_order_one_half(seed):
    oscillating = qm.SDE({"x": 0}, 0, "2 if x < 0 else 1", 1)
    result = qm.expect(oscillating, "max(x, 0)", rtol=0.04, rng=seed)
    assert_covers(result, 4 / 3 / np.sqrt(2 * np.pi))


@pytest.mark.parametrize("seed", range(3))
def test_a_start_in_a_sharp_dip_of_the_diffusion_gets_short_steps(seed):
    sde = qm.SDE({"x": 0}, 0, "sqrt(abs(x) + 0.001)", 1)
    # The truth is from the Laplace transform, a ratio of Bessel's functions.
    assert_covers(qm.expect(sde, "abs(x)", rtol=0.1, rng=seed), 0.10302)
