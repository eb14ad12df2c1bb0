"""Processes whose payoffs are the derivatives of another's."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Bumps:
    """The sizes of a central difference.

    The bump is its full size on 2 steps and halves with the step, so its error is of order 2 in
    the step, and is measured with the steps' own. A large start therefore costs only levels, and a
    small one costs variance at every jump of the payoff.
    """

    #: A parameter's bump is this share of its value, which keeps its sign in a second difference.
    of_value: float = 0.25
    #: A start value's is this share of the spread that the state reaches, the scale on which the
    #: mean payoff varies. It is at most the same share of the way to a bound.
    of_spread: float = 0.5
    #: That of a value that gives no scale of its own, such as a rate of zero.
    usual: float = 0.05
    #: At the user's own steps nothing measures the bump's error, so it is as small as on 128 steps.
    at_fixed_steps: float = 1 / 64
    #: A small value's bump is widened through these many sizes, from this share of the usual one,
    trials: int = 5
    least_widened: float = 1 / 1024
    #: until this share of the paths see their payoff move by this share of its spread. It is then
    #: some 25 paths of the pilot, which is enough events for an error bar.
    paths_crossing: float = 0.05
    crossing: float = 0.1
    #: Pilots take this many times the steps that the scheme needs to be stable.
    pilot_steps: int = 4


_BUMPS = Bumps()


def bump_sizes(sde: SDE, process: Process, run: Run) -> dict[str, float]:
    """Return a change in each free parameter or start value that is large, but safe."""
    sizes = {}
    for name, x in process.equation.free.items():
        if name not in sde.x0:
            size = abs(sde.parameters[name]) * _BUMPS.of_value or _BUMPS.usual
            sizes[name] = _widened_across_jumps(process, x, size, run)
    if len(sizes) < len(process.equation.free):
        for (name, start), spread in zip(sde.x0.items(), _final_spreads(sde, run), strict=True):
            size = spread * _BUMPS.of_spread or abs(start) * _BUMPS.of_value or _BUMPS.usual
            gaps = [abs(start - end) for end in sde.bounds.get(name, ()) if end is not None]
            sizes[name] = min([size, *(gap * _BUMPS.of_spread for gap in gaps)])
    return sizes


def _final_spreads(sde: SDE, run: Run) -> list[float]:
    process = Process.of(sde, best_scheme(sde))
    chain = Chain(process, _BUMPS.pilot_steps * stable_steps(process, run))
    # A standard deviation needs two paths, and 128 give it to 6%.
    samples = run.stream().take(2 + run.limits.share(16, most=126))
    run.spend(samples.count)
    return list(chain.program().moments(samples).sd.tolist())


def _widened_across_jumps(process: Process, parameter: Expr, size: float, run: Run) -> float:
    """Widen the bump of a value near zero, until it carries enough paths across any jump."""
    nominal, variables = process.dynamics.nominal, [*process.state, parameter]
    if size >= _BUMPS.usual or not has_jumps([*process.payoffs, *process.next_state], variables):
        return size
    steps = _BUMPS.pilot_steps * stable_steps(_pinned(process.twin(nominal)), run)
    samples = run.stream().take(2 + run.limits.share(64, most=510))
    least = _BUMPS.usual * _BUMPS.least_widened
    for wider in np.geomspace(max(size, least), _BUMPS.usual, _BUMPS.trials).tolist():
        up, down = (
            process.twin({**nominal, parameter: nominal[parameter] + sign * wider / 2})
            for sign in (1, -1)
        )
        chain = Chain(_pinned(up.beside([down], [*up.payoffs, *down.payoffs])), steps)
        run.spend(samples.count)
        try:
            above, below = np.split(chain.program(chain.payoffs).values(samples), 2)
        except NotFiniteError:
            break
        crossed = np.abs(above - below) > _BUMPS.crossing * above.std(axis=1, keepdims=True)
        # At the widest size, any crossing is better than none.
        if crossed.mean(axis=1).max() > (_BUMPS.paths_crossing if wider < _BUMPS.usual else 0):
            return float(wider) if wider > least else size
    return size


def _pinned(process: Process) -> Process:
    """Return a process whose free variables have all been replaced, marked as having none."""
    return dataclasses.replace(process, equation=process.equation.pinned())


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
            f"A derivative by {' or '.join(process.equation.free)} would be wrong, because the "
            "time at which a coefficient jumps depends on it, and steps cannot follow. Compare two "
            "calls of expect at nearby values."
        )
    free, nominal = process.equation.free, process.dynamics.nominal
    # The bump has its full size on 2 steps.
    shrink: Operand = _BUMPS.at_fixed_steps if fixed_steps else 2 * process.fineness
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
    return dataclasses.replace(_pinned(both), order=order, is_derived=True)


def _obstacle(process: Process, order: int) -> str:
    """Return why derivatives along each path do not average to the derivative, if they do not."""
    variables = [*process.state, *process.equation.free.values()]
    for what, functions in [("the payoff", process.payoffs), ("the step", process.next_state)]:
        if has_jumps(functions, variables):
            return f"{what} may jump, or is a callback"
        if order > 1 and has_jumps(functions, variables, kinks=True):
            return f"{what} has a kink, where its slope jumps"
    return "a coefficient may be singular at a bound" if process.equation.bounds else ""


def _tangent(process: Process, parameter: Expr) -> Process:
    """Return the process that also carries the derivative of its state by a parameter."""
    slopes = {x: variable(f"the slope of {x.detail}") for x in process.state}

    def along(f: Expr) -> Expr:
        return derivative(f, parameter, slopes)

    both = process.extended(
        slopes.values(), map(along, process.start), map(along, process.next_state)
    )
    return dataclasses.replace(both, payoffs=tuple(map(along, process.payoffs)))
