import numpy as np
import pytest

import quietmc as qm
from quietmc.testing import case
from support import assert_covers, black_scholes, brownian, call_price

ALGORITHMS = ["auto", "longstaff-schwartz", "pcv"]


def assert_brackets(result, truth, slack=0.0):
    slack += result.bias or 0
    assert result.lower - 4.5 * result.lower_stderr - slack <= truth
    assert result.upper is None or truth <= result.upper + 4.5 * result.upper_stderr + slack


@pytest.mark.parametrize(
    ("name", "width"),
    [("put-36", 0.005), ("put-40", 0.005), ("put-44", 0.005), ("max-call-100", 0.05)],
)
def test_references_are_bracketed(name, width):
    result = case(name).solve(atol=width / 2, rng=1)
    assert_brackets(result, case(name).reference, case(name).uncertainty)
    assert result.interval[0] <= result.lower <= result.value <= result.upper <= result.interval[1]
    assert result.interval[1] - result.interval[0] <= width


def test_five_assets_are_bracketed_within_a_percent():
    sde = qm.model("black-scholes", spot=[100] * 5, vol=0.2, rate=0.05, dividend=0.1, horizon=3)
    result = qm.optimal_stopping(
        sde, "max(max(s1, s2, s3, s4, s5) - 100, 0)", dates=9, rate=0.05, rtol=0.005, rng=0
    )
    # Andersen and Broadie's interval is [26.109, 26.292].
    assert_brackets(result, 26.2, slack=0.09)
    assert result.converged


def test_controls_give_a_better_policy_on_few_paths():
    def values(name):
        algorithm = qm.algorithm(name, training_paths=500)
        return [
            case("put-36").solve(algorithm=algorithm, dates=10, budget=50_000, rng=seed).lower
            for seed in range(12)
        ]

    gains = np.subtract(values("pcv"), values("longstaff-schwartz"))
    assert gains.mean() > 3 * gains.std(ddof=1) / np.sqrt(12)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_call_is_never_worth_exercising_early(algorithm):
    result = qm.optimal_stopping(
        black_scholes(),
        lambda s: np.maximum(s - 100, 0),
        dates=[0.13, 0.5, 0.8],
        rate="r",
        algorithm=algorithm,
        budget=10**5,
        rng=1,
    )
    assert_brackets(result, call_price(100, horizon=0.8))
    assert result.lower > call_price(100, horizon=0.8) - 4.5 * result.lower_stderr - 0.05


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_payoff_that_is_a_cost(algorithm):
    result = qm.optimal_stopping(
        brownian(), "x - t", dates=4, algorithm=algorithm, budget=40_000, rng=1
    )
    assert_brackets(result, -0.25, slack=1e-9)
    assert result.lower > -0.26 - 4.5 * result.lower_stderr


def test_stopping_at_once_and_asking_the_policy():
    deep = qm.optimal_stopping(
        black_scholes(20), "max(40 - s, 0)", dates=[0, 0.5, 1], rate=0.05, rng=1
    )
    assert deep.lower == deep.upper == 20
    assert deep.policy(t=0, s=20)
    policy = case("put-36").solve(atol=0.01, rng=1).policy
    assert policy(t=[0.5, 0.5, 0.51, 1, 1], s=[30, 38, 30, 39, 41]).tolist() == [
        True,
        False,
        False,
        True,
        False,
    ]
    assert policy.continuation(t=0.98, s=30) == pytest.approx(
        40 * np.exp(-0.06 / 50) - 30, abs=1e-3
    )


@pytest.mark.parametrize("algorithm", ALGORITHMS)
class TestNothingToExercise:
    def put(self, algorithm, spot, strike, budget=40_000):
        return qm.optimal_stopping(
            black_scholes(spot, 0.06),
            f"max({strike} - s, 0)",
            dates=10,
            rate=0.06,
            algorithm=algorithm,
            budget=budget,
            rng=1,
        )

    def test_far_out_of_the_money(self, algorithm):
        with pytest.warns(qm.AccuracyWarning, match="nothing was seen"):
            result = self.put(algorithm, 100, 1)
        assert result.interval == (0, 0)

    def test_scaled_prices(self, algorithm):
        assert self.put(algorithm, 36e6, 40e6).value == pytest.approx(
            1e6 * self.put(algorithm, 36, 40).value, rel=1e-4
        )

    @pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
    def test_fifty_paths(self, algorithm):
        result = self.put(algorithm, 36, 40, budget=50)
        assert np.isfinite(result.interval).all()
        assert result.evaluations <= 50


def test_with_no_noise_the_bias_remains():
    result = qm.optimal_stopping(
        qm.SDE({"x": 1.0}, "-x", 0, 1.0), "x*t", dates=10, scheme="taylor2", atol=1e-4, rng=1
    )
    assert abs(result.value - np.exp(-1)) <= result.bias <= 1e-4


@pytest.mark.parametrize("dates", [0, 2.5, [0.5, 0.2], [2.0], [], [0], "monthly"])
def test_bad_dates_are_refused(dates):
    with pytest.raises(qm.InputError, match="date"):
        qm.optimal_stopping(brownian(), "x", dates=dates)


def test_a_rounded_date_is_pointed_out():
    sde = qm.model("black-scholes", spot=100, vol=0.2, rate=0.05)
    policy = qm.optimal_stopping(sde, "max(100 - s, 0)", dates=12, rate=0.05, rng=1).policy
    assert policy(t=[0.5 + 1 / 12, 0.55], s=75).tolist() == [True, False]
    with pytest.warns(qm.AccuracyWarning, match="policy.dates"):
        policy(t=0.5833, s=75)


@pytest.mark.parametrize("budget", [32, 500, 2**14, 2**15, 50_000])
@pytest.mark.parametrize("steps", [None, 50])
def test_a_finer_level_is_never_learned_with_nothing_left_to_value_it(budget, steps):
    result = case("put-36").solve(steps=steps, budget=budget, rng=1)
    assert result.evaluations <= budget
    assert result.lower <= case("put-36").reference + 4.5 * result.lower_stderr + 2e-3


def swaption(count, strike):
    """A payer's swap on quarterly forward rates with three factors, under the spot measure."""
    starts, turn = 0.25 * np.arange(count), np.linspace(0, 1.2, count)
    loadings = (
        0.2 * np.c_[np.cos(turn), np.sin(turn) * np.cos(2 * turn), np.sin(turn) * np.sin(2 * turn)]
    )
    live = [f"(t < {start})*L{i}" for i, start in enumerate(starts)]
    pulls = [
        "+".join(f"{row[j] / 4:.6g}*{live[j]}/(1 + L{j}/4)" for j in range(i + 1))
        for i, row in enumerate(loadings @ loadings.T)
    ]
    sde = qm.SDE(
        {f"L{i}": 0.05 for i in range(count)},
        [f"{rate}*({pull})" for rate, pull in zip(live, pulls, strict=True)],
        [[f"{b:.6g}*{rate}" for b in row] for rate, row in zip(live, loadings, strict=True)],
        starts[-1],
    )
    swap = "0"
    for i in reversed(range(count)):
        swap = f"((t <= {starts[i]})*(L{i} - {strike})/4 + {swap})/(1 + L{i}/4)"
    return sde, f"100*max({swap}, 0)"


@pytest.mark.parametrize(("count", "strike", "budget"), [(20, 0.05, 8192), (12, 0.06, 4096)])
def test_states_that_move_together_do_not_blow_a_bracket_up(count, strike, budget):
    options = {"dates": count - 1, "steps": count - 1, "budget": budget, "rng": 0}
    bracket = qm.optimal_stopping(*swaption(count, strike), **options)
    lower = qm.optimal_stopping(*swaption(count, strike), algorithm="longstaff-schwartz", **options)
    assert abs(bracket.value - lower.value) < 4.5 * lower.stderr
    assert bracket.interval[1] - bracket.interval[0] < 9 * lower.stderr


def test_two_long_steps_that_agree_by_chance_do_not_hide_the_bias():
    # Euler's scheme gives 0.9255 on both 10 steps and 20. The truth is from a fine grid.
    growth = qm.SDE({"x": 0.355}, "0.6328*x*(1 - 0.7483*x)", "0.7855*x", 3.725)
    options = {"dates": 10, "rate": 0.08119, "scheme": "euler", "atol": 0.003, "rng": 1}
    assert_covers(qm.optimal_stopping(growth, "x > 0.2434", **options), 0.93215)
