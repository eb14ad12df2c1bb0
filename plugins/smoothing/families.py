"""Smooths a family, where that can be done exactly all over its box.

A saved model cannot start again without the smoothing. So wherever the closed form is not finite,
the sample is the plain one.
"""

import dataclasses
from collections.abc import Callable

from quietmc.kit import Expr, Floats, NotFiniteError, Pilot, Process, Run, fn, leaves
from quietmc.kit._internal import PILOT_SIZE, InputSimulation, PathSimulation
from quietmc.plugins.smoothing.inputs import smoothed_inputs
from quietmc.plugins.smoothing.paths import in_closed_form


def over_box_of_inputs(
    simulation: InputSimulation, scatter: Callable[[Run, int], Floats]
) -> InputSimulation | None:
    """Return the family's one output with a line integrated out, if it can be."""
    values = scatter(Pilot._of_problem().run, PILOT_SIZE)
    smooth = smoothed_inputs(simulation, dict(zip(simulation.parameters, values, strict=True)))
    if smooth is None or not (smooth.smoothing and smooth.smoothing.is_exact):
        return None
    draws = len(leaves(smooth.outputs) - {*simulation.parameters})
    # With one draw left, all that would vary is the round-off of a search for a root.
    if draws == 1 == len(simulation.coordinates):
        return None
    return dataclasses.replace(
        smooth,
        outputs=list(map(_guarded, smooth.outputs, smooth.plain)),
        smoothing=smooth.smoothing._replace(is_settled=not draws),
    )


def over_box_of_paths(
    simulation: PathSimulation, scatter: Callable[[Run, int], Floats], pilot: Pilot
) -> Process | None:
    """Return the process with its one payoff smoothed, if it can be."""
    values = list(scatter(pilot.run, PILOT_SIZE))
    try:
        smooth = in_closed_form(simulation.process, pilot, simulation.steps, values)
    except NotFiniteError:
        return None
    if smooth is None or not (smooth.smoothing and smooth.smoothing.is_exact):
        return None
    is_random = smooth.is_random(smooth.payoffs[0])
    if is_random and len(smooth.opening) + len(smooth.increments) + len(smooth.jumps) == 1:
        return None
    return dataclasses.replace(
        smooth,
        payoffs=tuple(map(_guarded, smooth.payoffs, smooth.plain)),
        smoothing=smooth.smoothing._replace(is_settled=not is_random),
    )


def _guarded(value: Expr, plain: Expr) -> Expr:
    return fn.where(fn.is_finite(value), value, plain)
