"""The mean along a line, against quadrature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from generated.quadrature import normal_density, rule
from quietmc.kit import evaluate, fn, variable
from quietmc.plugins.smoothing.curves import NORMAL, UNIFORM, Curve
from quietmc.plugins.smoothing.lines import Line

Z = variable("z")
numbers = st.floats(-2, 2).map(lambda x: round(x, 2))
rates = st.floats(-1.5, 1.5).filter(lambda x: abs(x) > 0.05)


def at(function, points):
    return evaluate([function], [Z], [np.asarray(points, float)])[0]


def mean_of(function, axis=NORMAL, edges=()):
    """By Gauss's rule, on panels that end at the given edges."""
    ends = (-14, 14) if axis is NORMAL else (-1, 1)
    points, weights = rule(*ends, [at(edge, [0])[0] for edge in edges], panels=400)
    density = normal_density(points, 0, 1) if axis is NORMAL else 0.5
    return weights @ (at(function, points) * density)


def assert_exact(function, axis=NORMAL, *, is_certain=True):
    line = Line(Z, axis, nodes=5, rounds=7)
    (found,) = line.integrated([function])
    assert not found.left
    assert found.is_closed == is_certain
    assert (
        np.abs(at(found.residual, min(axis.reach, 5) * np.linspace(-0.9991, 0.9993, 1000))).max()
        < 1e-9
    )
    truth = mean_of(function, axis, [root.edge for root in line.roots])
    assert at(found.mean, [0])[0] == pytest.approx(truth, rel=1e-9, abs=1e-11)


@given(numbers, rates, numbers, numbers)
def test_kinks_and_jumps_of_a_lognormal_have_closed_forms(size, rate, low, high):
    x = (size + 0.005) * fn.exp(rate * Z + 0.1)
    for payoff in [
        fn.maximum(x - low, 0),
        Z * Z * (x <= high),
        fn.clip(x, low, high) * x,
        fn.where(x > low, fn.sqrt(abs(x)), Z) * (high > Z),
        fn.sign(Z - low) * abs(x - high) ** 2,
    ]:
        assert_exact(payoff)


@given(st.lists(st.floats(0.05, 1), min_size=2, max_size=6, unique=True), st.floats(0.3, 12))
def test_the_root_of_a_sum_of_lognormals_is_found(slopes, level):
    total = fn.total(fn.exp(slope * Z) for slope in slopes)
    assert_exact(fn.maximum(total - level, 0) + (total > level), is_certain=False)


@given(numbers, numbers)
def test_a_uniform_line(a, b):
    assert_exact(abs(Z - a) * Z + (b > 0.3 * Z) * Z**3, UNIFORM)


@pytest.mark.parametrize(
    "function",
    [
        fn.sin(Z) * (Z > 0.3),
        (Z - 0.5) ** 2 > 2,
        fn.maximum(fn.cos(Z), 0.2),
        fn.floor(Z) + abs(Z),
        fn.exp(Z) + fn.exp(-Z) < 3,
    ],
)
def test_a_poor_model_changes_no_mean(function):
    (found,) = Line(Z, NORMAL, nodes=5, rounds=2).integrated([function])
    points = np.linspace(-9, 9, 2_000_000)
    weights = normal_density(points, 0, 1) * (points[1] - points[0])
    assert np.ptp(at(found.mean + found.residual, points)) > 0.01
    assert weights @ at(found.mean + found.residual - function, points) == pytest.approx(
        0, abs=1e-5
    )


def test_the_least_of_many_values_is_compared_in_few_pieces():
    least = fn.minimum(*(fn.exp((0.2 + k / 50) * Z) * (1 + k / 40) for k in range(20)))
    assert_exact(least > 1.2)


def test_a_term_of_too_many_pieces_is_left_as_it_is():
    best = fn.maximum(*(fn.exp(Z * k / 9) * (2 - k / 9) for k in range(9)))
    (found,) = Line(Z, NORMAL).integrated([best + abs(Z)])
    assert found.left == [best]


def test_a_curve_has_its_slope():
    curve = Curve.of(1, -2, 0.5, rate=fn.exp(-1)) * Curve.of(0, 3) + Curve.of(4, 1)
    ends = at(curve.at(Z), [0.7 - 1e-6, 0.7 + 1e-6])
    assert curve.slope().at(0.7).value == pytest.approx(np.diff(ends)[0] / 2e-6, rel=1e-8)
