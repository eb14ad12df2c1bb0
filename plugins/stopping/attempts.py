"""One attempt at both bounds, on a grid or by regression. A higher level is finer."""

import math
from typing import NamedTuple

import numpy as np

from quietmc.kit import (
    Chain,
    Expr,
    Floats,
    Independent,
    Induction,
    Lattice,
    Program,
    Run,
    Scrambled,
    Stage,
    Stopping,
    Table,
    Tally,
    dates_passed,
    fn,
    stable_steps,
    substitute,
    variable,
)
from quietmc.plugins.stopping.regression import continuation
from quietmc.plugins.stopping.scenarios import (
    MOST_SUBSTEPS,
    Scenarios,
    date_to_date,
    default_substeps,
)

#: By the number of states, the nodes along each at level 0.
_NODES = {1: 128, 2: 40}
#: By the number of motions, the order of the martingale and the nodes of the rule.
_RULES = {1: (8, 16), 2: (4, 7)}


class Attempt(NamedTuple):
    """A policy, and the tally of its bounds with no samples yet."""

    tally: Tally
    continuation: Expr
    states: Floats
    size: int
    steps: int
    #: What learning it cost.
    work: float


class OnGrid:
    """Values by induction on a grid. Their Hermite martingale needs no nested simulation."""

    name = "grid"

    def __init__(self, problem: Stopping, run: Run) -> None:
        self.problem, self.run = problem, run
        self._order, self._nodes = _RULES[len(problem.process.noise)]
        self._steps = problem.steps or max(stable_steps(problem.smooth, run), 8)
        pilot = Chain(problem.smooth, self._steps)
        paths = pilot.paths(run, 1024 if pilot.steps < 2000 else 64)
        self._states, self._base = np.hstack(list(paths[:: -(pilot.steps // 8 + 1)])), pilot.steps

    @staticmethod
    def serves(problem: Stopping, run: Run) -> bool:
        """Say whether the problem is small enough, and the budget large enough."""
        process = problem.process
        small = (
            len(process.state) in _NODES and len(process.noise) in _RULES and process.is_gaussian
        )
        return (
            small
            and (run.budget or math.inf)
            >= {1: 2**14, 2: 2**19}[max(len(process.state), len(process.noise))]
        )

    def forecast(self, level: int) -> tuple[int, float]:
        """Return about the evaluations and the work of learning at a level."""
        process = self.problem.process
        reads = self._count(level) ** len(process.state) * self._nodes ** len(process.noise)
        return reads, (self._base << level) * (2e6 + 200 * len(process.state) * reads)

    def attempt(self, level: int) -> Attempt:
        """Halve the step `level` times, and refine the grid with it."""
        problem, process = self.problem, self.problem.smooth
        chain = Chain(process, self._steps, 0 if problem.steps else level)
        lattice = Lattice(self._states, chain.bounds, [self._count(level)] * len(chain.state))
        values = Induction(chain, lattice, self._order, self._nodes)
        at_end = {process.time: chain.time + chain.width}
        final, reward = substitute(
            [problem.reward, fn.where(problem.is_date, problem.reward, -np.inf)], at_end
        )
        values.solve(self.run, final, reward)
        value = values.value(
            dates_passed(chain.times[1:], process.time, process.sde.horizon), process.state
        )
        tally = Scrambled(
            self.run, problem.valuation(chain, value, values.martingale()[0]), 2, label=level + 1
        )
        return Attempt(
            tally, value, self._states, values.size, chain.steps, self.forecast(level)[1]
        )

    def _count(self, level: int) -> int:
        return round(_NODES[len(self.problem.process.state)] * 1.3**level)


class Nested:
    """Values by regression. Their martingale takes each date's mean from paths one date long."""

    name = "regression"

    def __init__(self, problem: Stopping, run: Run) -> None:
        self.problem, self.run = problem, run
        if Chain(problem.smooth, 1).steps > len(problem.dates):
            run.warn(
                "A coefficient jumps in time between two dates, so the bias of the steps may be "
                "understated. Make each such time one of the dates."
            )
        self._substeps = default_substeps(problem, least=max(stable_steps(problem.smooth, run), 8))

    def forecast(self, level: int) -> tuple[int, float]:
        """Return about the evaluations and the work of learning at a level."""
        paths = min(8192 << level, 2**18, max((self.run.budget or 10**9) // 4, 2))
        fine = (
            self.problem.steps is not None
            or math.isinf(self.problem.process.order)
            or self._substeps << level <= MOST_SUBSTEPS
        )
        return paths, len(self.problem.dates) * (2e7 + 2e4 * paths) if fine else math.inf

    def attempt(self, level: int) -> Attempt:
        """Double the training paths, the inner paths and the steps, `level` times."""
        problem, (paths, work) = self.problem, self.forecast(level)
        refined = problem.steps is None and math.isfinite(problem.process.order)
        substeps = self._substeps << (level * refined)
        scenarios = Scenarios(problem, self.run, substeps, paths)
        features = scenarios.features(None, rich=paths >= 2048)
        value = continuation(scenarios, features, controls=True, for_dual=True)
        tally = Independent(
            self.run, self._program(value, substeps, 32 << level), 2, label=level + 1
        )
        return Attempt(
            tally, value, scenarios.pooled, features.size, substeps * len(problem.dates), work
        )

    def _program(self, value: Expr, substeps: int, pairs: int) -> Program:
        """Return paths that, at each date, try antithetic `pairs` of steps before they take one.

        The inner means are unbiased, so their noise can raise the upper bound but never break it.
        """
        problem, step = self.problem, date_to_date(self.problem.process, substeps)
        worth = fn.where(problem.is_last, problem.reward, fn.maximum(problem.reward, value))
        clock, total = variable("repeat"), variable("inner sum")
        date = fn.floor((clock + 0.5) / (pairs + 1))
        outer = fn.equal(clock, date * (pairs + 1) + pairs)
        ahead = step.later(worth)
        (mirrored,) = substitute([ahead], {z: -z for z in step.noise})
        carry, outputs = problem.ledger(step, value, outer * (ahead - total * (0.5 / pairs)), outer)
        carry |= {total: fn.where(outer, 0, total + ahead + mirrored)}
        moves = [
            fn.where(outer, new, old) for old, new in zip(step.state, step.next_state, strict=True)
        ]
        times = np.append(0, problem.dates)
        timing = {step.time: Table(times)[date], step.dt: Table(np.diff(times))[date]}
        carried = [*step.state, *carry]
        return Program(
            Stage([], [*step.start, *[0] * len(carry)]),
            Stage(
                carried,
                substitute([*moves, *carry.values()], timing),
                step.noise + step.extras,
                len(problem.dates) * (pairs + 1),
                clock,
            ),
            Stage(carried, outputs),
        )
