from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import quietmc as qm
from quietmc.kit import Chain, Process, Step, evaluate, substitute
from quietmc.plugins.schemes.taylor2 import WeakTaylor2
from support import CALL, arctan, outcomes, whole_tree

ORDERS = {"euler": 1, "weak-euler": 1, "milstein": 1, "taylor2": 2, "weak-taylor2": 2}
DRIFT = np.array([[0.1, -0.3], [0.2, -0.1]])
LOADS = np.array([[[0.0, 0.8], [0.0, 0.0]], [[0.0, 0.0], [0.7, 0.1]]])


@dataclass(frozen=True)
class WithoutAreas(WeakTaylor2):
    def step(self, sde, dt):
        full = super().step(sde, dt)
        return Step(substitute(full.state, dict.fromkeys(full.extras, 0)), full.noise)


def slope(errors):
    return -np.polyfit(np.arange(len(errors)), np.log2(errors), 1)[0]


def second_moment_error(scheme, steps, rho):
    """For a linear SDE whose two noises do not commute, both moments are matrix powers."""
    rows = [[f"{b[i, 0]}*x + {b[i, 1]}*y" for b in LOADS] for i in range(2)]
    drift = [f"{a}*x + {b}*y" for a, b in DRIFT]
    chain = Chain(
        Process.of(qm.SDE({"x": 1, "y": 1}, drift, rows, 1.0, correlation=rho), scheme), steps
    )
    points, weights = outcomes(chain, nodes=5)
    starts = [np.outer(start, np.ones(len(weights))) for start in np.eye(2)]
    moves = np.stack(
        [
            evaluate(chain.next_state, [*chain.state, *chain.increments], [*x, *points])
            for x in starts
        ],
        1,
    )
    step = sum(w * np.kron(moves[..., k], moves[..., k]) for k, w in enumerate(weights))
    mixed = sum(
        (1 if j == k else rho) * np.kron(LOADS[j], LOADS[k]) for j in (0, 1) for k in (0, 1)
    )
    generator = np.kron(DRIFT, np.eye(2)) + np.kron(np.eye(2), DRIFT) + mixed
    return np.linalg.norm(np.linalg.matrix_power(step, steps) - expm(generator))


@pytest.mark.parametrize("rho", [0, -0.6])
@pytest.mark.parametrize(("name", "order"), ORDERS.items())
def test_weak_order_when_the_noise_does_not_commute(name, order, rho):
    errors = [second_moment_error(qm.scheme(name), steps, rho) for steps in (16, 32, 64, 128)]
    assert slope(errors) == pytest.approx(order, abs=0.25)


def test_order_two_fails_without_the_areas():
    errors = [second_moment_error(WithoutAreas(), steps, 0) for steps in (16, 32, 64, 128)]
    assert slope(errors) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(("name", "order"), ORDERS.items())
def test_one_step_is_one_order_better_with_nonlinear_coefficients_and_time(name, order):
    # X = sinh(1 + W(A(t))) with the clock A(t) = t + t², so E[X] = sinh(1) exp(A / 2).
    def error(dt):
        sde = qm.SDE({"x": np.sinh(1)}, "(1 + 2*t)*x/2", "sqrt((1 + 2*t)*(1 + x^2))", dt)
        (x,), chances = whole_tree(sde, qm.scheme(name), 1, nodes=20)
        return abs(chances @ x**2 - (np.cosh(2) * np.exp(2 * (dt + dt**2)) - 1) / 2)

    assert slope([error(2.0**-k) for k in (5, 6, 7, 8)]) == pytest.approx(order + 1, abs=0.25)


@pytest.mark.parametrize(("steps", "bias"), [(4, 1.8e-2), (8, 2.7e-3), (12, 8.5e-4)])
def test_the_bias_on_the_arctangent_equation(steps, bias):
    (x,), chances = whole_tree(arctan(), qm.scheme("weak-taylor2"), steps)
    assert chances @ (np.cos(x) + 3 * np.sin(2 * x)) - 0.789639959 == pytest.approx(bias, rel=0.05)


def test_signs_are_drawn_only_where_the_noise_fails_to_commute():
    def extras(diffusion):
        sde = qm.SDE({"a": 1, "b": 1}, [0, 0], diffusion, 1.0, correlation=0.3)
        return len(Chain(Process.of(sde, qm.scheme("weak-taylor2")), 4).extras)

    assert (extras(["0.2*a", "0.3*b"]), extras([["a", "2*a"], ["b", "b"]]), extras(["b", "1"])) == (
        0,
        0,
        1,
    )


@pytest.mark.parametrize(("name", "other"), [("milstein", "euler"), ("weak-taylor2", "weak-euler")])
def test_a_scheme_that_needs_derivatives_of_a_callback_names_one_that_works(name, other):
    sde = qm.SDE({"x": 0.0}, "0", lambda t, x: 1 + np.sinc(x), 1.0)
    with pytest.raises(qm.InputError, match=f"calls sinc.*scheme='{other}'"):
        qm.simulate(sde, 4, 10, scheme=name)
    assert qm.simulate(sde, 4, 10, scheme=other, rng=1).shape == (10, 5, 1)


@pytest.mark.parametrize("power", [-1, 0.3, 0.8])
@pytest.mark.parametrize("steps", [1, 5])
def test_the_bessel_step_has_the_whole_law_of_the_absorbed_process(power, steps):
    sde = qm.model("cev", spot=1, vol=1.5, beta=power)
    ends = qm.simulate(sde, steps, 50_000, scheme="bessel", rng=1)[:, -1, 0]
    # Schroder's noncentral chi-square, with the atom at zero.
    levels, scale = np.array([0, 0.3, 0.8, 1.5, 2.2]), (1.5 * (1 - power)) ** -2
    chances = stats.ncx2.sf(scale, 1 / (1 - power), scale * levels ** (2 - 2 * power))
    seen = (ends[:, np.newaxis] <= levels).mean(axis=0)
    assert np.all(np.abs(seen - chances) < 4.5 * np.sqrt(chances * (1 - chances) / len(ends)))


def test_the_bessel_step_refuses_what_is_not_such_a_power():
    wall = [qm.event(when="x <= 0", stop=True)]
    for drift, diffusion, events in [
        (0, "sqrt(x)", []),
        (1, "sqrt(x)", wall),
        (0, "tanh(x)", wall),
    ]:
        with pytest.raises(qm.InputError, match="'bessel' needs"):
            qm.simulate(qm.SDE({"x": 1}, drift, diffusion, 1, events=events), 1, 1, scheme="bessel")


@pytest.mark.parametrize(
    ("drift", "diffusion", "name"),
    [
        (["0.1*x - x/4", "1 - y"], ["0.2*x", "3"], "exact"),
        (["x*sin(t)", "x"], ["0.2*x", "0"], "log-taylor2"),
        (["0", "0"], ["x*(1 + (t > 0.5))", "1"], "log-euler"),
        (["x*(1 - x)", "0"], ["0.2*x", "1"], "taylor2"),
    ],
)
def test_structure_is_found_in_an_sde_written_by_hand(drift, diffusion, name):
    sde = qm.SDE({"x": 1, "y": 0}, drift, diffusion, 1)
    assert qm.expect(sde, "x + y", atol=0.1, rng=1).details["scheme"] == name


@pytest.mark.parametrize("start", [0, 0.002, 0.04, 1])
def test_a_factor_that_lingers_at_zero_has_its_true_law(start):
    sde = qm.model("cir", start=start, kappa=0.5, theta=0.04, vol=1, horizon=0.25)
    scale = -np.expm1(-0.125) / 2
    law = stats.ncx2(0.08, start * np.exp(-0.125) / scale + 1e-300, scale=scale)
    powers = ["r", "r^2", "exp(-r/0.01)", "exp(-r/0.1)"]
    truths = [law.mean(), law.moment(2)]
    for rate in (100, 10):
        spread = 1 + 2 * rate * scale
        truths.append(spread**-0.04 * np.exp(-rate * start * np.exp(-0.125) / spread))
    result = qm.expect(
        sde, powers, scheme="square-root", steps=1, algorithm="sobol", budget=2**22, rng=1
    )
    assert result.value == pytest.approx(truths, rel=5e-3, abs=5e-5)


@pytest.mark.parametrize("name", ["log-square-root", "log-quadratic-exponential"])
def test_its_bias_falls_as_the_square_of_the_step_and_andersen_s_does_not(name):
    sde = qm.model(
        "heston", spot=100, variance=0.04, kappa=1.5, theta=0.04, xi=0.8, rho=-0.7, rate=0.03
    )
    options = {"scheme": name, "atol": 1.5e-3, "rng": 1}
    errors = [qm.expect(sde, CALL, steps=steps, **options).value - 8.146183 for steps in (2, 4, 8)]
    is_square = np.allclose(np.divide(errors[:-1], errors[1:]), 4, atol=1)
    assert is_square == (name == "log-square-root")


@pytest.mark.parametrize(
    ("drift", "diffusion", "growth", "vol"),
    [
        ("0.01*x^2/(1 + 0.25*x)", "0.2*x", 0.02 / 1.5, 0.2),
        ("x - x*log(x)", "0.5*x", 1 - np.log(2), 0.5),
        ("0", "x*(0.2 + 1/(1 + x))", 0, 0.2 + 1 / 3),
    ],
)
def test_a_log_scheme_steps_in_the_logarithm_whatever_the_factors(drift, diffusion, growth, vol):
    paths = qm.simulate(qm.SDE({"x": 2}, drift, diffusion, 1), 1, 10, scheme="log-euler", rng=1)
    noise = qm.simulate(qm.SDE({"x": 0}, 0, 1, 1), 1, 10, rng=1)[:, 1, 0]
    assert np.log(paths[:, 1, 0] / 2) == pytest.approx(growth - vol**2 / 2 + vol * noise)


@pytest.mark.parametrize(("scheme", "order"), [("log-euler", 1), ("log-taylor2", 2)])
def test_a_price_with_an_inflow_stays_positive_and_keeps_the_order(scheme, order):
    sde = qm.SDE({"x": 2}, "1.5*(1 + t - x)", "2*x", 1)
    assert qm.simulate(sde, 8, 1000, scheme=scheme, rng=1).min() > 0
    sde = qm.SDE({"x": 2}, "1.5*(1 + t - x)", "0.3*x", 1)
    truth = 4 / 3 + 5 / 3 * np.exp(-1.5)
    means = [whole_tree(sde, qm.scheme(scheme), steps, nodes=4) for steps in (2, 4, 8)]
    assert slope([abs(x[0] @ chances - truth) for x, chances in means]) > order - 0.25
