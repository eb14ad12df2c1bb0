"""Derivatives of a path's payoffs by many parameters, from one sweep backward through its steps.

`slope` marks such a derivative on the graph. The mark passes through every other transformation, so
coupled step sizes and bumped twins need know nothing of it. `swept` turns the marks into stages.

Let the step be x' = F(x, θ), and the payoff f. The adjoint starts as λ = ∂f/∂x at the horizon. Each
step back adds λ ∂F/∂θ to the derivative, and replaces λ by λ ∂F/∂x. This is Giles and Glasserman's
"Smoking adjoints: fast Monte Carlo Greeks". The core stores the states, and each step's own parts
are computed again.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

from quietmc._engine.program import AdjointStage, Failure, Stage
from quietmc._graph.entries import Entry
from quietmc._graph.expr import (
    ONE,
    ZERO,
    Expr,
    as_expr,
    leaves,
    node,
    substitute,
    variable,
    walk,
)
from quietmc._graph.gradients import pulled_back
from quietmc._graph.recurrence import moved_by, read_by, with_slopes_by


def slope(payoff: Expr, by: Expr | Entry) -> Expr:
    """Return the mark for a payoff's derivative along the path, by a parameter or an entry."""
    return node("slope", (payoff,), by)


def slopes_in(functions: Iterable[Expr]) -> list[Expr]:
    """Return the marks that some functions hold."""
    return [part for part in walk(functions) if part.op == "slope"]


class _Sweep:
    """The adjoints of one payoff, for all its marks. The core numbers its sums from `first_sum`."""

    def __init__(
        self,
        marks: Sequence[Expr],
        starts: Mapping[Expr, Expr],
        moves: Mapping[Expr, Expr],
        clock: Sequence[Expr] = (),
        first_sum: int = 0,
    ) -> None:
        self._marks, self._payoff = marks, marks[0].args[0]
        self._clock, self._first_sum = clock, first_sum
        targets = [mark.detail for mark in marks]
        self._totals = {x: variable("a derivative") for x in targets if isinstance(x, Expr)}
        tables = dict.fromkeys(target.table for target in targets if isinstance(target, Entry))
        self._sums = {table: [variable("a sum") for _ in range(table.slots)] for table in tables}
        reads = [
            read for table in tables for read in table.reads([*starts.values(), *moves.values()])
        ]
        needed = with_slopes_by([*self._totals, *reads], starts, moves)
        needed &= read_by([self._payoff], moves)
        self.adjoints = {x: variable(f"the adjoint of {x.detail}") for x in moves if x in needed}

    @property
    def sums(self) -> list[Expr]:
        return [x for table_sums in self._sums.values() for x in table_sums]

    @property
    def carried(self) -> list[Expr]:
        return [*self.adjoints.values(), *self._totals.values()]

    def at_horizon(self) -> tuple[list[Expr], list[Expr]]:
        """Return the first values of `carried`, and the deposits."""
        return self._back([(self._payoff, ONE)], [ZERO] * len(self._totals))

    def through(self, moves: Mapping[Expr, Expr]) -> tuple[list[Expr], list[Expr]]:
        """Return `carried` before a step or the start, and the deposits."""
        seeds = [(moves[x], adjoint) for x, adjoint in self.adjoints.items()]
        return self._back(seeds, list(self._totals.values()))

    def _back(
        self, seeds: list[tuple[Expr, Expr]], totals: list[Expr]
    ) -> tuple[list[Expr], list[Expr]]:
        reads = {table: table.reads(function for function, _ in seeds) for table in self._sums}
        sources = [
            *self.adjoints,
            *(read for table_reads in reads.values() for read in table_reads),
        ]
        derivatives = pulled_back(seeds, sources, self._totals, self._clock)
        deposits, first = [], self._first_sum
        for table, table_reads in reads.items():
            for read in (read for read in table_reads if read in derivatives):
                for place, weight in table.weights(read):
                    deposits += [first + place, weight * derivatives[read]]
            first += table.slots
        totals = [
            total + derivatives.get(x, ZERO) for x, total in zip(self._totals, totals, strict=True)
        ]
        return [*(derivatives.get(x, ZERO) for x in self.adjoints), *totals], deposits

    def results(self) -> dict[Expr, Expr]:
        """Return what stands for each mark at the end."""
        entries = {table: table.by_entry(by_slot) for table, by_slot in self._sums.items()}
        return {
            mark: entries[by.table][by.number] if isinstance(by, Entry) else self._totals[by]
            for mark, by in ((mark, mark.detail) for mark in self._marks)
        }


def _by_payoff(marks: Iterable[Expr]) -> list[list[Expr]]:
    groups: dict[Expr, list[Expr]] = {}
    for mark in marks:
        groups.setdefault(mark.args[0], []).append(mark)
    return list(groups.values())


def certain(
    marks: Iterable[Expr],
    starts: Mapping[Expr, Expr],
    moves: Mapping[Expr, Expr],
    draws: Iterable[Expr],
) -> set[Expr]:
    """Return those of some marks for parameters that have the same value on every path."""
    random, certain_marks = moved_by(draws, starts, moves), set[Expr]()
    for payoff_marks in _by_payoff(marks):
        sweep = _Sweep(payoff_marks, starts, moves)
        values = (sweep.at_horizon()[0], sweep.through(moves)[0], sweep.through(starts)[0])
        first, back, last = (dict(zip(sweep.carried, row, strict=True)) for row in values)
        varying = moved_by(moved_by(random, first, back), first, last)
        certain_marks |= {mark for mark, total in sweep.results().items() if total not in varying}
    return certain_marks


def swept(start: Stage, step: Stage, end: Stage) -> list[Stage]:
    """Return the stages that simulate paths, and then give outputs that hold marks.

    The three take their usual places in a program, and `end` has the inputs of `step`.
    """
    # The start is differentiated last, so what it reads is carried all the way.
    opening = [*start.inputs, *start.draws]
    held = [variable("opening") for _ in opening]
    starts = substitute(list(map(as_expr, start.outputs)), dict(zip(opening, held, strict=True)))
    starting = dict(zip(step.inputs, starts, strict=True))
    moves = dict(zip(step.inputs, map(as_expr, step.outputs), strict=True))
    outputs, clock = list(map(as_expr, end.outputs)), [] if step.clock is None else [step.clock]
    sweeps, sums = list[_Sweep](), list[Expr]()
    for marks in _by_payoff(slopes_in(outputs)):
        sweeps.append(_Sweep(marks, starting, moves, clock, len(sums)))
        sums += sweeps[-1].sums
    outputs = substitute(outputs, {x: y for sweep in sweeps for x, y in sweep.results().items()})
    used = leaves([*outputs, *(starting[x] for sweep in sweeps for x in sweep.adjoints)])
    opening = [x for x, copy in zip(opening, held, strict=True) if copy in used]
    held = [x for x in held if x in used]
    finals = {x: variable(x.detail) for x in step.inputs if x in used}
    inputs, kept = [*step.inputs, *held], [*finals.values(), *held]
    carried = [*kept, *(x for sweep in sweeps for x in sweep.carried)]

    def stage(
        inputs: list[Expr], passed: list[Expr], parts: list[tuple[list[Expr], list[Expr]]]
    ) -> AdjointStage:
        deposits = [x for _, deposited in parts for x in deposited]
        values = [*passed, *(x for passed_back, _ in parts for x in passed_back), *deposits]
        return AdjointStage(inputs, values, explain=_explain, deposits=len(deposits) // 2)

    stages: list[Stage] = [
        dataclasses.replace(start, outputs=[*start.outputs, *opening]),
        dataclasses.replace(step, inputs=inputs, outputs=[*step.outputs, *held]),
        stage(inputs, [*finals, *held], [sweep.at_horizon() for sweep in sweeps]),
    ]
    if any(sweep.adjoints for sweep in sweeps):
        recalled = [*step.inputs, *(variable("opening") for _ in held), *step.draws]
        back = stage([*carried, *recalled], kept, [sweep.through(moves) for sweep in sweeps])
        stages += [
            dataclasses.replace(back, repeats=step.repeats, clock=step.clock, reverses=1),
            stage(carried, kept, [sweep.through(starting) for sweep in sweeps]),
        ]
    last = substitute(outputs, finals)
    return [*stages, AdjointStage([*carried, *sums], last, explain=_explain, sums=len(sums))]


def _explain(failure: Failure) -> str:
    return (
        f"A derivative along a path must be finite, but is {failure.value}. A coefficient or the "
        "payoff has an infinite slope somewhere. Use method='difference'."
    )
