"""A basis at the rows of some data."""

from collections.abc import Iterator, Sequence

import numpy as np

from quietmc._base.types import Floats, Integers
from quietmc._engine.features import Features, Fit, LeastSquares
from quietmc._engine.program import Program, Stage, given
from quietmc._graph.expr import Expr, variable
from quietmc._graph.table import Table
from quietmc._sampling.run import Run

#: How many values of the basis are held at once.
_BLOCK = 2**20


class Design:
    """Weighted least squares of any columns on one basis.

    Parameters
    ----------
    run : Run
    features : Features
    variables : sequence of Expr
    points : ndarray, shape (variables, n)
    scales : ndarray, shape (n,), optional
        The root of each observation's weight. The columns that the methods take, and the residuals
        that they return, are already multiplied by these.

    Examples
    --------
    >>> from quietmc.kit import Features, Run
    >>> x = variable("x")
    >>> mean = Design(Run(), Features([1]), [x], np.zeros((1, 2)))
    >>> columns = np.array([[1.0, 3.0]])
    >>> mean.residuals(columns, mean.fit(columns)).round(9)
    array([[-1.,  1.]])
    """

    def __init__(
        self,
        run: Run,
        features: Features,
        variables: Sequence[Expr],
        points: Floats,
        scales: Floats | None = None,
    ) -> None:
        self.run, self.features, self.points = run, features, points
        self._inputs, self._data, self._scaled = list(variables), list(points), features
        self._scales = scales
        if scales is not None:
            self._inputs.append(variable("weight"))
            self._data.append(scales)
            self._scaled = features.scaled(self._inputs[-1])

    @classmethod
    def of_columns(cls, run: Run, columns: Floats) -> "Design":
        """Return the unweighted design whose basis functions are given columns of data.

        Parameters
        ----------
        run : Run
        columns : ndarray, shape (size, n)
        """
        variables = [variable("column") for _ in columns]
        return cls(run, Features(variables), variables, columns)

    def fit(self, columns: Floats) -> Fit:
        """Return the regression of each column of data on the basis, with its `Fit.root`.

        Parameters
        ----------
        columns : ndarray, shape (targets, n)
        """
        targets = [variable("y") for _ in columns]
        regression = LeastSquares(self._scaled, targets, inputs=[*self._inputs, *targets])
        return regression.fit(self.run.given([*self._data, *columns]), with_root=True)

    def residuals(self, columns: Floats, fit: Fit) -> Floats:
        """Return the columns less their fitted values.

        Parameters
        ----------
        columns : ndarray, shape (targets, n)
        fit : Fit
            From `fit`, on the same columns.
        """
        table = Table(fit.coefficients)
        sums = [self._scaled.combination(table, k) for k in range(len(columns))]
        fitted = Program(Stage(self._inputs, sums)).values(self.run.given(self._data))
        return np.subtract(columns, fitted, out=fitted)

    def _fitted(self, fit: Fit, target: int, points: Floats) -> Floats:
        """Return one target's fit at any points, with no weights."""
        function = self.features.combination(Table(fit.coefficients), target)
        program = Program(Stage(self._inputs[: len(points)], [function]))
        return np.asarray(program.values(self.run.given(list(points)))[0])

    def leverages(self, fit: Fit) -> Floats:
        """Return the weight of each observation in its own fitted value, with shape (n,).

        Parameters
        ----------
        fit : Fit
            From `fit`, on any columns.
        """
        return np.concatenate([(rows**2).sum(axis=1) for _, _, rows in self.whitened(fit)])

    def whitened(self, fit: Fit) -> Iterator[tuple[slice, Integers, Floats]]:
        """Yield the design matrix with its columns made orthonormal, a block of rows at a time.

        Parameters
        ----------
        fit : Fit
            From `fit`, on any columns.

        Yields
        ------
        rows : slice
            The observations in the block.
        cells : ndarray of int, shape (rows,)
            The cell that each is in.
        values : ndarray, shape (rows, size)
        """
        for rows, cells, values in tabulated(self._scaled, self._inputs, self._data):
            yield rows, cells, times_own(values, cells, fit.root)


def tabulated(
    features: Features, variables: Sequence[Expr], columns: Sequence[Floats]
) -> Iterator[tuple[slice, Integers, Floats]]:
    """Yield blocks of points, their cells, and the functions with shape (points, size)."""
    program = Program(Stage(variables, [features.cell, *features.functions()]))
    height = max(_BLOCK // features.size ** (2 if features.cells > 1 else 1), 256)
    for start in range(0, len(columns[0]), height):
        rows = slice(start, start + height)
        values = program.values(given([column[rows] for column in columns]))
        yield rows, values[0].astype(np.int64), values[1:].T


def times_own(rows: Floats, cells: Integers, matrices: Floats) -> Floats:
    """Return each row times the matrix of its cell."""
    if len(matrices) == 1:
        return np.asarray(rows @ matrices[0])
    return np.asarray(np.einsum("ni,nij->nj", rows, matrices[cells]))
