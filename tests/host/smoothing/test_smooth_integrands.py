"""Integrands are smoothed along a line, and the race for integrals has no cliffs."""

import math

import numpy as np
import pytest
from scipy import stats

import quietmc as qm
from quietmc.testing import case
from support import UNSMOOTHED, assert_covers

NORMAL, UNIFORM = "normal(0, 1)", "uniform(0, 1)"


@pytest.mark.parametrize(
    ("f", "inputs", "truth"),
    [
        ("sum(x) > 2.3", qm.iid(UNIFORM, 4), stats.irwinhall(4).sf(2.3)),
        ("a^2 + b^2 < 1", dict.fromkeys("ab", UNIFORM), math.pi / 4),
        ("a + b > 1", {"a": NORMAL, "b": "exponential(1)"}, stats.exponnorm(1).sf(1)),
        ("a + b > 4", dict.fromkeys("ab", "gamma(3)"), stats.gamma(6).sf(4)),
        ("a > n", {"a": NORMAL, "n": stats.bernoulli(0.5)}, 0.25 + stats.norm.sf(1) / 2),
    ],
)
def test_a_jump_is_integrated_out(f, inputs, truth):
    smooth, rough = (
        qm.integrate(f, inputs, algorithm=own, budget=2**16, rng=1) for own in ("auto", UNSMOOTHED)
    )
    assert_covers(smooth, truth)
    assert smooth.details["smoothing"] == "along a line"
    assert smooth.stderr < rough.stderr or "n" in f


@pytest.mark.parametrize("law", [stats.gamma(2.5), stats.beta(2, 5), stats.t(6)])
def test_a_kink_in_a_tabulated_law_is_integrated_out(law):
    def ramp_over_y(x):
        return (np.maximum(x - 0.2, 0) ** 2 - np.maximum(x - 0.5, 0) ** 2) / 0.6

    smooth, rough = (
        qm.integrate(
            "max(x + 0.3*y - 0.5, 0)", {"x": law, "y": UNIFORM}, algorithm=own, budget=2**16, rng=1
        )
        for own in ("auto", UNSMOOTHED)
    )
    pieces = [(0.2, 0.5), (0.5, law.support()[1])]
    assert_covers(smooth, sum(law.expect(ramp_over_y, lb=low, ub=high) for low, high in pieces))
    assert smooth.details["smoothing"] == "along a line"
    assert smooth.stderr < rough.stderr


def test_a_linear_limit_state_in_normals_is_exact():
    result = qm.integrate("sum(x)/sqrt(50) > 6", qm.iid(NORMAL, 50), rtol=1e-6, rng=1)
    assert_covers(result, stats.norm.sf(6))


def test_a_second_root_is_not_lost():
    truth = stats.norm.cdf(-2) + stats.norm.sf(4.4)
    for seed in range(5):
        assert_covers(qm.integrate("(x - 1.2)^2 > 3.2^2", NORMAL, atol=1e-4, rng=seed), truth)


def test_a_model_that_is_not_finite_is_done_without():
    result = qm.integrate("where(x > 0, log(x), 0)", NORMAL, atol=1e-3, rng=1)
    assert_covers(result, -(np.euler_gamma + math.log(2)) / 4)


def test_a_family_of_inputs_is_smoothed():
    family = qm.parametric(
        "a + exp(b) > k", dict.fromkeys("ab", NORMAL), {"k": (0, 3)}, atol=1e-5, rng=1
    )
    assert_covers(
        family(1.7), stats.norm.expect(lambda b: stats.norm.sf(1.7 - np.exp(b)), lb=-9, ub=9)
    )


def test_no_seed_of_a_black_box_costs_many_times_the_median():
    def keister(x):
        return np.pi**2.5 * np.cos(np.linalg.norm(x, axis=1))

    f = qm.blackbox(keister, vectorized=True)
    counts = [case("keister-5").solve(f=f, atol=1e-4, rng=seed).evaluations for seed in range(30)]
    assert max(counts) <= 5 * np.median(counts)


def test_a_large_basis_is_fitted_by_conjugate_gradients():
    g = qm.approximate("(1 + mean(x))^5", qm.iid(UNIFORM, 6), rtol=1e-11, rng=1)
    points = np.random.default_rng(0).random((50, 6))
    assert g.size > 300
    assert g(points) == pytest.approx((1 + points.mean(axis=1)) ** 5, rel=1e-9)


@pytest.mark.parametrize(
    ("f", "truth"),
    [
        ("a^2 > 9", 2 * stats.norm.sf(3)),
        ("(a - 1)*(a + 3.5) > 0", stats.norm.sf(1) + stats.norm.sf(3.5)),
        ("min(a, b) < a", 0.5),
        ("a >= max(a, b, a + b)", 3 / 8),
        ("a - max(a - 2, 0) >= 2", stats.norm.sf(2)),
        ("abs(a - b) <= a - b", 0.5),
    ],
)
def test_two_roots_and_ties_are_kept(f, truth):
    assert_covers(qm.integrate(f, dict.fromkeys("ab", NORMAL), atol=3e-5, rng=1), truth)


@pytest.mark.parametrize(
    ("f", "law", "truth"),
    [
        ("x < 1e-10", UNIFORM, 1e-10),
        ("max(x - 1, 0)", "lognormal(0, 1e-8)", 1e-8 / math.sqrt(2 * math.pi) + 2.5e-17),
    ],
)
def test_the_digits_that_a_closed_form_loses_are_in_the_interval(f, law, truth):
    assert_covers(qm.integrate(f, law, rtol=1e-3, rng=1), truth)


def test_a_sum_of_independent_parts_is_not_turned_to_its_cost():
    smooth, rough = (
        qm.integrate(
            "max(sum(x) - 20, 0)", qm.iid("lognormal(0, 1)", 10), algorithm=own, budget=2**17, rng=1
        )
        for own in ("auto", "sobol")
    )
    assert smooth.stderr < 2 * rough.stderr
