"""One-step survival, for a trigger or a wall that ends a path or knocks its payoff out.

Each step is drawn given that the path survives it, and the chance of that goes into a weight. So no
path ever meets the trigger, and the payoff no longer jumps there. The method is Glasserman and
Staum's, in "Conditioning on one-step survival for barrier option simulations".

At a wall the step is drawn as usual, and the weight is the chance that its bridge stays clear.

A flag is any state with two values, one of which it never leaves.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from quietmc.kit import Expr, Operand, Process, fn, has_jumps, leaves, substitute, variable
from quietmc.kit._internal import (
    ONE,
    ZERO,
    SmoothingReport,
    leading_directions,
    switch_arguments,
    walk,
)
from quietmc.plugins.smoothing.curves import NORMAL
from quietmc.plugins.smoothing.lines import Line
from quietmc.plugins.smoothing.normals import pilot_columns, slopes_at

#: The least chance that a normal quantile is taken of, on either side.
_RAREST = 2.0**-53

_Split: TypeAlias = tuple[Expr, Mapping[Expr, Expr], Mapping[Expr, Expr]]


def surviving(process: Process) -> Process | None:
    """Return the process that pays by a path which always survives, if it has such a trigger."""
    if process.jumps or not process.has_triggers:
        return None
    starts = substitute(process.start, process.dynamics.nominal)
    for flag, start, move in zip(process.state, starts, process.next_state, strict=True):
        if start.value not in (0, 1) or not has_jumps([move], process.noise):
            continue
        dead = 1 - start.value
        is_final = substitute([move], {flag: dead})[0].value == dead
        if is_final and (smoothed := _given_survival(process, flag, dead)):
            return smoothed
    return None


def _given_survival(process: Process, flag: Expr, dead: float) -> Process | None:
    moves = dict(zip(process.state, process.next_state, strict=True))
    survives = abs(substitute([moves[flag]], {flag: 1 - dead})[0] - dead)
    if (split := (_split_at_wall if process.peaks else _split)(process, survives)) is None:
        return None
    chance, living, dying = split
    if_alive, if_dead = (substitute(process.payoffs, {flag: status}) for status in (1 - dead, dead))
    others = {x: move for x, move in moves.items() if x is not flag}
    weight, settled = variable("the chance of survival"), dict[Expr, Expr]()
    if flag not in leaves(others.values()):
        # The rest of the path ignores the flag, so the usual path pays for the dead.
        rests, paid = if_dead, [weight * (a - b) for a, b in zip(if_alive, if_dead, strict=True)]
    elif substitute(substitute(if_dead, others), {flag: dead}) == if_dead:
        # A dead path's payoff is final, so each step adds what dying in it would pay.
        final = substitute(substitute(if_dead, others), {flag: 1 - dead, **dying})
        settled = {variable("paid"): weight * (1 - chance) * payoff for payoff in final}
        rests = [ZERO] * len(final)
        paid = [total + weight * payoff for total, payoff in zip(settled, if_alive, strict=True)]
    else:
        return None
    onward = substitute(list(others.values()), {flag: 1 - dead, **living})
    starts = dict(zip(process.state, process.start, strict=True))
    survivor = dataclasses.replace(
        process,
        state=(*others, weight, *settled),
        start=(*(starts[x] for x in others), ZERO + 1, *(ZERO for _ in settled)),
        next_state=(*onward, weight * chance, *(x + more for x, more in settled.items())),
        payoffs=tuple(paid),
    ).twin({})
    payoffs = [rest + payoff for rest, payoff in zip(rests, survivor.payoffs, strict=True)]
    # Beside one level, the survivors' ranks and the others' each move without a break.
    unflagged = [*if_alive, *if_dead, *substitute(list(others.values()), {flag: 1 - dead})]
    is_one_level = not process.peaks and len(switch_arguments([survives], process.noise)) == 1
    slopes = is_one_level and not has_jumps(unflagged, [*process.state, *process.noise])
    return dataclasses.replace(
        process.beside([survivor], payoffs),
        plain=process.payoffs,
        is_derived=True,
        # Whether it repays its cost depends on the jumps that are left, so a race must tell.
        smoothing=SmoothingReport(
            "one-step survival",
            unexplained=1.0,
            is_exact=False,
            may_jump=True,
            payoff_slopes=slopes,
            step_slopes=slopes,
        ),
    )


def _split_at_wall(process: Process, survives: Expr) -> _Split | None:
    """Return the same where all turns on one hit: the end is past a wall, or its bridge met it."""
    hits = [
        part
        for part in walk([survives])
        if part.op == "max" and part.args[1].op == "less" and part.args[1].args[0] in process.peaks
    ]
    if len(hits) != 1 or len(process.dynamics.walls) != 1:
        return None
    ((is_past, is_met),) = (hit.args for hit in hits)
    stopped, starts = process.equation.stopped, substitute(process.start, process.dynamics.nominal)
    # A path that is past the wall has no weight left, so it may be taken to be short of it.
    before = {x: start for x, start in zip(process.state, starts, strict=True) if x is stopped}
    before |= dict.fromkeys(process.dynamics.walls, ZERO)
    living, dying = {**before, hits[0]: ZERO}, {**before, hits[0]: ONE}
    tests = [part for part in walk([survives, *process.next_state]) if part.op == is_past.op]
    pairs = zip(tests, substitute(tests, living), strict=True)
    living |= {test: ZERO for test, test_if_alive in pairs if test_if_alive is is_past}
    stops = [
        move for x, move in zip(process.state, process.next_state, strict=True) if x is stopped
    ]
    # A path must live just if it misses the wall, and nothing else may stop it.
    checks = [*substitute([1 - survives, *stops], living), *substitute([survives], dying)]
    return (1 - is_met.args[1], living, dying) if set(checks) == {ZERO} else None


def _split(process: Process, survives: Expr) -> _Split | None:
    """Return the chance of surviving a step, and the step's noise given that and given death."""
    if (direction := _across(process, survives)) is None:
        return None
    z, usual = variable("z"), fn.dot(direction, process.noise)

    def at(value: Expr) -> dict[Expr, Expr]:
        pairs = zip(process.noise, direction, strict=True)
        return {normal: normal - share * usual + share * value for normal, share in pairs}

    if (interval := Line(z, NORMAL).interval(substitute([survives], at(z))[0])) is None:
        return None
    low, high, inside, outside = interval
    below, above = fn.normal_cdf(low), fn.normal_cdf(fn.maximum(high, low))
    # A state that takes a third value is no flag, and then no result may come of this process.
    is_flag = fn.equal(inside * (1 - inside), 0) * fn.equal(outside * (1 - outside), 0)
    chance = fn.where(is_flag, outside + (inside - outside) * (above - below), math.nan)
    # The ranks are joined in a circle, on which the survivors' make one arc and the rest another.
    first = fn.where(inside > outside, below, fn.where(inside < outside, above, 0))

    def on_arc(start: Expr, length: Expr) -> dict[Expr, Expr]:
        rank = start + length * fn.normal_cdf(usual)
        return at(fn.normal_quantile(fn.clip(rank - (rank > 1), _RAREST, 1 - _RAREST)))

    return chance, on_arc(first, chance), on_arc(first + chance, 1 - chance)


def _across(process: Process, survives: Expr) -> list[float] | None:
    """Return the mix of the motions that moves a path across the trigger's levels."""
    usual: dict[Expr, Operand] = {
        **process.dynamics.nominal,
        **{
            increment.draw: increment.mean for increment in process.increments[len(process.noise) :]
        },
        **dict.fromkeys(process.opening, 0.5),
        **dict.fromkeys([process.time, process.dt], process.horizon / 2),
    }
    starts = dict(zip(process.state, process.start, strict=True))
    gaps = substitute(substitute(switch_arguments([survives], process.noise), starts), usual)
    if not gaps:
        return None
    directions = leading_directions(
        slopes_at(gaps, process.noise, pilot_columns(process.noise, {})), 1
    )
    return list(np.ravel(directions).tolist()) or None
