"""Training paths from date to date, and the functions to regress on at each."""

import dataclasses
import functools
import math

import numpy as np

from quietmc.kit import (
    Basis,
    Chain,
    Expr,
    Features,
    Floats,
    Integers,
    NotDifferentiableError,
    Process,
    Program,
    Run,
    Stage,
    Stopping,
    Table,
    dependents,
    derivative,
    fn,
    leaves,
    require_integer,
    require_room,
    shocks,
    substitute,
    total_degree,
    variable,
)

#: The graph holds a copy of the step for each of those between two dates.
MOST_SUBSTEPS = 64
#: A standardised variable is clipped here, so that no polynomial runs away.
_REACH = 5.0
#: This many paths give each date's mean and spread to 2%, which is enough to scale a basis.
_SCALING_PATHS = 2048
#: By the number of things that the payoff compares, the degree of the larger basis in them. That
#: is 10, 36 and 84 functions. The smaller basis is cubic.
_RICH_DEGREES = {1: 9, 2: 7, 3: 6}
#: Up to `_MOST_RANKED` of the things that the payoff compares are ranked, and those after the first
#: three get only low terms. So do the states: every product of two if states <= _MOST_CROSSED, and
#: some mixed terms for the first `_MOST_MIXED`.
_MOST_RANKED, _MOST_CROSSED, _MOST_MIXED = 8, 6, 12


def value_states(problem: Stopping) -> tuple[Expr, ...]:
    """Return the states that a value depends on, other than through the discount so far."""
    discounting = leaves([problem.discount])
    return tuple(x for x in problem.process.state if x not in discounting)


def undiscounted(problem: Stopping, functions: list[Expr]) -> list[Expr]:
    """Return functions as they would be if the path's discount so far were 1."""
    return substitute(functions, dict.fromkeys(leaves([problem.discount]), 0))


def date_to_date(problem: Stopping, process: Process, substeps: int) -> Process:
    """Return the process that takes one step for each date, made of several of its own.

    It takes `substeps` to each date of an event that lies between.
    """
    count, ends = substeps * spans_between_dates(problem), None
    require_integer("The number of steps between two dates", count, at_most=MOST_SUBSTEPS)
    if count > substeps:
        knots = Chain(process, 1).times
        times = np.interp(
            np.arange(0, len(knots) - 1 + 1e-9, 1 / substeps), range(len(knots)), knots
        )
        places = np.append(0, substeps * _places(knots, problem.dates))
        # An interval with fewer events than the most ends in steps of no length.
        padded = np.minimum(places[:-1, np.newaxis] + 1 + np.arange(count), places[1:, np.newaxis])
        table, row = Table(times[padded]), problem.date_number(process.time)
        ends = [table[row, k] for k in range(count)]
    later = [[increment.redrawn() for increment in process.increments] for _ in range(count - 1)]
    rows = [process.increments, *later]
    return dataclasses.replace(
        process.in_substeps([[increment.draw for increment in row] for row in rows], ends),
        increments=tuple(increment for row in rows for increment in row),
        dates=tuple(problem.dates.tolist()),
    )


def spans_between_dates(problem: Stopping) -> int:
    """Return the most spans into which events and functionals cut the time between two dates."""
    return int(np.diff(_places(Chain(problem.process, 1).times, problem.dates), prepend=0).max())


def _places(times: Floats, dates: Floats) -> Integers:
    return np.searchsorted((times[1:] + times[:-1]) / 2, dates)


def whole_paths(problem: Stopping, process: Process, substeps: int) -> tuple[Chain, int]:
    """Return a chain with about `substeps` between two dates, and its number of steps in all."""
    if process.jumps or spans_between_dates(problem) > 1:
        chain = Chain(process, substeps * len(problem.dates))
        return chain, chain.steps
    return Chain(date_to_date(problem, process, substeps), 1), substeps * len(problem.dates)


class Scenarios:
    """Paths at the dates, with martingales whose changes between dates serve as controls."""

    def __init__(self, problem: Stopping, run: Run, substeps: int, count: int) -> None:
        self.problem, self.run, process = problem, run, problem.process
        dynamics = process.dynamics
        self._noisy = {i: shock for i, shock in enumerate(shocks(process)) if shock.value is None}
        changes = [
            *self._noisy.values(),
            *(process.dt * dynamics.covariance(i, i) for i in self._noisy),
        ]
        self.sums = [variable("sum") for _ in changes]
        summing = process.extended(
            self.sums, [0] * len(changes), map(Expr.__add__, self.sums, changes)
        )
        shape = len(problem.dates), len(summing.state), count
        require_room("The paths", math.prod(shape), "Ask for fewer paths or dates.")
        frames, chain = np.empty(shape), whole_paths(problem, summing, substeps)[0]
        chain.record_at(problem.dates, run.stream().take(count), frames)
        run.spend(count)
        #: By date, the states, and the sums up to it.
        self.states, self.totals = np.split(frames, [len(process.state)], axis=1)
        self.inputs = [process.time, *process.state]
        self._thinned = self.states[:, :, :_SCALING_PATHS]

    def columns(self, date: int, rows: Integers | slice = slice(None)) -> list[Floats]:
        """Return the values of `inputs` at a date."""
        states = self.states[date][:, rows]
        return [np.broadcast_to(self.problem.dates[date], states.shape[1]), *states]

    @property
    def pooled(self) -> Floats:
        """Some states from all the dates."""
        return np.hstack(list(self._thinned[:: -(len(self._thinned) // 16 + 1)]))

    def features(self, basis: Basis | None, *, rich: bool) -> Features:
        """Return the user's basis, or polynomials in the states and in what the payoff compares."""
        problem, state = self.problem, value_states(self.problem)
        (reward,) = undiscounted(problem, [problem.reward])
        if basis is None:
            features = self._polynomials(reward, state, rich=rich)
        else:
            features = basis.features(state, self.pooled[: len(state)]).extended([reward])
        return features.scaled(problem.discount) if problem.discount.args else features

    def _polynomials(self, reward: Expr, state: tuple[Expr, ...], *, rich: bool) -> Features:
        leaders = self._standardised(_leaders(reward, state)[:3])
        degree = _RICH_DEGREES[len(leaders)] if rich else 3
        main = Features.products(
            [fn.hermite(u, degree) for u in leaders], total_degree(degree, [degree] * len(leaders))
        )
        scaled_states = self._states if len(state) > len(leaders) or len(state) == 1 else []
        crosses = (
            [a * b for i, a in enumerate(scaled_states) for b in scaled_states[: i + 1]]
            if len(state) <= _MOST_CROSSED
            else []
        )
        ranked = self._standardised(_leaders(reward, state)[3:])
        mixed = (
            [
                a * b
                for a in ranked or scaled_states[:_MOST_MIXED]
                for b in (1.0, leaders[0], leaders[0] ** 2, leaders[-1], a)
            ]
            if rich
            else []
        )
        extra = [] if len(state) == 1 and leaders else [*scaled_states, *crosses, *mixed]
        return main.extended([*extra, reward])

    def controls(self) -> list[Expr]:
        """Return functions of `inputs` and the changes in `sums` whose conditional mean is zero."""
        state, count, controls = self.problem.process.state, len(self._noisy), []
        (level,) = self._standardised([self.problem.reward])
        for i, shock, variance in zip(self._noisy, self.sums, self.sums[count:], strict=False):
            try:
                slope = derivative(self.problem.reward, state[i])
            except NotDifferentiableError:
                slope = self.problem.reward > 0
            u, square = self._states[i], shock * shock - variance
            controls += [shock * a for a in (1.0, u, u * u, slope, slope * level)]
            controls += [square * a for a in (1.0, u, slope)]
        return controls

    @functools.cached_property
    def _states(self) -> list[Expr]:
        return self._standardised(list(value_states(self.problem)))

    def _standardised(self, functions: list[Expr]) -> list[Expr]:
        """Return functions less their mean at each date, over their spread, and clipped."""
        if not functions:
            return []
        problem, (dates, _, count) = self.problem, self._thinned.shape
        columns = [np.repeat(problem.dates, count), *np.hstack(list(self._thinned))]
        # Through the run, so that a black box's results reach its checkpoint.
        program = Program(Stage(self.inputs, functions), require_finite=False)
        values = program.values(self.run.given(columns)).reshape(-1, dates, count)
        spreads, row = (
            values.std(axis=2),
            fn.maximum(problem.date_number(problem.process.time) - 1, 0),
        )
        scales = np.divide(
            1,
            spreads,
            out=np.zeros_like(spreads),
            where=spreads > 1e-14 * np.abs(values).max(axis=2),
        )
        return [
            fn.clip((f - Table(mean)[row]) * Table(scale)[row], -_REACH, _REACH)
            for f, mean, scale in zip(functions, values.mean(axis=2), scales, strict=True)
        ]


def _leaders(reward: Expr, state: tuple[Expr, ...]) -> list[Expr]:
    """Return what the payoff's innermost maximum or minimum compares, the winner first."""
    varying, leaders = dependents([reward], state), [reward]
    pending = [reward]
    while pending:
        part = pending.pop()
        if part.op in ("max", "min"):
            leaders = [arg for arg in _compared(part) if arg in varying] or leaders
            if len(leaders) > 1:
                return _sorted(leaders, falling=part.op == "max")
            pending = leaders[:1] if leaders[0] is not reward else []
        else:
            inner = [arg for arg in part.args if arg in varying]
            pending = inner if len(inner) == 1 else []
    return leaders


def _compared(extreme: Expr) -> list[Expr]:
    operands, pending = [], [extreme]
    while pending:
        part = pending.pop()
        if part.op == extreme.op:
            pending += part.args
        else:
            operands.append(part)
    return operands


def _sorted(values: list[Expr], *, falling: bool) -> list[Expr]:
    """Return the first few in order, by insertion."""
    first, second = (fn.maximum, fn.minimum) if falling else (fn.minimum, fn.maximum)
    ranked: list[Expr] = []
    for value in values:
        for place, held in enumerate(ranked):
            ranked[place], value = first(held, value), second(held, value)
        ranked = [*ranked, value][:_MOST_RANKED]
    return ranked


def default_substeps(problem: Stopping, least: int) -> int:
    """Return the steps between two dates that make the user's `steps`, or at least so many."""
    wanted = problem.steps or (least if math.isfinite(problem.process.order) else 1)
    return math.ceil(wanted / len(problem.dates))
