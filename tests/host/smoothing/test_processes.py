"""Each way to smooth a diffusion keeps its mean, and is found with no help."""

import math

import numpy as np
import pytest
from scipy import stats

import quietmc as qm
from generated.affine import heston_prices
from quietmc import kit
from quietmc.testing import case
from support import CALL, UNSMOOTHED, assert_covers, black_scholes, call_price

MILD = {"kappa": 2, "theta": 0.04, "xi": 0.3, "rho": -0.7}


def by_hand(kappa, theta, xi, rho, horizon=1):
    return qm.SDE(
        {"s": 1, "v": 0.04},
        ["0", f"{kappa}*({theta} - v)"],
        ["sqrt(v)*s", f"{xi}*sqrt(v)"],
        horizon,
        correlation=rho,
        bounds={"v": (0, None)},
    )


class Forced(kit.Algorithm):
    """Samples the smoothed process, whether or not it would win a race."""

    name = "forced"

    def expect(self, problem, run):
        process = kit.aligned(problem.smoothed(problem.process(), run), run)
        sampler = kit.LevelSampler(process, sobol=True, coupled=True)
        return kit.MultilevelEstimator(problem, run, sampler).estimate()


def assert_way(result, words):
    assert result.details["sampling"].endswith(words), result.details


def test_a_lognormal_asset_by_hand_has_its_closed_form():
    strikes = np.array([100, 400])
    payoffs = [f"exp(-r*t)*max(s - {strike}, 0)" for strike in strikes]
    result = qm.expect(black_scholes(), payoffs, rtol=1e-9, rng=1)
    assert_covers(result, call_price(100, strikes), slack=1e-13)
    assert (result.details["scheme"], result.details["steps"]) == ("exact", 1)


def test_so_has_a_down_and_in_call():
    sde = qm.SDE({"s": 100}, "0.03*s", "0.2*s", 1)
    path = {"alive": qm.functional("barrier", of="s", low=90)}
    payoff = "(1 - alive)*exp(-0.05)*max(s - 100, 0)"
    assert_covers(qm.expect(sde, payoff, path=path, atol=1e-9, rng=1), 1.6400515, slack=5e-8)


@pytest.mark.parametrize("model", [MILD, MILD | {"rho": 0}, MILD | {"xi": 0.9, "rho": -1}])
def test_a_price_is_lognormal_given_its_variance(model):
    result = qm.expect(by_hand(**model), ["max(s - 1, 0)", "s > 1"], rtol=3e-3, rng=1)
    assert_covers(result, heston_prices(1, 1, 0.04, **model))
    assert ("conditioning" in result.details["sampling"]) == (model["rho"] != -1)


def test_conditioning_serves_a_profile():
    result = qm.expect(by_hand(**MILD), "max(s - 1.1, 0)", at=[0.3, 1], atol=2e-5, rng=1)
    assert_covers(result, [heston_prices(1.1, date, 0.04, **MILD)[0] for date in (0.3, 1)])
    assert_way(result, "conditioning")


def test_and_states_that_are_jointly_gaussian():
    sde = qm.SDE({"x": 0, "area": 0}, ["0", "x"], {"x": 1}, 1)
    result = qm.expect(sde, "(x > 0)*(area > 0)", atol=1e-5, rng=1)
    assert_covers(result, 0.25 + math.asin(math.sqrt(3) / 2) / (2 * math.pi))
    assert_way(result, "conditioning")


def test_a_few_exact_steps_are_written_out():
    result = case("basket").solve(atol=3e-3, rng=1)
    assert_covers(result, case("basket").reference)
    assert_way(result, "integrating along a line")
    assert result.evaluations < case("basket").solve(algorithm=UNSMOOTHED, atol=3e-3).evaluations


@pytest.mark.parametrize("steps", [None, 1, 150])
def test_copies_of_a_path_change_no_mean(steps):
    sde, payoff = qm.SDE({"x": 0.2}, "0.08*x", "0.4*sqrt(1 + x^2)", 1), "max(x - 0.5, 0)"
    result = qm.expect(sde, payoff, algorithm=Forced(), steps=steps, atol=1e-5, rng=1)
    assert_way(result, "a control along a line")
    truth = stats.norm(math.asinh(0.2), 0.4).expect(
        lambda x: np.sinh(x) - 0.5, lb=math.asinh(0.5), ub=9
    )
    if steps == 1:
        truth = qm.expect(sde, payoff, algorithm=UNSMOOTHED, steps=1, atol=1e-6, rng=1).value
    assert_covers(result, truth, slack=1e-6)


def test_a_model_s_error_in_the_tails_is_met():
    sde, truth = qm.SDE({"x": 0}, 0, 1, 1), stats.norm.expect(lambda x: np.log1p(0.45 * x * x))
    runs = [
        qm.expect(sde, "log1p(0.45*x^2)", algorithm=Forced(), atol=1e-3, rng=seed)
        for seed in range(20)
    ]
    assert max(abs(run.value - truth) / run.stderr for run in runs) < 4.5


def plain_paths(paths=400_000):
    steps = 0.2 * math.sqrt(1 / 80) * np.random.default_rng(0).standard_normal((paths, 80))
    return 100 * np.exp(np.cumsum(steps + 0.03 / 80, axis=1))


@pytest.mark.parametrize("kind", ["out", "in", "corridor", "stop"])
def test_one_step_survival_changes_no_mean(kind):
    s, sde = plain_paths(100_000), black_scholes()
    levels = {"low": 85, "high": 130} if kind == "corridor" else {"high": 130}
    inside = (s < 130) & (s > levels.get("low", 0))
    path, call = (
        {"a": qm.functional("barrier", of="s", dates=80, **levels)},
        (s[:, -1] - 100).clip(0),
    )
    payoff, values = "a*max(s - 100, 0)", inside.all(axis=1) * call
    if kind == "in":
        payoff, values = "(1 - a)*max(s - 100, 0)", call - values
    if kind == "stop":
        sde, path, payoff = sde.with_events([qm.event(dates=80, stop="s >= 130")]), None, "s"
        values = s[np.arange(len(s)), np.where(inside.all(axis=1), -1, inside.argmin(axis=1))]
    result = qm.expect(sde, payoff, path=path, algorithm=Forced(), budget=2**16, rng=1)
    assert_way(result, "one-step survival")
    assert_covers(result, values.mean(), slack=4.5 * values.std() / math.sqrt(len(values)))


def test_a_state_that_only_looks_like_a_flag_gets_the_right_mean():
    halving = qm.event(dates=80, set={"share": "share*where(s > 125, 0.5, 1)"})
    s, sde = plain_paths(100_000), black_scholes().with_events([halving], states={"share": 1})
    values = 0.5 ** (s > 125).sum(axis=1)
    result = qm.expect(sde, "share", atol=3e-4, rng=1)
    assert_covers(result, values.mean(), slack=4.5 * values.std() / math.sqrt(len(values)))


def test_differences_are_taken_of_the_smoothed_payoff():
    result = qm.sensitivities(black_scholes(), "s > 100", ["s", ("s", "s")], rtol=1e-4, rng=1)
    density = stats.norm.pdf(0.15) / 20
    assert_covers(result, [density, -density * 0.35 / 20])
    assert result.evaluations < 10**5


def test_a_family_of_paths_is_smoothed_and_saved(tmp_path):
    family = qm.parametric("s > k", by_hand(**MILD), {"k": (0.8, 1.2)}, atol=1e-3, rng=1)
    assert_covers(family(0.93), heston_prices(0.93, 1, 0.04, **MILD)[1])
    family.save(tmp_path / "model")
    assert qm.load(tmp_path / "model")(0.93).interval == family(0.93).interval


def test_a_family_with_no_noise_left_needs_no_snapshots():
    box = {"k": (80, 120), "vol": (0.1, 0.4)}
    family = qm.parametric(CALL.replace("100", "k"), black_scholes(), box, atol=1e-8, rng=1)
    assert family.size == 0
    assert_covers(family(k=110, vol=0.3), call_price(100, 110, vol=0.3))


def test_the_first_dimensions_follow_the_payoff_in_time():
    """All the noise that matters comes late, where a bridge would spread it over many of them."""
    sde = qm.SDE({"x": 0}, 0, "cos(pi*t)", 1)
    options = {"steps": 64, "budget": 2**16, "rng": 1}
    bridged = qm.expect(sde, "cos(3*x)", algorithm="sobol", **options)
    turned = qm.expect(sde, "cos(3*x)", algorithm=UNSMOOTHED | {"control": "none"}, **options)
    assert_covers(turned, math.exp(-9 / 4), slack=1e-3)
    assert turned.stderr < bridged.stderr / 3


def test_an_integral_of_a_fast_exact_state_is_not_taken_on_long_steps():
    sde, path = qm.SDE({"x": 0}, "-200*x", "200", 1), {"a": qm.functional("integral", of="x")}
    assert_covers(qm.expect(sde, "a^2", path=path, rtol=0.05, rng=1), 1 - 1.5 / 200)


@pytest.mark.parametrize("rho", [0, 0.3])
def test_a_rare_outcome_of_another_state_is_not_lost(rho):
    sde = qm.SDE({"x": 0, "y": 0}, diffusion=[1, 1], horizon=1, correlation=rho)
    truth = 1 / math.sqrt(2 * math.pi) + 100 * stats.norm.sf(3.6)
    for seed in range(5):
        assert_covers(qm.expect(sde, "max(x, 0) + 100*(y > 3.6)", rtol=1e-2, rng=seed), truth)


def test_both_modes_of_a_rare_failure_are_found():
    sde = qm.SDE({"x": 0, "y": 0}, diffusion=[1, 1], horizon=1)
    assert_covers(qm.expect(sde, "max(x, y) > 5", rtol=1e-2, rng=1), 1 - stats.norm.cdf(5) ** 2)


def test_a_state_ties_with_its_own_copy():
    path = {"last": qm.functional("value", of="s", date=1)}
    assert_covers(qm.expect(by_hand(**MILD), "(s >= last)*s", path=path, atol=1e-3, rng=1), 1)


def test_and_with_its_own_maximum():
    """By Sparre Andersen's theorem, for any symmetric steps."""
    path = {"high": qm.functional("maximum", of="x", dates=6)}
    result = qm.expect(qm.SDE({"x": 0}, 0, 1, 1), "x >= high", path=path, atol=1e-4, rng=1)
    assert_covers(result, math.comb(10, 5) / 4**5)
