"""Basis functions on the graph: combining them, and fitting them by least squares."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from quietmc import _core
from quietmc._base.errors import InputError
from quietmc._base.types import Floats, Integers
from quietmc._base.validate import require_room
from quietmc._engine.program import Failure, Program, Stage
from quietmc._engine.samples import Samples
from quietmc._graph import fn
from quietmc._graph.expr import ZERO, Expr, Operand, as_expr, node
from quietmc._graph.table import Table

#: The most basis functions in one cell. The fit's time grows with the cube of this.
LARGEST_BASIS = 10_000


class Features:
    """Basis functions, each a product of a few expressions.

    Parameters
    ----------
    factors : sequence of Expr
        The expressions, such as each variable's polynomials.
    terms : array of int, shape (size, width), optional
        The numbers of each function's factors, padded with -1. By default each factor is a
        function.
    cell, cells : Expr and int, optional
        For a local basis, the number of the cell that a point is in, and how many there are.
        Each cell has coefficients of its own.

    Examples
    --------
    >>> from quietmc.kit import variable
    >>> x, y = variable("x"), variable("y")
    >>> Features([x, y], [[-1, -1], [0, -1], [1, -1], [0, 1]]).size  # 1, x, y and xy
    4
    """

    def __init__(
        self,
        factors: Sequence[Operand],
        terms: ArrayLike | None = None,
        *,
        cell: Expr = ZERO,
        cells: int = 1,
    ) -> None:
        self.factors = tuple(map(as_expr, factors))
        factor_numbers = np.arange(len(factors))[:, np.newaxis] if terms is None else terms
        self.terms: Integers = np.array(factor_numbers, dtype=np.int64)
        self.cell, self.cells = cell, cells
        self._compiled = _core.Terms(len(factors), self.terms)

    @classmethod
    def products(
        cls,
        families: Sequence[Sequence[Operand]],
        indices: Integers,
        *,
        cell: Expr = ZERO,
        cells: int = 1,
    ) -> Features:
        """Return products of one function from each family.

        Parameters
        ----------
        families : sequence of sequence of Expr or float
            The functions of each variable, such as its polynomials by degree.
        indices : ndarray of int, shape (size, families)
            A row gives the product of ``families[i][row[i]]`` over i.
        cell, cells : Expr and int, optional
            As for `Features`.
        """
        factors = [as_expr(function) for family in families for function in family]
        numbers = np.cumsum([0, *map(len, families)])[:-1] + indices
        # A factor that is 1, or that no row needs, costs nothing.
        needed = np.zeros(len(factors), dtype=bool)
        needed[numbers] = True
        needed &= [factor.value != 1 for factor in factors]
        terms = -np.sort(-np.where(needed, np.cumsum(needed) - 1, -1)[numbers], axis=1)
        kept = list(itertools.compress(factors, needed))
        return cls(kept, terms[:, (terms >= 0).any(axis=0)], cell=cell, cells=cells)

    @property
    def size(self) -> int:
        """The number of functions in each cell."""
        return len(self.terms)

    def extended(self, functions: Sequence[Expr]) -> Features:
        """Return these features followed by more functions.

        Parameters
        ----------
        functions : sequence of Expr
        """
        width = max(self.terms.shape[1], 1)
        terms = np.full((self.size + len(functions), width), -1)
        terms[: self.size, : self.terms.shape[1]] = self.terms
        terms[self.size :, 0] = len(self.factors) + np.arange(len(functions))
        return Features([*self.factors, *functions], terms, cell=self.cell, cells=self.cells)

    def table(self, *shape: int) -> Table:
        """Return zero coefficients, with shape ``(*shape, cells, size)``.

        Parameters
        ----------
        *shape : int
            The lengths of any leading axes, such as the steps and the outputs.
        """
        full = (*shape, self.cells, self.size)
        require_room("The coefficients", math.prod(full), "Use a smaller basis or fewer steps.")
        return Table(np.zeros(full))

    def scaled(self, weight: Expr) -> Features:
        """Return these features, each times one more factor.

        Parameters
        ----------
        weight : Expr
        """
        terms = np.column_stack([self.terms, np.full(self.size, len(self.factors))])
        return Features([*self.factors, weight], terms, cell=self.cell, cells=self.cells)

    def functions(self) -> list[Expr]:
        """Return each function as an expression of its own. For a local basis, in its cell."""
        return [fn.product(self.factors[i] for i in row if i >= 0) for row in self.terms.tolist()]

    def sum_of_squares(self) -> Expr:
        """Return the sum of the squares of the functions."""
        squares = Features([factor * factor for factor in self.factors], self.terms)
        return squares.combination(Table(np.ones(self.size)))

    def combination(self, coefficients: Table, *index: Operand) -> Expr:
        """Return the sum of the functions, each times its coefficient.

        Parameters
        ----------
        coefficients : Table
            As from `table`. They are read from ``coefficients[*index]`` on, or for a local basis
            from ``coefficients[*index, cell]`` on.
        *index : Expr or int
            An entry for each leading axis of the table.
        """
        start = coefficients.offset([*index, self.cell] if self.cells > 1 else index)
        return node("expand", (start, *self.factors), (coefficients, self._compiled))

    def project(
        self,
        targets: Sequence[Expr],
        samples: Samples,
        inputs: Sequence[Expr],
        draws: Sequence[Expr] = (),
    ) -> Floats:
        """Return the mean of each target times each function, with shape (targets, size).

        It takes time in proportion to samples times size, and no memory for their table. It
        takes no account of the cells of a local basis.

        Parameters
        ----------
        targets : sequence of Expr
        samples : Samples
        inputs : sequence of Expr
            The variables that the samples' data give.
        draws : sequence of Expr, optional
            The random variables to draw.
        """
        with Program(Stage(inputs, [*self.factors, *targets], draws)).job(samples) as job:
            return _core.project(job, self._compiled) / samples.count


@dataclass(frozen=True)
class Fit:
    """A least-squares solution.

    Attributes
    ----------
    coefficients : ndarray, shape (targets, cells, size)
        Where the rank is short, those of least norm once the columns are scaled alike.
    ranks, rows : list of int
        The rank of the design and the number of samples, in each cell.
    root : ndarray, shape (cells, size, size)
        If asked for, R such that the design times R has orthonormal columns, or zero ones.
    """

    coefficients: Floats
    ranks: list[int]
    rows: list[int]
    root: Floats


def require_basis_size(size: int) -> None:
    """Raise `InputError` if a basis is too large to fit, before anything is built.

    Parameters
    ----------
    size : int
        The number of functions in one cell. The limit is 10,000.

    Examples
    --------
    >>> require_basis_size(252)
    """
    if size > LARGEST_BASIS:
        raise InputError(
            f"A basis may have at most {LARGEST_BASIS:,} functions, and this one has "
            f"{min(size, 10**18):,}. Lower its degree."
        )


class LeastSquares:
    """The regression of targets on features, compiled once to be fitted to any samples.

    Memory does not grow with the samples, and a local basis is solved cell by cell.

    Parameters
    ----------
    features : Features
    targets : sequence of Expr
    inputs, draws : sequence of Expr
        The variables that the samples' data give, and the random variables to draw.
    explain : callable, optional
        As for `Stage`.

    Examples
    --------
    >>> from quietmc.kit import Run, variable
    >>> x = variable("x")
    >>> line = LeastSquares(Features([1, x]), [3 - 2 * x], inputs=[x])
    >>> line.fit(Run().given([np.arange(5.0)])).coefficients.round(12)
    array([[[ 3., -2.]]])
    """

    def __init__(
        self,
        features: Features,
        targets: Sequence[Expr],
        *,
        inputs: Sequence[Expr] = (),
        draws: Sequence[Expr] = (),
        explain: Callable[[Failure], str] | None = None,
    ) -> None:
        require_basis_size(features.size)
        numbers = features.cells * features.size * (features.size + len(targets))
        require_room("The least-squares sums", numbers, "Use fewer cells or a lower degree.")
        self._features, self._targets = features, len(targets)
        outputs = [features.cell, *features.factors, *targets]
        self.program = Program(Stage(inputs, outputs, draws, explain=explain))

    def fit(self, samples: Samples, *, with_root: bool = False) -> Fit:
        """Return the solution on these samples.

        Parameters
        ----------
        samples : Samples
            They need a column of data for each of `inputs`.
        with_root : bool, default False
            Whether to compute `Fit.root`, which is otherwise empty.
        """
        terms, cells = self._features._compiled, self._features.cells
        with self.program.job(samples) as job:
            return Fit(*_core.fit(job, terms, cells, self._targets, with_root))
