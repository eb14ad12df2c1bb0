"""Books of payoffs, against the formula of Black and Scholes."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, poisson

import quietmc as qm
from support import assert_covers, call_price, heston, heston_price, merton, ready_asset

CALLS = "exp(-r*t)*max(s - k, 0)"


def test_each_row_is_paid_on_its_own_date_and_keeps_its_labels():
    trades = pd.DataFrame({"id": ["a", "b", "c"], "k": [90, 100, 110], "due": [1, 0.25, 0.5]})
    book = {"calls": qm.payoff(CALLS, data=trades, at="due"), "forward": "s - 100"}
    result = qm.expect(ready_asset(), book, atol=1e-3, rng=1)
    truths = call_price(100, trades.k.to_numpy(), horizon=trades.due.to_numpy())
    assert_covers(result["calls"], truths, slack=1e-10)
    assert_covers(result["forward"], 100 * np.expm1(0.05), slack=1e-10)
    frame = result.to_frame()
    assert list(frame.output) == ["calls"] * 3 + ["forward"]
    assert list(frame.id[:3]) == ["a", "b", "c"]
    assert result.to_dict()["parts"] == {"calls": [0, 1, 2], "forward": 3}


def test_a_payoff_is_held_to_its_own_tolerance():
    book = {"fine": qm.payoff("v", atol=2e-5), "rough": "100*exp(x)"}
    result = qm.expect(heston(), book, atol=5, rng=1)
    assert np.ptp(result["fine"].interval) / 2 <= 2e-5
    assert result.met.all()


def test_one_output_that_fails_leaves_the_others_converged():
    book = {"mean": "s", "never": qm.payoff("sin(s)^2 > 2")}
    with pytest.warns(qm.AccuracyWarning):
        result = qm.expect(ready_asset(), book, algorithm="plain", budget=4096, rng=1)
    assert result["mean"].converged
    assert not result["mean"].warnings
    assert not result["never"].converged


def test_a_surface_with_far_strikes_converges_everywhere():
    options = {"spot": 100, "rate": 0.05, "variance": 0.09, "kappa": 2, "theta": 0.09}
    model = qm.model("heston", xi=0.3, rho=-0.5, **options)
    strikes = np.linspace(60, 250, 40)
    surface = qm.payoff(CALLS, data={"k": np.tile(strikes, 2)}, at=np.repeat([0.05, 1], 40))
    result = qm.expect(model, surface, atol=0.02, rng=1)
    assert result.converged
    assert result.evaluations < 200_000
    low, high = (end[40:] for end in result.interval)
    truths = np.array([heston_price(k, 0.3) for k in strikes])
    assert np.all(np.abs((low + high) / 2 - truths) <= high - low)


def test_a_far_strike_of_great_size_is_not_taken_for_nothing():
    data = {"k": [*range(90, 110), 230], "n": [1] * 20 + [1e6]}
    book = qm.payoff(f"n*{CALLS}", data=data)
    truths = data["n"] * call_price(100, np.array(data["k"]))
    rough = {"name": "auto", "smoothing": False}
    assert_covers(qm.expect(ready_asset(), book, algorithm=rough, atol=10, rng=1), truths)


@pytest.mark.parametrize("seed", range(3))
def test_an_early_date_meets_its_own_jumps(seed):
    day, counts, growth = 1 / 365, np.arange(6), -0.1 + 0.15**2 / 2
    spots = 100 * np.exp(counts * growth - day * np.expm1(growth))
    given = call_price(spots, 100, vol=np.sqrt(0.04 + counts * 0.15**2 / day), horizon=day)
    book = qm.payoff(CALLS, data={"k": [100, 100]}, at=[day, 1])
    low, high = qm.expect(merton(), book, rtol=0.05, rng=seed).interval
    assert abs((low + high)[0] / 2 - poisson.pmf(counts, day) @ given) < (high - low)[0]


def test_an_early_date_warns_of_the_jumps_that_a_rising_rate_has_not_yet_brought():
    death = qm.event(rate="1e-4*exp(0.15*t)", set={"d": 1})
    life = qm.SDE({"x": 0, "d": 0}, diffusion={"x": 1}, horizon=60, events=[death])
    with pytest.warns(qm.AccuracyWarning, match="8.4e-06 of the paths by the first date"):
        qm.expect(life, "x + 1e4*d", at=[1 / 12, 60], budget=100_000, rng=1)


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
def test_differences_of_a_book_may_differ_greatly_in_size():
    strikes, dates = np.array([100, 103.2, 182, 666]), np.array([1 / 365, 7 / 365, 1, 10])
    book, wrt = qm.payoff("s > k", data={"k": strikes}, at=dates), ["s", ("s", "s"), "vol"]
    model = ready_asset(rate=0, horizon=10)
    result = qm.sensitivities(model, book, wrt, method="difference", atol=0.01, rng=1)
    spreads = 0.2 * dates**0.5
    deltas = norm.pdf(np.log(100 / strikes) / spreads - spreads / 2) / (100 * spreads)
    assert np.all(np.abs(result.value[:, 0] - deltas) < 0.02)


def test_lagging_derivatives_of_a_book_keep_their_own_dates():
    strikes, dates = np.repeat([70, 100, 140], 4), np.tile([0.1, 0.25, 0.5, 1], 3)
    book = qm.payoff(CALLS, data={"k": strikes}, at=dates)
    rough = {"name": "auto", "smoothing": False}
    result = qm.sensitivities(ready_asset(), book, ["s", "vol"], algorithm=rough, atol=0.006, rng=1)
    price = functools.partial(call_price, strike=strikes, horizon=dates)
    truths = [price(100.001) - price(99.999), price(100, vol=0.201) - price(100, vol=0.199)]
    assert_covers(result, np.transpose(truths) / 0.002, slack=1e-3)


def test_a_functional_may_read_the_columns_of_its_rows():
    alive = {"alive": {"name": "barrier", "of": "s", "low": "b"}}
    book = qm.payoff(f"alive*{CALLS}", data={"k": [100, 105], "b": [90, 80]}, path=alive)
    barriers, strikes = np.array([90, 80]), np.array([100, 105])
    mirrored = (barriers / 100) ** 1.5 * call_price(barriers**2 / 100, strikes)
    result = qm.expect(ready_asset(), book, atol=0.01, rng=1)
    assert_covers(result, call_price(100, strikes) - mirrored)


def test_many_uneven_dates_keep_the_gain_of_sobol_points():
    dates = np.sort(np.random.default_rng(1).random(100)) ** 3
    motion = qm.SDE({"x": 0}, 0, 1, horizon=1)
    result = qm.expect(motion, "cos(x)", at=[*dates, 1], algorithm="sobol", budget=4096, rng=1)
    assert result.stderr[-1] < 0.05 * 0.45 / 4096**0.5
    assert abs(result.value[-1] - np.exp(-0.5)) < 4.5 * result.stderr[-1]


def test_a_surface_is_drawn_as_a_curve_and_a_band_for_each_date():
    surface = qm.payoff(CALLS, data={"k": [90, 100, 110] * 2}, at=[0.5] * 3 + [1] * 3)
    panels = qm.expect(ready_asset(), surface, atol=0.01, rng=1)._panels()
    (panel,) = (panel for panel in panels if panel.title == "Estimates")
    assert panel.x_label == "k"
    assert [series.style for series in panel.series] == ["line", "band"] * 2


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"data": {"k": [1, 2]}, "at": [1]}, "one number of rows"),
        ({"data": {"k": [1, np.nan]}}, "row 1"),
        ({"data": {"k": np.ma.array([1, -999], mask=[0, 1])}}, "row 1"),
        ({"data": {"k": [1], "s": [2]}}, "Rename the column"),
        ({"data": {"k": [1]}, "at": 2}, "horizon"),
        ({"data": {"k": [1]}, "at": "due"}, "not a column"),
        ({"data": {"k": np.ones(10**6)}}, "number of rows"),
    ],
)
def test_a_payoff_that_does_not_fit_is_refused(keywords, words):
    with pytest.raises(qm.InputError, match=words):
        qm.expect(ready_asset(), qm.payoff(CALLS, **keywords), budget=128)
