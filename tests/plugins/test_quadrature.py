"""Gauss's rules take small smooth integrals, and leave alone whatever could hide from them."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import quietmc as qm
from support import assert_covers

NORMAL, UNIFORM = "normal(0, 1)", "uniform(0, 1)"


@pytest.mark.parametrize(
    ("f", "inputs", "truth"),
    [
        ("x^2", NORMAL, 1),
        ("exp(x)", UNIFORM, math.e - 1),
        ("exp(3*x)", NORMAL, math.exp(4.5)),
        ("x^3", "lognormal(0, 0.5)", math.exp(9 / 8)),
        ("1/(1 + x^2)", UNIFORM, math.pi / 4),
        ("log(x)*y", {"x": "uniform(1, 2)", "y": "normal(1, 1)"}, 2 * math.log(2) - 1),
        ("cos(sum(x))", qm.iid(UNIFORM, 3), math.cos(1.5) * (2 * math.sin(0.5)) ** 3),
        (["sin(x)", "cos(x)"], "normal(1, 2)", math.exp(-2) * np.array([math.sin(1), math.cos(1)])),
    ],
)
def test_a_smooth_integral_takes_few_points_and_holds_the_truth(f, inputs, truth):
    result = qm.integrate(f, inputs, rtol=1e-8, rng=1)
    assert result.converged
    assert "quadrature" in result.details
    assert np.all((result.interval[0] <= truth) & (truth <= result.interval[1]))


@pytest.mark.parametrize(
    ("bump", "mass"),
    [
        ("exp(-1e7*(x - 0.3)^2)", math.sqrt(math.pi / 1e7)),
        ("1e-7/(1e-7 + (x - 0.3)^2)", math.pi * 1e-7**0.5 - 1e-7 / 0.21),
        ("(1 - (x - 0.3)^2)^1e7", math.sqrt(math.pi / 1e7)),
        ("(tanh(1e5*(x - 0.3)) - tanh(1e5*(x - 0.301)))/2", 1e-3),
        ("(abs(x - 0.3) < 5e-4)", 1e-3),
    ],
)
def test_a_peak_between_the_points_is_left_to_sampling(bump, mass):
    result = qm.integrate(f"x + {bump}", UNIFORM, rng=1)
    assert "quadrature" not in result.details
    assert_covers(result, 0.5 + mass, slack=1e-9)


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
@pytest.mark.parametrize(("f", "law"), [("x", "cauchy(0, 1)"), ("x*exp(x^2/2)", NORMAL)])
def test_a_mean_that_vanishes_only_by_symmetry_is_not_believed(f, law):
    assert "quadrature" not in qm.integrate(f, law, rng=1).details


def test_drawn_smooth_integrals_are_all_within_their_bounds():
    rng, taken = np.random.default_rng(0), 0
    laws = {"normal(0.5, 1)": stats.norm(0.5), "uniform(-1, 2)": stats.uniform(-1, 3)}
    laws["exponential(1)"] = stats.expon()
    for number in range(60):
        a, b, c = rng.uniform(0.1, 2, 3).tolist()
        name, law = list(laws.items())[number % 3]

        def f(x, a=a, b=b, c=c):
            return np.cos(a * x) / (b + x * x) + np.tanh(c * x)

        result = qm.integrate(f, name, atol=1e-6, rng=1)
        if "quadrature" in result.details:
            truth = integrate.quad(lambda x, f=f, law=law: f(x) * law.pdf(x), *law.support())[0]
            assert result.interval[0] - 1e-12 <= truth <= result.interval[1] + 1e-12
            taken += 1
    assert taken >= 20
