"""Orders a path's Sobol dimensions by what moves the payoffs, over time and across motions."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quietmc._base.types import Floats
from quietmc._core import LANES
from quietmc._diffusion.stepping.chain import Chain
from quietmc._diffusion.stepping.noise_directions import NoiseDirections
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.program import NotFiniteError
from quietmc._engine.smoothing import leading_directions, spaced
from quietmc._graph import fn
from quietmc._graph.calculus import has_jumps
from quietmc._graph.expr import Expr, variable
from quietmc._graph.lines import switch_arguments
from quietmc._sampling.run import Run

#: A pilot's steps. A poor direction costs variance and never bias, so they need not be many.
PILOT_STEPS = 8
#: It tries at most this many cosines in time, and fewer where that would make more drifts than
#: this.
_MOST_WAVES, _MOST_DRIFTS = 8, 24
#: The pilot is left out if it would take more than one part in this many of a budget.
_PILOT_SHARE = 16
#: Each direction adds about a twentieth to the cost of a Sobol normal.
_MOST_DIRECTIONS = 8
#: The drift that shows a slope, and the one that carries enough paths across a jump.
_NUDGE, _LEAP = 1e-4, 1.0


class Slopes(NamedTuple):
    """Some functions on a block of paths, and their slopes by each wave of each motion's drift."""

    #: With the shapes (functions, paths) and (functions, paths, waves, motions).
    values: Floats
    slopes: Floats


def aligned(process: Process, run: Run) -> Process:
    """Return the process with its first Sobol dimensions in the directions that matter most.

    Those are the principal components of the payoffs' slopes by the noise. The process is returned
    as it is if it has only one normal draw, if its noise is not normal, if the budget is below 16
    times the pilot, or if the pilot meets a value that is not finite.

    Parameters
    ----------
    process : Process
    run : Run
        It is charged for a pilot of 128 paths for each direction that is tried: 1,152 for one
        motion.

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 0.0}, drift="0", diffusion="1", horizon=1.0)
    >>> process = Process.of(sde, qm.scheme("euler"))
    >>> aligned(process, Run()) is process  # it has no payoffs
    True
    """
    if process.layout:
        return process
    functions = steering(process)
    is_rough = process.has_triggers or has_jumps(functions, process.state)
    found = slopes_by_drift(process, functions, run, _LEAP if is_rough else _NUDGE)
    if found is None or found.slopes[0, 0].size == 1:
        return process
    # The slope of one path across a jump is mere noise.
    layout = layout_of(found.slopes.mean(axis=1, keepdims=True) if is_rough else found.slopes)
    return dataclasses.replace(process, layout=layout)


def steering(process: Process) -> list[Expr]:
    """Return the functions of the final state whose slopes should order the noise."""
    is_smoothed = process.smoothing and process.smoothing.is_exact
    inner = [] if is_smoothed else switch_arguments(process.payoffs, process.state)
    return spaced(inner or process.payoffs)


def layout_of(slopes: Floats) -> NoiseDirections | None:
    """Return the leading directions of `Slopes.slopes`, unless they are all zero."""
    found = leading_directions(slopes.reshape(*slopes.shape[:2], -1), _MOST_DIRECTIONS)
    return NoiseDirections(found.reshape(-1, *slopes.shape[2:])) if len(found) else None


def pilot_chain(process: Process) -> Chain:
    """Return the process on a few steps."""
    return Chain(process, 1 if math.isinf(process.order) else max(PILOT_STEPS, process.least_steps))


def slopes_by_drift(
    process: Process, functions: Sequence[Expr], run: Run, size: float = _NUDGE
) -> Slopes | None:
    """Return differences on common random numbers, if there is noise and the run can pay."""
    motions = len(process.noise)
    if not (motions and functions and process.is_gaussian):
        return None
    waves = max(min(_MOST_WAVES, _MOST_DRIFTS // motions, pilot_chain(process).steps), 1)
    paths = LANES * (1 + waves * motions)
    if run.limits.share(_PILOT_SHARE, most=paths) < paths:
        return None
    wave, motion = variable("wave"), variable("motion")
    middle, share = (process.time + process.dt / 2) / process.horizon, process.dt / process.horizon
    drift = size * fn.sqrt(fn.minimum(wave + 1, 2) * share) * fn.cos(math.pi * wave * middle)
    drifting = process._substituted(
        {z: z + fn.equal(motion, k) * drift for k, z in enumerate(process.noise)}
    )
    equation = process.equation.with_inputs([wave, motion])
    chain = pilot_chain(dataclasses.replace(drifting, equation=equation))
    # The first block has no drift.
    rows = np.hstack([[[0.0], [-1.0]], np.indices((waves, motions)).reshape(2, -1)])
    data = [*process.usual_inputs, *rows]
    samples = dataclasses.replace(
        run.stream().take(paths), data=data, strides=[LANES] * len(data), period=LANES
    )
    run.spend(paths)
    try:
        values = chain.program(chain.timed(functions)).values(samples)
    except NotFiniteError:
        return None
    values = values.reshape(len(functions), -1, LANES)
    slopes = (values[:, 1:] - values[:, :1]).swapaxes(1, 2) / size
    return Slopes(values[:, 0], slopes.reshape(len(functions), LANES, waves, motions))
