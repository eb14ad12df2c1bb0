"""Inputs that have broken other libraries, through every call where they can arise.

Each call is made to estimate the mean of a function of one standard normal, x.
"""

import math

import numpy as np
import pytest

import quietmc as qm
from support import UNSMOOTHED, assert_within, brownian


def integrate(f, **options):
    return qm.integrate(f, "normal(0, 1)", **options)


def expect(f, **options):
    return qm.expect(brownian(), f, **options)


def stopping(f, **options):
    return qm.optimal_stopping(brownian(), f, dates=1, **options)


def parametric(f, **options):
    wrapped = (lambda x, unused: f(x)) if callable(f) else f
    return qm.parametric(wrapped, "normal(0, 1)", {"unused": (0, 1)}, **options)(0.5)


def surrogate(f, **options):
    return qm.approximate(f, "normal(0, 1)", **options)


def conditional(f, **options):
    return qm.conditional(brownian(), f, date=0.5, **options)


ESTIMATES = [integrate, expect, stopping, parametric]
every_estimate = pytest.mark.parametrize("call", ESTIMATES)
every_call = pytest.mark.parametrize("call", [*ESTIMATES, surrogate, conditional])


def number(result):
    return result.value if isinstance(result, qm.Estimate) else result(0.3)


def assert_mean(result, truth):
    assert_within(
        result,
        truth,
        slack=np.asarray(result.bias if result.bias is not None else 0) + 1e-15 * np.abs(truth),
    )


@every_call
@pytest.mark.parametrize(("f", "value"), [("0", 0), (lambda x: 1, 1)])
def test_no_variance(call, f, value):
    result = call(f, rng=1)
    assert number(result) == pytest.approx(value, abs=1e-14)
    assert result.converged


@every_estimate
@pytest.mark.parametrize(
    ("f", "truth"),
    [
        ("1e-20*cos(x)", 1e-20 * math.exp(-0.5)),
        ("1e60*cos(x)", 1e60 * math.exp(-0.5)),
        ("1e9 + x", 1e9),
    ],
)
def test_scales(call, f, truth):
    result = call(f, rtol=1e-3, rng=1)
    assert result.converged
    assert_mean(result, truth)


@every_estimate
def test_zero_mean_with_rtol_only(call):
    with pytest.warns(qm.AccuracyWarning, match="atol"):
        assert not call("sin(3*x)", rtol=1e-3, budget=10**5, rng=1).converged


@every_call
def test_not_finite(call):
    with pytest.raises(qm.InputError, match="nan"):
        call("log(x + 0.5)", rng=1)


@pytest.mark.parametrize(
    ("sde", "cure"),
    [
        (qm.SDE({"x": 1.0}, "x^3", "1", 5.0), "exploded"),
        (qm.SDE({"x": 0.01}, "-x", "sqrt(x)", 1.0), "bounds"),
    ],
)
@pytest.mark.parametrize(
    "call",
    [
        qm.expect,
        lambda *both: qm.optimal_stopping(*both, dates=4),
        lambda *both: qm.conditional(*both, 0.5),
        lambda *both: qm.sensitivities(*both, "x"),
        lambda *both: qm.parametric(both[0], "x + k", {"k": (0, 1)}),
    ],
)
def test_paths_that_are_not_finite(call, sde, cure):
    with pytest.raises(qm.InputError, match=rf"(?s)step \d+ of.*{cure}"):
        call(sde, "x")


@pytest.mark.parametrize("call", [*ESTIMATES, surrogate, conditional])
def test_rare_event(call):
    options = (
        {"budget": 10_000, "algorithm": UNSMOOTHED} if call is parametric else {"budget": 1000}
    )
    with pytest.warns(qm.AccuracyWarning, match="nothing was seen"):
        assert not call("x > 9", rng=1, **options).converged


@every_estimate
def test_heavy_tails(call):
    with pytest.warns(qm.AccuracyWarning) as caught:
        call("normal_cdf(x)^-0.9", budget=10**5, rng=1)
    assert any("variance looks infinite" in str(warning.message) for warning in caught)


@every_estimate
@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (1, -1)])
def test_shapes(call, shape):
    assert_mean(call(lambda x: np.asarray(x * x, float).reshape(shape), budget=20_000, rng=1), 1)


@every_call
@pytest.mark.parametrize(
    "f", [lambda x: x if x > 0 else 0, lambda x: math.sin(x), lambda x: x - x.mean()]
)
def test_callables_that_cannot_take_arrays(call, f):
    with pytest.raises(qm.InputError, match="blackbox"):
        call(f, rng=1)


@every_estimate
def test_callables_with_their_own_randomness_or_that_write_into_their_argument(call):
    source = np.random.default_rng(0)

    def untidy(x):
        x *= x
        return x + source.standard_normal(len(x))

    result = call(untidy, budget=50_000, rng=1)
    assert not result.native
    assert_mean(result, 1)


@every_call
@pytest.mark.parametrize(
    "formula",
    ["2x", "y + 1", '__import__("os")', "9**9**9", "(" * 10_000 + "x" + ")" * 10_000],
    ids=lambda text: text[:9],
)
def test_bad_formulas(call, formula):
    with pytest.raises(qm.InputError, match="at character"):
        call(formula)


@every_call
def test_seeds(call):
    budget = 5000 if call is conditional else 20_000

    def value(seed, workers):
        return number(call("abs(x - 0.2) + sin(9*x)", budget=budget, rng=seed, workers=workers))

    before = np.random.get_state()[1].copy()  # noqa: NPY002
    assert value(0, 1) == value(0, 2) == value(0, 7)
    assert value(7, 2) != value(1234, 2)
    assert np.array_equal(np.random.get_state()[1], before)  # noqa: NPY002


@every_estimate
def test_confidence(call):
    with pytest.raises(qm.InputError, match=r"write 0\.95"):
        call("x", confidence=95)
    widths = [
        np.ptp(call("abs(x)", confidence=level, budget=20_000, rng=1).interval)
        for level in (0.5, 0.99)
    ]
    assert widths[0] < widths[1]


@pytest.mark.parametrize("call", [integrate, expect, parametric])
def test_a_tolerance_below_round_off(call):
    with pytest.warns(qm.AccuracyWarning, match="round-off"):
        call("1 + 1e-9*x", atol=1e-20, budget=10**5, rng=1)


def test_a_bias_that_does_not_shrink():
    # The integral of the drift diverges at time 0.
    sde = qm.SDE({"x": 0.0, "n": 0.0}, [0, "t^-1.2 if t > 0 else 0"], [1, 0], 1.0)
    with pytest.warns(qm.AccuracyWarning) as caught:
        qm.expect(sde, "n + x", atol=1e-2, budget=30_000, rng=1)
    assert any("does not shrink" in str(warning.message) for warning in caught)


def test_twenty_thousand_steps():
    assert_within(expect("x^2", steps=20_000, budget=1024, rng=1), 1)


def test_a_warning_is_kept_in_the_result_and_its_json():
    with pytest.warns(qm.AccuracyWarning):
        result = integrate("x > 9", budget=1000, rng=1)
    assert "nothing was seen" in result.to_dict()["warnings"][0]
