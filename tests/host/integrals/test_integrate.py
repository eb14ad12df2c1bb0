import math

import numpy as np
import pytest
from scipy import stats

import quietmc as qm
from quietmc.testing import case
from support import UNSMOOTHED, assert_within

UNIT, NORMAL = "uniform(0, 1)", "normal(0, 1)"


@pytest.fixture(params=["auto", "salt", "least-squares", "plain", "sobol"])
def integrate(request):
    return lambda f, inputs, **options: qm.integrate(
        f, inputs, **{"algorithm": request.param, "budget": 2048, "rng": 1} | options
    )


@pytest.mark.parametrize("name", ["ishigami", "keister-2", "ramp"])
def test_known_means_within_the_budget(integrate, name):
    result = integrate(**case(name).tables["integrate"])
    assert_within(result, case(name).reference)
    assert 1500 < result.evaluations <= 2048


@pytest.mark.parametrize(("f", "value"), [("0", 0), (lambda x: 1, 1), (lambda x: 1.0 + 0 * x, 1)])
def test_a_constant_is_exact(integrate, f, value):
    result = integrate(f, UNIT)
    assert result.converged
    assert result.value == pytest.approx(value, abs=1e-15)
    assert result.stderr < 1e-15


def test_scale_and_offset_cost_no_accuracy(integrate):
    result = integrate(["sin(x)", "1e60*sin(x)", "1e-20*sin(x)", "1e9 + sin(x)"], UNIT)
    scales, mean = np.array([1, 1e60, 1e-20, 1]), 1 - math.cos(1)
    assert_within(result, mean * scales + [0, 0, 0, 1e9])
    assert np.all(result.stderr / scales < 3 * result.stderr[0] + [0, 1e-14, 1e-14, 1e-6])


def test_a_relative_tolerance_on_a_tiny_value(integrate):
    result = integrate("1e-20*sin(x)", UNIT, rtol=1e-3, budget=None)
    assert result.converged
    assert result.value == pytest.approx(1e-20 * (1 - math.cos(1)), rel=2.5e-3)


def test_rtol_on_a_zero_mean_advises_atol(integrate):
    with pytest.warns(qm.AccuracyWarning, match="give atol"):
        assert not integrate("x", NORMAL, rtol=1e-3).converged


def test_a_value_that_is_not_finite_names_the_point(integrate):
    with pytest.raises(qm.InputError, match=r"is nan at x = 0\.[0-4].*Narrow the laws"):
        integrate("log(x - 0.5)", UNIT)


def test_a_rare_event_is_never_zero_and_converged(integrate):
    with pytest.warns(qm.AccuracyWarning, match="nothing was seen"):
        assert not integrate("x > 5", NORMAL, budget=1000).converged


def test_a_few_events_are_too_few(integrate):
    with pytest.warns(qm.AccuracyWarning, match="too few|nothing was seen"):
        integrate("x > 2.8", NORMAL)


@pytest.mark.parametrize(("f", "law"), [("x", stats.cauchy()), ("x^-0.7", UNIT)])
def test_heavy_tails_are_reported(integrate, f, law):
    with pytest.warns(qm.AccuracyWarning, match="variance looks infinite"):
        integrate(f, law, budget=20_000)


@pytest.mark.parametrize(("law", "mean"), [("poisson(3)", 12), (stats.bernoulli(0.3), 0.3)])
def test_discrete_inputs(integrate, law, mean):
    assert_within(integrate("x^2", law), mean, slack=1e-12)


def test_as_many_points_as_entries(integrate):
    def f(x):
        return np.asarray(x) ** 2

    result = integrate(f, qm.iid(UNIT, 8), budget=512)
    assert result.value.shape == (8,)
    assert_within(result, 1 / 3, errors=6)


def test_threads_do_not_change_a_bit(integrate):
    values = {
        integrate("exp(sum(x))", qm.iid(UNIT, 3), budget=20_000, workers=count).value
        for count in (1, 7)
    }
    assert len(values) == 1


@pytest.mark.parametrize("algorithm", ["salt", "least-squares", "plain", "sobol"])
def test_a_black_box_gives_what_the_formula_does(algorithm):
    options = {"inputs": {"a": NORMAL, "b": UNIT}, "algorithm": algorithm, "budget": 600, "rng": 1}
    called = qm.integrate(qm.blackbox(lambda a, b: math.exp(a) * b), **options)
    assert not called.native
    formula = qm.integrate("exp(a) * b", **options)
    if algorithm in ("plain", "sobol"):
        assert called.value == pytest.approx(formula.value, rel=1e-9)
    else:
        # Under a fit, a black box spends some of its budget on trying the tails.
        assert_within(called, formula.value, slack=4.5 * formula.stderr)


def test_arguments_named_in_another_order_are_refused():
    with pytest.raises(qm.InputError, match=r"order \(a, b\)"):
        qm.integrate(lambda b, a: a - b, {"a": NORMAL, "b": UNIT})


def test_auto_learns_on_a_callback_and_keeps_count():
    points = []

    def ishigami(a, b, c):
        points.append(len(a))
        return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2

    result = case("ishigami").solve(f=qm.blackbox(ishigami, vectorized=True), atol=1e-6, rng=1)
    assert result.converged
    assert_within(result, 3.5)
    assert sum(points) - 5 == result.evaluations < 4096


def test_auto_drops_a_fit_that_does_not_pay():
    result = case("basket-10").solve(algorithm=UNSMOOTHED, budget=16384, rng=1)
    assert result.details["control"] == "none"
    assert_within(result, case("basket-10").reference)


def test_max_seconds_ends_a_run(integrate):
    with pytest.warns(qm.AccuracyWarning, match="max_seconds"):
        integrate("sum(x) > 3", qm.iid(UNIT, 6), atol=1e-9, budget=None, max_seconds=0.3)


def test_a_generous_max_seconds_changes_nothing():
    runs = [
        qm.integrate(
            "cos(200*x)^2 * y", dict.fromkeys("xy", UNIT), rtol=1e-5, rng=1, max_seconds=cap
        )
        for cap in (None, 1e4)
    ]
    assert runs[0].interval == runs[1].interval


@pytest.mark.parametrize("algorithm", ["auto", "sobol", "least-squares"])
@pytest.mark.parametrize("budget", [4, 8, 15, 24])
def test_a_tiny_budget_caps_a_tolerance(algorithm, budget):
    with pytest.warns(qm.AccuracyWarning):
        result = qm.integrate(
            "abs(x - 0.3)", "uniform(0, 1)", algorithm=algorithm, atol=1e-6, budget=budget, rng=1
        )
    assert result.evaluations <= budget


@pytest.mark.parametrize(
    ("f", "law", "truth"),
    [
        ("x", stats.bernoulli(0.1), 0.1),
        ("1 + x + 100*(x > 0.5)", stats.norm(), 1 + 100 * stats.norm.sf(0.5)),
    ],
)
def test_scrambles_that_agree_across_a_jump_do_not_shrink_the_interval(f, law, truth):
    runs = [qm.integrate(f, {"x": law}, rtol=1e-3, rng=seed).interval for seed in range(60)]
    # Three standard errors under 95%.
    assert np.mean([low <= truth <= high for low, high in runs]) >= 0.866


def test_one_random_draw_for_a_whole_array_is_refused():
    source = np.random.default_rng(0)
    with pytest.raises(qm.InputError, match="alike for the whole array"):
        qm.integrate(lambda x: (x + source.normal()) ** 2, "normal(0, 1)", rng=1)
