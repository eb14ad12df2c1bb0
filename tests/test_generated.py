"""The quick slice of the differential suite, and checks on the suite's own parts."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from generated import FAMILIES, Problem, affine, draw_of, drawn, linear, nonlinear, reference
from generated.paths import Option
from generated.quadrature import maximum_density, rule, surviving_density
from generated.shrinking import shrunk
from generated.source import qm
from generated.statement import Statement
from generated.terms import named, term
from support import call_price

x, v = named("x"), named("v")


@pytest.mark.parametrize("family", FAMILIES)
def test_a_few_problems_of_a_family_are_answered(family):
    outcomes = []
    for number in range(6):
        problem = drawn(family, 0, number)
        # A budget keeps the dearest of them short, with no clock to change the result.
        # A family needs more to measure its bias.
        budget = 200_000 if family == "nonlinear-parametric" else 50_000
        cap = {"budget": budget} if problem.options.keys() & {"atol", "rtol"} else {}
        outcome = problem.attempt(rng=number, workers=1, **cap | problem.options)
        assert not outcome.failure, f"python -m tests.generated {family} 0 {number}: {outcome}"
        outcomes.append(outcome)
    assert any(outcome.converged for outcome in outcomes)


def test_the_quadratures_agree_with_closed_forms():
    call, drift, discount = Option("call", 100), 0.05 - 0.02, math.exp(-0.05)
    assert discount * call.lognormal_moments(100, drift, 0.2)[0] == pytest.approx(call_price(100))
    # A down-and-out call is a call less its reflection in the barrier.
    reflected = 0.9 ** (2 * drift / 0.04) * call_price(90**2 / 100)
    ends = math.log(0.9), 3.0
    knocked = call.moments(100, lambda x: surviving_density(x, *ends, drift, 0.2, 1), *ends)[0]
    assert discount * knocked == pytest.approx(call_price(100) - reflected)
    points, weights = rule(0, 10)
    assert weights @ (points * maximum_density(points, 0, 1, 1)) == pytest.approx(2 / math.tau**0.5)


def test_a_spring_settles_to_its_known_variance():
    spring = Statement({"x": 1, "v": 0}, 200, x, {"x": v, "v": -x - v}, {"v": term(1)})
    assert linear.law(spring)["x"] == pytest.approx((0, 0.5**0.5))


def test_the_generator_on_a_grid_gives_a_double_well_its_stationary_law():
    well = Statement({"x": 1}, 300, x**2, {"x": x - x**3}, parameters={"vol": (2 / 3) ** 0.5})
    truth = nonlinear._truth(nonlinear._ADDITIVE, (-3, 3), 0, well)
    points = np.linspace(-3, 3, 2001)
    density = np.exp(3 * (points**2 / 2 - points**4 / 4))
    assert truth.mean == pytest.approx(density @ points**2 / density.sum(), abs=1e-5)


def test_fourier_gives_heston_s_published_price():
    call, _ = affine.heston_prices(math.exp(-0.05), 1, 0.09, 2, 0.09, 0.3, -0.5)
    assert 100 * call == pytest.approx(14.10399, abs=1e-5)


def test_the_reference_simulator_agrees_with_the_reflection_principle():
    wall = reference.event(when=lambda x: x >= 1, set={"hit": 1}, stop=True)
    sde = reference.SDE({"x": 0, "hit": 0}, horizon=1, diffusion={"x": 1}, events=[wall])
    hits = reference.expect(sde, lambda hit: hit)
    assert abs(hits.mean() - 2 * stats.norm.sf(1)) < 4 * stats.sem(hits)


def test_no_truth_comes_from_the_product():
    program = (
        "import sys; sys.modules['quietmc'] = None; import generated as g; "
        "[g.drawn(family, 0, 0).script() for family in g.FAMILIES]"
    )
    subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parent, check=True)


def test_a_seed_names_one_problem():
    assert drawn("kinked", 3, 5).script() == drawn("kinked", 3, 5).script()
    assert drawn("kinked", 3, 5).script() != drawn("kinked", 3, 6).script()


@pytest.mark.parametrize(
    ("f", "truth", "failure"),
    [("x", 0.5, ""), ("x", 0.6, "gross miss"), ("x +", 0.5, ""), (qm.nothing, 0, "AttributeError")],
)
def test_a_failure_is_a_gross_miss_or_an_exception_that_is_not_ours(f, truth, failure):
    problem = Problem(lambda **options: qm.integrate(f, "uniform(0, 1)", **options), truth, {})
    assert problem.attempt(atol=1e-3, rng=1).failure == failure


def test_a_failure_shrinks_to_a_short_script_that_still_shows_it():
    def fails(problem):
        return "qm.functional" in problem.script()

    number = next(k for k in range(99) if fails(drawn("linear", 0, k)))
    small = shrunk(FAMILIES["linear"], draw_of("linear", 0, number), fails)
    assert fails(small)
    assert len(small.script()) < min(400, len(drawn("linear", 0, number).script()))
    assert not small.attempt(rng=1).failure


def test_a_far_count_that_a_fit_misses_does_not_vouch_for_those_below_it():
    problem = drawn("few-runs", 1020, 203)
    assert "poisson" in problem.script()
    assert not any(problem.attempt(rng=seed, workers=1).failure for seed in range(4))
