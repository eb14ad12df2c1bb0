"""Techniques that are wrong on purpose, and calls with known answers to try the witness on."""

import dataclasses
import math

import numpy as np
from scipy import stats

import quietmc as qm
from quietmc import kit

NORMALS = dict.fromkeys("ab", "normal(0, 1)")
CURVED = qm.SDE({"x": 0}, "x/2", "sqrt(1 + x^2)", 1)


@dataclasses.dataclass(frozen=True)
class Biased(kit.Technique):
    """Adds half a standard deviation to the first output that varies most."""

    name, phase = "biased", kit.Phase.REPLICATE

    def offers(self, simulation, pilot):
        spreads = kit.Pilot(kit.Run(rng=0)).values(simulation._stated, 4096).std(axis=1)
        shifts = np.eye(len(spreads))[spreads.argmax()] * spreads / 2
        outputs = [f + shift for f, shift in zip(simulation.outputs, shifts.tolist(), strict=True)]
        yield kit.Offer(simulation.paying(outputs), "a bias", "surely")


@dataclasses.dataclass(frozen=True)
class Cancelling(kit.Technique):
    """Adds a term that has blown up and takes it away again, which leaves no digit."""

    name, phase = "cancelling", kit.Phase.REPLICATE

    def offers(self, simulation, pilot):
        vast = 1e200 * (2 + kit.fn.sin(simulation.outputs[0]))
        outputs = [(f + vast) - vast for f in simulation.outputs]
        yield kit.Offer(simulation.paying(outputs), "a vast control", "surely")


@dataclasses.dataclass(frozen=True)
class Freezing(kit.Technique):
    """Keeps every mean at the usual values, and so loses a payoff's derivative by a parameter."""

    name, phase = "smoothing", kit.Phase.CONDITION

    def offers(self, simulation, pilot):
        process = simulation.process
        if process.equation.free:
            payoffs = tuple(kit.substitute(process.payoffs, process.dynamics.nominal))
            report = process.smoothing or _exact_smoothing()
            frozen = dataclasses.replace(process, payoffs=payoffs, smoothing=report)
            yield kit.Offer(simulation.on(frozen), "freezing", "surely")


def _exact_smoothing():
    sde = qm.SDE({"x": 0}, 0, 1, 1)
    problem = kit.Process.of(sde, qm.scheme("exact"), kit.state_functions(sde, "max(x, 0)", "f"))
    return kit.Expectation(sde, None).smoothed(problem, kit.Run(rng=0)).smoothing


def _family(**options):
    model = qm.parametric("exp(k*a/2) + b^2", NORMALS, {"k": (0.9, 1.1)}, **options)
    why = " ".join(record.get("techniques", {}).get("why", "") for record in model.history)
    return dataclasses.replace(model(k=1.0), details={"why": why})


def _curved_family(**options):
    model = qm.parametric("asinh(x)^2 + k", CURVED, {"k": (0.9, 1.1)}, **options)
    why = " ".join(record.get("techniques", {}).get("why", "") for record in model.history)
    return dataclasses.replace(model(k=1.0), details={"why": why})


def _box(a, b):
    return np.exp(a / 2) + b**2


_MEAN = math.exp(1 / 8) + 1
_PAID = qm.SDE({"x": 0}, "x/2", "sqrt(1 + x^2)", 1, parameters={"k": 2.0})
#: By name, a function of the run options, and the truth.
CALLS = {
    "integrate": (lambda **o: qm.integrate("exp(a/2) + b^2", NORMALS, **o), _MEAN),
    "a black box": (
        lambda **o: qm.integrate(qm.blackbox(_box, vectorized=True), NORMALS, **o),
        _MEAN,
    ),
    "controls": (
        lambda **o: qm.integrate(
            "exp(a/2) + b^2", NORMALS, controls=[qm.control("a", mean=0)], **o
        ),
        _MEAN,
    ),
    "expect": (lambda **o: qm.expect(CURVED, "asinh(x)^2", **o), 1),
    "sensitivities": (lambda **o: qm.sensitivities(_PAID, "k*asinh(x)^2", "k", **o), 1),
    "probability": (
        lambda **o: qm.probability("a + b", NORMALS, above=-1, **o),
        stats.norm.cdf(2**-0.5),
    ),
    "quantile": (lambda **o: qm.quantile("x", CURVED, 0.7, **o), math.sinh(stats.norm.ppf(0.7))),
    "shortfall": (
        lambda **o: qm.shortfall("a + b", NORMALS, 0.5, **o),
        2**1.5 * stats.norm.pdf(0),
    ),
    "parametric": (_family, _MEAN),
    "parametric on paths": (_curved_family, 2),
}
#: Each wrong technique, with the calls that it can touch.
FAULTS = {Biased(): list(CALLS), Cancelling(): list(CALLS), Freezing(): ["sensitivities"]}


def tried(technique, call, seed, **options):
    """Return the result of a call under a technique, and whether the witness dropped one."""
    algorithm = qm.algorithm("auto", techniques=[technique])
    result = CALLS[call][0](algorithm=algorithm, rng=seed, **(options or {"atol": 0.02}))
    return result, "dropped, since" in result.details.get("why", "")
