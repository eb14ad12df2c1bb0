"""Processes whose payoffs are the derivatives of another's."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from quietmc._base.errors import InputError
from quietmc._diffusion.chain import Chain
from quietmc._diffusion.process import Process
from quietmc._diffusion.scheme import best_scheme
from quietmc._diffusion.sde import SDE
from quietmc._diffusion.stability import stable_steps
from quietmc._diffusion.timeline import moves_breaks
from quietmc._engine.program import NotFiniteError
from quietmc._graph import fn
from quietmc._graph.calculus import derivative, has_jumps
from quietmc._graph.expr import Expr, Operand, variable
from quietmc._sampling.run import Run

#: At the user's own steps no ladder shrinks the bump, so it starts this much smaller.
_FIXED_BUMP = 1 / 64
#: The bump of a value that gives no scale of its own.
_USUAL_BUMP = 0.05


def bump_sizes(sde: SDE, free: Process, run: Run) -> dict[str, float]:
    """Return a change in each parameter or start value that is large, but safe."""
    names = free.sde._free
    sizes = {
        name: _felt(free, x, abs(sde.parameters[name]) / 4 or _USUAL_BUMP, run)
        for name, x in names.items()
        if name not in sde.x0
    }
    if len(sizes) < len(names):
        process = Process.of(sde, best_scheme(sde))
        chain = Chain(process, 4 * stable_steps(process, run))
        spreads = (
            chain.program()
            .moments(run.stream().take(count := min(128, (run.budget or 10**9) // 16 + 2)))
            .sd
        )
        run.spend(count)
        for (name, start), spread in zip(sde.x0.items(), spreads.tolist(), strict=True):
            gaps = [abs(start - end) / 2 for end in sde.bounds.get(name, ()) if end is not None]
            sizes[name] = min([spread / 2 or abs(start) / 4 or _USUAL_BUMP, *gaps])
    return sizes


def _felt(process: Process, parameter: Expr, size: float, run: Run) -> float:
    """Widen the bump of a value near zero, until it carries enough paths across any jump."""
    nominal, variables = process.sde._dynamics.nominal, [*process.state, parameter]
    if size >= _USUAL_BUMP or not has_jumps([*process.payoffs, *process.next_state], variables):
        return size
    steps = 4 * stable_steps(
        dataclasses.replace(process.twin(nominal), sde=process.sde._pinned()), run
    )
    samples = run.stream().take(min(512, (run.budget or 10**9) // 64 + 2))
    for wider in np.geomspace(max(size, _USUAL_BUMP / 1024), _USUAL_BUMP, 5).tolist():
        up, down = (
            process.twin({**nominal, parameter: nominal[parameter] + sign * wider / 2})
            for sign in (1, -1)
        )
        both = up.beside([down], [*up.payoffs, *down.payoffs])
        chain = Chain(dataclasses.replace(both, sde=process.sde._pinned()), steps)
        run.spend(samples.count)
        try:
            above, below = np.split(chain.program(chain.payoffs).values(samples), 2)
        except NotFiniteError:
            break
        moved = np.abs(above - below) > 0.1 * above.std(axis=1, keepdims=True)
        if moved.mean(axis=1).max() > (0.05 if wider < _USUAL_BUMP else 0):
            return float(wider) if wider > _USUAL_BUMP / 1024 else size
    return size


def differentiated(
    process: Process,
    wanted: Sequence[tuple[str, ...]],
    method: str,
    sizes: Mapping[str, float],
    *,
    fixed_steps: bool,
) -> Process:
    """Return the process that pays each payoff's derivative by each tuple of names.

    A difference's bump shrinks with the step, so its error is part of the bias that is measured.
    """
    if moves_breaks(process):
        raise InputError(
            f"A derivative by {' or '.join(process.sde._free)} would be wrong, because the time at "
            "which a coefficient jumps depends on it, and steps cannot follow. Compare two calls "
            "of expect at nearby values."
        )
    free, nominal = process.sde._free, process.sde._dynamics.nominal
    shrink: Operand = _FIXED_BUMP if fixed_steps else 2 * process.fineness
    twins: dict[tuple[int, ...], Process] = {}
    parts, columns = [], []
    for names in wanted:
        obstacle = _obstacle(process, len(names))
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
        if not all(sizes[name] for name in names):
            raise InputError(
                f"A difference needs room on both sides, and {' or '.join(names)} starts on its "
                "bound."
            )
        terms = []
        for signs in itertools.product((1, -1), repeat=len(names)):
            shifts = tuple(
                sum(sign for sign, own in zip(signs, names, strict=True) if own == name)
                for name in free
            )
            if shifts not in twins:
                moves = zip(free.items(), shifts, strict=True)
                twins[shifts] = process.twin(
                    {x: nominal[x] + shift * sizes[name] / 2 * shrink for (name, x), shift in moves}
                )
            terms.append([math.prod(signs) * payoff for payoff in twins[shifts].payoffs])
        width = fn.product(sizes[name] * shrink for name in names)
        columns.append(tuple(fn.total(same) / width for same in zip(*terms, strict=True)))
    first, *others = [*parts, *twins.values()]
    both = first.beside(
        others, [column[k] for k in range(len(process.payoffs)) for column in columns]
    )
    order = min(process.order, 2 if twins else np.inf)
    return dataclasses.replace(both, sde=process.sde._pinned(), order=order, is_derived=True)


def _obstacle(process: Process, order: int) -> str:
    """Return why derivatives along each path do not average to the derivative, if they do not."""
    variables = [*process.state, *process.sde._free.values()]
    for what, functions in [("the payoff", process.payoffs), ("the step", process.next_state)]:
        if has_jumps(functions, variables):
            return f"{what} may jump, or is a callback"
        if order > 1 and has_jumps(functions, variables, kinks=True):
            return f"{what} has a kink, where its slope jumps"
    return "a coefficient may be singular at a bound" if process.sde.bounds else ""


def _tangent(process: Process, parameter: Expr) -> Process:
    """Return the process that also carries the derivative of its state by a parameter."""
    slopes = {x: variable(f"the slope of {x.detail}") for x in process.state}

    def along(f: Expr) -> Expr:
        return derivative(f, parameter, slopes)

    return dataclasses.replace(
        process,
        state=(*process.state, *slopes.values()),
        start=(*process.start, *map(along, process.start)),
        next_state=(*process.next_state, *map(along, process.next_state)),
        payoffs=tuple(map(along, process.payoffs)),
    )
