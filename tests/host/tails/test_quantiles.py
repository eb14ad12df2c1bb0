"""Quantiles and shortfalls, against closed forms."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import quietmc as qm
from quietmc.kit import Run
from support import assert_covers, brownian, call_price

WAITS = qm.iid("exponential(1)", 4)


@pytest.mark.parametrize("options", [{"rtol": 3e-3}, {"budget": 200_000}, {}])
def test_levels_from_one_tail_to_the_other(options):
    levels = [1e-6, 0.3, 0.9, 1 - 1e-7]
    assert_covers(
        qm.quantile("sum(x)", WAITS, levels, rng=1, **options), stats.gamma.ppf(levels, 4)
    )


def test_atoms_are_found_exactly():
    result = qm.quantile("x", "poisson(4)", [0.1, 0.5, 0.995], atol=0.01, rng=1)
    assert result.value.tolist() == result.interval[0].tolist() == [2, 4, 10]
    assert qm.quantile("max(x, 0)", "normal(0, 1)", 0.3, atol=1e-6, rng=1).interval == (0, 0)


def test_a_flat_stretch_is_inside_the_interval():
    with pytest.warns(qm.AccuracyWarning) as caught:
        result = qm.quantile("x + (x > 0.5)", "uniform(0, 1)", 0.5, atol=1e-3, rng=1)
    assert any("flat" in str(own.message) for own in caught)
    assert result.interval[0] <= 0.5 < 1.5 <= result.interval[1] < 1.7


def test_a_shortfall_takes_only_its_part_of_an_atom():
    # The top 20% is 10% at 1 and 10% at 0.
    assert_covers(qm.shortfall("x", "bernoulli(0.1)", 0.8, atol=1e-3, rng=1), 0.5)


@pytest.mark.parametrize("level", [0.5, 0.99, 1 - 1e-6])
def test_both_tails_of_a_normal(level):
    truth = stats.norm.pdf(stats.norm.ppf(level)) / (1 - level)
    inputs, options = qm.iid("normal(0, 0.5)", 4), {"rtol": 1e-3, "rng": 1}
    assert_covers(qm.shortfall("sum(x)", inputs, level, **options), truth)
    assert_covers(qm.shortfall("sum(x)", inputs, 1 - level, tail="lower", **options), -truth)


def test_heavy_tailed_claims():
    claims = qm.event(rate=10, draw={"c": "lognormal(0, 1.5)"}, set={"s": "s + c"})
    sde = qm.SDE({"s": 0}, horizon=1, events=[claims])
    # Both are from the Fourier transform of the sum.
    assert_covers(qm.quantile("s", sde, 0.995, rtol=0.01, rng=1), 175.082)
    assert_covers(qm.shortfall("s", sde, 0.995, rtol=0.01, rng=1), 261.751)


def test_a_profile_over_time_holds_the_bias_of_its_steps():
    sde = qm.SDE({"x": 0.0}, "-sin(x)*cos(x)^3", "cos(x)^2", horizon=1.0)
    result = qm.quantile("x", sde, [0.1, 0.8], at=[0.25, 1], atol=0.01, rng=1)
    assert_covers(result, np.arctan(np.outer([0.5, 1], stats.norm.ppf([0.1, 0.8]))))
    assert result.bias.shape == (2, 2)


def test_an_executor_changes_no_bit():
    options = {"atol": 2e-3, "rng": 1}
    with ThreadPoolExecutor(2) as pool:
        shared = qm.quantile("x", brownian(), 0.9, executor=pool, **options)
    assert shared.interval == qm.quantile("x", brownian(), 0.9, workers=1, **options).interval


def test_a_nested_loss_with_a_closed_form():
    asset = qm.model("black-scholes", spot=100, vol=0.2, rate=0, horizon=2)
    spot = 100 * math.exp(-0.02 + 0.2 * stats.norm.ppf(0.005))
    truth = call_price(spot, rate=0) + 100 - spot
    result = qm.quantile("max(100 - s, 0)", asset, 0.995, date=1, rtol=0.02, rng=1)
    assert_covers(result, truth)
    assert "regression" in result.details


def test_a_nested_shortfall():
    result = qm.shortfall("x", brownian(horizon=2), 0.975, date=1, atol=0.05, rng=1)
    assert_covers(result, 2.337803)


@pytest.mark.parametrize("levels", [0, 99.5, [], [[0.5]], "high"])
def test_bad_levels(levels):
    with pytest.raises(qm.InputError, match="levels must be"):
        qm.quantile("sum(x)", WAITS, levels)


@pytest.mark.parametrize("solve", [qm.quantile, qm.shortfall])
def test_a_first_stage_may_overrun_its_share_of_the_time(solve, monkeypatch):
    # On this clock the first stage takes over a minute, which is far past its share of ten minutes.
    clock, spend = {"ahead": 0.0}, Run.spend

    def slowly(run, evaluations):
        clock["ahead"] = min(clock["ahead"] + 20, 100)
        spend(run, evaluations)

    real = time.perf_counter
    monkeypatch.setattr(Run, "spend", slowly)
    monkeypatch.setattr(time, "perf_counter", lambda: real() + clock["ahead"])
    sde = qm.SDE({"x": 0}, "-tanh(x)", 1, 0.01)
    result = solve("x", sde, 0.5, budget=65_536, max_seconds=600, rng=1)
    assert_covers(result, 0 if solve is qm.quantile else 0.1 * (2 / np.pi) ** 0.5, slack=1e-3)


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
def test_bands_of_an_epidemic_under_a_cap_on_time():
    events = [
        qm.event(rate="0.3*s*i/1000", set={"s": "s - 1", "i": "i + 1"}),
        qm.event(rate="0.1*i", set={"i": "i - 1"}),
    ]
    epidemic = qm.SDE({"s": 990, "i": 10}, horizon=100, events=events)
    options = {"at": list(range(10, 101, 10)), "budget": 4096, "max_seconds": 600, "rng": 1}
    low, middle, high = qm.quantile("i", epidemic, [0.05, 0.5, 0.95], **options).value.T
    # The deterministic epidemic peaks at 304, near the time 27.
    assert np.all((low <= middle) & (middle <= high))
    assert low[2] < 290 < high[2]
