import math

import numpy as np
import pytest
from scipy import integrate, stats

import quietmc as qm
from quietmc.testing import case
from support import assert_within, black_scholes, brownian, call_price, heston_price

CALL = "exp(-r*t) * max(s - 100, 0)"
READY = qm.model("black-scholes", spot=100, vol=0.2, rate=0.05)


@pytest.mark.parametrize("name", ["geometric-asian", "lookback", "down-and-out"])
def test_path_references_are_covered(name):
    result = case(name).solve(atol=0.005, rng=1)
    assert result.converged
    assert_within(result, case(name).reference, slack=result.bias + case(name).uncertainty)


@pytest.mark.parametrize(
    ("name", "options", "payoff", "truth"),
    [
        ("maximum", {}, "p", math.sqrt(2 / math.pi)),
        ("maximum", {"dates": [0.3, 1]}, "p", math.sqrt(0.7 / (2 * math.pi))),
        ("minimum", {"dates": [0, 0.3]}, "p", -math.sqrt(0.3 / (2 * math.pi))),
        ("value", {"date": 0.37}, "p*x", 0.37),
        ("average", {}, "p^2", 1 / 3),
        ("average", {"dates": [0, 0.1, 0.9]}, "p*x", 1 / 3),
        ("integral", {"of": "t*x^2"}, "p", 1 / 3),
        ("barrier", {"high": 1}, "5 if p > 0.9 else 2", 2 + 3 * math.erf(math.sqrt(0.5))),
        (
            "barrier",
            {"low": -1, "high": 1},
            "p",
            4 / math.pi * math.exp(-(math.pi**2) / 8) - 6.4e-6,
        ),
        ("barrier", {"low": 0, "dates": 2}, "p", 3 / 8),
    ],
)
def test_functionals_of_a_brownian_motion(name, options, payoff, truth):
    result = qm.expect(
        brownian(),
        payoff,
        path={"p": qm.functional(name, **{"of": "x"} | options)},
        atol=2e-3,
        rng=1,
    )
    assert_within(result, truth, slack=result.bias)


@pytest.mark.parametrize("control", ["grid", "regression"])
def test_functionals_work_with_learned_controls_and_callables(control):
    algorithm = qm.algorithm("auto", control=control)
    result = case("geometric-asian").solve(
        payoff=lambda s, a, r: np.exp(-r) * np.maximum(np.exp(a) - 100, 0),
        algorithm=algorithm,
        atol=0.005,
        rng=1,
    )
    assert_within(result, case("geometric-asian").reference, slack=result.bias)


@pytest.mark.parametrize(
    ("sde", "payoff", "truth"),
    [
        (READY, CALL, call_price(100)),
        (
            qm.model(
                "black-scholes", spot=[1, 2], vol=[0.1, 0.3], dividend=[0, 0.2], correlation=0.5
            ),
            "s1*s2",
            2 * math.exp(-0.2 + 0.015),
        ),
        (
            qm.model("ornstein-uhlenbeck", start=2, kappa=3, theta=1, vol=0.5),
            "x^2",
            (1 + math.exp(-3)) ** 2 - 0.25 * math.expm1(-6) / 6,
        ),
    ],
)
def test_exact_models_have_no_bias(sde, payoff, truth):
    result = qm.expect(sde, payoff, rtol=1e-4, rng=1)
    assert (result.bias, result.details["steps"]) == (0, 1)
    assert_within(result, truth)


@pytest.mark.parametrize("xi", [0.3, 1.0])
def test_the_heston_model_with_and_without_zero_variance(xi):
    sde = qm.model(
        "heston", spot=100, variance=0.09, kappa=2, theta=0.09, xi=xi, rho=-0.5, rate=0.05
    )
    result = qm.expect(sde, CALL, atol=0.02, rng=1)
    assert_within(result, heston_price(100, xi), slack=result.bias)
    assert qm.simulate(sde, 4, 10_000, scheme=sde.scheme, rng=1)[..., 0].min() > 0


def test_the_cir_bond_and_a_local_volatility():
    cir = qm.model("cir", start=0.05, kappa=0.1, theta=0.1, vol=0.5, horizon=5)
    bond = qm.expect(
        cir, "exp(-i)", path={"i": qm.functional("integral", of="r")}, atol=1e-3, rng=1
    )
    assert_within(bond, 0.8216564163, slack=bond.bias)
    local = qm.expect(
        qm.model("local-volatility", spot=100, vol=lambda t, s: 0.1 + 0.2 * t, rate=0.05),
        CALL,
        atol=5e-3,
        rng=1,
    )
    assert_within(local, call_price(100, vol=math.sqrt(0.13 / 3)), slack=local.bias)


def test_the_exact_step_refuses_other_models():
    with pytest.raises(qm.InputError, match="geometric Brownian motion"):
        qm.expect(qm.SDE({"x": 1.0}, "x^2", "1", 1.0), "x", scheme="exact")


@pytest.mark.parametrize("sde", [READY, black_scholes()])
@pytest.mark.parametrize("method", ["auto", "difference"])
def test_the_greeks(sde, method):
    density = stats.norm.pdf(0.35)
    result = qm.sensitivities(
        sde, CALL, ["s", ("s", "s"), "vol", ("s", "vol")], method=method, rtol=1e-2, rng=1
    )
    assert_within(
        result,
        [stats.norm.cdf(0.35), density / 20, 100 * density, -density * 0.15 / 0.2],
        slack=result.bias,
    )


def test_with_no_smoothing_a_digital_is_refused_pathwise_and_served_by_differences():
    digital, rough = "exp(-r*t) * (s > 100)", qm.algorithm("auto", smoothing=False)
    with pytest.raises(qm.InputError, match="the payoff may jump"):
        qm.sensitivities(READY, digital, "s", method="pathwise", algorithm=rough)
    with pytest.raises(qm.InputError, match="kink"):
        qm.sensitivities(READY, CALL, [("s", "s")], method="pathwise", algorithm=rough)
    result = qm.sensitivities(READY, digital, "s", algorithm=rough, rtol=1e-2, rng=1)
    assert_within(result, math.exp(-0.05) * stats.norm.pdf(0.15) / 20, slack=result.bias)


def test_sensitivities_reach_into_callbacks_start_values_and_paths():
    sde = qm.SDE({"x": "a^2"}, lambda t, x, a: math.exp(a) + 0 * x, "1", 1.0, parameters={"a": 0.5})
    result = qm.sensitivities(
        sde, "m", "a", path={"m": qm.functional("average", of="x")}, atol=1e-3, rng=1
    )
    assert_within(result, 1 + math.exp(0.5) / 2, slack=result.bias)
    with pytest.raises(qm.InputError, match="Did you mean 'vol'"):
        qm.sensitivities(READY, CALL, "vols")


@pytest.mark.parametrize("algorithm", ["auto", "mlmc"])
def test_two_extremes_have_their_joint_law(algorithm):
    path = {"high": qm.functional("maximum", of="x"), "low": qm.functional("minimum", of="x")}
    atol = 2.5e-3 if algorithm == "auto" else 4e-3
    result = qm.expect(
        brownian(), "(high - low)^2", path=path, algorithm=algorithm, atol=atol, rng=1
    )
    assert_within(result, 4 * math.log(2), slack=result.bias)


def test_the_extremes_of_correlated_motions_have_their_joint_law():
    rho, path = 0.9, {name: qm.functional("maximum", of=of) for name, of in ("ax", "by")}
    sde = qm.SDE({"x": 0.0, "y": 0.0}, [0, 0], [1, 1], 1.0, correlation=rho)
    # Rogers and Shepp, "The correlation of the maxima of correlated Brownian motions".
    angle = math.asin(rho)
    truth = (
        math.cos(angle)
        * integrate.quad(
            lambda u: (
                math.cosh(u * angle)
                / math.sinh(u * math.pi / 2)
                * math.tanh(u * (angle + math.pi / 2) / 2)
            ),
            0,
            200,
        )[0]
    )
    result = qm.expect(sde, "a*b", path=path, atol=3e-3, rng=1)
    assert_within(result, truth, slack=result.bias)


def test_a_term_structure_has_sensitivities_to_its_levels_but_not_to_its_times():
    parameters = {"early": 1.0, "late": 1.0, "u": 0.37}
    sde = qm.SDE({"x": 0.0}, "early if t < u else late", "0.2", 1.0, parameters=parameters)
    result = qm.sensitivities(sde, "x", ["early", "late"], atol=1e-4, rng=1)
    assert_within(result, [0.37, 0.63], slack=result.bias + 1e-9)
    with pytest.raises(qm.InputError, match="time at which a coefficient jumps"):
        qm.sensitivities(sde, "x", ["early", "u"])
    with pytest.raises(qm.InputError, match="pair inside the list"):
        qm.sensitivities(sde, "x", ("x", "x"))


def test_heston_with_almost_no_vol_of_vol_is_black_scholes():
    sde = qm.model(
        "heston", spot=100, variance=0.04, kappa=2, theta=0.04, xi=1e-8, rho=-0.5, rate=0.05
    )
    result = qm.expect(sde, CALL, atol=0.02, rng=1)
    assert_within(result, call_price(100), slack=result.bias)


def test_the_rho_of_a_digital_at_a_rate_near_zero():
    rate = 1e-3
    score = (rate - 0.02) / 0.2
    truth = math.exp(-rate) * (stats.norm.pdf(score) / 0.2 - stats.norm.cdf(score))
    result = qm.sensitivities(
        black_scholes(rate=rate), "exp(-r*t) * (s > 100)", "r", rtol=0.05, rng=1
    )
    assert_within(result, truth, slack=result.bias)
