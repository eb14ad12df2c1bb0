"""Processes whose payoffs are the derivatives of another's."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._diffusion.bumps import Bump, pinned
from quietmc._diffusion.process import Process
from quietmc._diffusion.timeline import moves_breaks
from quietmc._engine.discontinuities import jumps_on_segments
from quietmc._engine.program import Program, Stage, given
from quietmc._graph import fn
from quietmc._graph.calculus import derivative, has_jumps
from quietmc._graph.expr import Expr, Operand, leaves, substitute, variable


def differentiated(
    process: Process,
    wanted: Sequence[tuple[str, ...]],
    method: str,
    bumps: Mapping[str, Bump],
    ends: Floats,
    *,
    fixed_steps: bool,
) -> Process:
    """Return the process that pays each payoff's derivative by each tuple of names.

    A difference's bump shrinks with the step, so its error is part of the bias that is measured.
    `ends` has typical final states.
    """
    if moves_breaks(process):
        raise InputError(
            f"A derivative by {' or '.join(process.equation.free)} would be wrong, because the "
            "time at which a coefficient jumps depends on it, and steps cannot follow. Compare two "
            "calls of expect at nearby values."
        )
    free, nominal = process.equation.free, process.dynamics.nominal
    # The bump has its full size on 2 steps.
    shrink: Operand = 1.0 if fixed_steps else 2 * process.fineness
    orders = () if method == "difference" else set(map(len, wanted))
    obstacles = {order: _obstacle(process, order, ends) for order in orders}
    count, payoffs = len(process.payoffs), (*process.payoffs, *process.plain)
    process = dataclasses.replace(process, payoffs=payoffs, plain=())
    twins: dict[tuple[int, ...], Process] = {}
    parts, columns = [], []
    for names in wanted:
        obstacle = obstacles.get(len(names))
        if method == "pathwise" and obstacle:
            raise InputError(
                f"A pathwise derivative by {' and '.join(names)} would be wrong, because "
                f"{obstacle}. Use method='difference'."
            )
        if method != "difference" and not obstacle:
            tangent = process
            for name in names:
                tangent = _tangent(tangent, free[name])
            parts.append(tangent.twin(nominal))
            columns.append(parts[-1].payoffs)
            continue
        if not all(bumps[name].size for name in names):
            raise InputError(
                f"A difference needs room on one side, and {' or '.join(names)} lies between "
                "bounds that leave none."
            )
        stencils = [
            bumps[name].stencil(names.count(name)) if name in names else {0: 1} for name in free
        ]
        terms = []
        for shifts in itertools.product(*stencils):
            if shifts not in twins:
                moves = zip(free.items(), shifts, strict=True)
                twins[shifts] = process.twin(
                    {x: nominal[x] + k * bumps[name].size / 2 * shrink for (name, x), k in moves}
                )
            weight = math.prod(own[k] for own, k in zip(stencils, shifts, strict=True))
            terms.append([weight * payoff for payoff in twins[shifts].payoffs])
        width = fn.product(bumps[name].size * shrink for name in names)
        columns.append(tuple(fn.total(same) / width for same in zip(*terms, strict=True)))
    first, *others = [*parts, *twins.values()]
    values, plain = (
        tuple(column[k] for k in own for column in columns)
        for own in (range(count), range(count, len(payoffs)))
    )
    both = first.beside(others, values)
    order = min(process.order, 2 if twins else np.inf)
    return dataclasses.replace(pinned(both), order=order, is_derived=True, plain=plain)


def needs_bumps(process: Process, wanted: Sequence[tuple[str, ...]], ends: Floats) -> bool:
    """Say whether any of some derivatives cannot be taken along paths."""
    return bool(_obstacle(process, max(map(len, wanted)), ends))


def step_jumps(process: Process) -> bool:
    """Say whether a step may jump as its start or a free parameter moves."""
    variables = [*process.state, *process.equation.free.values()]
    return has_jumps([*process.start, *process.next_state], variables)


def _obstacle(process: Process, order: int, ends: Floats) -> str:
    """Return why derivatives along each path do not average to the derivative, if they do not."""
    variables = [*process.state, *process.equation.free.values()]
    if not leaves(jump.later_rate for jump in process.jumps).isdisjoint(variables):
        return "the rate of a jump depends on it, or on the state"
    steps = [*process.start, *process.next_state]
    for what, functions in [("the payoff", process.payoffs), ("the step", steps)]:
        if has_jumps(functions, variables):
            return f"{what} may jump, or is a callback"
        if order > 1 and has_jumps(functions, variables, kinks=True):
            return f"{what} has a kink, where its slope jumps"
    if process.equation.bounds:
        return "a coefficient may be singular at a bound"
    # Arithmetic alone can jump, as |x|/x does, and only the values show it.
    payoffs = substitute(process.payoffs, process.dynamics.nominal)
    slopes = [derivative(f, x) for f in payoffs for x in process.state] if order > 1 else []
    program = Program(Stage(process.state, [*payoffs, *slopes]), require_finite=False)
    ends = ends[:, np.argsort(ends[0])]
    found, _ = jumps_on_segments(
        lambda points: program.values(given(list(points))), ends[:, :-1], ends[:, 1:]
    )
    return f"the payoff{' or its slope' if slopes else ''} jumps" if found.size else ""


def _tangent(process: Process, parameter: Expr) -> Process:
    """Return the process that also carries the derivative of its state by a parameter."""
    slopes = {x: variable(f"the slope of {x.detail}") for x in process.state}

    def along(f: Expr) -> Expr:
        return derivative(f, parameter, slopes)

    both = process.extended(
        slopes.values(), map(along, process.start), map(along, process.next_state)
    )
    return dataclasses.replace(both, payoffs=tuple(map(along, process.payoffs)))
