from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import quietmc as qm
from quietmc.kit import Chain, Process, Step, evaluate, substitute
from quietmc.plugins.schemes.taylor2 import WeakTaylor2
from support import arctan, outcomes, whole_tree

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
