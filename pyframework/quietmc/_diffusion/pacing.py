"""What a pilot must learn of a process with events: its fewest steps, and its usual jumps.

Events hide the faults of long steps. A wall stops a path that a step has blown up, and a rate is
summed over a burst that has long decayed. Every step size can then agree on one wrong value. So the
steps must follow the drift, and be shorter than the time between two hits, before any is compared.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.chain import Chain
from quietmc._diffusion.jumps import Arrivals
from quietmc._diffusion.process import Process
from quietmc._diffusion.timeline import fitted_to_time
from quietmc._engine.program import NotFiniteError, evaluate
from quietmc._graph.expr import Expr, leaves, substitute, variable
from quietmc._sampling.run import Run

#: Only rough figures are wanted, as no value rests on them.
_PATHS = 128
#: A pilot starts on this many steps, and grows by this factor while they are too long.
_LEAST_STEPS, _GROWTH = 16, 4
#: A run has three finer levels, and its finest then has a quarter of a million steps.
_MOST_STEPS = 2**15
#: Paths that are not finite on this many steps are the SDE's fault.
_MOST_NOT_FINITE = 2**11
#: The coarsest level has this many steps from one hit to the next.
_STEPS_A_HIT = 4
#: The drift's slope is read where paths end, at so many of them, over this share of each state.
_SLOPE_POINTS, _NUDGE = 16, 1e-6


def paced(process: Process) -> Process:
    """Return the process with the fewest steps for its events, and its usual numbers of jumps."""
    rates = substitute([own.rate for own in process.jumps], process.dynamics.nominal)
    is_counted = all(own.value is not None for own in rates)
    if process.left_limit is None or (is_counted and math.isinf(process.order)):
        return process
    hits = variable("hits")
    pilot = process.extended([hits], [0], [hits + process.left_limit.restarts])
    if process.time in leaves(rates):
        pilot = fitted_to_time(pilot)
    pilot, hazards = pilot._adapted() if process.jumps else (pilot, [])
    states, starts = process.dynamics.state, np.array([list(process.equation.x0.values())]).T
    steps = least = 1
    if math.isfinite(process.order):
        least = min(_relaxations(process, starts), _MOST_STEPS)
        steps = max(_LEAST_STEPS, pilot.least_steps, least)
    while True:
        try:
            values = _ends(pilot, steps, [*states, hits, *hazards])
        except NotFiniteError:
            if math.isinf(process.order) or steps >= _MOST_NOT_FINITE:
                raise
            steps *= _GROWTH
            continue
        ends, (counts, *means) = values[: len(states)], values[len(states) :].mean(axis=1)
        if math.isinf(process.order):
            break
        needed = max(
            _relaxations(process, ends[:, :_SLOPE_POINTS]), math.ceil(_STEPS_A_HIT * counts)
        )
        if needed <= steps or steps >= _MOST_STEPS:
            least = min(max(least, needed), _MOST_STEPS)
            break
        steps *= _GROWTH
    jumps = [
        dataclasses.replace(own, arrivals=Arrivals.drawn(float(mean), len(own.marks)))
        for own, mean in zip(process.jumps, means, strict=True)
    ]
    return dataclasses.replace(
        process,
        jumps=process.jumps if is_counted else tuple(jumps),
        least_steps=max(process.least_steps, least),
    )


def relaxed(process: Process) -> Process:
    """Return the process with steps that follow its drift, if its scheme is exact and it is not.

    Such a scheme never blows up, so nothing else would show that an integral skips whole swings.
    """
    if math.isinf(process.order) or math.isfinite(process.scheme.order):
        return process
    starts = np.array([list(process.equation.x0.values())]).T
    least = min(_relaxations(process, starts), _MOST_STEPS)
    return dataclasses.replace(process, least_steps=max(process.least_steps, least))


def _ends(process: Process, steps: int, outputs: Sequence[Expr]) -> Floats:
    # A seed of its own, so that the figures belong to the problem and not to the run.
    samples = Run(rng=0).stream().take(_PATHS).with_data(process.usual_inputs)
    return Chain(process, steps).program(outputs).values(samples)


def _relaxations(process: Process, points: Floats) -> int:
    """Return how many times the drift's time scale goes into the horizon, at a typical point."""
    dynamics, (size, count) = process.dynamics, points.shape
    drift = substitute(dynamics.drift, {**dynamics.nominal, dynamics.time: process.horizon / 2})
    nudges = _NUDGE * (np.abs(points).max(axis=1) + _NUDGE)
    shifted = points[:, np.newaxis] + np.diag(nudges)[..., np.newaxis]
    columns = np.concatenate([points[:, np.newaxis], shifted], axis=1).reshape(size, -1)
    with np.errstate(all="ignore"):
        values = evaluate(drift, dynamics.state, list(columns)).reshape(size, size + 1, count)
        slopes = (values[:, 1:] - values[:, :1]) / nudges[:, np.newaxis]
    slopes = np.where(np.isfinite(slopes), slopes, 0).transpose(2, 0, 1)
    speeds = np.abs(np.linalg.eigvals(slopes)).max(axis=1)
    return math.ceil(float(np.median(speeds)) * process.horizon)
