"""Exercise at any time, under a random rate, and the derivatives of a policy's value."""

import functools
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import quietmc as qm
from generated.questions import slope
from generated.stopping import american_price
from quietmc._files.solving import solve
from tests.support import assert_covers, call_price, ready_asset

PUT = functools.partial(qm.optimal_stopping, payoff="max(100 - s, 0)", rate="r", rng=1)
SWAPTION = runpy.run_path(Path(__file__).parents[2] / "examples/swaption.py")["price"]


@functools.cache
def american():
    return PUT(ready_asset(), dates="continuous", atol=0.003)


def on_tree(spot=100, vol=0.2):
    return spot * american_price(-1, 100 / spot, 0.05, 0, vol, 1, steps=500)


def test_the_american_put_has_the_error_of_its_dates_inside_the_interval():
    result = american()
    assert_covers(result, 6.09037)
    assert result.lower < result.interval[0] < result.upper


def test_a_payoff_that_jumps_on_the_boundary_converges_at_order_one_half():
    walk = qm.SDE({"x": 0.0}, "0", "1", horizon=1)
    result = qm.optimal_stopping(walk, "x > 1", dates="continuous", atol=0.03, rng=1)
    assert_covers(result, 0.31731050786)


def test_an_algorithm_on_fixed_dates_says_what_it_leaves_out():
    with pytest.warns(qm.AccuracyWarning, match="stops only on 64 dates"):
        PUT(ready_asset(), dates="continuous", algorithm="longstaff-schwartz", budget=4000)


def test_steps_fix_the_dates():
    result = PUT(ready_asset(), dates="continuous", steps=4, atol=0.005)
    assert result.policy.dates.tolist() == [0, 0.25, 0.5, 0.75, 1]


def test_too_small_a_budget_gives_the_best_bracket_so_far():
    with pytest.warns(qm.AccuracyWarning, match="allowed only"):
        result = PUT(ready_asset(), dates="continuous", budget=3000)
    assert 5.5 < result.lower < 6.09037 + 4.5 * result.lower_stderr


def test_a_swaption_is_discounted_along_its_short_rate_on_a_grid_of_one_state():
    result = SWAPTION(atol=0.002, rng=1)
    assert_covers(result, 4.68820)
    assert list(result.policy.box) == ["x"]
    assert result.policy(t=3, x=[-0.01, 0.05]).tolist() == [False, True]


@pytest.mark.parametrize("algorithm", ["auto", "pcv"])
def test_regressions_discount_along_the_path_too(algorithm):
    result = SWAPTION(algorithm=algorithm, budget=12_000, rng=1)
    assert abs(result.lower - 4.68820) < 4.5 * result.lower_stderr + 0.02


def test_a_rate_that_is_a_table_of_time():
    curve = qm.table([0, 0.5], [0.02, 0.08], "previous")
    sde = qm.SDE({"s": 100}, "curve(t)*s", "0.2*s", 1, parameters={"curve": curve})
    result = qm.optimal_stopping(sde, "max(s - 100, 0)", dates=4, rate="curve(t)", atol=0.01, rng=1)
    assert_covers(result, 10.4505835722)


def test_the_greeks_of_a_policy_are_near_those_of_the_best():
    result = american().policy.sensitivities(["s", ("s", "s"), "vol"], atol=5e-3, rtol=0.02, rng=2)
    gamma = (on_tree(102) - 2 * on_tree() + on_tree(98)) / 4
    truth = np.array(
        [slope(lambda x: on_tree(100 + x), 1), gamma, slope(lambda x: on_tree(vol=0.2 + x), 0.01)]
    )
    assert_covers(result, truth, slack=0.005 * np.abs(truth))


def test_a_policy_that_stops_at_once_has_the_payoff_s_slopes():
    policy = PUT(ready_asset(spot=50), dates=[0, 0.5, 1], atol=0.01).policy
    assert policy.sensitivities(["s", "vol"], rng=1).value.tolist() == [-1, 0]


def test_greeks_that_a_policy_cannot_give_are_refused():
    policy = american().policy
    with pytest.raises(qm.InputError, match="must begin with a start value"):
        policy.sensitivities([("vol", "vol")])
    with pytest.raises(qm.InputError, match="does not keep its SDE"):
        pickle.loads(pickle.dumps(policy)).sensitivities("s")


@pytest.mark.parametrize(
    ("window", "date"), [("(t <= 0.26)", 0.26), ("(t >= 0.3)*(t <= 0.31)", 0.31)]
)
def test_the_times_at_which_a_payoff_jumps_are_dates(window, date):
    payoff = f"max(s - 45 + 5*{window}, 0)"
    result = PUT(ready_asset(spot=46), payoff=payoff, dates="continuous", atol=0.005)
    scores = np.linspace(-8, 8, 20_001)
    spots = 46 * np.exp(0.03 * date + 0.2 * np.sqrt(date) * scores)
    best = np.maximum(spots - 40, call_price(spots, 45, horizon=1 - date))
    assert_covers(result, np.exp(-0.05 * date) * np.trapezoid(best * norm.pdf(scores), scores))


def test_greeks_that_depend_on_the_dates_say_so():
    touch = qm.optimal_stopping(
        ready_asset(spot=40.1), "s <= 40", dates="continuous", rate="r", atol=0.05, rng=1
    )
    with pytest.warns(qm.AccuracyWarning, match="so near the boundary"):
        assert not touch.policy.sensitivities("s", atol=0.1, rng=1).converged
    with pytest.warns(qm.AccuracyWarning, match="changes too much with the number of dates"):
        assert not american().policy.sensitivities("r", rtol=2e-3, rng=1).converged


def test_a_start_on_the_boundary_has_a_price_and_doubtful_greeks():
    result = PUT(
        ready_asset(spot=33.2, rate=0.06), payoff="max(40 - s, 0)", dates="continuous", atol=0.005
    )
    assert_covers(result, 33.2 * american_price(-1, 40 / 33.2, 0.06, 0, 0.2, 1))
    with pytest.warns(qm.AccuracyWarning, match="so near the boundary"):
        result.policy.sensitivities("s", rng=1)


def test_a_discount_that_cannot_follow_its_rate_is_warned_of():
    policy = PUT(ready_asset(), dates=4, rate=0.05, atol=0.01).policy
    with pytest.warns(qm.AccuracyWarning, match="given as a number"):
        policy.sensitivities("r", rtol=0.05, rng=1)


def test_a_problem_file_gives_the_greeks_of_a_policy():
    put = {"name": "black-scholes", "spot": 36, "vol": 0.2, "rate": 0.06}
    keys = {"payoff": "max(40 - s, 0)", "dates": 50, "rate": "r", "wrt": "s", "rtol": 1e-2}
    greeks = solve({"sde": put, "policy_sensitivities": keys | {"policy": {"atol": 2e-3}}}, rng=1)
    # The American put's delta on a grid. These dates change it by under 0.002.
    assert_covers(greeks, -0.6968, slack=0.002)
    assert greeks.details["price"].startswith("4.47")
    with pytest.raises(qm.InputError, match="A key of policy"):
        solve({"sde": put, "policy_sensitivities": keys | {"policy": {"tol": 1}}}, rng=1)


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
@pytest.mark.parametrize(("level", "stop", "truth"), [(90, True, 6.573), (97, False, None)])
def test_a_put_is_exercised_just_before_it_is_knocked_out(level, stop, truth):
    if truth is None:
        # So near the strike it is best to wait for the wall, and the put is a rebate of 3.
        drift, gap, times = 0.04 - 0.25**2 / 2, np.log(level / 100), np.linspace(1e-6, 1, 200_001)
        density = -gap / times * norm.pdf(gap, drift * times, 0.25 * np.sqrt(times))
        truth = 3 * np.trapezoid(density * np.exp(-0.08 * times), times)
    asset = qm.model("black-scholes", spot=100, vol=0.25, rate=0.08, dividend=0.04)
    wall = qm.event(when=f"s <= {level}", set={"alive": 0}, stop=stop)
    result = qm.optimal_stopping(
        asset.with_events([wall], states={"alive": 1}),
        "alive * max(100 - s, 0)",
        dates="continuous",
        rate="r",
        budget=10_000,
        rng=1,
    )
    assert result.interval[0] - 2 * result.stderr < truth < result.interval[1] + 2 * result.stderr
    assert result.interval[1] - result.interval[0] < 0.2 * truth
