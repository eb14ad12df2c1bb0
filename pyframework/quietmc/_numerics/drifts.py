"""The directions in the noise that move some functions most, over time and across motions."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quietmc._base.types import Floats
from quietmc._core import LANES
from quietmc._diffusion.stepping.chain import pilot_chain
from quietmc._diffusion.stepping.noise_directions import NoiseDirections
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.directions import leading_directions, spaced
from quietmc._engine.program import NotFiniteError, runs_in
from quietmc._estimation.pilot import Pilot
from quietmc._graph import fn
from quietmc._graph.expr import Expr, variable
from quietmc._graph.switches import switch_arguments

#: A pilot tries at most `_MOST_WAVES` cosines in time, and fewer if
#: cosines * motions > _MOST_DRIFTS.
_MOST_WAVES, _MOST_DRIFTS = 8, 24
#: Each direction adds about a twentieth to the cost of a Sobol normal.
_MOST_DIRECTIONS = 8
#: The drift that shows a slope.
_NUDGE = 1e-4


class Slopes(NamedTuple):
    """Some functions on a block of paths, and their slopes by each wave of each motion's drift."""

    #: With the shapes (functions, paths) and (functions, paths, waves, motions).
    values: Floats
    slopes: Floats


def steering_functions(process: Process) -> list[Expr]:
    """Return the functions of the final state whose slopes should order the noise."""
    is_smoothed = process.smoothing and process.smoothing.is_exact
    payoffs = spaced(process.payoffs)
    return spaced([] if is_smoothed else switch_arguments(payoffs, process.state)) or payoffs


def noise_directions(slopes: Floats) -> NoiseDirections | None:
    """Return the leading directions of `Slopes.slopes`, unless they are all zero."""
    directions = leading_directions(slopes.reshape(*slopes.shape[:2], -1), _MOST_DIRECTIONS)
    return NoiseDirections(directions.reshape(-1, *slopes.shape[2:])) if len(directions) else None


def slopes_by_drift(
    process: Process, functions: Sequence[Expr], pilot: Pilot, size: float = _NUDGE
) -> Slopes | None:
    """Return differences on common random numbers, if there is noise and the run can pay."""
    motions = len(process.noise)
    if not (motions and functions and process.is_gaussian):
        return None
    waves = max(min(_MOST_WAVES, _MOST_DRIFTS // motions, pilot_chain(process).steps), 1)
    paths = LANES * (1 + waves * motions)
    if not pilot._affords(paths * (runs := runs_in(functions))):
        return None
    # The work grows as the square of the motions, so with many it must be worth buying.
    if motions > _MOST_DRIFTS and not pilot._buys(paths * pilot_chain(process).program().cost):
        return None
    pilot.run.spend(paths * (runs - 1))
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
        pilot._samples(paths), data=data, strides=[LANES] * len(data), period=LANES
    )
    try:
        values = chain.program(chain.timed(functions)).values(samples)
    except NotFiniteError:
        return None
    values = values.reshape(len(functions), -1, LANES)
    slopes = (values[:, 1:] - values[:, :1]).swapaxes(1, 2) / size
    return Slopes(values[:, 0], slopes.reshape(len(functions), LANES, waves, motions))
