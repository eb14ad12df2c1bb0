"""Value functions found backward on a grid, and the Hermite control that they give.

This is the control of Theorem 2.1 of Belomestny, Häfner, Nagapetyan and Urusov. A regression on
paths blows up just outside them, and a designed grid does not.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from quietmc._base.indices import total_degree
from quietmc._base.validate import require_room
from quietmc._diffusion.chain import Chain
from quietmc._diffusion.dates import dates_passed
from quietmc._engine.program import Program, Stage
from quietmc._graph import fn
from quietmc._graph.expr import Expr, substitute
from quietmc._graph.table import Table
from quietmc._methods.lattice import Lattice
from quietmc._sampling.run import Run

#: The most states and motions that a grid can take.
MOST_ON_GRID = 3


class Induction:
    """One payoff's value before each step of a chain, and its expansion in the step's noise.

    Parameters
    ----------
    chain : Chain
    lattice : Lattice
    order : int
        The total degree of the Hermite polynomials.
    nodes : int
        Of the Gauss-Hermite rule, for each motion.

    Examples
    --------
    >>> from quietmc.kit import Process, evaluate
    >>> sde = qm.SDE(x0={"x": 0.0}, drift="0", diffusion="1", horizon=1.0)
    >>> chain = Chain(Process.of(sde, qm.scheme("euler")), steps=4)
    >>> grid, (x,) = Lattice(np.array([[-6.0, 0.0, 6.0]]), [(None, None)], [32]), chain.state
    >>> values = Induction(chain, grid, order=2, nodes=5)
    >>> values.solve(Run(), final=x * x)
    >>> evaluate([values.value(0, [x])], [x], [np.zeros(1)]).round(3)
    array([[1.]])
    """

    def __init__(self, chain: Chain, lattice: Lattice, order: int, nodes: int) -> None:
        self.chain, self.lattice, motions = chain, lattice, len(chain.noise)
        self._indices = total_degree(order, [order] * motions)[1:]
        self._widths = [8] * (len(self._indices) // 8) + [
            (0, 1, 4, 4, 4, 8, 8, 8)[len(self._indices) % 8]
        ]
        self._widths = [width for width in self._widths if width]
        numbers = 4 * chain.steps * lattice.points.shape[1] * sum(self._widths)
        require_room("The control's grids", numbers, "Use fewer steps, or control='none'.")
        self._values = lattice.table(chain.steps + 1, 1)
        self._terms = [lattice.table(chain.steps, width) for width in self._widths]
        points, weights = np.polynomial.hermite_e.hermegauss(nodes)
        self._atoms = np.array(list(itertools.product(points, repeat=motions))).T.copy()
        chances = np.prod(list(itertools.product(weights / weights.sum(), repeat=motions)), axis=1)
        families = [fn.hermite(z, order) for z in self._atoms]
        polynomials = [
            math.prod(map(list.__getitem__, families, row)) for row in self._indices.tolist()
        ]
        self._rule = np.zeros((len(chances), 1 + sum(self._widths)))
        self._rule[:, : 1 + len(polynomials)] = np.transpose(
            [chances, *(chances * h for h in polynomials)]
        )

    @property
    def size(self) -> int:
        """The number of spline coefficients in the control."""
        return sum(table.values.size for table in self._terms)

    def value(self, step: Expr | float, state: Sequence[Expr]) -> Expr:
        """Return the value of going on from a state, before a step."""
        return self.lattice.read(self._values, step, state, [1])

    def solve(self, run: Run, final: Expr, reward: Expr | None = None) -> None:
        """Fill the grids. `reward` is what stopping pays after a step, or minus infinity."""
        chain, points = self.chain, self.lattice.points
        onward = self.value(chain.step + 1, chain.state)
        onward = onward if reward is None else fn.maximum(onward, reward)
        # Other draws are held at their middle, which costs variance and never bias.
        middles = {x: 0.5 * (x.detail == "uniform") for x in chain.extras}
        last, earlier = (
            Program(Stage([chain.step, *chain.state, *chain.noise], [f]), require_finite=False)
            for f in substitute(chain.after_step([final, onward]), middles)
        )
        atoms = self._atoms.shape[1]
        for step in reversed(range(chain.steps)):
            if run.seconds > run.max_seconds / 2:
                break
            samples = run.pairs(
                [np.full(1, float(step)), *points], list(self._atoms), points.shape[1], atoms
            )
            # The box has corners that no path reaches, where anything may be undefined.
            with np.errstate(all="ignore"):
                values = (last if step == chain.steps - 1 else earlier).values(samples)
                sums = np.nan_to_num(
                    values.reshape(-1, atoms) @ self._rule, nan=0, posinf=0, neginf=0
                )
            parts = np.split(
                self.lattice.coefficients(sums), np.cumsum([1, *self._widths[:-1]]), axis=1
            )
            for table, part in zip([self._values, *self._terms], parts, strict=True):
                table.values[step] = part
        run.spend(points.shape[1] * atoms)

    def martingale(self) -> tuple[Expr, list[Expr]]:
        """Return the change over a step of the chain's process, and the holding in each motion."""
        chain, process = self.chain, self.chain.process
        row = dates_passed(chain.times[1:-1], process.time, chain.sde.horizon)
        learned = chain.width if chain.width.value else Table(np.diff(chain.times))[row]
        # On other steps than it was learned on, a term of degree k scales as dt^(k/2).
        stretch = fn.sqrt(process.dt / learned)
        families = [fn.hermite(z, int(self._indices.max())) for z in chain.noise]
        weights = [
            stretch ** sum(k) * fn.product(map(list.__getitem__, families, k))
            for k in self._indices.tolist()
        ]
        starts = np.cumsum([0, *self._widths]).tolist()
        change = fn.total(
            self.lattice.read(table, row, chain.state, weights[start:end])
            for table, (start, end) in zip(self._terms, itertools.pairwise(starts), strict=True)
        )
        holdings = [
            self.lattice.read(self._terms[0], row, chain.state, [*[0] * k, 1 / fn.sqrt(learned)])
            for k in range(len(chain.noise))
        ]
        return change, holdings
