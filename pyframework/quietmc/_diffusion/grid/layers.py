"""Thin layers in a noisy state, where a coefficient rises and falls back within one step's noise.

Steps then leap the layer, or land in it and feel it for too long. That error does not begin to fall
until their noise is as small as the layer, so longer steps can agree on a wrong mean.
"""

import math
from collections.abc import Sequence

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.program import evaluate
from quietmc._graph import fn
from quietmc._graph.expr import Expr, calls_python, dependents, leaves, substitute

#: A state is scanned at `_POINTS` points, out to `_SPREADS` spreads on either side of its start.
_POINTS, _SPREADS = 4205, 3
#: A layer stands out from both of its sides by this share of its range about its trend.
_PROMINENCE = 0.5
#: The most steps that layers may ask of a run's coarsest level. The run warns if its finest level
#: still has too few.
MOST_STEPS_FOR_LAYERS = 2**10
#: A jump in the diffusion is a layer of no width. Its error first grows with the steps, and falls
#: at its order only once a path can cross it many times.
_STEPS_FOR_A_JUMP = 64


def featured(functions: Sequence[Expr], states: Sequence[Expr]) -> list[Expr]:
    """Return the functions that are no polynomials in some states, and so may change quickly."""
    varying = dependents(functions, states)
    features = [
        part
        for part in varying
        if part.op not in ("variable", "add", "sub", "mul", "neg")
        and not (part.op in ("div", "pow") and part.args[1] not in varying)
    ]
    holders = dependents(functions, features)
    return [function for function in dict.fromkeys(functions) if function in holders]


def steps_for_layers(process: Process) -> int:
    """Return the fewest steps whose noise leaps no layer near the start."""
    dynamics, steps = process.dynamics, 1
    if math.isinf(process.order):
        return steps
    steps = _STEPS_FOR_A_JUMP if dynamics._has_broken_noise else steps
    rates = [rule.rate for rule in process.equation.rules if rule.rate is not None]
    coefficients = featured([*dynamics._coefficients, *rates], dynamics.moving)
    starts = dict(zip(dynamics.state, process.equation.x0.values(), strict=True))
    usual = {**starts, **dynamics.nominal, dynamics.time: process.horizon / 2}
    for x, row in zip(dynamics.state, dynamics.diffusion, strict=True):
        read = [function for function in coefficients if x in leaves([function])]
        functions = [fn.sqrt(row.dot(row) * process.horizon), *featured(read, [x])]
        # A callback may break at states that no path visits.
        if len(functions) == 1 or calls_python(functions):
            continue
        alone = substitute(functions, {y: value for y, value in usual.items() if y is not x})
        reach = _SPREADS * evaluate(alone[:1], [x], [np.full(1, starts[x])]).item()
        if starts[x] < starts[x] + reach / _POINTS < math.inf:
            scan = starts[x] + np.linspace(-reach, reach, _POINTS)
            spreads, *curves = np.nan_to_num(evaluate(alone, [x], [scan]), posinf=0, neginf=0)
            width = thinnest(np.array(curves)) * (scan[1] - scan[0])
            steps = max(steps, math.ceil((np.median(spreads) / width) ** 2))
            steps = max(steps, _steps_to_leave_a_dip(spreads, scan[1] - scan[0]))
    return steps


def _steps_to_leave_a_dip(spreads: Floats, gap: float) -> int:
    """Return the fewest steps whose noise stays where the diffusion is under twice its start value.

    That is for a start in a dip. A scan is scaled by that value, so the dip need not stand out.
    """
    middle = len(spreads) // 2
    lower_side = np.minimum(spreads[middle:], spreads[middle::-1])
    lags = np.flatnonzero(lower_side > 2 * spreads[middle])
    return math.ceil((2 * spreads[middle] / (lags[0] * gap)) ** 2) if len(lags) else 1


def thinnest(curves: Floats) -> float:
    """Return the width of the thinnest layer of any row, in gaps of the scan."""
    round_off = 1e-9 * np.abs(curves).max()
    # A step follows a straight trend, as that of a price's diffusion, however steep it is.
    curves = curves - np.linspace(curves[:, 0], curves[:, -1], curves.shape[1], axis=1)
    least = _PROMINENCE * np.ptp(curves, axis=1, keepdims=True) + round_off
    for lag in 2 ** np.arange(int(math.log2(curves.shape[1] / (2 * _SPREADS))) + 1):
        middle = curves[:, lag:-lag]
        left, right = middle - curves[:, : -2 * lag], middle - curves[:, 2 * lag :]
        if np.any((np.minimum(left, right) > least) | (np.maximum(left, right) < -least)):
            return float(lag)
    return math.inf
