"""Every call takes an SDE with events, and the last three take `path`."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special

import quietmc as qm
from support import (
    CALL,
    assert_covers,
    brownian,
    call_price,
    heston_price,
    merton,
    merton_price,
    ready_asset,
)


def slope(f, x, step=1e-4):
    return (f(x + step) - f(x - step)) / (2 * step)


def knock_out(level):
    return call_price(100) - (level / 100) ** 1.5 * call_price(level**2 / 100)


def test_sensitivities_go_along_paths_through_jumps_and_by_differences_through_a_rate():
    truths = [
        slope(lambda x: merton_price(spot=x), 100),
        slope(lambda x: merton_price(mean=x), -0.1),
    ]
    result = qm.sensitivities(
        merton(), CALL, ["s", "jump_mean"], method="pathwise", rtol=5e-3, rng=1
    )
    assert_covers(result, truths)
    by_rate = qm.sensitivities(merton(), CALL, "intensity", rtol=0.2, rng=1)
    assert_covers(by_rate, slope(lambda x: merton_price(intensity=x), 1))
    with pytest.raises(qm.InputError, match="the rate of a jump depends on it"):
        qm.sensitivities(merton(), CALL, "intensity", method="pathwise")


def test_a_law_s_parameter_varies_if_it_is_a_location_or_a_scale():
    def sde(law):
        event = qm.event(dates=2, draw={"j": law}, set={"x": "x + j"})
        return qm.SDE({"x": 0}, horizon=1, parameters={"a": 2}, events=[event])

    assert_covers(qm.sensitivities(sde("exponential(a)"), "x", "a", rtol=1e-3, rng=1), -0.5)
    with pytest.raises(qm.InputError, match="parameters of a gamma law cannot vary"):
        qm.sensitivities(sde("gamma(a)"), "x", "a")


def test_a_correlation_and_a_barrier_s_level_are_parameters():
    pair = qm.model("black-scholes", spot=[1, 1], vol=[0.2, 0.3], correlation=0.9)
    assert_covers(qm.sensitivities(pair, "s1*s2", "rho", rtol=1e-2, rng=1), 0.06 * math.exp(0.054))
    sde = ready_asset().with_events([], parameters={"b": 90})
    path = {"alive": qm.functional("barrier", of="s", low="b")}
    result = qm.sensitivities(sde, f"alive*{CALL}", "b", path=path, rtol=0.05, rng=1)
    assert_covers(result, slope(knock_out, 90), slack=1e-9)


def test_heston_s_correlation_varies_under_its_own_step():
    options = {"spot": 100, "variance": 0.09, "kappa": 2, "theta": 0.09, "xi": 0.3, "rate": 0.05}
    sde, payoff = qm.model("heston", rho=-0.5, **options), "exp(-r*t)*max(s - 130, 0)"
    truth = slope(lambda rho: heston_price(130, 0.3, rho=rho), -0.5)
    assert_covers(qm.sensitivities(sde, payoff, "rho", rtol=0.05, rng=1), truth)


def test_a_family_with_jumps_or_a_barrier_is_saved_and_loaded(tmp_path):
    payoff, strikes = "exp(-r*t)*max(s - k, 0)", np.array([92.0, 107.0])
    qm.parametric(merton(), payoff, {"k": (90, 110)}, atol=0.05, rng=1).save(tmp_path / "m.qmc")
    assert_covers(qm.load(tmp_path / "m.qmc")(k=strikes), merton_price(strike=strikes))
    path = {"alive": qm.functional("barrier", of="s", low="b")}
    family = qm.parametric(
        ready_asset(), f"alive*{CALL}", {"b": (80, 95)}, path=path, atol=0.05, rng=1
    )
    assert_covers(family(b=[82, 93]), knock_out(np.array([82, 93])))


def assert_fits(model, truth, **point):
    assert np.all(np.abs(model(**point) - truth) < 4.5 * model.stderr(**point))


def test_conditional_takes_jumps_and_functionals():
    spots = np.array([90.0, 110.0])
    fit = qm.conditional(merton(), "s^2", 0.5, budget=2**14, rng=1)
    jump = math.exp(-0.2 + 2 * 0.15**2) - 1 - 2 * math.expm1(-0.1 + 0.15**2 / 2)
    assert_fits(fit, spots**2 * math.exp((0.14 + jump) / 2), s=spots)
    path = {"a": qm.functional("average", of="x")}
    fit = qm.conditional(brownian(horizon=2), "a", 0.5, path=path, rng=1)
    assert fit(x=0.4, a=0.2) == pytest.approx(0.25 * 0.2 + 0.75 * 0.4, abs=0.02)


def test_conditional_is_for_the_paths_that_have_not_stopped():
    coin = qm.event(dates=[0.25], draw={"u": "uniform(0, 1)"}, stop="u < 0.5")
    sde = qm.SDE({"x": 0}, 1, 1, 1, events=[coin])
    assert qm.conditional(sde, "x", 0.5, rng=1)(x=0.3) == pytest.approx(0.8, abs=0.02)


def test_a_call_on_an_asset_that_jumps_is_not_exercised_early(tmp_path):
    result = qm.optimal_stopping(merton(), "max(s - 100, 0)", dates=4, rate="r", atol=0.03, rng=1)
    assert_covers(result, merton_price())
    result.policy.save(tmp_path / "p.qmc")
    assert not qm.load(tmp_path / "p.qmc")(t=0.5, s=110)


@pytest.mark.parametrize("assets", [1, 3])
@pytest.mark.parametrize("algorithm", ["auto", "longstaff-schwartz"])
def test_events_between_exercise_dates_happen_on_their_own(assets, algorithm):
    # The strike is fixed at 0.3, which no even step ends on.
    name = "s1" if assets > 1 else "s"
    fixing = [qm.event(dates=[0.3], set={"k": name})]
    sde = ready_asset(spot=[100] * assets).with_events(fixing, states={"k": 0})
    result = qm.optimal_stopping(
        sde, f"max({name} - k, 0)", dates=2, rate="r", algorithm=algorithm, atol=0.1, rng=1
    )
    assert_covers(result, call_price(100, horizon=0.7))


def test_a_policy_takes_a_functional_after_the_states():
    path = {"alive": qm.functional("barrier", of="x", high=1)}
    result = qm.optimal_stopping(brownian(), "alive*t^2", dates=2, path=path, atol=0.01, rng=1)
    # Just under the barrier at t = 1/2, a sure 1/4 beats a small chance of 1.
    assert result.policy(t=0.5, x=[0.95, 0], alive=1).tolist() == [True, False]
    x = np.linspace(-6, 1, 7001)
    density = (np.exp(-(x**2)) - np.exp(-((2 - x) ** 2))) / math.sqrt(math.pi)
    assert_covers(result, np.trapezoid(density * np.maximum(special.erf(1 - x), 0.25), x))


def test_what_cannot_serve_jumps_names_what_can():
    with pytest.raises(qm.InputError, match="algorithm='auto'"):
        qm.expect(merton(), CALL, algorithm="hermite")
    with pytest.raises(qm.InputError, match=r"qm\.conditional"):
        qm.controls("generator", sde=merton(), functions=["s"], start=0, end=1)
    wide = merton().with_events([], states={"a": 0, "b": 0})
    with pytest.raises(qm.InputError, match="longstaff-schwartz"):
        qm.optimal_stopping(wide, "max(s - 100, 0)", dates=2, rate="r")
    bound = qm.optimal_stopping(
        wide, "max(s - 100, 0)", dates=2, rate="r", algorithm="longstaff-schwartz", atol=0.2, rng=1
    )
    assert_covers(bound, merton_price())


def test_threads_executors_and_checkpoints_keep_the_bits(tmp_path):
    def value(sde=None, **options):
        return qm.expect(sde or merton(), CALL, budget=2**16, rng=1, **options).value

    file, alone = tmp_path / "run.ckpt", value(workers=1)
    with ThreadPoolExecutor(2) as pool:
        assert alone == value(workers=3) == value(executor=pool)
    assert alone == value(checkpoint=file) == value(checkpoint=file)
    with pytest.raises(qm.InputError, match="another problem"):
        value(merton().with_events([qm.event(dates=1, set={"s": "s - 1"})]), checkpoint=file)


def test_hull_white_gives_back_its_curve_and_prices_an_option_on_a_bond():
    times = np.arange(1.0, 6)
    curve = qm.table(times, np.exp(-0.02 * times - 0.002 * times**2))
    sde = qm.model("hull-white", discounts=curve, kappa=0.1, vol=0.02, horizon=3)
    path = {"a": qm.functional("integral", of="x + shift(t)")}
    assert_covers(qm.expect(sde, "exp(-a)", path=path, at=[1, 3], atol=1e-5, rng=1), curve([1, 3]))
    span, variance = -math.expm1(-0.2) / 0.1, 0.02**2 * -math.expm1(-0.6) / 0.2
    bond = f"exp(log_discount(5) - log_discount(3) - {span}*x - {span**2 * variance / 2})"
    sd, ratio = span * math.sqrt(variance), curve(5) / curve(3)
    truth = curve(5) * (2 * special.ndtr(sd / 2) - 1)
    result = qm.expect(sde, f"exp(-a)*max({bond} - {ratio}, 0)", path=path, rtol=2e-3, rng=1)
    assert_covers(result, truth)


def test_sabr_is_a_martingale_and_with_a_fixed_volatility_is_cev():
    options = {"forward": 100, "alpha": 10, "beta": 0.3, "rho": -0.4, "horizon": 5}
    assert_covers(qm.expect(qm.model("sabr", nu=0.2, **options), "s", rtol=2e-3, rng=1), 100)
    fixed = qm.model("sabr", nu=0, **options)
    assert_covers(qm.expect(fixed, "max(s - 100, 0)", rtol=3e-3, rng=1), 34.811976)
