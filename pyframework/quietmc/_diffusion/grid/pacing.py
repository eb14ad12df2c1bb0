"""What a pilot must learn of a process with events: its fewest steps, and its usual jumps.

Events hide the faults of long steps. A wall stops a path that a step has blown up, and a rate is
summed over a burst that has long decayed. Every step size can then agree on one wrong value. So the
steps must follow the drift, and be shorter than the time between two hits, before any is compared.
Their noise must be smaller than the radius of any wall that reflects them. A jump is placed by a
forecast of its rate, so that must drift by less than its own size in the step before a jump.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._diffusion.grid.stability import MOST_STABLE_STEPS, with_stiff_steps
from quietmc._diffusion.grid.timeline import with_time_breaks
from quietmc._diffusion.stepping.chain import Chain
from quietmc._diffusion.stepping.jumps import MOST_JUMPS, Arrivals, Jump
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.program import NotFiniteError
from quietmc._estimation.pilot import Pilot
from quietmc._graph import fn
from quietmc._graph.expr import ZERO, Expr, leaves, substitute, variable

#: The paths of a pilot. Only rough figures are wanted, as no value rests on them.
_PATHS = 128
#: A pilot starts on `_LEAST_STEPS` steps, and multiplies them by `_GROWTH` while they are too long.
_LEAST_STEPS, _GROWTH = 16, 4
#: The coarsest level has this many steps from one hit to the next.
_STEPS_A_HIT = 4
#: The most steps that bounces which pile up may ask for, as they are never far enough apart.
_MOST_STEPS_AT_REST = 2**11


def with_event_steps(process: Process) -> Process:
    """Return the process with the fewest steps for its events, and its usual numbers of jumps."""
    rates = substitute([jump.rate for jump in process.jumps], process.dynamics.nominal)
    is_counted = all(rate.value is not None for rate in rates)
    expected = sum(rate.value or 0 for rate in rates) * process.horizon
    if expected > MOST_JUMPS and process.equation.stopped is None:
        raise InputError(
            f"A path may have {MOST_JUMPS:,} jumps, and these rates give {expected:,.0f}. If the "
            "jumps are small, use a diffusion."
        )
    if process.left_limit is None or (is_counted and math.isinf(process.order)):
        return process
    limit, hits, rests = process.left_limit, variable("hits"), variable("rests")
    process = with_stiff_steps(process)
    counted = [hits + limit.restarts - limit.rests, rests + limit.rests]
    trends = [variable("trend") for _ in process.jumps]
    counted += [x + _trend(process, jump) for x, jump in zip(trends, process.jumps, strict=True)]
    pilot = process.extended([hits, rests, *trends], [0] * len(counted), counted)
    if leaves(rates) & {process.time, *process.dynamics.moving}:
        pilot = with_time_breaks(pilot)
    pilot, hazards = pilot._adapted() if process.jumps else (pilot, [])
    is_exact = math.isinf(process.order)
    steps = 1 if is_exact else max(_LEAST_STEPS, pilot.least_steps)
    while True:
        try:
            bends, *counts = _ends(pilot, steps, [_bend(process), hits, rests, *hazards, *trends])
        except NotFiniteError:
            if is_exact or steps >= MOST_STABLE_STEPS:
                raise
            steps *= _GROWTH
            continue
        apart, piled, *totals = np.mean(counts, axis=1)
        means, changes = np.reshape(totals, (2, -1))
        needed = _STEPS_A_HIT * apart + min(_STEPS_A_HIT * piled, _MOST_STEPS_AT_REST)
        needed = max(needed, float(np.median(bends)) * process.horizon)
        # That hazard is of order 2 in the step.
        needed = max(needed, steps * np.max(changes / (means + 1e-300), initial=0) ** 0.5)
        least = 1 if is_exact else min(math.ceil(needed), MOST_STABLE_STEPS)
        if least <= steps:
            break
        steps *= _GROWTH
    jumps = [
        dataclasses.replace(jump, arrivals=Arrivals.drawn(float(mean), len(jump.marks)))
        for jump, mean in zip(process.jumps, means, strict=True)
    ]
    return dataclasses.replace(
        process,
        jumps=process.jumps if is_counted else tuple(jumps),
        least_steps=max(process.least_steps, least),
    )


def _trend(process: Process, jump: Jump) -> Expr:
    """Return the hazard that the drift of a rate adds or takes, in a step that ends in its jump."""
    (later,) = substitute(
        [jump.later_rate], {increment.draw: increment.mean for increment in process.increments}
    )
    change = abs(later - jump.rate) * process.dt
    return ZERO if later is jump.rate else fn.where(jump.fires * fn.is_finite(change), change, 0)


def _bend(process: Process) -> Expr:
    """Return one over the time in which noise moves a path by the radius of a reflecting wall.

    In that time Itô's term moves the gap as far as the noise itself does.
    """
    dynamics, at_end = process.dynamics, {process.time: process.horizon}
    driftless = dataclasses.replace(dynamics, drift=(ZERO,) * len(dynamics.drift))
    walls = [
        rule.holds for rule in process.equation.rules if rule.reflects and rule.holds is not None
    ]
    rates = []
    for gap in substitute([wall.args[0] - wall.args[1] for wall in walls], at_end):
        noise = dynamics.along_noise(gap)
        variance = fn.dot(noise, noise)
        rates.append(fn.where(variance > 0, driftless.generator(gap) ** 2 / variance, 0))
    return substitute([fn.total(rates)], at_end)[0]


def _ends(process: Process, steps: int, outputs: Sequence[Expr]) -> Floats:
    samples = Pilot._of_problem()._samples(_PATHS).with_data(process.usual_inputs)
    return Chain(process, steps).program(outputs).values(samples)
