"""Derivatives by the tables and the numbers that callables take, and by a model's curve."""

import functools
import math
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import quietmc as qm
from tests.support import assert_covers

TIMES, FACTORS = np.array([1.0, 2, 5]), np.array([0.97, 0.935, 0.83])
CURVE = qm.table(TIMES, FACTORS)
METHODS = ["auto", "adjoint", "pathwise", "difference"]
vectorized = functools.partial(qm.blackbox, vectorized=True)


def paying(coupon="pv + 5*df(t)"):
    event = qm.event(dates=[1], set={"pv": coupon})
    parameters = {"df": CURVE, "k": 3}
    return qm.SDE(
        {"s": 100, "pv": 0}, None, {"s": "0.2*s"}, 2, parameters=parameters, events=[event]
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_table_that_is_read_at_plain_numbers(method):
    sde = paying(lambda t, s, pv, df: pv + 5 * df(1))
    payoffs = [
        lambda s, pv, t, df: pv + df(t) * s,
        lambda s, pv, df: s * np.dot([1, 2], df([1.5, 5])) + np.log(df.values).sum(),
    ]
    result = qm.sensitivities(sde, payoffs, "df", method=method, atol=0.01, rng=1)
    assert result.native
    assert_covers(result, [[5, 100, 0], [50, 50, 200] + 1 / FACTORS])


@pytest.mark.filterwarnings("ignore:.*samples gave")
@pytest.mark.parametrize("form", [lambda f: f, vectorized, qm.blackbox])
def test_a_callback_is_given_the_bumped_table_and_number(form):
    payoff = form(lambda s, pv, t, df, k: pv + math.exp(df(t)) * k)
    result = qm.sensitivities(paying(), payoff, ["df", "k"], steps=2, budget=64, rng=1)
    truth = [5, 3 * math.exp(0.935), 0, math.exp(0.935)]
    assert result.value == pytest.approx(truth, rel=1e-4, abs=1e-9)


def test_a_rate_a_functional_and_a_correlation_that_read_a_table():
    counting = qm.event(rate=lambda t, df: df(1.25), set={"n": "n + 1"})
    options = {"parameters": {"df": CURVE}, "events": [counting], "correlation": "df(5)"}
    sde = qm.SDE({"x": 0, "y": 0, "n": 0}, None, {"x": 1, "y": 1}, 1, **options)
    path = {"a": qm.functional("value", of=lambda x, y, n, df: x + df(2), date=0.5)}
    result = qm.sensitivities(sde, ["n", "a", "x*y"], "df", path=path, atol=0.03, rng=1)
    assert_covers(result, [[0.75, 0.25, 0], [0, 1, 0], [0, 0, 1]])


def test_a_rate_that_is_a_callback_takes_a_difference():
    counting = qm.event(rate=vectorized(lambda t, n, df: 4 * df(1)), set={"n": "n + 1"})
    sde = qm.SDE({"n": 0}, horizon=1, parameters={"df": qm.table([1], [0.1])}, events=[counting])
    with pytest.raises(qm.InputError, match="rate of a jump depends on it, and is a callback"):
        qm.sensitivities(sde, "n", "df", method="adjoint", steps=1)


@pytest.mark.parametrize("form", [lambda f: f, vectorized])
def test_a_callable_local_volatility_is_bumped(form):
    vol = qm.table([[0], [50, 150]], [[0.2, 0.2]])
    sde = qm.SDE({"s": 100}, 0, form(lambda t, s, vol: vol(t, s) * s), 1, parameters={"vol": vol})
    options = {"method": "difference", "scheme": "euler", "steps": 1, "atol": 0.3}
    assert_covers(
        qm.sensitivities(sde, "max(s - 100, 0)", "vol", **options, rng=1), 50 * norm.pdf(0)
    )


@pytest.mark.parametrize("method", ["auto", "difference"])
def test_what_a_callable_only_refers_to_is_not_passed_over_in_silence(method):
    solve = functools.partial(qm.sensitivities, method=method, atol=0.1, rng=1)
    with pytest.warns(qm.AccuracyWarning, match="The payoff calls a table that df moves"):
        assert not solve(paying(), lambda s, pv: pv + CURVE(2) * s, "df").converged
    with pytest.raises(qm.InputError, match="No formula reads the table df"):
        solve(paying("pv + 5"), vectorized(lambda s, pv: pv + CURVE(2) * s), "df")
    with pytest.warns(qm.AccuracyWarning, match="Nothing that is paid reads k"):
        solve(paying(), lambda s, pv: 3 * s, "k")


def hull_white(horizon=2):
    return qm.model("hull-white", discounts=CURVE, kappa=0.05, vol=0.01, horizon=horizon)


def bond(x, a, t, kappa, vol, log_discount, maturity=5):
    span = -np.expm1(-kappa * (maturity - t)) / kappa
    convexity = -(vol**2) * np.expm1(-2 * kappa * t) / (4 * kappa) * span**2
    return np.exp(log_discount(maturity) - log_discount(t) - span * x - convexity - a)


ACCRUED = {"a": qm.functional("integral", of="x + shift(t)")}
#: The curve's factor at 8 years, where the forward rate from 2 to 5 has gone on.
LATE = 0.83**2 / 0.935


@pytest.mark.parametrize("method", METHODS[1:])
def test_a_bond_moves_with_its_own_discount_factor_under_each_name_of_the_curve(method):
    wrt = ["discounts", "log_discount", "shift"]
    result = qm.sensitivities(
        hull_white(), bond, wrt, path=ACCRUED, method=method, atol=1e-3, rng=1
    )
    assert result.labels[:4] == ("discounts(1)", "discounts(2)", "discounts(5)", "log_discount(0)")
    assert_covers(result, [0, 0, 1, 0, 0, 0, 0.83, -0.83, -0.83, -2.49], slack=1e-9)


@pytest.mark.parametrize("horizon", [2, 6])
def test_the_curve_goes_on_at_its_last_forward_rate(horizon):
    late, options = functools.partial(bond, maturity=8), {"path": ACCRUED, "atol": 1e-3, "rng": 1}
    assert_covers(qm.expect(hull_white(horizon), late, **options), LATE)
    result = qm.sensitivities(hull_white(horizon), late, "discounts", **options)
    assert_covers(result, [0, -LATE / 0.935, 2 * LATE / 0.83], slack=1e-9)


def test_an_extended_table_goes_on_along_its_end_lines():
    line = qm.table([0, 1, 3], [1, 2, 1], "extended")
    assert line([-1, 0.5, 5]).tolist() == [0, 1.5, 0]
    sde = qm.SDE({"x": 0}, "line(4*t - 1)", 0, 1, parameters={"line": line})
    assert_covers(qm.expect(sde, "x", atol=1e-6, rng=1), 1.25, slack=1e-8)
    with pytest.raises(qm.InputError, match="one axis of two knots"):
        qm.table([0], [1], "extended")


def test_a_user_s_own_name_shadows_the_model_s_curve():
    sde = hull_white().with_events([], parameters={"discounts": qm.table([0], [2])})
    assert_covers(qm.sensitivities(sde, "discounts(1)^2", "discounts", rng=1), [4])


def test_a_swaption_s_risks_are_those_of_bumping_its_curve_and_solving_again():
    example = runpy.run_path(Path(__file__).parents[3] / "examples/swaption.py")
    times = example["PAYMENTS"]

    def price(bump):
        factors = np.exp(-0.03 * times + bump * (times == 10))
        rates = qm.model(
            "hull-white", discounts=qm.table(times, factors), kappa=0.05, vol=0.01, horizon=9
        )
        options = {"dates": 9, "rate": "x + shift(t)", "atol": 0.002, "rng": 1}
        return qm.optimal_stopping(rates, example["payer_swap"], **options)

    risks = price(0).policy.sensitivities("log_discount", rtol=0.02, rng=1)
    truth = (price(0.004).value - price(-0.004).value) / 0.008
    assert abs(risks.value[-1] - truth) < 4.5 * risks.stderr[-1] + 0.5
    # Every payment is discounted, so the price is of degree one in the factors.
    assert abs(risks.value.sum() - 4.6882) < 4.5 * np.hypot.reduce(risks.stderr)


def test_a_black_box_payoff_beside_a_functional_that_starts_at_a_draw():
    drawn = qm.event(dates=[0], draw={"u": "uniform(0, 2)"}, set={"x": "u"})
    sde = qm.SDE({"x": 0}, horizon=1, parameters={"k": 3}, events=[drawn])
    path = {"m": qm.functional("maximum", of="x", dates=[0, 1])}
    payoff = vectorized(lambda x, m, k: k**2 * m)
    assert_covers(qm.sensitivities(sde, payoff, "k", path=path, atol=0.05, rng=1), 6)
