"""One problem of each kind, for the tests of long runs and saved models."""

import numpy as np

import quietmc as qm
from quietmc.testing import case
from support import CALL, UNSMOOTHED, black_scholes, heston, merton

_CUT = qm.table([0, 3, 1000], [0, 0, 997])


def _asked(model, *point):
    result = model(*point)
    return result.interval if isinstance(result, qm.Estimate) else result


#: Each takes run options, and returns numbers that show any change in a bit.
SOLVE = {
    "plain": lambda **options: (
        case("keister-5").solve(algorithm="plain", budget=3 * 10**7 + 5, **options).interval
    ),
    "sobol": lambda **options: (
        case("basket-10").solve(algorithm="sobol", budget=2**23, **options).interval
    ),
    "callback": lambda **options: (
        qm.integrate(
            lambda x: np.cos(np.asarray(x, float)),
            "normal(0, 1)",
            algorithm="plain",
            budget=10**5,
            **options,
        ).interval
    ),
    "approximate": lambda **options: qm.approximate(
        qm.blackbox(lambda x: abs(x)), "normal(0, 1)", budget=300, **options
    )(0.3),
    "expect": lambda **options: case("heston-call").solve(atol=1e-4, **options).interval,
    "events": lambda **options: (
        qm.expect(
            merton().with_events(
                [qm.event(dates=2, set={"s": "cut(s)"})], parameters={"cut": _CUT}
            ),
            CALL,
            budget=2**20,
            **options,
        ).interval
    ),
    "sensitivities": lambda **options: (
        qm.sensitivities(heston(), "max(exp(x) - 1, 0)", "v", atol=3e-5, **options).interval
    ),
    "conditional": lambda **options: qm.conditional(black_scholes(), "s^2", 0.5, **options)(100.0),
    "parametric": lambda **options: _asked(
        case("call-surface").solve(algorithm=UNSMOOTHED, atol=1e-3, **options), 100, 0.2, 1
    ),
    "stopping": lambda **options: (
        case("put-36").solve(scheme="taylor2", atol=5e-4, **options).interval
    ),
}


def models():
    """A small model of each kind, and a point to ask it at."""
    x, z = np.random.default_rng(0).standard_normal((2, 200))
    control = (
        case("call")
        .solve(algorithm=qm.algorithm("auto", control="grid"), steps=2, budget=8192, rng=1)
        .control
    )
    return {
        "surrogate": (
            qm.approximate(
                "exp(a) * b", {"a": "uniform(0, 1)", "b": "gamma(2, 1)"}, budget=100, rng=1
            ),
            [0.5, 2.0],
        ),
        "regression": (
            qm.regress(x, x * x + z + np.sin(99 * x), basis="polynomial", controls=z),
            [0.5],
        ),
        "reduced-basis": (case("moving-trapezoid").solve(atol=0.05, budget=20_000, rng=1), [1.5]),
        "policy": (case("put-36").solve(dates=2, steps=2, atol=0.1, rng=1).policy, [0.5, 33.0]),
        "control": (control, [0.5, 100.0]),
    }


def answers(model, point):
    """Everything that a model says at a point."""
    extra = [
        getattr(model, name)(*point) for name in ("stderr", "continuation") if hasattr(model, name)
    ]
    return (
        np.concatenate([np.ravel(part) for part in [_asked(model, *point), *extra]])
        .astype(float)
        .tolist()
    )
