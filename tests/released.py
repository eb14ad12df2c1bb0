"""The calls that wrote the checkpoints in fixtures, each with the seed 1."""

import math

import numpy as np

import quietmc as qm
from quietmc.testing import case

INPUTS = {"a": "uniform(0, 1)", "b": "normal(0, 1)"}


class Simulator:
    """A black box that remembers its points."""

    def __init__(self):
        self.points = []

    def __call__(self, a, b):
        self.points.append((a, b))
        return math.exp(a) * math.cos(b)

    def solve(self, **options):
        return qm.integrate(qm.blackbox(self), INPUTS, **{"budget": 600} | options)


def _callback(**options):
    return qm.integrate(
        lambda x: np.abs(np.asarray(x, float)), "normal(0, 1)", atol=1e-3, **options
    )


def _towering(**options):
    basis = qm.basis("polynomial", degree=2)
    algorithm = qm.algorithm("towering", training_paths=500, basis=basis)
    return case("arctangent").solve(
        algorithm=algorithm, scheme="weak-euler", budget=10**5, **options
    )


#: Those of fixtures/format-1, by release 57b454c. Each takes run options, and returns an estimate.
CHECKPOINTS = {
    "integral": lambda **options: case("keister-25").solve(rtol=1e-4, **options),
    "black-box": lambda **options: Simulator().solve(**options),
    "callback": _callback,
    "diffusion": lambda **options: case("heston-call").solve(atol=5e-3, **options),
    "towering": _towering,
    "family": lambda **options: case("call-surface").solve(atol=2e-3, **options)(110, 0.2, 1),
    "stopping": lambda **options: case("put-36").solve(atol=2e-3, **options),
}


def _controlled(box, **options):
    controls = [qm.control("(1 + a + a^2/2) * cos(b)", cost=0.01), qm.control("a", mean=0.5)]
    return qm.integrate(box, INPUTS, controls=controls, budget=200, **options)


#: Those of fixtures/66a4400. Each takes a black box and run options.
BLACK_BOX_CHECKPOINTS = {
    "integrate": lambda box, **options: qm.integrate(box, INPUTS, budget=2000, **options),
    "integrate-few": lambda box, **options: qm.integrate(box, INPUTS, budget=100, **options),
    "integrate-atol": lambda box, **options: qm.integrate(box, INPUTS, atol=1e-3, **options),
    "approximate": lambda box, **options: qm.approximate(box, INPUTS, budget=120, **options),
    "probability": lambda box, **options: qm.probability(
        box, INPUTS, below=-2.4, budget=3000, **options
    ),
    "controls": _controlled,
}
