"""Models and sensitivities that are easily solved as something other than what was meant."""

import math

import numpy as np
import pytest
from scipy.special import ndtr

import quietmc as qm
from quietmc.kit import Algorithm
from support import CALL, assert_covers, brownian, call_price, ready_asset


def test_simulate_takes_a_ready_models_own_step():
    reverting = qm.model("ornstein-uhlenbeck", start=0, kappa=3, theta=0, vol=1, horizon=10)
    ends = qm.simulate(reverting, 10, 20_000, rng=1)[:, -1]
    assert abs(ends.std() / math.sqrt(1 / 6) - 1) < 4.5 / math.sqrt(40_000)
    assert qm.simulate(ready_asset(vol=0.4, horizon=10), 10, 20_000, rng=1).min() > 0


def test_steps_that_blow_up_are_warned_of():
    stiff = qm.SDE({"x": 0}, "-3*x", "1", horizon=50)
    with pytest.warns(qm.AccuracyWarning, match="blows up on 50 steps"):
        qm.simulate(stiff, 50, 10, rng=1)
    with pytest.warns(qm.AccuracyWarning, match="blows up on 64 steps"):
        assert not qm.expect(stiff, "cos(x)", algorithm="plain", budget=1000, rng=1).converged


@pytest.mark.parametrize("diffusion", ["40*(s > 0)", lambda t, s: 40.0 * (np.asarray(s) > 0)])
def test_a_wall_in_a_coefficient_is_named(diffusion):
    sde = qm.SDE({"s": 100}, "0", diffusion, 5, bounds={"s": (0, None)})
    with pytest.warns(qm.AccuracyWarning, match="jumps to zero at s = 0.*qm.event"):
        assert not qm.expect(sde, "max(s - 100, 0)", atol=0.5, rng=1).converged


def test_the_way_out_of_that_gives_the_right_value():
    alive = {"a": qm.functional("barrier", of="s", low=0)}
    sde = qm.SDE({"s": 100}, "0", "40", 5)
    assert_covers(
        qm.expect(sde, "a*max(s - 100, 0)", path=alive, atol=0.05, rng=1), 35.288218, slack=5e-7
    )


def test_noise_at_a_bound_is_said_to_be_only_clipped():
    sde = qm.SDE({"x": 0.5}, "0", "1", 4, bounds={"x": (0, None)})
    for solve in [
        lambda: qm.expect(sde, "x^2", rtol=0.05, rng=1),
        lambda: qm.simulate(sde, 8, 8, rng=1),
        lambda: qm.sensitivities(sde, "x^2", "x", rtol=0.1, rng=1),
        lambda: qm.optimal_stopping(sde, "x", dates=2, rtol=0.1, rng=1),
        lambda: qm.parametric("k*x", sde, {"k": (1, 2)}, rtol=0.1, rng=1),
        lambda: qm.conditional(sde, "x", 2, budget=200, rng=1),
    ]:
        with pytest.warns(qm.AccuracyWarning, match="neither reflect nor absorb"):
            solve()


@pytest.mark.parametrize(
    ("diffusion", "bounds"),
    [("where(x > 0, sqrt(abs(x)), 0)", None), ("0.01", (0, None)), ("sqrt(x*(2 - x))", (0, 2))],
)
def test_noise_that_fades_out_or_never_gets_there_is_no_wall(diffusion, bounds):
    sde = qm.SDE({"x": 1}, "0", diffusion, 1, bounds=bounds and {"x": bounds})
    assert qm.expect(sde, "cos(x)", atol=0.02, rng=1).converged


LEAST, ALIVE = qm.functional("minimum", of="s"), qm.functional("barrier", of="s", low=90)


@pytest.mark.parametrize(
    "payoff",
    [
        f"(m > 90)*{CALL}",
        qm.blackbox(lambda s, m: (m > 90) * math.exp(-0.05) * np.maximum(s - 100, 0), True),
    ],
)
def test_a_delta_beside_a_barrier(payoff):
    delta = qm.sensitivities(
        ready_asset(spot=90.02), payoff, "s", path={"m": LEAST}, atol=0.1, rng=1
    )
    assert_covers(delta, 0.943993)


def test_a_gamma_beside_a_barrier_at_fixed_steps():
    gamma = qm.sensitivities(
        ready_asset(spot=90.02),
        f"a*{CALL}",
        [("s", "s")],
        path={"a": ALIVE},
        steps=32,
        atol=0.05,
        rng=1,
    )
    assert_covers(gamma, -0.026161)


def test_a_down_and_out_delta_covers():
    path = {"a": qm.functional("barrier", of="s", low=98)}
    runs = [
        qm.sensitivities(ready_asset(), f"a*{CALL}", "s", path=path, rtol=1e-2, rng=seed)
        for seed in range(3)
    ]
    misses = [abs(run.value - 1.275094) / (np.ptp(run.interval) / 2 + 5e-7) for run in runs]
    assert max(misses) < 2
    assert np.median(misses) < 1


def test_a_start_on_its_bound_is_bumped_inward():
    rate = qm.model("cir", start=0, kappa=1, theta=0.05, vol=0.1)
    assert_covers(qm.sensitivities(rate, "r", "r", atol=5e-3, rng=1), math.exp(-1))


@pytest.mark.parametrize(
    "payoff",
    [
        "where(max(s - 100, 0), s, 0)",
        "s*max(s - 100, 0)/(s - 100)",
        "s*(1 + sqrt((s - 100)^2)/(s - 100))/2",
        "s*min(1e14*max(s - 100, 0), 1)",
    ],
)
def test_a_jump_with_no_comparison(payoff):
    truth = ndtr(0.1) + math.exp(-0.005) / math.sqrt(2 * math.pi) / 0.2
    assert_covers(qm.sensitivities(ready_asset(rate=0), payoff, "s", atol=0.05, rng=1), truth)


@pytest.mark.parametrize(
    "vol",
    [
        lambda s, t: 0.2 + 0.1 * np.exp(-t),
        lambda S, T: 0.2 + 0.1 * np.exp(-T),  # noqa: N803 - as a user might
        lambda spot, time: 0.2 + 0.1 * np.exp(-time),
    ],
)
def test_a_local_volatility_with_its_arguments_swapped_is_refused(vol):
    with pytest.raises(qm.InputError, match=r"in the order \(t, s\)"):
        qm.model("local-volatility", spot=100, vol=vol)


def test_a_payoff_is_discounted_once():
    def put(payoff, **options):
        return qm.optimal_stopping(ready_asset(), payoff, dates=50, atol=0.02, rng=1, **options)

    plain, discounted = "max(100 - s, 0)", "exp(-r*t)*max(100 - s, 0)"
    with pytest.warns(qm.AccuracyWarning, match="Nothing discounts"):
        assert not put(plain).converged
    with pytest.warns(qm.AccuracyWarning, match="discounts it again"):
        assert not put(discounted, rate="r").converged
    assert put(plain, rate=0).converged
    assert_covers(put(plain, rate="r"), 6.0786)
    assert_covers(put(discounted), 6.0786)


def test_a_payoff_that_jumps_in_two_extremes_covers():
    # The chance that Brownian motion stays within ±1 until time 1.
    odd = 2 * np.arange(20) + 1
    truth = 4 / np.pi * np.sum((-1) ** np.arange(20) / odd * np.exp(-((odd * np.pi) ** 2) / 8))
    path = {name: qm.functional(name, of="x") for name in ("minimum", "maximum")}
    payoff = "(minimum > -1)*(maximum < 1)"
    runs = [qm.expect(brownian(), payoff, path=path, atol=0.03, rng=seed) for seed in range(40)]
    errors = np.array([run.value - truth for run in runs])
    # Two bridges drawn apart bias every run alike, which the mean shows best.
    allowed = np.mean([run.bias for run in runs]) + 3 * errors.std() / math.sqrt(len(runs))
    assert abs(errors.mean()) <= allowed
    covered = np.mean([run.interval[0] <= truth <= run.interval[1] for run in runs])
    assert covered >= 0.95 - 3 * math.sqrt(0.05 * 0.95 / 40)


def test_a_barrier_on_dates_counts_as_a_jump_of_the_payoff():
    def process(dates):
        path = {"alive": qm.functional("barrier", of="s", low=80, dates=dates)}
        seen = []

        class Spy(Algorithm):
            name = "spy"

            def expect(self, problem, run):
                seen.append(problem.process())
                return problem.estimate(run, problem.chain("euler", 4))

        qm.expect(ready_asset(), "alive*s", path=path, algorithm=Spy(), budget=512, rng=1)
        return seen[0]

    assert process(dates=4).is_discontinuous
    assert not process(dates=None).is_discontinuous


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
def test_a_delta_waits_for_paths_that_straddle_a_barrier_on_a_date():
    # With no drift, E[x; x < 2.6] at time 1 has the slope Φ(2.6) - 2.6 φ(2.6) in the start.
    truth = ndtr(2.6) - 2.6 * math.exp(-(2.6**2) / 2) / math.sqrt(2 * math.pi)
    path = {"alive": qm.functional("barrier", of="x", high=2.6, dates=[1])}
    runs = [
        qm.sensitivities(brownian(), "alive*x", "x", path=path, atol=0.01, rng=seed)
        for seed in range(10)
    ]
    assert sum(run.converged for run in runs) >= 8
    for run in runs:
        if run.converged:
            assert_covers(run, truth)


def test_plain_sampling_gains_nothing_on_itself():
    result = qm.expect(ready_asset(), CALL, algorithm="plain", atol=0.3, rng=1)
    assert result.variance_reduction == 1


def test_steps_too_long_for_the_payoff_to_vary_are_left_behind():
    sde = qm.SDE({"x": 200}, "-2*x", "1", horizon=1)
    level, sd = 200 * math.exp(-2), math.sqrt(-math.expm1(-4) / 4)
    chance = qm.expect(sde, f"x < {level + sd}", atol=0.01, budget=10**6, rng=1)
    assert_covers(chance, ndtr(1))


def down_and_out(level):
    return call_price(100) - (level / 100) ** 1.5 * call_price(level**2 / 100)


@pytest.mark.parametrize(
    ("payoff", "path", "atol", "truth"),
    [
        (
            f"a*b*{CALL}",
            {"a": ("barrier", "s", 99.8), "b": ("barrier", "s", 99.5)},
            0.15,
            down_and_out(99.8),
        ),
        ("1 + (1 - a)*(b > 90)", {"a": ("barrier", "s", 90), "b": ("minimum", "s")}, 0.02, 1),
        ("a > 0", {"a": ("integral", "s < 99")}, 0.03, 0.9523),
        ("a", {"a": ("average", "s > 99.5")}, 0.01, 0.55938),
        (
            f"(a > 0)*{CALL}",
            {"a": ("maximum", "max(90 - s, 0)")},
            0.5,
            call_price(100) - down_and_out(90),
        ),
    ],
)
def test_functionals_that_converge_slowly_cover(payoff, path, atol, truth):
    path = {
        name: qm.functional(kind, **dict(zip(("of", "low"), options, strict=False)))
        for name, (kind, *options) in path.items()
    }
    runs = [qm.expect(ready_asset(), payoff, path=path, atol=atol, rng=seed) for seed in range(6)]
    for run in runs:
        assert_covers(run, truth)
    assert sum(run.interval[0] <= truth <= run.interval[1] for run in runs) >= 4


def test_a_family_takes_the_steps_of_its_stiffest_corner():
    sde = qm.SDE({"x": 1}, "-k*x", "1", 1, parameters={"k": 1})
    model = qm.parametric("x*x", sde, {"k": (0.1, 50)}, atol=0.05, rng=1)
    assert_covers(model(k=1), math.exp(-2) - math.expm1(-2) / 2)


def test_a_tolerance_on_too_few_paths_to_measure_the_bias_says_so():
    with pytest.warns(qm.AccuracyWarning, match="too few to measure the bias"):
        assert not qm.expect(
            qm.SDE({"x": 0}, "sin(x)", "1", 1), "x", atol=1, budget=300, rng=1
        ).converged
