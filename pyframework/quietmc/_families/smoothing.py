"""Smooths a family, where that can be done exactly all over its box.

A saved model cannot start again without the smoothing. So wherever the closed form is not finite,
the sample is the plain one.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from quietmc._diffusion.smoothing import in_closed_form
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.program import NotFiniteError
from quietmc._engine.smoothing import RULES
from quietmc._families.box import Box
from quietmc._graph import fn
from quietmc._graph.expr import Expr, leaves, walk
from quietmc._integrals.smoothing import smoothed
from quietmc._laws.distribution import Coordinate
from quietmc._laws.inputs import Inputs
from quietmc._sampling.run import Run


class Integrand(NamedTuple):
    """A function of some parameters and coordinates, and whether it is known not to be random."""

    function: Expr
    coordinates: Sequence[Coordinate]
    is_settled: bool
    rounding: float = 0.0


def integrand(
    function: Expr, inputs: Inputs, parameters: Sequence[Expr], box: Box, *, smooths: bool
) -> Integrand:
    """Return a function of the inputs' ranks, with a line integrated out if it may and can be."""
    plain = Integrand(inputs.sampled([function])[0], inputs.coordinates, is_settled=False)
    if not smooths or any(part.op == "call" for part in walk([function])):
        return plain
    points = dict(zip(parameters, box.random(Run(rng=0), RULES.points, even=True), strict=True))
    smooth = smoothed([function], inputs, points)
    if smooth is None or not smooth.found.is_exact:
        return plain
    (value,), (original,) = smooth.found.values, smooth.found.plain
    draws = len(leaves([value]) - {*parameters})
    # With one draw left, all that would vary is the round-off of a search for a root.
    if draws == 1 == len(plain.coordinates):
        return plain
    return Integrand(
        _guarded(value, original), smooth.coordinates, not draws, smooth.found.rounding
    )


def smooth_process(process: Process, box: Box, run: Run, steps: int | None) -> tuple[Process, bool]:
    """Return the process smoothed, or else as it is, and whether its payoff is then not random."""
    try:
        found = in_closed_form(process, run, steps, list(box.random(run, RULES.points, even=True)))
    except NotFiniteError:
        return process, False
    if found is None or not (found.smoothing and found.smoothing.is_exact):
        return process, False
    is_random = found.is_random(found.payoffs[0])
    if is_random and len(found.opening) + len(found.increments) + len(found.jumps) == 1:
        return process, False
    guarded = tuple(map(_guarded, found.payoffs, found.plain))
    return dataclasses.replace(found, payoffs=guarded, plain=()), not is_random


def _guarded(value: Expr, plain: Expr) -> Expr:
    return fn.where(fn.is_finite(value), value, plain)
