"""One-step survival, for a trigger on dates that ends a path or knocks its payoff out.

Each step is drawn given that the path survives it, and the chance of that goes into a weight. So no
path ever meets the trigger, and the payoff no longer jumps there. The method is Glasserman and
Staum's, in "Conditioning on one-step survival for barrier option simulations".

A flag is any state with two values, one of which it never leaves.
"""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from quietmc._diffusion.process import Process, Smoothing
from quietmc._engine.smoothing import leading_directions, pilot_columns, slopes_at
from quietmc._graph import fn
from quietmc._graph.calculus import has_jumps
from quietmc._graph.curves import NORMAL
from quietmc._graph.expr import ZERO, Expr, Operand, leaves, substitute, variable
from quietmc._graph.lines import Line, switch_arguments

#: The least chance that a normal quantile is taken of, on either side.
_RAREST = 2.0**-53


def surviving(process: Process) -> Process | None:
    """Return the process that pays by a path which always survives, if it has such a trigger."""
    if process.jumps or process.peaks or not process.has_triggers:
        return None
    for flag, start, move in zip(process.state, process.start, process.next_state, strict=True):
        if start.value not in (0, 1) or not has_jumps([move], process.noise):
            continue
        dead = 1 - start.value
        is_final = substitute([move], {flag: dead})[0].value == dead
        if is_final and (found := _given_survival(process, flag, dead)):
            return found
    return None


def _given_survival(process: Process, flag: Expr, dead: float) -> Process | None:
    moves = dict(zip(process.state, process.next_state, strict=True))
    survives = abs(substitute([moves[flag]], {flag: 1 - dead})[0] - dead)
    if (split := _split(process, survives)) is None:
        return None
    chance, living, dying = split
    if_alive, if_dead = (substitute(process.payoffs, {flag: own}) for own in (1 - dead, dead))
    others = {x: move for x, move in moves.items() if x is not flag}
    weight, settled = variable("the chance of survival"), dict[Expr, Expr]()
    if flag not in leaves(others.values()):
        # The rest of the path ignores the flag, so the usual path pays for the dead.
        rests, paid = if_dead, [weight * (a - b) for a, b in zip(if_alive, if_dead, strict=True)]
    elif substitute(substitute(if_dead, others), {flag: dead}) == if_dead:
        # A dead path's payoff is final, so each step adds what dying in it would pay.
        final = substitute(substitute(if_dead, others), {flag: 1 - dead, **dying})
        settled = {variable("paid"): weight * (1 - chance) * own for own in final}
        rests = [ZERO] * len(final)
        paid = [total + weight * own for total, own in zip(settled, if_alive, strict=True)]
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
    payoffs = [rest + own for rest, own in zip(rests, survivor.payoffs, strict=True)]
    # Beside one level, the survivors' ranks and the others' each move without a break.
    unflagged = [*if_alive, *if_dead, *substitute(list(others.values()), {flag: 1 - dead})]
    slopes = len(switch_arguments([survives], process.noise)) == 1 and not has_jumps(
        unflagged, [*process.state, *process.noise]
    )
    return dataclasses.replace(
        process.beside([survivor], payoffs),
        plain=process.payoffs,
        is_derived=True,
        # Whether it repays its cost depends on the jumps that are left, so a race must tell.
        smoothing=Smoothing(
            "one-step survival",
            unexplained=1.0,
            is_exact=False,
            may_jump=True,
            payoff_slopes=slopes,
            step_slopes=slopes,
        ),
    )


def _split(
    process: Process, survives: Expr
) -> tuple[Expr, Mapping[Expr, Expr], Mapping[Expr, Expr]] | None:
    """Return the chance of surviving a step, and the step's noise given that and given death."""
    if (direction := _across(process, survives)) is None:
        return None
    z, usual = variable("z"), fn.dot(direction, process.noise)

    def at(value: Expr) -> dict[Expr, Expr]:
        pairs = zip(process.noise, direction, strict=True)
        return {own: own - share * usual + share * value for own, share in pairs}

    if (found := Line(z, NORMAL).interval(substitute([survives], at(z))[0])) is None:
        return None
    low, high, inside, outside = found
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
        **{own.draw: own.mean for own in process.increments[len(process.noise) :]},
        **dict.fromkeys(process.opening, 0.5),
        **dict.fromkeys([process.time, process.dt], process.horizon / 2),
    }
    starts = dict(zip(process.state, process.start, strict=True))
    gaps = substitute(substitute(switch_arguments([survives], process.noise), starts), usual)
    if not gaps:
        return None
    found = leading_directions(slopes_at(gaps, process.noise, pilot_columns(process.noise, {})), 1)
    return list(np.ravel(found).tolist()) or None
