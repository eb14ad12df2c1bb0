"""Moves the rate of a jump into a weight, whose derivative is the likelihood ratio's score.

A path jumps at a fixed rate λ₀, and its payoff is weighted by the density of those jumps at the
rate λ: the product of λ/λ₀ over the jumps, times exp(-∫(λ - λ₀)dt). That has the same mean as jumps
at λ, and is smooth in λ.
"""

import dataclasses
from collections.abc import Collection, Sequence

from quietmc._diffusion.process import Process
from quietmc._graph import fn
from quietmc._graph.calculus import frozen
from quietmc._graph.entries import is_free_read
from quietmc._graph.expr import ZERO, substitute, variable, walk

#: λ₀ is the usual rate, raised until a path has this many jumps. A second derivative rests on the
#: paths with two, and a sample that met none would show no sign of it.
_LEAST_JUMPS = 0.5


def weighted(process: Process, names: Collection[str], centres: Sequence[float]) -> Process:
    """Return the process with the same means, whose jumps ignore a change in some parameters.

    The weight has the mean 1, so it need multiply only each payoff less its centre.
    """
    free, change, jumps = process.equation.free, ZERO, []
    usual = {free[name]: process.dynamics.nominal[free[name]] for name in names if name in free}
    for jump in process.jumps:
        rate, later = substitute([jump.rate, jump.later_rate], usual)
        if any(map(is_free_read, walk([rate]))):
            # A table's entries have no variables to pin.
            rate, later = frozen(rate), frozen(later)
        if (rate, later) != (jump.rate, jump.later_rate) and jump.arrivals.expected:
            boost = max(_LEAST_JUMPS / jump.arrivals.expected, 1)
            rate, later = boost * rate, boost * later
        change += fn.where(jump.fires, fn.log(jump.later_rate / later), 0)
        change -= (jump.rate - rate + (jump.later_rate - later)) * (process.dt / 2)
        jumps.append(dataclasses.replace(jump, rate=rate, later_rate=later))
    total = variable("the logarithm of the likelihood ratio")
    pairs = zip(process.payoffs, centres, strict=True)
    return dataclasses.replace(
        process.extended([total], [0], [total + change]),
        payoffs=tuple((payoff - centre) * fn.exp(total) + centre for payoff, centre in pairs),
        jumps=tuple(jumps),
    )
