"""Both bounds at one level, on a grid or by regression. A higher level is finer."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quietmc import InputError
from quietmc.kit import (
    Chain,
    Expr,
    Floats,
    GridPlan,
    IidTally,
    Program,
    Run,
    SobolTally,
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
from quietmc.kit._internal import Applied
from quietmc.plugins.stopping.regression import continuation, held_until_learned
from quietmc.plugins.stopping.scenarios import (
    MOST_SUBSTEPS,
    Scenarios,
    date_to_date,
    default_substeps,
    spans_between_dates,
    undiscounted,
    value_states,
)


@dataclass(frozen=True)
class GridSizes:
    """Bounds from a grid. Its sizes set the gap between them, and cannot make either wrong."""

    #: By the number of states, the nodes along each at level 0.
    nodes: tuple[int, ...] = (128, 40)
    #: The fewest nodes along a state, when they are cut to fit `max_seconds`.
    least_nodes: int = 12
    #: The nodes are cut until level 0 is planned to take this share of `max_seconds`. A coarse grid
    #: on every date is worth far more than a fine one on some.
    share_of_time: float = 0.1
    #: A spline's error at the kink of the exercise boundary goes as the square of its spacing, so
    #: this growth about keeps pace with an error of order 1 in the step.
    growth: float = 1.3
    #: By the number of motions, the order of the martingale and the nodes of the rule. The upper
    #: bound is only as tight as the martingale, so they are higher than a control's.
    rules: tuple[tuple[int, int], ...] = ((8, 16), (4, 7))
    read_work: float = 200
    #: By the larger of the numbers of states and motions, the budget that pays for two levels and
    #: their valuing.
    least_budget: tuple[int, ...] = (2**14, 2**19)
    #: The paths of the pilot, which only shows where paths go.
    pilot_paths: int = 1024
    #: The paths of a long pilot. They are few, since it is held in memory.
    long_pilot_paths: int = 64
    #: A pilot is long if steps >= long_pilot_steps.
    long_pilot_steps: int = 2000


@dataclass(frozen=True)
class NestedSizes:
    """Bounds from regressions, at level 0. Each level doubles both sizes."""

    #: The training paths at level 0: about a hundred for each function of the basis.
    training_paths: int = 8192
    #: Training takes at most budget / training_one_in paths.
    training_one_in: int = 4
    #: The most training paths at any level, as they are held in memory.
    most_training_paths: int = 2**18
    #: The larger basis has up to a hundred functions, and needs twenty paths for each.
    paths_for_rich_basis: int = 2048
    inner_pairs: int = 32
    #: The work of building the programs for one date's regressions.
    date_work: float = 2e7
    #: The work of one date's regressions for each path.
    path_work: float = 2e4


GRID, NESTED = GridSizes(), NestedSizes()
#: The bias is read from only two levels, so the first must be fine enough to show its order.
_LEAST_STEPS = 8


class StoppingLevel(NamedTuple):
    """A problem's policy, and the tally of its bounds."""

    problem: Stopping
    #: How its values were learned.
    method: str
    tally: Tally
    continuation: Expr
    states: Floats
    size: int
    steps: int
    learning_work: float
    #: Whether there was time to learn every date.
    is_whole: bool

    @property
    def work(self) -> float:
        """What its samples have cost, and so what doubling them would."""
        return self.tally.count * self.tally.program.cost


def learner_for(problem: Stopping, run: Run) -> "GridBounds | RegressionBounds":
    """Return the best way to learn a problem's bounds."""
    return (
        GridBounds(problem, run)
        if GridBounds.serves(problem, run)
        else RegressionBounds(problem, run)
    )


class GridBounds:
    """Values by induction on a grid. Their Hermite martingale needs no nested simulation."""

    name = "grid"

    def __init__(self, problem: Stopping, run: Run) -> None:
        self.problem, self.run = problem, run
        self._steps = problem.steps or max(stable_steps(problem.smooth, run), _LEAST_STEPS)
        pilot = Chain(problem.smooth, self._steps)
        is_long = pilot.steps >= GRID.long_pilot_steps
        paths = pilot.paths(run, GRID.long_pilot_paths if is_long else GRID.pilot_paths)
        self._states, self._base = np.hstack(list(paths[:: -(pilot.steps // 8 + 1)])), pilot.steps
        states = len(value_states(problem))
        self._nodes = float(GRID.nodes[states - 1])
        if run.limits._is_timed:
            reads, work = self.forecast(0)
            share = min(GRID.share_of_time * run.limits.planned(work / reads) / reads, 1)
            self._nodes = max(self._nodes * share ** (1 / states), GRID.least_nodes)

    @staticmethod
    def serves(problem: Stopping, run: Run) -> bool:
        """Say whether the problem is small enough, and the budget large enough."""
        size = max(len(value_states(problem)), len(problem.process.drivers))
        size = max([size, *(len(jump.marks) for jump in problem.process.jumps)])
        return (
            problem.process.is_gaussian
            and size <= len(GRID.nodes)
            and min(run.limits.total, run.limits.in_time) >= GRID.least_budget[size - 1]
        )

    def forecast(self, level: int) -> tuple[int, float]:
        """Return about the evaluations and the work of learning at a level."""
        plan = self._plan(level)
        return plan.reads, (self._base << level) * plan.work_a_step

    def level(self, level: int, halvings: int) -> StoppingLevel:
        """Refine the grid `level` times, and halve the step so many times."""
        problem, process = self.problem, self.problem.smooth
        halvings, count = 0 if problem.steps else halvings, len(value_states(problem))
        chain = Chain(process, self._steps, halvings)
        # A value is in proportion to the discount so far, so that needs no axis of the grid.
        without_discount = {
            key: getattr(process, key)[:count] for key in ("state", "start", "next_state")
        }
        bare = Chain(dataclasses.replace(process, **without_discount), self._steps, halvings)
        values = self._plan(level).induction(bare, self._states[:count])
        at_end = {process.time: bare.time + bare.width}
        rewards = [problem.reward, fn.where(problem.is_date, problem.reward, -np.inf)]
        final, reward = substitute(undiscounted(problem, rewards), at_end)
        (over_step,) = bare.timed(undiscounted(problem, [process.later(problem.discount)]))
        values.solve(self.run, final, reward, over_step)
        step = dates_passed(chain.times[1:], process.time, process.horizon)
        value = problem.discount * values.value(step, bare.state)
        value = held_until_learned(value, step, values.unsolved)
        program = problem.valuation(chain, value, problem.discount * values.martingale()[0])
        tally = SobolTally(self.run, program, label=level + 1)
        sentence = (
            "Value functions on a grid gave the policy, and a control variate for both bounds."
        )
        tally._add_evidence(applied=(Applied("the learned control", self.name, sentence),))
        return StoppingLevel(
            problem,
            self.name,
            tally,
            value,
            self._states,
            values.size,
            chain.steps,
            chain.steps * self._plan(level).work_a_step,
            not values.unsolved,
        )

    def _plan(self, level: int) -> GridPlan:
        states, motions = len(value_states(self.problem)), len(self.problem.process.drivers)
        marks = [len(jump.marks) for jump in self.problem.process.jumps]
        count = round(self._nodes * GRID.growth**level)
        return GridPlan([count] * states, motions, *GRID.rules[motions - 1], GRID.read_work, marks)


class RegressionBounds:
    """Values by regression. Their martingale takes each date's mean from paths one date long."""

    name = "regression"

    def __init__(self, problem: Stopping, run: Run) -> None:
        self.problem, self.run = problem, run
        self._spans = spans_between_dates(problem)
        # The bias is read from a second level, which has twice the steps.
        is_refined = problem.steps is None and math.isfinite(problem.process.order)
        if problem.process.jumps or self._spans * (1 + is_refined) > MOST_SUBSTEPS:
            raise InputError(
                "'auto' gives an upper bound with Poisson events, or with over "
                f"{MOST_SUBSTEPS // (1 + is_refined)} event dates between two of its own, only on "
                "a grid. That takes at most two states and two motions, and a budget of "
                f"{GRID.least_budget[-1]:,}. For a lower bound, use algorithm='longstaff-schwartz'."
            )
        if Chain(problem.smooth, 1).steps > Chain(problem.process, 1).steps:
            run.warn(
                "A coefficient jumps or changes sharply in time between two dates, so the bias of "
                "the steps may be understated. Make each such time one of the dates."
            )
        least = max(stable_steps(problem.smooth, run), _LEAST_STEPS)
        self._substeps = math.ceil(default_substeps(problem, least) / self._spans)

    def forecast(self, level: int) -> tuple[int, float]:
        """Return about the evaluations and the work of learning at a level."""
        wanted = min(NESTED.training_paths << level, NESTED.most_training_paths)
        paths = self.run.limits.share(NESTED.training_one_in, most=wanted, least=2)
        is_possible = (
            self.problem.steps is not None
            or math.isinf(self.problem.process.order)
            or self._spans * self._substeps << level <= MOST_SUBSTEPS
        )
        work = len(self.problem.dates) * (NESTED.date_work + NESTED.path_work * paths)
        return paths, work if is_possible else math.inf

    def level(self, level: int, halvings: int) -> StoppingLevel:
        """Double the training and the inner paths `level` times, and the steps so many times."""
        problem, (paths, work) = self.problem, self.forecast(level)
        refined = problem.steps is None and math.isfinite(problem.process.order)
        substeps = self._substeps << halvings if refined else self._substeps
        scenarios = Scenarios(problem, self.run, substeps * self._spans, paths)
        features = scenarios.features(None, rich=paths >= NESTED.paths_for_rich_basis)
        fitted, unlearned = continuation(scenarios, features, controls=True, for_dual=True)
        value = held_until_learned(fitted, problem.date_number(problem.process.time), unlearned)
        pairs = NESTED.inner_pairs << level
        tally = IidTally(self.run, self._program(fitted, value, substeps, pairs), label=level + 1)
        return StoppingLevel(
            problem,
            self.name,
            tally,
            value,
            scenarios.pooled,
            features.size,
            substeps * Chain(problem.process, 1).steps,
            work,
            not unlearned,
        )

    def _program(self, fitted: Expr, value: Expr, substeps: int, pairs: int) -> Program:
        """Return paths that, at each date, try antithetic `pairs` of steps before they take one.

        The martingale comes from the `fitted` value of going on, and the policy from `value`.
        The inner means are unbiased, so their noise can raise the upper bound but never break it.
        """
        problem, step = self.problem, date_to_date(self.problem, self.problem.process, substeps)
        worth = fn.where(problem.is_last, problem.reward, fn.maximum(problem.reward, fitted))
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
            Stage([], [*step.start, *[0] * len(carry)], step.opening),
            Stage(
                carried,
                substitute([*moves, *carry.values()], timing),
                step.noise + step.extras,
                len(problem.dates) * (pairs + 1),
                clock,
            ),
            Stage(carried, outputs),
            names=problem.OUTPUTS,
        )
