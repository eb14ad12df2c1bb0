"""Value functions found backward on a grid, and the Hermite control that they give.

This is the control of Theorem 2.1 of Belomestny, Häfner, Nagapetyan and Urusov. A regression on
paths blows up just outside them, and a designed grid does not.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietmc._base.renaming import formerly
from quietmc._base.types import Floats
from quietmc._base.validate import require_room
from quietmc._diffusion.chain import Chain
from quietmc._diffusion.dates import dates_passed
from quietmc._engine.program import Program, Stage
from quietmc._graph import fn
from quietmc._graph.expr import Expr, substitute
from quietmc._graph.table import Table
from quietmc._methods.hermite import HermiteExpansion
from quietmc._methods.spline_grid import SplineGrid, table_widths
from quietmc._sampling.budget import LEARNING_SHARE
from quietmc._sampling.run import Run

#: The most states and motions that a grid can take.
MOST_ON_GRID = 3
#: Python takes about 0.2 ms for each step of an induction, which is this much work.
_STEP_WORK = 2e6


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
        self.chain, self.grid, motions = chain, grid, len(chain.noise)
        self._expansion = HermiteExpansion(chain.process.increments[:motions], nodes)
        self._indices = self._expansion.indices(order)
        self._widths = table_widths(len(self._indices))
        numbers = 4 * chain.steps * grid.points.shape[1] * sum(self._widths)
        require_room("The control's grids", numbers, "Use fewer steps, or control='none'.")
        self._values, self.unsolved = grid.table(chain.steps + 1, 1), chain.steps
        self._terms = [grid.table(chain.steps, width) for width in self._widths]

    @property
    def size(self) -> int:
        """The number of spline coefficients in the control."""
        return sum(table.values.size for table in self._terms)

    def value(self, step: Expr | float, state: Sequence[Expr]) -> Expr:
        """Return the value of going on from a state, before a step.

        Parameters
        ----------
        step : Expr or int
            Its number, from 0.
        state : sequence of Expr
        """
        return self.grid.read(self._values, step, state, [1])

    def solve(self, run: Run, final: Expr, reward: Expr | None = None) -> None:
        """Fill the grids, from the last step back.

        Parameters
        ----------
        run : Run
        final : Expr
            The payoff, as a function of the state after the last step.
        reward : Expr, optional
            What stopping pays after a step, or minus infinity where it is not allowed.
        """
        chain, points, self.unsolved = self.chain, self.grid.points, self.chain.steps
        onward = self.value(chain.step + 1, chain.state)
        onward = onward if reward is None else fn.maximum(onward, reward)
        # Other draws are held at their mean, which costs variance and never bias.
        held = {own.draw: own.mean for own in chain.process.increments[len(chain.noise) :]}
        last, earlier = (
            Program(Stage([chain.step, *chain.state, *chain.noise], [f]), require_finite=False)
            for f in substitute(chain.after_step([final, onward]), held)
        )
        outcomes, atoms = list(self._expansion.points), self._expansion.atoms
        projection = np.zeros((atoms, 1 + sum(self._widths)))
        projection[:, : 1 + len(self._indices)] = self._expansion.projection(self._indices)

        def fill(step: int) -> None:
            samples = run.pairs(
                [np.full(1, float(step)), *points], outcomes, points.shape[1], atoms
            )
            # The box has corners that no path reaches, where anything may be undefined.
            with np.errstate(all="ignore"):
                values = (last if step == chain.steps - 1 else earlier).values(samples)
                sums = np.nan_to_num(
                    values.reshape(-1, atoms) @ projection, nan=0, posinf=0, neginf=0
                )
            parts = np.split(
                self.grid.coefficients(sums), np.cumsum([1, *self._widths[:-1]]), axis=1
            )
            for table, part in zip([self._values, *self._terms], parts, strict=True):
                table.values[step] = part

        with run.limits.attempt(LEARNING_SHARE):
            while self.unsolved and run.limits.may_learn:
                fill(self.unsolved - 1)
                self.unsolved -= 1
        run.spend(points.shape[1] * atoms)

    def martingale(self) -> tuple[Expr, list[Expr]]:
        """Return the change over a step of the chain's process, and the holding in each motion."""
        chain, process = self.chain, self.chain.process
        row = dates_passed(chain.times[1:-1], process.time, chain.process.horizon)
        learned = chain.width if chain.width.value else Table(np.diff(chain.times))[row]
        # On other steps than it was learned on, a term of degree k scales as dt^(k/2).
        stretch = fn.sqrt(process.dt / learned)
        terms = zip(self._indices.tolist(), self._expansion.polynomials(self._indices), strict=True)
        weights = [stretch ** sum(degrees) * polynomial for degrees, polynomial in terms]
        starts = np.cumsum([0, *self._widths]).tolist()
        change = fn.total(
            self.grid.read(table, row, chain.state, weights[start:end])
            for table, (start, end) in zip(self._terms, itertools.pairwise(starts), strict=True)
        )
        holdings = [
            self.grid.read(self._terms[0], row, chain.state, [*[0] * k, 1 / fn.sqrt(learned)])
            for k in range(len(chain.noise))
        ]
        return change, holdings


@dataclass(frozen=True)
class GridPlan:
    """The size of a `BackwardInduction`, and what it costs.

    Parameters
    ----------
    counts : sequence of int
        The grid's nodes along each state.
    motions : int
    order, nodes : int
        As for `BackwardInduction`.
    read_work : float
        The work of one step and one reading of a spline, for each state, in native additions.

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

    @property
    def reads(self) -> int:
        """The outcomes of a step from all the grid's nodes, which count as that many paths."""
        return int(math.prod(self.counts) * self.nodes**self.motions)

    @property
    def work_a_step(self) -> float:
        """About the work of learning one step, in native additions."""
        return _STEP_WORK + self.read_work * len(self.counts) * self.reads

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
