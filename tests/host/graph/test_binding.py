"""Which arguments of a callable get which variables and parameters."""

import functools
import math

import numpy as np
import pytest

import quietmc as qm
from generated.affine import heston_prices
from support import assert_covers, assert_within, call_price

#: Nothing moves, so a mean is the function's value at s = 2 and v = 3, with r = 5 and t = 1.
STILL = qm.SDE({"s": 2, "v": 3}, 0.0 * np.ones(2), horizon=1, parameters={"r": 5})
SURE = {"a": 2, "b": 3}
QUICK = {"algorithm": "plain", "budget": 64, "rng": 1}
FORMS = [lambda f: f, qm.blackbox, functools.partial(qm.blackbox, vectorized=True)]
pytestmark = pytest.mark.filterwarnings("ignore:.*All 64 samples gave")


def mean(payoff, sde=STILL, **options):
    return qm.expect(sde, payoff, steps=1, **QUICK, **options).value


def struck(s, k):
    return s + 10 * k


def test_strikes_from_a_loop_are_not_given_the_variance():
    model = {"kappa": 1.5, "theta": 0.05, "xi": 0.3, "rho": -0.7}
    heston = qm.model("heston", spot=100, variance=0.04, **model)
    calls = [lambda s, k=k: np.maximum(s - k, 0) for k in (90, 100)]
    truth = [100 * heston_prices(k, 1, 0.04, **model)[0] for k in (0.9, 1)]
    assert_covers(qm.expect(heston, calls, atol=0.02, rng=1), truth)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("payoff", "value"),
    [
        (lambda s, k=7: s + 10 * k, 72),
        (lambda v, k=7: v + 10 * k, 73),
        (lambda s, *, k=7: s + 10 * k, 72),
        (functools.partial(struck, k=7), 72),
        (lambda s, k=7, v=0: s + 10 * k + 100 * v, 372),
        (lambda s, k=7, *rest: s + 10 * k + 100 * rest[0], 372),
        (lambda s, *, v: s + 10 * v, 32),
        (lambda s, r=0: s + 10 * r, 52),
        (lambda s, *, r, t: s + 10 * r + 100 * t, 152),
        (lambda s, *r: s + 10 * r[0], 32),
        (lambda s, v, **r: s + 10 * r["r"], 52),
        (lambda x, y, k=7: x + 10 * y + 100 * k, 732),
        (lambda x, y, v=7: x + 10 * y + 100 * v, 732),
        (lambda x, v=0: x + 10 * v, 32),
        (lambda x, r: x + 10 * r, 32),
        (lambda x=0, y=0: x + 10 * y, 32),
        (lambda s, r, v: s + 10 * r + 100 * v, 352),
        (functools.partial(lambda s, v, r: s + 10 * r, r=5), 52),
    ],
)
def test_a_payoff_gets_what_its_arguments_mean(payoff, value, form):
    assert mean(form(payoff)) == pytest.approx(value)


@pytest.mark.parametrize(
    ("payoff", "cause"),
    [
        (lambda x, k=7: x, "whether k keeps its default, or stands for v"),
        (lambda s, V=7: s, "whether V keeps its default"),  # noqa: N803 - as a user might
        (lambda s, r: s, "whether r means itself, or stands for v"),
        (lambda s, v, k: s, r"must take \(s, v\)"),
        (functools.partial(lambda s, v, r: s, r=6), "r fixed at 6"),
        (functools.partial(lambda s, v: s, v=6), "v fixed at 6"),
        ([lambda s, v, r=r: s * r for r in (1, 2)], "its default r=2"),
        ([lambda s, v=v: s * v for v in (1, 2)], "its default v=2"),
    ],
)
def test_arguments_that_could_mean_two_things_are_refused(payoff, cause):
    with pytest.raises(qm.InputError, match=cause):
        mean(payoff)


def test_a_default_stays_in_coefficients_events_and_functionals():
    event = qm.event(dates=1, data={"d": [4]}, set={"v": lambda t, v, k=100, *, d: v + k * d})
    sde = qm.SDE({"s": 2, "v": 3}, {"s": lambda t, s, k=7: k + 0 * s}, horizon=1, events=[event])
    path = {"a": qm.functional("value", of=lambda s, k=1000: k * s, date=1)}
    payoffs = [lambda s, k=1: k * s, lambda v, k=1: k * v, lambda a, k=1: k * a]
    assert mean(payoffs, sde, path=path) == pytest.approx([9, 403, 9000])


def test_a_default_stays_in_a_reward_and_its_rate():
    sde = qm.SDE({"s": 100, "v": 3}, {"s": "0.05*s"}, {"s": "0.2*s"}, 1)
    reward, rate = lambda s, k=90: np.maximum(s - k, 0), lambda s, k=0.05: k
    options = {"algorithm": "longstaff-schwartz", "budget": 20_000, "rng": 1}
    result = qm.optimal_stopping(sde, reward, dates=1, rate=rate, **options)
    assert_within(result, call_price(100, 90), slack=0.01)


def test_a_function_of_inputs_leaves_one_out_only_beside_others():
    powers = [lambda a, k=k: a**k for k in (2, 4)]
    assert qm.integrate(powers, SURE, **QUICK).value == pytest.approx([4, 16])
    assert qm.integrate(lambda a, b=0, k=7: a * b * k, SURE, **QUICK).value == pytest.approx(42)
    with pytest.raises(qm.InputError, match="whether k keeps its default, or stands for b"):
        qm.integrate(powers[0], SURE)
    with pytest.raises(qm.InputError, match="whether strike keeps its default, or stands for k"):
        qm.parametric(lambda z, strike=1: z - strike, {"z": "normal(0, 1)"}, {"k": (0, 1)})


@pytest.mark.parametrize(
    "vol",
    [
        lambda t, k=0.2: k,
        lambda t, s, r: 4 * r + 0 * s,
        qm.blackbox(lambda t, s, r: math.sqrt(0.8 * r)),
    ],
)
def test_a_local_volatility_is_bound_as_any_coefficient_is(vol):
    def price(vol):
        sde = qm.model("local-volatility", spot=100, rate=0.05, vol=vol)
        return mean("max(s - 100, 0)", sde, scheme="euler")

    assert price(vol) == pytest.approx(price(0.2))
