"""Mass that lies nearer to an end of its law than double precision can tell."""

from collections.abc import Sequence

import numpy as np

from quietmc._engine.program import evaluate
from quietmc._graph.expr import Expr, leaves, walk
from quietmc._laws.inputs import Inputs
from quietmc._sampling.doubts import Doubt
from quietmc._sampling.run import Run

#: Less mass than this is not looked into: for a graph, and for a callback, which may be expensive.
_LEAST_MASS, _LEAST_CALLBACK_MASS = 1e-12, 1e-6
#: f is compared at the end and `_FURTHER` times further in, at `_POINTS` values of the other
#: inputs.
_FURTHER, _POINTS = 1e4, 3
#: The change in f times the mass only hints at the error. So it may be up to
#: _SHARE_OF_TOLERANCE * tolerance, or with no tolerance, _SHARE_OF_SIZE * the size of f.
_SHARE_OF_TOLERANCE, _SHARE_OF_SIZE = 0.03, 1e-6


def warn_of_lost_mass(
    functions: Sequence[Expr], inputs: Inputs, shape: tuple[int, ...], run: Run
) -> None:
    """Warn where a function of the inputs' variables still changes as one nears such an end."""
    is_native = all(part.op != "call" for part in walk(functions))
    used = leaves(functions)
    for row, (x, law) in enumerate(inputs.laws.items()):
        for end, step, mass in law._lost_mass if x in used else []:
            if mass < (_LEAST_MASS if is_native else _LEAST_CALLBACK_MASS):
                continue
            points = np.tile(inputs.scope().probes()[:, :_POINTS], 3)
            points[row, _POINTS:] = np.repeat([end + step, end + _FURTHER * step], _POINTS)
            with np.errstate(all="ignore"):
                usual, near, far = np.split(
                    evaluate(functions, list(inputs.laws), list(points)), 3, 1
                )
                errors = mass * np.abs(near - far).max(axis=1)
            sizes = np.abs(usual).max(axis=1)
            allowed = _SHARE_OF_SIZE * sizes
            if run.has_tolerance:
                allowed = _SHARE_OF_TOLERANCE * run.tolerance(sizes)
            if np.any(is_off := errors > np.maximum(allowed, _LEAST_MASS * sizes)):
                text = (
                    f"A share {mass:.1g} of {x.detail} lies nearer to {end:g} than double "
                    "precision can tell, and f still changes there, so the result may be far off. "
                    "Take the logarithm of that distance as the input."
                )
                run._doubt(Doubt(text).about(is_off), shape)
