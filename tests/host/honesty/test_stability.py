"""Long, stiff and superlinear dynamics, whose long steps blow up or lose the phase."""

import math

import numpy as np
import pytest
from scipy import integrate, linalg

import quietmc as qm
from generated.affine import heston_prices
from quietmc import kit
from support import assert_covers

CUBIC = qm.SDE({"x": 1}, "-x - x^3", "1", 2)


def stationary_square(potential, variance):
    x = np.linspace(-6, 6, 4001)
    density = np.exp(-2 * potential(x) / variance)
    return density @ x**2 / density.sum()


@pytest.mark.parametrize("seed", range(6))
def test_a_cubic_drift_has_its_mean_square_on_every_seed(seed):
    assert_covers(qm.expect(CUBIC, "x^2", atol=0.01, rng=seed), 0.289715)


def test_a_drift_that_grows_faster_still_from_a_far_start():
    sde = qm.SDE({"x": 3}, lambda t, x: -(x**5), 1.5, 8)
    assert_covers(
        qm.expect(sde, "x^2", atol=0.02, rng=1), stationary_square(lambda x: x**6 / 6, 2.25)
    )


@pytest.mark.parametrize("horizon", range(10, 201, 10))
def test_a_damped_spring_from_rest(horizon):
    spring = qm.SDE({"x": 0, "v": 0}, ["v", "-x-v"], {"v": 1}, horizon)
    assert_covers(qm.expect(spring, "x^2", rtol=0.01, rng=1), 0.5, slack=1e-4)


def test_a_chance_and_a_derivative_of_that_spring():
    spring = qm.SDE({"x": 0, "v": 0}, ["v", "-x-c*v"], {"v": 1}, 50, parameters={"c": 1})
    assert_covers(qm.probability("x", spring, above=1, rtol=0.05, rng=1), math.erfc(1) / 2)
    assert_covers(qm.sensitivities(spring, "x^2", "c", rtol=0.05, rng=1), -0.5)


@pytest.mark.parametrize(("nodes", "middle"), [(8, 4), (5, 0)])
def test_the_heat_equation(nodes, middle):
    names, spacing = [f"u{k}" for k in range(nodes)], 1 / (nodes + 1)
    matrix = (np.eye(nodes, k=1) + np.eye(nodes, k=-1) - 2 * np.eye(nodes)) / spacing**2
    drift = ["+".join(f"{a}*{u}" for a, u in zip(row, names, strict=True) if a) for row in matrix]
    rod = qm.SDE(dict.fromkeys(names, 0), drift, [spacing**-0.5] * nodes, 1)
    covariance = linalg.solve(2 * matrix * spacing, linalg.expm(2 * matrix) - np.eye(nodes))
    assert_covers(qm.expect(rod, f"u{middle}^2", rtol=0.01, rng=1), covariance[middle, middle])


def drawn_rate(x0, drift, horizon):
    event = qm.event(dates=[0], draw={"u": "uniform(0.9, 1.1)"}, set={"k": "u"})
    return qm.SDE(x0 | {"k": 1}, drift, horizon=horizon, events=[event])


@pytest.mark.parametrize("seed", range(4))
def test_predators_and_prey_keep_their_phase(seed):
    cycle = drawn_rate({"x": 2, "y": 1}, {"x": "k*x - x*y", "y": "x*y - y"}, 100)
    assert_covers(qm.expect(cycle, "x", atol=0.01, rng=seed), 0.89943)


def test_a_spring_with_no_damping_keeps_its_phase():
    spring = drawn_rate({"x": 1, "v": 0}, {"x": "v", "v": "-k*x"}, 150)
    truth = integrate.quad(lambda k: 5 * math.cos(150 * math.sqrt(k)), 0.9, 1.1)[0]
    assert_covers(qm.expect(spring, "x", atol=0.005, rng=1), truth)


def test_a_double_well_over_hundreds_of_its_times():
    well = qm.SDE({"x": 1}, "x - x^3", "sqrt(2/3)", 300)
    assert_covers(qm.expect(well, "x^2", rtol=0.03, rng=1), 0.84769)


def test_an_exponential_drift_in_a_chance_a_family_and_a_policy():
    # The exponential of x settles to an exponential law of mean 1.
    sde = qm.SDE({"x": 0}, "1 - b*exp(x)", "sqrt(2)", 20, parameters={"b": 1})
    assert_covers(qm.probability("x", sde, above=0, rtol=0.1, rng=1), math.exp(-1))
    assert_covers(qm.parametric("exp(x)", sde, {"b": (1, 2)}, atol=0.1, rng=1)(1.25), 0.8)
    assert_covers(qm.optimal_stopping(sde, "exp(x)", dates=[20], atol=0.1, rng=1), 1)


@pytest.fixture
def too_long_steps(monkeypatch):
    """Make the pilot of stable steps miss every state that matters."""
    monkeypatch.setattr("quietmc._diffusion.grid.stability._steps_for", lambda *_: 2)


@pytest.mark.usefixtures("too_long_steps")
def test_a_level_that_blows_up_is_dropped():
    spring = qm.SDE({"x": 0, "v": 0}, ["v", "-x-v"], {"v": 1}, 50)
    result = qm.expect(spring, "x^2", rtol=0.01, rng=1)
    assert_covers(result, 0.5)
    assert max(abs(record.get("level_value", 0)) for record in result.history) < 1000


def test_a_huge_level_below_the_base_leaves_no_trace_in_the_sum():
    spring = qm.SDE({"x": 0, "v": 0}, ["v", "-x-v"], {"v": 1}, 50)

    class FromTwoSteps(kit.Algorithm):
        name = "from-two-steps"

        def expect(self, problem, run):
            sampler = kit.LevelSampler(problem.process(), coupled=True)
            return kit.MultilevelEstimator(problem, run, sampler).estimate(levels=9)

    result = qm.expect(spring, "x^2", algorithm=FromTwoSteps(), steps=512, atol=0.05, rng=1)
    assert max(abs(record.get("level_value", 0)) for record in result.history) > 1e16
    assert_covers(result, 0.5)


def test_simulate_warns_even_where_four_times_the_steps_blow_up_further():
    spring = qm.SDE({"x": 0, "v": 0}, ["v", "-x-v"], {"v": 1}, 200)
    with pytest.warns(qm.AccuracyWarning, match="blows up on 4 steps"):
        qm.simulate(spring, 4, 10, rng=1)


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
@pytest.mark.parametrize(("nu", "horizon", "truth"), [(0.5, 10, 30.516), (1, 2.5, None)])
def test_a_volatility_that_runs_away_gives_a_sane_price(nu, horizon, truth):
    sabr = qm.model("sabr", forward=100, alpha=0.25, beta=1, nu=nu, rho=0, horizon=horizon)
    if truth is None:
        # With no correlation, the price is Black's on each path of the volatility.
        times = np.linspace(0, horizon, 201)[1:]
        walks = np.random.default_rng(0).normal(0, times[0] ** 0.5, (20_000, 200)).cumsum(axis=1)
        spreads = 0.25 * np.sqrt(np.exp(2 * nu * walks - nu**2 * times).mean(axis=1) * horizon)
        truth = 100 * np.mean([math.erf(spread / 8**0.5) for spread in spreads])
    result = qm.expect(sabr, "max(s - 100, 0)", rtol=0.05, budget=300_000, rng=1)
    assert abs(result.value - truth) < (0.1 if result.converged else 0.5) * truth


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
@pytest.mark.parametrize(
    ("model", "strike"),
    [
        ({"variance": 0.3, "kappa": 1.16, "theta": 0.2, "xi": 0.8, "rho": 0.8, "horizon": 5}, 100),
        ({"variance": 0.2, "kappa": 0.5, "theta": 0.2, "xi": 1, "rho": 0.6, "horizon": 4}, 120),
    ],
)
def test_a_price_with_no_second_moment_is_right_or_in_doubt(model, strike):
    factor = {name: model[name] for name in ("kappa", "theta", "xi", "rho")}
    truth = 100 * heston_prices(strike / 100, model["horizon"], model["variance"], **factor)[0]
    heston, call = qm.model("heston", spot=100, **model), f"max(s - {strike}, 0)"
    results = [qm.expect(heston, call, rtol=0.05, rng=seed) for seed in range(20, 30)]
    misses = [r for r in results if r.converged and not r.interval[0] < truth < r.interval[1]]
    # Of ten honest intervals, three miss once in a hundred times.
    assert len(misses) <= 2
    for result in results:
        if result.converged:
            assert_covers(result, truth)
