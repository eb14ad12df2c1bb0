"""Walls that look like floors, but let a path through because it does not bounce."""

import contextlib
from collections.abc import Iterator

import numpy as np

from quietmc._diffusion.model.compiled_events import CompiledEvent
from quietmc._diffusion.model.equation import Equation
from quietmc._engine.program import evaluate
from quietmc._graph import fn
from quietmc._graph.calculus import NotDifferentiableError, derivative
from quietmc._graph.expr import ONE, Expr, Operand, substitute

#: The number of times at which the force at the wall is read.
_TIMES = 13


def sinking(equation: Equation) -> Iterator[str]:
    """Yield a warning for each wall whose event leaves a path at rest, with a force into it."""
    for rule in equation.rules:
        with contextlib.suppress(NotDifferentiableError):
            if (
                rule.holds is not None
                and rule.stop is not ONE
                and _sinks(equation, rule, rule.holds)
            ):
                yield (
                    f"{rule.name} leaves a path at rest on its wall, and does not fire again, so "
                    "the path sinks through. For a floor, give it a small bounce, and start just "
                    "above it."
                )


def _sinks(equation: Equation, rule: CompiledEvent, holds: Expr) -> bool:
    dynamics, gap = equation.dynamics, holds.args[0] - holds.args[1]
    speed = dynamics.generator(gap)
    is_noisy = any(loading.value != 0 for loading in dynamics.along_noise(gap))
    if is_noisy or substitute([speed], rule.changes)[0] is speed:
        return False
    usual = {**dynamics.nominal, **dict.fromkeys(rule.ranks, 0.5)}
    after, force = substitute(substitute([speed, dynamics.generator(speed)], rule.changes), usual)
    start: dict[Expr, Operand] = {**dict(zip(dynamics.state, equation.x0.values(), strict=True))}
    height, rebound, *slopes = substitute(
        [gap, after, *(derivative(gap, x) for x in dynamics.state)], {**start, **usual}
    )
    if after.value != 0 and not height.value == rebound.value == 0:
        return False
    # The force is read where one of Newton's steps takes the start onto the wall.
    moves = (height * slope / fn.dot(slopes, slopes) for slope in slopes)
    there = {x: start[x] - move for x, move in zip(dynamics.state, moves, strict=True)}
    times = np.linspace(0, equation.horizon, _TIMES)
    with np.errstate(all="ignore"):
        return bool(np.any(evaluate(substitute([force], there), [dynamics.time], [times]) < 0))
