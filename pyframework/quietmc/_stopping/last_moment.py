"""Stopping just before a wall takes some of the reward away, as a knock-out does.

With a right to stop at any time, a path that touches such a wall can still collect the reward from
before the event. No date falls on that moment, and dates alone lose what is at stake to order 1/2.
So a state keeps what the wall has taken since the last date, and the reward on a date includes it.
"""

import dataclasses

from quietmc._diffusion.stepping.process import Process
from quietmc._graph import fn
from quietmc._graph.expr import Expr, leaves, substitute, variable
from quietmc._graph.ranges import ranges


def with_last_moments(process: Process, payoff: Expr, is_date: Expr) -> tuple[Process, Expr]:
    """Return the process with that state just after the SDE's own, and the payoff with it.

    `is_date` is 1 if a step starts on a date. Where no wall can lower the payoff, nothing changes.
    """
    if process.left_limit is None or not _may_lose(process, payoff):
        return process, payoff
    state, limit, lost = process.dynamics.state, process.left_limit, variable("lost at a wall")
    after = process.later(payoff)
    on_wall = dict(zip(process.state, process.next_state, strict=True))
    on_wall |= {
        **dict(zip(state, limit.on_wall, strict=True)),
        process.time: process.time + process.dt,
    }
    loss = fn.where(limit.meets_wall, substitute([payoff], on_wall)[0] - after, 0)
    longer = process.extended([lost], [0], [fn.maximum((1 - is_date) * lost, loss)])

    def reordered(row: tuple[Expr, ...]) -> tuple[Expr, ...]:
        # A discount along the path must stay the last state.
        return *row[: len(state)], row[-1], *row[len(state) : -1]

    states, starts, moves = map(reordered, (longer.state, longer.start, longer.next_state))
    return dataclasses.replace(longer, state=states, start=starts, next_state=moves), payoff + lost


def _may_lose(process: Process, payoff: Expr) -> bool:
    """Say whether some wall may lower the payoff, from its value with the flags as they start."""
    starts = dict(zip(process.state, process.start, strict=True))
    for rule in process.equation.rules:
        if rule.holds is not None and not leaves([payoff]).isdisjoint(rule.changes):
            flags = {x: starts[x] for x in rule.changes if x not in process.dynamics.moving}
            (loss,) = substitute([payoff - substitute([payoff], rule.changes)[0]], flags)
            if ranges([loss], {})[0][1] > 0:
                return True
    return False
