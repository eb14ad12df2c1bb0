import itertools
import math

import numpy as np
import pytest
from scipy import special

import quietmc as qm
from support import ARCTAN_PAYOFF, arctan, assert_within, brownian, heston


def mean(payoff, budget=1000):
    return qm.expect(brownian(), payoff, algorithm="plain", steps=1, budget=budget, rng=1)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.where(x > 0, np.sin(x), x**2),
        lambda x: np.clip(x, -1, 0.5) + special.ndtr(x),
        lambda x: ((x > 0) & (x < 1)).astype(float),
        lambda x: (x > 0) + (x > 1),
        lambda x: (np.exp(x), abs(x)),
        lambda x: np.column_stack([x, x * x]).sum(axis=1),
        lambda x: np.ones_like(x) + x,
        np.cos,
    ],
)
def test_a_trace_equals_the_real_calls(f):
    traced, called = mean(f), mean(qm.blackbox(f, vectorized=True))
    assert traced.native
    assert not called.native
    np.testing.assert_allclose(traced.value, called.value, rtol=1e-13)


@pytest.mark.parametrize("algorithm", ["plain", "towering", "direct", "hermite"])
def test_formulas_traces_and_callbacks_agree_on_one_seed(algorithm):
    def solve(wrap):
        sde = qm.SDE(
            {"x": 0.0},
            lambda t, x: -np.sin(wrap(x)) * np.cos(x) ** 3,
            lambda t, x: np.cos(wrap(x)) ** 2,
            horizon=1.0,
        )
        return qm.expect(sde, lambda x: np.cos(wrap(x)) + 3 * np.sin(2 * x), **options)

    scheme = "euler" if algorithm in ("plain", "hermite") else "weak-euler"
    options = {"algorithm": algorithm, "scheme": scheme, "steps": 8, "budget": 9000, "rng": 3}
    formula = qm.expect(arctan(), ARCTAN_PAYOFF, **options)
    traced, called = solve(lambda x: x), solve(np.asarray)
    assert (formula.native, traced.native, called.native) == (True, True, False)
    assert traced.value == pytest.approx(formula.value, rel=1e-11)
    assert called.value == pytest.approx(formula.value, rel=1e-11)


def test_callables_get_the_parameters_they_name():
    sde = heston(
        drift=lambda t, x, v, r, kappa, theta: (r - v / 2, kappa * (theta - v)),
        diffusion=lambda t, x, v, *, xi: [np.sqrt(v), xi * np.sqrt(v)],
    )
    options = {"algorithm": "plain", "steps": 4, "budget": 500, "rng": 1}
    called = qm.expect(sde, lambda x, v, r, t: np.exp(x - r * t), **options)
    assert called.value == pytest.approx(qm.expect(heston(), "exp(x - r*t)", **options).value)


@pytest.mark.parametrize(
    "f", [lambda x: x if x > 0 else 0.0, math.sin, lambda x: x - x.mean(), lambda x: x.sum()]
)
def test_functions_that_do_not_work_pointwise_on_arrays_are_told_how_to_wrap(f):
    with pytest.raises(qm.InputError, match="blackbox"):
        mean(f)


def test_own_random_numbers_are_really_drawn():
    source = np.random.default_rng(0)
    result = mean(lambda x: (x + source.standard_normal(x.shape)) ** 2, budget=20_000)
    assert not result.native
    assert_within(result, 2)


def test_hidden_state_is_not_frozen():
    calls = itertools.count()
    with pytest.raises(qm.InputError, match="changes from call to call"):
        mean(lambda x: x + next(calls))


def test_writing_into_the_argument_harms_nothing_else():
    def doubled(x):
        x[:] = 2 * x
        return x

    twice, once = mean([doubled, "x"]).value
    assert twice == pytest.approx(2 * once)


@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (1, -1)])
def test_a_column_or_a_row_is_one_output(shape):
    assert mean(lambda x: np.asarray(x).reshape(shape)).value == mean("x").value


def test_an_error_in_a_callback_reaches_the_caller():
    def fails_late(x):
        if len(x) > 100:
            raise KeyError("mine")
        return x

    with pytest.raises(KeyError, match="mine"):
        mean(fails_late)
