"""Why derivatives along each path would not average to the derivative of the mean.

They do if the payoff moves continuously as the parameter does, with all the noise held fixed. A
second derivative needs the same of the first. Only what the parameter reaches counts: a spot moves
no variance, so the variance's bound is no obstacle to a delta.
"""

import functools
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np

from quietmc.kit import (
    Expr,
    Floats,
    Pilot,
    Process,
    dependents,
    evaluate,
    fn,
    has_jumps,
    leaves,
    substitute,
    variable,
)
from quietmc.kit._internal import (
    KINKS,
    STEPS,
    FreeTable,
    Pieces,
    moved_by,
    read_by,
    split_off,
    walk,
)
from quietmc.plugins.derivatives.bumps import pilot_ends
from quietmc.plugins.derivatives.steepness import RULES, narrowest

#: A branch that only parameters choose is settled if none of them changes it by moving this share.
_NUDGE = 1e-6
#: Whether a branch is settled is tried at these shares of the horizon, each as the time and as the
#: step's length.
_SHARES = np.array([0.618, 0.0163])


def sources_of(process: Process, names: Iterable[str], functions: Sequence[Expr]) -> list[Expr]:
    """Return the variables of some names, and where the functions read any tables among them."""
    equation, sources = process.equation, []
    for name in names:
        sources += [equation.free[name]] if name in equation.free else []
        sources += [read for table in _tables_of(process, name) for read in table.reads(functions)]
    return sources


def _tables_of(process: Process, name: str) -> list[FreeTable]:
    """Return the tables that a name moves, if it stands for all the entries of one."""
    equation = process.equation
    moved = equation.varied[name].derived if name in equation.varied else ()
    return [equation.parameters[key] for key in moved]


def rates_of(process: Process) -> list[Expr]:
    """Return the rates of a process's jumps, at both ends of a step."""
    return [rate for jump in process.jumps for rate in (jump.rate, jump.later_rate)]


class Obstacles:
    """Those of one process.

    `ends` has its typical final states. If it is a smoothed process, give the `original`'s instead.
    `rewards` are functions of the time and the state that its step may collect.
    """

    def __init__(
        self,
        process: Process,
        ends: Floats,
        original: "Obstacles | None" = None,
        rewards: Sequence[Expr] = (),
    ) -> None:
        self._rewards = rewards
        self._process, self._ends, self._original = process, ends, original
        whole = [*process.start, *process.next_state, *process.payoffs]
        # A fixed decision has no derivative, so what it compares does not matter to the first.
        self._decisions = {x: variable("decision") for x in walk(whole) if x.op == "frozen"}
        shared = [*process.equation.free.values(), process.time, process.dt, process.fineness]
        self._parts, self._functions = split_off(substitute(whole, self._decisions), shared)
        count = len(process.state)
        self._starts = dict(zip(process.state, self._functions, strict=False))
        self._moves = dict(zip(process.state, self._functions[count:], strict=False))
        self._payoffs = self._functions[2 * count :]
        self._narrowest = functools.cache(self._search_values)
        self._read = read_by([*self._payoffs, *rates_of(process)], self._moves)

    def to(self, names: Collection[str], order: int) -> str:
        """Return what stands in the way of derivatives of an order by some names, or else ""."""
        return next(self._found(names, order), "")

    def narrowest_step(self, names: Collection[str], order: int) -> float:
        """Return the width of the narrowest step that no comparison shows, or 0 for a jump."""
        return min(min(self._narrowest(frozenset(names), k + 1)) for k in range(order))

    def moves_rates(self, names: Collection[str]) -> bool:
        """Say whether the rate of a jump is a function of any of some names."""
        rates = rates_of(self._process)
        return not dependents(rates, sources_of(self._process, names, rates)).isdisjoint(rates)

    def step_may_jump(self, names: Collection[str]) -> bool:
        """Say whether the start or a step may jump as some names move."""
        moved = self.moved(names)
        return has_jumps(self._steps(moved), moved)

    def moved(self, names: Collection[str]) -> set[Expr]:
        """Return the states, and the parts that they share, which move as some names do."""
        process, parts = self._process, list(self._parts)
        varying = dependents(parts, sources_of(process, names, parts))
        # A comparison of parameters stays as it is, unless it is among the unsettled.
        sources = [x for part, x in self._parts.items() if part in varying and part.op not in STEPS]
        return moved_by(
            [*sources, *sources_of(process, names, self._functions)], self._starts, self._moves
        )

    def _steps(self, moved: set[Expr]) -> list[Expr]:
        return [graphs[x] for x in moved & self._read for graphs in (self._starts, self._moves)]

    def _found(self, names: Collection[str], order: int) -> Iterator[str]:
        process, moved, smoothing = self._process, self.moved(names), self._process.smoothing
        if not moved.isdisjoint(leaves(rates_of(process)) & self._moves.keys()):
            yield "the rate of a jump depends on the state"
        rates = rates_of(process)
        if any(part.op == "call" for part in dependents(rates, sources_of(process, names, rates))):
            yield "the rate of a jump depends on it, and is a callback"
        if self.moves_rates(names) and self._is_any_rate_zero(names):
            yield "the rate of a jump depends on it, and is zero"
        if order > 1 and self._decisions:
            yield "a decision depends on it"
        if not (self._original or self)._unsettled[order].isdisjoint(names):
            yield "a formula changes its branch at that very value"
        vouched = (smoothing.payoff_slopes, smoothing.step_slopes) if smoothing else (0, 0)
        checked = {"the payoff": self._payoffs, "the step": self._steps(moved)}
        for (what, functions), right in zip(checked.items(), vouched, strict=True):
            is_opaque = any(part.op == "call" for part in dependents(functions, moved))
            if is_opaque or (right < order and has_jumps(functions, moved)):
                yield f"{what} may jump, or is a callback"
            if right < order == 2 and has_jumps(functions, moved, kinks=True):
                yield f"{what} has a kink, where its slope jumps"
        if has_jumps(self._timed, sources_of(process, names, self._timed), kinks=order == 2):
            yield "what an event does changes at a time that depends on it"
        equation = process.equation
        bounded = [x for x in process.dynamics.state if x.detail in equation.bounds]
        if not (process.scheme.is_lipschitz or moved.isdisjoint(bounded)):
            yield "a coefficient may be singular at a bound"
        if any(equation.x0[x.detail] in equation.bounds[x.detail] for x in moved & {*bounded}):
            yield "a state starts on its bound"
        if (self._original or self).rests_on_kink:
            yield "every path ends just on a kink of the payoff"
        if self.narrowest_step(names, order) == 0:
            yield f"the payoff{' or its slope' if order > 1 else ''} jumps, or the step does"

    def _search_values(self, names: frozenset[str], order: int) -> tuple[float, float]:
        """Return the width of the narrowest step in the payoffs, and of that in all else."""
        process, dynamics = self._process, self._process.dynamics

        def width(functions: Sequence[Expr], ends: Floats, *, past_kinks: bool = True) -> float:
            moved = {*sources_of(process, names, functions), *(self.moved(names) & self._read)}
            return narrowest(functions, process, ends, moved, order, past_kinks=past_kinks)

        if self._original:
            in_payoffs, in_steps = self._original._narrowest(names, order)
            # Exact smoothing takes out what lies along its line, and nothing else.
            if in_payoffs < RULES.steep and process.smoothing and process.smoothing.is_exact:
                in_payoffs = width(process.payoffs, pilot_ends(process, Pilot._of_problem().run))
            return in_payoffs, in_steps
        events = [x for rule in process.equation.rules for x in rule.changes.values()]
        coefficients = dynamics._coefficients
        return width(process.payoffs, self._ends), min(
            width([*events, *process.watches, *self._rewards], self._ends),
            # A coefficient is often a root that sets in at a bound, which its scheme allows for.
            width(coefficients, self._ends, past_kinks=False),
        )

    @functools.cached_property
    def _timed(self) -> list[Expr]:
        """The parts of undated events that read the time, which is then each path's own."""
        equation = self._process.equation
        functions = [f for rule in equation.rules if rule.dates is None for f in rule.functions]
        time = equation.dynamics.time
        parts, _ = split_off(functions, [*equation.free.values(), time])
        return [part for part in parts if time in leaves([part])]

    @functools.cached_property
    def _unsettled(self) -> dict[int, set[str]]:
        """By the order, the names that lie just where a branch of the shared parts turns."""
        process, parts = self._process, list(self._parts)
        free = process.equation.free
        branches = [part for part in dependents(parts, free.values()) if _conditions(part)]
        unsettled: dict[int, set[str]] = {1: set(), 2: set()}
        if not branches:
            return unsettled
        conditions = [
            (branch, condition) for branch in branches for condition in _conditions(branch)
        ]
        inputs = [*free.values(), process.time, process.dt, process.fineness]
        clocks = np.tile(_SHARES * process.horizon, 3 * len(free))
        columns = [*_nudged(process, len(_SHARES)), clocks, clocks, clocks / process.horizon]
        values = evaluate([condition for _, condition in conditions], inputs, columns)
        turns = np.ptp(values.reshape(len(conditions), len(free), 3, -1), axis=2).any(axis=-1)
        for (branch, _), row in zip(conditions, turns, strict=True):
            turned = {name for name, does in zip(free, row, strict=True) if does}
            unsettled[2] |= turned
            unsettled[1] |= (
                turned if branch.op == "sqrt" or has_jumps([branch], branch.args) else set()
            )
        return unsettled

    @functools.cached_property
    def rests_on_kink(self) -> bool:
        """Whether every path ends just on a kink of a payoff, which the mean then has too."""
        process = self._process
        parts = dependents(substitute(process.payoffs, process.dynamics.nominal), process.state)
        gaps = [_gap(part) for part in parts if part.op in KINKS]
        return bool(gaps) and not evaluate(gaps, process.state, list(self._ends)).any(axis=1).all()

    def _is_any_rate_zero(self, names: Collection[str]) -> bool:
        """Say whether some jump never comes where it would if the names moved."""
        process = (self._original or self)._process
        rates = [jump.rate for jump in process.jumps]
        if tables := [table for name in names for table in _tables_of(process, name)]:
            return any(table.values.min() <= 0 for table in tables if table.reads(rates))
        nominal, free = process.dynamics.nominal, process.equation.free
        shifted = {free[name]: nominal[free[name]] + _NUDGE for name in names}
        both = [*substitute(rates, nominal), *substitute(rates, {**nominal, **shifted})]
        times = np.linspace(0, process.horizon, self._ends.shape[1])
        usual, moved = np.split(
            evaluate(both, [process.time, *process.state], [times, *self._ends]), 2
        )
        return bool(np.any((usual <= 0) & (moved != usual)))


def _gap(kink: Expr) -> Expr:
    return kink.args[0] - kink.args[1] if kink.args[1:] else kink.args[0]


def _conditions(part: Expr) -> list[Expr]:
    """Return what says which branch an operation takes, or whether it is within its domain."""
    if part.op in STEPS:
        return [part]
    if part.op in KINKS:
        return [_gap(part) > 0]
    match part.op:
        case "sqrt":
            return [fn.is_finite(part)]
        case "where":
            return [fn.not_equal(part.args[0], 0)]
        case "mod":
            return [fn.floor(part.args[0] / part.args[1])]
        case "atan2":
            return [part > 0]
        case "interpolate":
            return [Pieces.of(part).cell(axis, x) for axis, x in enumerate(part.args)]
    return []


def _nudged(process: Process, repeats: int) -> list[Floats]:
    """Return a column for each free variable, in which each in turn goes from below to above."""
    usual = np.array([process.dynamics.nominal[x] for x in process.equation.free.values()])
    moves = np.kron(
        np.diag(_NUDGE * np.where(usual, np.abs(usual), 1)), np.repeat([-1, 0, 1], repeats)
    )
    return list(usual[:, np.newaxis] + moves)
