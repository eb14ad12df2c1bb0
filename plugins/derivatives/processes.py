"""Processes whose payoffs are the derivatives of another's."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

from quietmc.kit import Chain, Expr, Operand, Process, as_expr, fn, has_jumps, variable
from quietmc.kit._internal import ONE, ZERO, Entry, read_by, slope, tangents, walk, with_slopes_by
from quietmc.plugins.derivatives.bumps import Bump, pinned
from quietmc.plugins.derivatives.likelihood import first_score, weighted, with_fixed_jumps
from quietmc.plugins.derivatives.routes import Route

#: The round-off of a smoothed payoff's derivative, which inherits that of a searched root's.
_SMOOTHED_ROUNDING = 1e-10

#: A column has one derivative of each payoff. A table has a column for each entry.
_Columns = list[list[Expr]]


def differentiated(
    process: Process,
    routes: Sequence[Route],
    bump: Callable[[str], Bump],
    centres: Sequence[float],
    *,
    fixed_steps: bool,
) -> Process:
    """Return the process that pays each payoff's derivative by each route.

    A difference's bump shrinks with the step, so its error is part of the bias that is measured.
    `centres` has about the mean of each payoff.
    """
    free, nominal = process.equation.free, process.dynamics.nominal
    count, smoothing = len(process.payoffs), process.smoothing
    is_pathwise, is_bumped = (
        any(route.along for route in routes),
        any(route.bumped for route in routes),
    )
    needs_dates = is_bumped or any(route.shift for route in routes)
    is_reversed = any(route.is_reversed for route in routes)
    # Along a path, a plain payoff's jump would be lost. Only a difference keeps it.
    plain = () if is_pathwise else process.plain
    process = dataclasses.replace(process, payoffs=(*process.payoffs, *plain), plain=())
    coarsest = Chain(process, process.least_steps).steps
    shrink: Operand = 1.0 if fixed_steps else coarsest * process.fineness
    stencils = {route: list(_stencil(route, bump)) for route in routes}
    # Weighted paths jump at other times, so they are shared with no others.
    at_shifts: dict[tuple[tuple[tuple[str, float], ...], bool], list[Route]] = {}
    for route, stencil in stencils.items():
        for shifts, _ in stencil:
            at_shifts.setdefault((shifts, bool(route.weighted)), []).append(route)
    twins, payoffs_at = [], {}
    for (shifts, _), shared_routes in at_shifts.items():
        # A reverse sweep needs its parameters as variables, and a chain pins them after it.
        swept = {route.along[-1] for route in shared_routes if route.is_reversed}
        values = {x: x if name in swept else as_expr(nominal[x]) for name, x in free.items()}
        for name, k in shifts:
            values[free[name]] += k * bump(name).size * shrink
        paying, sizes = _along_paths(process, shared_routes, centres)
        twins.append(twin := with_fixed_jumps(paying).twin(values))
        payoffs = iter(twin.payoffs)
        for route, size in zip(shared_routes, sizes, strict=True):
            payoffs_at[route, shifts] = list(itertools.islice(payoffs, size * len(process.payoffs)))
    entries = []
    for route in routes:
        width = fn.product(bump(name).size * shrink for name in route.bumped)
        terms = [
            [weight * x for x in payoffs_at[route, shifts]] for shifts, weight in stencils[route]
        ]
        entries += [fn.total(same) / width for same in zip(*terms, strict=True)]
    rows = [entries[k :: len(process.payoffs)] for k in range(len(process.payoffs))]
    both = twins[0].beside(twins[1:], list(itertools.chain(*rows[:count])))
    has_kinks = has_jumps(process.payoffs, process.state, kinks=True)
    if smoothing and is_pathwise:
        smoothing = smoothing._replace(may_jump=smoothing.may_jump or smoothing.payoff_slopes < 2)
    return dataclasses.replace(
        pinned(both),
        order=min(process.order, 2) if is_bumped else process.order,
        is_derived=True,
        keeps_steps=needs_dates and math.isinf(process.order) and not fixed_steps,
        plain=tuple(itertools.chain(*rows[count:])),
        has_triggers=process.has_triggers or (is_reversed and has_kinks and not smoothing),
        smoothing=smoothing,
        rounding=max(process.rounding, _SMOOTHED_ROUNDING if smoothing and is_pathwise else 0),
    )


def _stencil(
    route: Route, bump: Callable[[str], Bump]
) -> Iterator[tuple[tuple[tuple[str, float], ...], float]]:
    """Yield each point of a route's quotient, as multiples of the bumps, with its weight."""
    names = sorted(set(route.bumped))
    each = [bump(name).stencil(route.bumped.count(name)).items() for name in names]
    for point in itertools.product(*each):
        shifts = tuple((name, k) for name, (k, _) in zip(names, point, strict=True) if k)
        yield shifts, math.prod(weight for _, weight in point)


def _along_paths(
    process: Process, routes: Collection[Route], centres: Sequence[float]
) -> tuple[Process, list[int]]:
    """Return the process that pays each route's columns in turn, and how many each route has."""
    if names := {name for route in routes for name in route.weighted}:
        process = weighted(process, names, centres)
    scores = {route: variable("the score of the first step") for route in routes if route.shift}
    gains = [score + first_score(process, route.shift) for route, score in scores.items()]
    process = process.extended(scores.values(), [0] * len(scores), gains)
    forward, groups = _Forward(process), list[_Columns]()
    for route in routes:
        payoffs = list(process.payoffs)
        if route.shift:
            payoffs = [
                (f - centre) * scores[route] for f, centre in zip(payoffs, centres, strict=True)
            ]
        for name in route.along[: len(route.along) - route.is_reversed]:
            payoffs = forward.derivatives(payoffs, process.equation.free[name])
        targets = _targets(process, route.along[-1]) if route.is_reversed else []
        columns = [
            [fn.total(weight * slope(f, by) for by, weight in target.items()) for f in payoffs]
            for target in targets
        ]
        groups.append(columns or [payoffs])
    paying = dataclasses.replace(
        process,
        state=tuple(forward.moves),
        start=tuple(forward.starts.values()),
        next_state=tuple(forward.moves.values()),
        payoffs=tuple(x for columns in groups for column in columns for x in column),
    )
    return paying, list(map(len, groups))


def _targets(process: Process, name: str) -> Sequence[Mapping[Expr, Expr] | Mapping[Entry, Expr]]:
    """Return for each of a name's derivatives what the sweep is by, with the weights of those."""
    equation = process.equation
    if name in equation.varied:
        return equation.varied[name].slopes(equation.parameters)
    return [{equation.free[name]: ONE}]


class _Forward:
    """A process's states, with as many of their derivatives as have been asked for."""

    def __init__(self, process: Process) -> None:
        self.starts = dict(zip(process.state, process.start, strict=True))
        self.moves = dict(zip(process.state, process.next_state, strict=True))
        # What a fixed decision reads may have no derivative, so it is not looked into.
        self._decisions = {part: ZERO for part in walk(process.next_state) if part.op == "frozen"}
        self._slopes: dict[Expr, Mapping[Expr, Expr]] = {}

    def derivatives(self, functions: Sequence[Expr], parameter: Expr) -> list[Expr]:
        """Return those of some functions of the states, adding the states that they need."""
        known = self._slopes.get(parameter, {parameter: ONE, **self._decisions})
        needed = with_slopes_by([parameter], self.starts, self.moves)
        needed &= read_by(functions, self.moves)
        fresh = {
            x: variable(f"the slope of {x.detail}")
            for x in self.moves
            if x in needed and x not in known
        }
        known = self._slopes[parameter] = {**known, **fresh}
        for graphs in (self.starts, self.moves):
            graphs |= zip(fresh.values(), tangents([graphs[x] for x in fresh], known), strict=True)
        return tangents(functions, known)
