"""Bases that are orthonormal under a law, and sums over them."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.indices import INDEX_SETS
from quietmc._base.types import Floats, Integers
from quietmc._base.validate import require_choice, require_integer
from quietmc._engine.basis import Basis
from quietmc._engine.features import Features
from quietmc._engine.program import evaluate
from quietmc._graph import fn
from quietmc._graph.expr import Expr, Operand, variable
from quietmc._graph.table import Table
from quietmc._laws.distribution import Coordinate, Distribution
from quietmc._laws.intake import as_distribution


@dataclass(frozen=True)
class Orthonormal(Basis):
    """Products of one function of each input, orthonormal under the inputs' laws.

    Parameters
    ----------
    degree : int, optional
        How far the index set reaches. By default the algorithm decides.
    indices : {"total-degree", "tensor", "hyperbolic-cross", "adaptive"}, optional
        Whether `degree` bounds the sum of the degrees, each of them, or the product of each
        plus one, less one. An adaptive set follows the function, up to that total degree.
    """

    degree: int | None = None
    indices: str | None = None

    def __post_init__(self) -> None:
        if self.degree is not None:
            self.keep(degree=require_integer("degree", self.degree, at_least=0, at_most=1000))
        if self.indices is not None:
            require_choice("indices", self.indices, [*INDEX_SETS, "adaptive"])

    @abstractmethod
    def family(self, x: Coordinate, degree: int) -> list[Operand]:
        """Return the functions of one input, numbered from 0.

        Parameters
        ----------
        x : Coordinate
            The functions must be orthonormal under its law.
        degree : int
            The number of the last, which is included.
        """

    @abstractmethod
    def bounds(self, law: Distribution, degree: int) -> Floats:
        """Return a bound on the absolute value of each function of `family`. It may be infinite.

        Parameters
        ----------
        law : Distribution
        degree : int
            The number of the last function. The result has shape (degree + 1,).
        """

    def means(self, law: Distribution, degree: int) -> Floats:
        """Return the mean of each function of `family`. By default the first is the constant 1.

        Parameters
        ----------
        law : Distribution
        degree : int
            The number of the last function. The result has shape (degree + 1,).
        """
        return np.asarray(np.eye(1, degree + 1)[0])

    def most_degree(self, law: Distribution) -> int:
        """Return the number of the last function that there is for this law.

        Parameters
        ----------
        law : Distribution
        """
        return 1000

    def along(self, axis: int) -> Orthonormal:
        """Return the basis that serves one input. By default this one serves them all.

        Parameters
        ----------
        axis : int
            The number of the input.
        """
        return self

    def index_set(
        self, laws: Sequence[Distribution], degree: int, default: str = "total-degree"
    ) -> Integers:
        """Return the multi-indices up to a degree, with shape (size, inputs), lower degrees first.

        Parameters
        ----------
        laws : sequence of Distribution
            One for each input, whose degree stops at `most_degree`.
        degree : int
        default : {"total-degree", "tensor", "hyperbolic-cross"}, default "total-degree"
            The kind of set if the option `indices` is None or "adaptive".
        """
        kind = default if self.indices in (None, "adaptive") else str(self.indices)
        limits = [self.along(axis).most_degree(law) for axis, law in enumerate(laws)]
        return INDEX_SETS[kind](degree, limits)

    def tabulate(self, law: Distribution, degree: int) -> tuple[Floats, Floats]:
        """Return one input's functions at the points of `Distribution.rule`.

        Parameters
        ----------
        law : Distribution
        degree : int
            The number of the last function.

        Returns
        -------
        values : ndarray, shape (degree + 1, points)
        weights : ndarray, shape (points,)
            Those of the quadrature rule.
        """
        x, (points, weights) = variable("x"), law.rule()
        return evaluate(self.family(Coordinate(law, x), degree), [x], [points]), weights

    @staticmethod
    def per_term(
        figures: Callable[[Distribution, int], Floats],
        laws: Sequence[Distribution],
        indices: Integers,
    ) -> Floats:
        """Return a bound or a mean for each product of functions, with shape (size,).

        Parameters
        ----------
        figures : callable
            The basis's `bounds` or `means`.
        laws : sequence of Distribution
        indices : ndarray of int, shape (size, inputs)
            The degree of each product in each input.
        """
        columns = zip(laws, indices.T, strict=True)
        return np.asarray(
            np.prod([figures(law, int(degrees.max()))[degrees] for law, degrees in columns], axis=0)
        )

    def products(self, coordinates: Sequence[Coordinate], indices: Integers) -> Features:
        """Return products of one function of each coordinate.

        Parameters
        ----------
        coordinates : sequence of Coordinate
        indices : ndarray of int, shape (size, inputs)
            The degree of each product in each input.
        """
        families = []
        for axis, (x, degrees) in enumerate(zip(coordinates, indices.T, strict=True)):
            basis, degree = self.along(axis), int(degrees.max())
            if len(x.families.get(basis, ())) <= degree:
                x.families[basis] = basis.family(x, degree)
            families.append(x.families[basis])
        return Features.products(families, indices)

    def features(self, variables: Sequence[Expr], sample: Floats) -> Features:
        """Return the functions for inputs spread evenly over the box of the sample."""
        even = as_distribution("uniform(0, 1)")
        ranks = [
            fn.clip((x - low) / (high - low or 1), 1e-9, 1 - 1e-9)
            for x, low, high in zip(
                variables, sample.min(1).tolist(), sample.max(1).tolist(), strict=True
            )
        ]
        indices = self.index_set([even] * len(ranks), 3 if self.degree is None else self.degree)
        return self.products([Coordinate(even, u, u) for u in ranks], indices)


def require_orthonormal(basis: Basis) -> Orthonormal:
    """Return the basis, or raise `InputError` if it is only for regressions.

    Parameters
    ----------
    basis : Basis

    Examples
    --------
    >>> require_orthonormal(qm.basis("legendre")).name
    'legendre'
    """
    if not isinstance(basis, Orthonormal):
        raise InputError(
            f"basis must be orthonormal under the inputs' laws, got {basis.name!r}. Use "
            "'orthonormal', which takes each law's own polynomials."
        )
    return basis


@dataclass(frozen=True)
class Expansion:
    """A sum over an orthonormal basis, for each of several outputs.

    Attributes
    ----------
    basis : Orthonormal
    laws : sequence of Distribution
    indices : ndarray of int, shape (size, inputs)
    coefficients : ndarray, shape (outputs, size)

    Examples
    --------
    >>> law = qm.distribution("uniform", low=0, high=1)
    >>> line = Expansion(qm.basis("legendre"), [law], np.array([[0], [1]]), np.array([[3.0, 2.0]]))
    >>> line.variance
    array([4.])
    """

    basis: Orthonormal
    laws: Sequence[Distribution]
    indices: Integers
    coefficients: Floats

    def sums(self, coordinates: Sequence[Coordinate]) -> list[Expr]:
        """Return each output as a function of the coordinates.

        Parameters
        ----------
        coordinates : sequence of Coordinate
            One for each of `laws`.
        """
        features, table = self.basis.products(coordinates, self.indices), Table(self.coefficients)
        return [features.combination(table, output) for output in range(len(self.coefficients))]

    def extended(self, indices: Integers) -> Expansion:
        """Return the same sums on more basis functions, whose coefficients are zero.

        Parameters
        ----------
        indices : ndarray of int, shape (new size, inputs)
            Its first rows must be the present `indices`.
        """
        padded = np.pad(self.coefficients, ((0, 0), (0, len(indices) - len(self.indices))))
        return Expansion(self.basis, self.laws, indices, padded)

    def plus(self, corrections: Floats) -> Expansion:
        """Return the expansion with corrections added to its coefficients.

        Parameters
        ----------
        corrections : ndarray, shape (outputs, size)
        """
        return Expansion(self.basis, self.laws, self.indices, self.coefficients + corrections)

    @functools.cached_property
    def term_means(self) -> Floats:
        """The mean of each basis function."""
        return self.basis.per_term(self.basis.means, self.laws, self.indices)

    @property
    def starts_with_constant(self) -> bool:
        """Whether the first function is 1, so that the rest have mean zero."""
        return bool(self.term_means[0] == 1)

    @property
    def mean(self) -> Floats:
        """The mean of each output."""
        return self.coefficients @ self.term_means

    @property
    def variance(self) -> Floats:
        """The variance of each output."""
        if self.starts_with_constant:
            return np.asarray(np.sum(self.coefficients[:, 1:] ** 2, axis=1))
        return np.asarray(np.maximum(np.sum(self.coefficients**2, axis=1) - self.mean**2, 0))
