"""Gauss's rules, for a formula of a few inputs whose graph shows that it has no narrow feature.

Two rules can agree and both miss a peak that lies between their points. But a formula has such a
peak only if some function in it has an argument that moves fast: that of exp(-1e6 x²) over many
units, or that of 1/(1e-6 + x²) over many times its distance from the pole. Where none does, the
error falls geometrically with the order. The change from half the order then bounds it, and is
usually thousands of times as large.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from quietmc import Estimate
from quietmc.kit import (
    Declined,
    Expr,
    Floats,
    Offer,
    Phase,
    Pilot,
    Program,
    Run,
    Simulation,
    Stage,
    Technique,
    dependents,
    fn,
    has_jumps,
    leaves,
    substitute,
    variable,
)
from quietmc.kit._internal import (
    Assessment,
    InputSimulation,
    SamplingSummary,
    conclude,
    details_of,
    gain_over,
    ranges,
    shaped,
    walk,
)


@dataclass(frozen=True)
class QuadratureRules:
    """When the rules are tried, and when they are believed."""

    #: The points along each input, in turn.
    orders: tuple[int, ...] = (6, 12, 24, 48, 96)
    #: A rule is tried only if its points * outputs <= most_values, which is about a millisecond.
    most_values: int = 2**15
    #: Each argument needs `its standard deviation <= fastest * its function's own scale`.
    fastest: float = 6
    #: Convergence is geometric if `change <= settled * standard deviation`, and the variance too
    #: has settled to the root of that share. A slower one takes thousands of points to get there.
    settled: float = 1e-6
    #: With no tolerance, the rules stand if `change <= finest * size`. A fit would do no better.
    finest: float = 1e-11
    #: The round-off of a rule's points and weights, as a share of the mean size of the function.
    round_off: float = 2e-15
    #: A rank is the normal distribution function of a score up to this, past which it rounds to 1.
    farthest: float = 8
    #: For such an input, all that lies beyond this score is counted as error.
    far: float = 7


RULES = QuadratureRules()
_ARITHMETIC = {"variable", "copy", "add", "sub", "mul", "neg", "join", "product", "entry", "column"}
#: These change on a scale of 1, and have no pole nearer than that to the real line.
_GENTLE = {"exp", "expm1", "sin", "cos", "sinh", "cosh", "tanh", "atan", "erf", "erfc", "ndtr"}
_SENTENCE = "Gauss's rule did the whole integral. Its error is the change from half the order."


class _Rule(NamedTuple):
    """What one order gives for each output, and then for each argument."""

    mean: Floats
    sd: Floats
    #: The round-off, and what lies too far out.
    floor: Floats


@dataclass(frozen=True)
class Quadrature(Technique):
    """Takes the whole integral by products of Gauss's rules, if those surely converge."""

    name, phase = "quadrature", Phase.CONTROL

    def offers(self, simulation: Simulation, pilot: Pilot) -> Iterator[Offer | Declined]:
        """Raise the order until two rules agree to within the tolerance."""
        if not isinstance(simulation, InputSimulation) or simulation.graph is None:
            return
        count, run = len(simulation.outputs), pilot.run
        orders = [
            n for n in RULES.orders if n ** len(simulation.ranks) * count <= RULES.most_values
        ]
        if len(orders) < 2 or has_jumps(simulation.outputs, simulation.ranks, kinks=True):
            return
        if (arguments := _arguments(simulation)) is None:
            yield Declined("a function in it may have a pole nearby")
            return
        rules, earlier = _Rules(simulation, arguments), None
        for order in orders:
            if not pilot._affords(order ** len(simulation.ranks)):
                break
            rule = rules.of_order(order, run)
            if not (np.isfinite(rule.sd).all() and np.all(rule.sd[count:] <= RULES.fastest)):
                break
            rule = _Rule(*(row[:count] for row in rule))
            if earlier and (error := _error(earlier, rule, run)) is not None:
                averaging = functools.partial(_result, rule, error, run)
                words = f"Gauss's rule of order {order}"
                offered = dataclasses.replace(simulation, averaging=averaging)
                yield Offer(offered, words, "surely", _SENTENCE)
                return
            earlier = rule
        yield Declined("its rules did not settle")


def _arguments(simulation: InputSimulation) -> list[Expr] | None:
    """Return each function's argument over that function's scale, unless one has no known scale."""
    graph, inputs = simulation.graph or (), simulation.inputs
    varying, arguments = dependents(graph, leaves(graph)), list[Expr]()
    for part in walk(graph):
        if part not in varying or part.op in _ARITHMETIC:
            continue
        if part._size:
            return None
        if part.op in _GENTLE:
            arguments.append(part.args[0])
            continue
        if part.op not in ("div", "log", "sqrt", "pow"):
            return None
        base = part.args[part.op == "div"]
        if base in varying:
            ((low, high),) = ranges(inputs.sampled([base]), {})
            if not (distance := max(low, -high)) > 0:
                return None
            arguments.append(base / distance)
        if part.op == "pow":
            arguments.append(part.args[1] * fn.log(base))
    return inputs.sampled(arguments)


class _Rules:
    """Legendre's rule on the rank of a uniform input, and Hermite's on any other's normal score."""

    def __init__(self, simulation: InputSimulation, arguments: Sequence[Expr]) -> None:
        points = [variable("point") for _ in simulation.ranks]
        self._is_even = [coordinate.law.name == "uniform" for coordinate in simulation.coordinates]
        ranks = [
            x if is_even else fn.normal_cdf(x)
            for x, is_even in zip(points, self._is_even, strict=True)
        ]
        changes = dict(zip(simulation.ranks, ranks, strict=True))
        functions = substitute([*simulation.outputs, *arguments], changes)
        # The quantile of a normal or a lognormal law undoes the distribution function.
        parts = set(walk(functions))
        self._is_cut = [rank in parts and rank not in points for rank in ranks]
        self._program = Program(Stage(points, functions), require_finite=False)

    def of_order(self, order: int, run: Run) -> _Rule:
        columns, weights, near = [], np.ones(1), np.ones(1)
        for is_even, is_cut in zip(self._is_even, self._is_cut, strict=True):
            points, masses = _gauss(order, is_even=is_even)
            columns.append(points.clip(-RULES.farthest, RULES.farthest) if is_cut else points)
            weights = np.outer(masses, weights).ravel()
            near = np.outer(masses * (abs(points) < RULES.far) if is_cut else masses, near).ravel()
        samples = dataclasses.replace(
            run.given(columns), count=len(weights), strides=[order**k for k in range(len(columns))]
        )
        values = self._program.values(samples)
        run.spend(len(weights))
        with np.errstate(all="ignore"):
            mean = (values * weights).sum(axis=1)
            sd = np.hypot.reduce((values - mean[:, np.newaxis]) * np.sqrt(weights), axis=1)
            floor = (np.abs(values) * (weights - near + RULES.round_off * weights)).sum(axis=1)
        return _Rule(mean, np.abs(sd), floor)


@functools.cache
def _gauss(order: int, *, is_even: bool) -> tuple[Floats, Floats]:
    rule = np.polynomial.legendre.leggauss if is_even else np.polynomial.hermite_e.hermegauss
    points, weights = rule(order)
    return (points + 1) / 2 if is_even else points, weights / math.fsum(weights)


def _error(earlier: _Rule, rule: _Rule, run: Run) -> Floats | None:
    """Return the bound on a rule's error, if it can be believed and is small enough."""
    error = np.abs(rule.mean - earlier.mean) + rule.floor
    size, change = np.hypot(rule.mean, rule.sd), np.abs(rule.sd - earlier.sd)
    goal = run.tolerance(rule.mean)
    goal = np.where(goal > 0, goal, RULES.finest * size)
    is_settled = (error <= RULES.settled * rule.sd) & (change <= RULES.settled**0.5 * rule.sd)
    return error if np.all(is_settled & (error <= goal) & (rule.sd > 0)) else None


def _result(
    rule: _Rule,
    error: Floats,
    run: Run,
    simulation: InputSimulation,
    rivals: Sequence[Any],
    shape: tuple[int, ...],
) -> Estimate:
    # The bound stands for two standard errors, and is not narrowed at a lower confidence.
    assessment = Assessment(rule.mean, error / 2, error, error)
    figures = {"value": rule.mean, "half_width": error, "plain_sd": rule.sd}
    run.report(**{name: shaped(numbers, shape) for name, numbers in figures.items()})
    return conclude(
        run,
        assessment,
        shape,
        gain=gain_over(rule.sd**2, assessment, run),
        native=True,
        details={"control": "none", **details_of(simulation)},
        sampled=SamplingSummary(gain=None, applied=simulation.applied),
    )
