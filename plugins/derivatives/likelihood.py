"""Likelihood ratios, which differentiate the law of a path and leave the path as it is.

A path jumps at a fixed rate λ₀, and its payoff is weighted by the density of those jumps at the
rate λ: the product of λ/λ₀ over the jumps, times exp(-∫(λ - λ₀)dt). That has the same mean as jumps
at λ, and is smooth in λ.

An exact first step forgets its start, but for where it ends. If a move in a start value does what
the shift c of that step's normals z would do, the derivative is the mean of the payoff times c·z.
Both are in Broadie and Glasserman's "Estimating security price derivatives using simulation".
"""

import dataclasses
import math
from collections.abc import Collection, Sequence

import numpy as np

from quietmc.kit import (
    Chain,
    Expr,
    Operand,
    Process,
    derivative,
    evaluate,
    fn,
    leaves,
    substitute,
    variable,
)
from quietmc.kit._internal import ZERO, frozen, is_free_read, walk

#: λ₀ is the usual rate, raised until a path has this many jumps. A second derivative rests on the
#: paths with two, and a sample that met none would show no sign of it.
_LEAST_JUMPS = 0.5
#: A start value takes c·z only if the first step >= _SHORTEST_STEP * horizon, as the variance of
#: c·z goes as one over that step, and if the factor by which correlations lengthen c <
#: _MOST_STRETCH. Otherwise a difference is likely to be less noisy.
_SHORTEST_STEP, _MOST_STRETCH = 1 / 16, 3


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


def with_fixed_jumps(process: Process) -> Process:
    """Return the process whose times of jumps have no derivative by the entries of a table.

    Twins cut their steps at each other's jumps, so this must hold of those with no weight too.
    """
    jumps = [
        dataclasses.replace(jump, rate=frozen(jump.rate), later_rate=frozen(jump.later_rate))
        if any(map(is_free_read, walk([jump.rate])))
        else jump
        for jump in process.jumps
    ]
    return dataclasses.replace(process, jumps=tuple(jumps))


def shift_for(process: Process, name: str) -> tuple[float, ...]:
    """Return the shift of the first step's normals that stands for a start value, if one does."""
    x, moving = process.equation.free.get(name), process.dynamics.moving
    is_plain = not (process.jumps or process.extras or process.opening or process.smoothing)
    if not (is_plain and math.isinf(process.order) and process.is_gaussian):
        return ()
    starts = dict(zip(process.state, process.start, strict=True))
    state = next((y for y in moving if starts[y] is x), None)
    others = [start for y, start in starts.items() if y is not state]
    width = float(Chain(process, 1).times[1])
    if state is None or x in leaves([*others, *process.next_state, *process.payoffs]):
        return ()
    if width < _SHORTEST_STEP * process.horizon or (ends := _first_ends(process)) is None:
        return ()
    usual = dict(zip(starts, substitute(process.start, process.dynamics.nominal), strict=True))
    slopes = [derivative(end, by) for end in ends for by in (state, *process.noise)]
    given: dict[Expr, Operand] = {**process.dynamics.nominal, **usual}
    given |= {process.time: 0, process.dt: width}
    points = np.random.default_rng(0).standard_normal((len(process.noise), 2))
    first, second = evaluate(substitute(slopes, given), process.noise, list(points)).T
    first, second = (row.reshape(len(ends), -1) for row in (first, second))
    if not np.isfinite([first, second]).all():
        return ()
    shift, state_slopes = np.linalg.lstsq(first[:, 1:], first[:, 0])[0], first[moving.index(state)]
    scale = 1e-10 * np.abs(state_slopes[0])
    fits = all(np.allclose(row[:, 1:] @ shift, row[:, 0], 0, scale) for row in (first, second))
    stretch = np.linalg.norm(shift) * np.linalg.norm(state_slopes[1:])
    return tuple(shift.tolist()) if fits and stretch < _MOST_STRETCH * abs(state_slopes[0]) else ()


def _first_ends(process: Process) -> list[Expr] | None:
    """Return where the first step takes the moving states, unless its outcome reads their start."""
    moving = process.dynamics.moving
    before_events = process.left_limit.state if process.left_limit else process.next_state
    fixed = {
        x: start for x, start in zip(process.state, process.start, strict=True) if x not in moving
    }
    ends = substitute([before_events[process.state.index(x)] for x in moving], fixed)
    outcome = substitute(substitute(process.next_state, fixed), {x: variable("end") for x in ends})
    return ends if leaves(outcome).isdisjoint([*moving, *process.noise]) else None


def first_score(process: Process, shift: Sequence[float]) -> Expr:
    """Return c·z on the first step, and zero on all the others."""
    return fn.where(process.time > 0, 0, fn.dot(shift, process.noise))
