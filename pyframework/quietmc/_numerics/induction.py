"""Value functions found backward on a grid, and the Hermite control that they give.

This is the control of Theorem 2.1 of Belomestny, Häfner, Nagapetyan and Urusov. A regression on
paths blows up just outside them, and a designed grid does not.

With jumps, the change in value that a jump brings is expanded too. Its mean multiplies the jump
less its compensator, and its other terms multiply the jump itself.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietmc._base.renaming import formerly
from quietmc._base.types import Floats
from quietmc._base.validate import require_room
from quietmc._diffusion.model.dates import dates_passed
from quietmc._diffusion.stepping.chain import Chain
from quietmc._diffusion.stepping.increments import DatedIncrement, Increment
from quietmc._diffusion.stepping.jumps import Jump
from quietmc._engine.program import Program, Stage
from quietmc._engine.samples import Samples
from quietmc._graph import fn
from quietmc._graph.expr import Expr, Operand, draw, substitute
from quietmc._graph.table import Table
from quietmc._numerics.hermite import HermiteExpansion
from quietmc._numerics.spline_grid import SplineGrid, table_widths
from quietmc._sampling.budget import LEARNING_SHARE
from quietmc._sampling.run import Run

#: The most states and motions that a grid can take.
MOST_ON_GRID = 3
#: Python takes about 0.2 ms for each step of an induction, which is this much work.
_STEP_WORK = 2e6
#: By the number of a step's draws and a jump's together, the order of the jump's expansion and the
#: nodes of its rule. Few steps have a jump, so it can be cruder than the step's own.
_JUMP_RULES = ((3, 5), (4, 7), (2, 4), (1, 2))


@formerly(lattice="grid")
class BackwardInduction:
    """One payoff's value before each step of a chain, and its expansion in the step's noise.

    Parameters
    ----------
    chain : Chain
    grid : SplineGrid
    order : int
        The total degree of the Hermite polynomials.
    nodes : int
        Of the Gauss-Hermite rule, for each motion.

    Attributes
    ----------
    unsolved : int
        How many of the first steps `solve` had no time for. Their values and terms are zero.

    Examples
    --------
    >>> from quietmc.kit import Process, evaluate
    >>> sde = qm.SDE(x0={"x": 0.0}, drift="0", diffusion="1", horizon=1.0)
    >>> chain = Chain(Process.of(sde, qm.scheme("euler")), steps=4)
    >>> grid, (x,) = SplineGrid(np.array([[-6.0, 0.0, 6.0]]), [(None, None)], [32]), chain.state
    >>> values = BackwardInduction(chain, grid, order=2, nodes=5)
    >>> values.solve(Run(), final=x * x)
    >>> evaluate([values.value(0, [x])], [x], [np.zeros(1)]).round(3)
    array([[1.]])
    """

    def __init__(self, chain: Chain, grid: SplineGrid, order: int, nodes: int) -> None:
        self.chain, self.grid, process = chain, grid, chain.process
        drivers = [
            increment for increment in process.increments if increment.draw in process.drivers
        ]
        self._step = _Terms(self, HermiteExpansion(drivers, nodes), order, None)
        self._jumps = []
        for jump in process.jumps:
            scores = [_Score(draw("normal")) for _ in jump.marks]
            own_order, own_nodes = _jump_rule(len(drivers) + len(scores))
            expansion = HermiteExpansion([*drivers, *scores], own_nodes)
            self._jumps.append(_Terms(self, expansion, own_order, jump))
        self._values, self.unsolved = grid.table(chain.steps + 1, 1), chain.steps

    @property
    def size(self) -> int:
        """The number of spline coefficients in the control."""
        return sum(
            table.values.size for part in (self._step, *self._jumps) for table in part.tables
        )

    def value(self, step: Expr | float, state: Sequence[Expr]) -> Expr:
        """Return the value of going on from a state, before a step.

        Parameters
        ----------
        step : Expr or int
            Its number, from 0.
        state : sequence of Expr
        """
        return self.grid.read(self._values, step, state, [1])

    def solve(
        self, run: Run, final: Expr, reward: Expr | None = None, discount: Operand = 1.0
    ) -> None:
        """Fill the grids, from the last step back.

        Parameters
        ----------
        run : Run
        final : Expr
            The payoff, as a function of the state after the last step.
        reward : Expr, optional
            What stopping pays after a step, or minus infinity where it is not allowed.
        discount : Expr or float, default 1
            The factor over a step, as a function of all that the next state is of.
        """
        chain, points, self.unsolved = self.chain, self.grid.points, self.chain.steps
        onward = self.value(chain.step + 1, chain.state)
        onward = onward if reward is None else fn.maximum(onward, reward)
        # From a node that no path reaches, a step may blow up. What is paid there must not.
        inside = dict(zip(chain.state, self.grid._clipped(chain.state), strict=True))
        parts = [self._step, *self._jumps]
        ends = [discount * value for value in chain.after_step(substitute([final, onward], inside))]
        last, earlier = ([part.program(end) for part in parts] for end in ends)
        rates = [jump.rate * chain.process.dt for jump in chain.process.jumps]
        hazards = Stage([chain.step, *chain.state], chain.on_whole_step(rates))
        hazard = Program(hazards, require_finite=False) if rates else None

        def fill(step: int) -> None:
            columns = [np.full(1, float(step)), *points]
            programs = last if step == chain.steps - 1 else earlier
            mean, *effects = (
                part.fill(run, program, step, columns)
                for part, program in zip(parts, programs, strict=True)
            )
            if hazard:
                # A step is taken to have at most one jump, and it comes at the end.
                chances = hazard.values(Samples(points.shape[1], columns))
                chances = np.clip(np.nan_to_num(chances), 0, 1)
                mean = mean + (chances * effects).sum(axis=0) / np.maximum(chances.sum(axis=0), 1)
            self._values.values[step] = self.grid.coefficients(mean[:, np.newaxis])

        with run.limits.attempt(LEARNING_SHARE):
            while self.unsolved and run.limits.may_learn:
                fill(self.unsolved - 1)
                self.unsolved -= 1
        run.spend(points.shape[1] * sum(part.expansion.atoms for part in parts))

    def martingale(self) -> tuple[Expr, list[Expr]]:
        """Return the change over a step of the chain's process, and the holding in each motion."""
        chain, process = self.chain, self.chain.process
        row = dates_passed(chain.times[1:-1], process.time, chain.process.horizon)
        learned = chain.width if chain.width.value else Table(np.diff(chain.times))[row]
        # On other steps than it was learned on, a term of degree k scales as dt^(k/2).
        stretch = fn.sqrt(process.dt / learned)
        change = fn.total(part.change(row, stretch) for part in (self._step, *self._jumps))
        holdings = [
            self.grid.read(self._step.tables[0], row, chain.state, [*[0] * k, 1 / fn.sqrt(learned)])
            for k in range(len(chain.noise))
        ]
        return change, holdings


class _Score(Increment):
    """The normal score of one of a jump's draws."""

    order = 1


def _jump_rule(draws: int) -> tuple[int, int]:
    return _JUMP_RULES[min(draws, len(_JUMP_RULES)) - 1]


class _Terms:
    """The expansion of the next value in a step's draws, or of what one kind of jump adds to it."""

    def __init__(
        self, owner: BackwardInduction, expansion: HermiteExpansion, order: int, jump: Jump | None
    ) -> None:
        self._chain, self._grid, self._jump = owner.chain, owner.grid, jump
        self.expansion, self._indices = expansion, expansion.indices(order)
        # A jump's mean effect is a term too, as it multiplies the compensated count.
        self._widths = table_widths(len(self._indices) + bool(jump))
        numbers = 4 * self._chain.steps * self._grid.points.shape[1] * sum(self._widths)
        require_room("The control's grids", numbers, "Use fewer steps, or control='none'.")
        self.tables = [self._grid.table(self._chain.steps, width) for width in self._widths]
        projection = expansion.projection(self._indices)
        projection = np.column_stack([projection, projection[:, 0]]) if jump else projection
        self._projection = np.pad(
            projection, ((0, 0), (0, 1 + sum(self._widths) - projection.shape[1]))
        )
        self._outcomes = list(expansion.points)
        self._draws = [increment.draw for increment in expansion.increments]
        self._scores = self._draws[len(self._chain.process.drivers) :]

    def program(self, value: Expr) -> Program:
        """Return the program for a function of the step's outcome, or for what the jump adds."""
        chain, process = self._chain, self._chain.process
        # Other draws are held at their mean, which costs variance and never bias.
        held: dict[Expr, Operand] = {jump.fires: 0 for jump in process.jumps}
        held |= {
            increment.draw: increment.mean
            for increment in process.increments
            if increment.draw not in self._draws
        }
        (function,) = substitute([value], held)
        if self._jump:
            ranks = dict(zip(self._jump.marks, map(fn.normal_cdf, self._scores), strict=True))
            function = substitute([value], {**held, self._jump.fires: 1, **ranks})[0] - function
        stage = Stage([chain.step, *chain.state, *self._draws], chain.on_whole_step([function]))
        return Program(stage, require_finite=False)

    def fill(self, run: Run, program: Program, step: int, columns: list[Floats]) -> Floats:
        """Fill in one step's terms, and return the mean at each node."""
        atoms = self.expansion.atoms
        samples = run.pairs(columns, self._outcomes, self._grid.points.shape[1], atoms)
        # The box has corners that no path reaches, where anything may be undefined.
        with np.errstate(all="ignore"):
            sums = program.values(samples).reshape(-1, atoms) @ self._projection
            sums = np.nan_to_num(sums, nan=0, posinf=0, neginf=0)
        parts = np.split(self._grid.coefficients(sums[:, 1:]), np.cumsum(self._widths)[:-1], axis=1)
        for table, part in zip(self.tables, parts, strict=True):
            table.values[step] = part
        return np.asarray(sums[:, 0])

    def change(self, row: Expr, stretch: Expr) -> Expr:
        """Return the sum of the terms over a step, which has mean zero."""
        process, jump = self._chain.process, self._jump
        motions, drivers = len(process.noise), len(process.drivers)
        polynomials, weights = self.expansion.polynomials(self._indices), []
        for degrees, polynomial in zip(self._indices.tolist(), polynomials, strict=True):
            factors = [stretch ** sum(degrees[:motions]), polynomial]
            for increment, degree in zip(self.expansion.increments, degrees, strict=True):
                if degree and isinstance(increment, DatedIncrement):
                    factors.append(increment.is_used)
            if jump:
                factors.append(jump.fires if any(degrees[drivers:]) else jump.due)
            weights.append(fn.product(factors))
        if jump:
            scores = dict(zip(self._scores, map(fn.normal_quantile, jump.marks), strict=True))
            weights = [*substitute(weights, scores), jump.surprise]
        starts = np.cumsum([0, *self._widths]).tolist()
        return fn.total(
            self._grid.read(table, row, process.state, weights[start:end])
            for table, (start, end) in zip(self.tables, itertools.pairwise(starts), strict=True)
        )


@dataclass(frozen=True)
class GridPlan:
    """The size of a `BackwardInduction`, and what it costs.

    Parameters
    ----------
    counts : sequence of int
        The grid's nodes along each state.
    motions : int
        The number of `Process.drivers`.
    order, nodes : int
        As for `BackwardInduction`.
    read_work : float
        The work of one step and one reading of a spline, for each state, in native additions.
    marks : sequence of int, optional
        For each kind of jump, the number of its draws.

    Examples
    --------
    >>> GridPlan([40, 40], motions=2, order=4, nodes=7, read_work=200).reads
    78400
    """

    counts: Sequence[int]
    motions: int
    order: int
    nodes: int
    read_work: float
    marks: Sequence[int] = ()

    @property
    def reads(self) -> int:
        """The outcomes of a step from all the grid's nodes, which count as that many paths."""
        draws = [self.motions + marks for marks in self.marks]
        jumps = sum(_jump_rule(count)[1] ** count for count in draws)
        return int(math.prod(self.counts) * (self.nodes**self.motions + jumps))

    @property
    def work_a_step(self) -> float:
        """About the work of learning one step, in native additions."""
        return _STEP_WORK * (1 + len(self.marks)) + self.read_work * len(self.counts) * self.reads

    def induction(self, chain: Chain, sample: Floats) -> BackwardInduction:
        """Return the induction, not yet solved.

        Parameters
        ----------
        chain : Chain
        sample : ndarray, shape (states, n)
            States that its paths reach.
        """
        grid = SplineGrid(sample, chain.bounds, self.counts)
        return BackwardInduction(chain, grid, self.order, self.nodes)
