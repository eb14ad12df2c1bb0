import math

import numpy as np
import pytest
from scipy import optimize, stats

import quietmc as qm
from quietmc.plugins.pcv.ball import least_squares_in_ball
from quietmc.plugins.pcv.reproduce import squared_error
from support import arctan, heston

TIMES = {"start": 1.0, "end": 2.0}
# Panels of Gauss's rule, whose ends fall on every kink of 4 indicators and of 3 hats.
_ENDS = np.arange(-9, 9) * math.sqrt(2)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
POINTS = (_ENDS[:, None] + (1 + _NODES) / math.sqrt(2)).ravel()
MASSES = np.tile(_WEIGHTS, len(_ENDS)) / math.sqrt(2)


def conditional_means(controls, start):
    mesh = np.stack(np.meshgrid(*[POINTS] * len(start)), -1).reshape(-1, len(start))
    masses = np.prod(np.meshgrid(*[MASSES] * len(start)), axis=0).ravel()
    return (
        masses
        * stats.norm.pdf(mesh - start).prod(axis=1)
        @ controls(np.broadcast_to(start, mesh.shape), mesh)
    )


@pytest.mark.parametrize("start", [[-1.3], [0.4], [0.7, -2.0]])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("brownian-indicators", {"count": 4}),
        ("brownian-hats", {"count": 3}),
        ("hermite-martingales", {"degree": 4}),
    ],
)
def test_brownian_controls_are_centred(name, options, start):
    assert conditional_means(qm.controls(name, **options, **TIMES), start) == pytest.approx(
        0, abs=1e-10
    )


def test_the_misprinted_hat_is_not_centred():
    def hat(sign):
        def control(before, after):
            z = before - np.array([-1, 0, 1]) * math.sqrt(2)
            calls = z * stats.norm.cdf(z) + np.exp(sign * z**2 / 2) / math.sqrt(2 * math.pi)
            return np.maximum(1 - np.abs(after[:, 0]) / math.sqrt(2), 0) - calls @ [
                1,
                -2,
                1,
            ] / math.sqrt(2)

        return abs(conditional_means(control, [0.4]))

    assert hat(-1) < 1e-10
    assert hat(+1) > 0.1


@pytest.mark.parametrize("rate", [1.0, 2.5])
def test_charlier_controls_are_centred(rate):
    jumps = np.arange(80.0)
    values = qm.controls("poisson-charlier", degree=4, rate=rate, **TIMES)(
        np.full(80, 3.0), 3 + jumps
    )
    assert np.abs(values).max() > 1
    assert stats.poisson(rate).pmf(jumps) @ values == pytest.approx(0, abs=1e-10)


def test_polynomial_controls_are_centred_under_the_true_cir_law():
    cir = qm.model("cir", start=0.05, kappa=2, theta=0.09, vol=0.3)
    scale = 0.09 * -math.expm1(-2) / 8
    law, ends = (
        stats.ncx2(8, 0.07 * math.exp(-2) / scale, scale=scale),
        (np.arange(20_000) + 0.5) * 1e-4,
    )
    values = qm.controls("polynomial-process", sde=cir, degree=3, **TIMES)(
        np.full(len(ends), 0.07), ends
    )
    assert 1e-4 * law.pdf(ends) @ values == pytest.approx(0, abs=1e-8)


def test_polynomial_controls_take_heston_and_refuse_the_arctangent():
    assert qm.controls("polynomial-process", sde=heston(), **TIMES)(
        [[0, 0.1]], [[0.1, 0.1]]
    ).shape == (1, 5)
    with pytest.raises(qm.InputError, match="generator"):
        qm.controls("polynomial-process", sde=arctan(), **TIMES)


def test_generator_controls_are_centred():
    # The solution is arctan(W), and the mean needs only the law at each single time.
    z, chances = np.polynomial.hermite_e.hermegauss(100)
    shocks, shares = (own.ravel() for own in np.meshgrid(z, (1 + _NODES) / 2))
    masses = np.outer(_WEIGHTS / 2, chances / chances.sum()).ravel()
    controls = qm.controls(
        "generator", sde=arctan(), functions=["t*sin(x)", lambda t, x: x**2], **TIMES
    )
    values = controls(
        np.full(len(masses), math.atan(0.3)),
        np.arctan(0.3 + shocks),
        1 + shares,
        np.arctan(0.3 + np.sqrt(shares) * shocks),
    )
    assert masses @ values == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_the_ball_is_solved_exactly(seed):
    source = np.random.default_rng(seed)
    columns = source.standard_normal((6, 6)) @ source.standard_normal((6, 30))
    columns[5] = columns[0] if seed % 3 == 0 else columns[5]
    target = source.standard_normal(30)
    radius = source.uniform(0.05, 0.9) * np.abs(np.linalg.lstsq(columns.T, target)[0]).sum()

    def loss(solution):
        return np.sum((target - solution @ columns) ** 2)

    limit = optimize.LinearConstraint(np.ones(12), ub=radius)
    peer = optimize.minimize(
        lambda p: loss(p[:6] - p[6:]),
        np.zeros(12),
        bounds=[(0, None)] * 12,
        constraints=limit,
        tol=1e-13,
    )
    ours = least_squares_in_ball(columns, target, radius)
    assert np.abs(ours).sum() <= radius * (1 + 1e-12)
    assert loss(ours) <= peer.fun * (1 + 1e-9)


def test_the_radius_bounds_the_coefficients():
    x, z = np.random.default_rng(0).standard_normal((2, 500))
    fit = qm.regress(x, 3 * z, controls=z, algorithm=qm.algorithm("pcv", radius=2))
    assert fit.control_coefficients == pytest.approx([2])


def test_the_errors_of_section_4_1():
    def error(algorithm, hats):
        return squared_error(1, 2000, algorithm, hats, range(100))

    plain, two_steps, joint = error("plain", 0), error("pcv", 5), error("joint", 5)
    assert 2.6e-4 < plain < 4e-4
    assert two_steps < min(1.05e-5, plain / 30)
    assert joint < 2.1e-6
    assert error("joint", 11) < 2.3e-7
    assert error("auto", 21) <= joint


def test_the_papers_own_skewed_controls_pass_the_test_of_centring():
    hats = qm.controls("brownian-hats", count=21, **TIMES)
    for seed in range(150):
        w1, w2 = np.random.default_rng(seed).standard_normal((2, 500, 1)).cumsum(axis=0)
        assert qm.regress(w1, w2[:, 0], controls=hats(w1, w2), algorithm="pcv").converged
