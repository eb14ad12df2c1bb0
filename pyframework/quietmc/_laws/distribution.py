"""What a law must provide, and what follows from that."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, cast

import numpy as np

from quietmc._base.types import Floats
from quietmc._engine.program import Program, Stage, given
from quietmc._graph import fn
from quietmc._graph.expr import Expr, Operand, variable
from quietmc._laws.piecewise import Piecewise
from quietmc._parts.build import resolve
from quietmc._parts.part import Part

#: The normal score of the most extreme uniform that is ever drawn.
FARTHEST_SCORE = 8.2
#: A tail that grows by more than this, as its normal score doubles, is heavier than an exponential,
#: which grows as the score's square.
_HEAVY_GROWTH = 5


class Coordinate:
    """One independent input.

    Attributes
    ----------
    law : Distribution
    value : Expr
    rank : Expr, optional
        The uniform variable whose quantile the value is. By default it is ``law.rank(value)``.
    """

    def __init__(self, law: "Distribution", value: Expr, rank: Expr | None = None) -> None:
        self.law, self.value, self._rank = law, value, rank
        #: The longest family of each basis so far. A growing fit asks again and again.
        self.families: dict[object, list[Operand]] = {}

    @property
    def rank(self) -> Expr:
        """The uniform variable whose quantile the value is."""
        return self.law.rank(self.value) if self._rank is None else self._rank


class Distribution(Part, ABC):
    """The law of one number. A plugin need only give its `quantile`.

    Examples
    --------
    >>> qm.distribution("exponential", rate=2.0).quantiles(np.array([0.5])).round(4)
    array([0.3466])
    """

    _kind = "distribution"
    discrete: ClassVar[bool] = False

    @abstractmethod
    def quantile(self, u: Expr) -> Expr:
        """Return the value below which a share `u` of the law lies.

        Parameters
        ----------
        u : Expr
            From 0 to 1. The default `support` is the result at these two ends.
        """

    def rank(self, x: Expr) -> Expr:
        """Return the distribution function, or the middle of its jump at an atom.

        Parameters
        ----------
        x : Expr
        """
        return fn.normal_cdf(self._score(x))

    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        """Return the three-term recurrence of the law's orthonormal polynomials p[k].

        Parameters
        ----------
        degree : int
            That of the highest polynomial to be reached.

        Returns
        -------
        a, b : ndarray, shape (degree,)
            They satisfy x p[k] = b[k] p[k + 1] + a[k] p[k] + b[k - 1] p[k - 1].
        """
        return self._lanczos(degree)[:2]

    def _lanczos(self, degree: int) -> tuple[Floats, Floats, Floats]:
        """Return the recurrence, and each polynomial times the root of the weights of `rule`."""
        points, weights = self.rule()
        centre = weights @ points
        vectors, a, b = np.empty((degree + 1, len(points))), np.empty(degree), np.empty(degree)
        vectors[0] = np.sqrt(weights)
        # Lanczos's process, orthogonalising twice over as it would otherwise drift.
        for k in range(degree):
            known, fresh = vectors[: k + 1], (points - centre) * vectors[k]
            a[k] = centre + vectors[k] @ fresh
            for _ in range(2):
                fresh -= known @ fresh @ known
            b[k] = np.linalg.norm(fresh)
            vectors[k + 1] = fresh / b[k]
        return a, b, vectors

    def rule(self) -> tuple[Floats, Floats]:
        """Return the points and weights of a fine quadrature rule for the law."""
        return self._rule_on(np.linspace(-FARTHEST_SCORE, FARTHEST_SCORE, 329))

    @property
    def support(self) -> tuple[float, float]:
        """The least and greatest values, which may be infinite."""
        low, high = self.quantiles(np.array([0.0, 1.0])).tolist()
        return low, high

    @property
    def most_degree(self) -> int:
        """The highest degree of its polynomials."""
        return 1000

    @functools.cached_property
    def heavy_tailed(self) -> bool:
        """Whether a tail is heavier than an exponential, so that polynomials serve it badly."""
        x = self._at_scores(np.array([-8.0, -4, 0, 4, 8]))
        unbounded = ~np.isfinite(self.support)
        return bool(
            np.any(
                unbounded & (np.abs(x[[0, 4]] - x[2]) > _HEAVY_GROWTH * np.abs(x[[1, 3]] - x[2]))
            )
        )

    def quantiles(self, ranks: Floats) -> Floats:
        """Return `quantile` on an array.

        Parameters
        ----------
        ranks : ndarray
            Probabilities, in any shape. The result has the same shape.
        """
        return self._quantiles(ranks)

    def polynomials(self, x: Operand, degree: int) -> list[Operand]:
        """Return the law's orthonormal polynomials, from degree 0 up.

        Parameters
        ----------
        x : Expr or float
        degree : int
            The highest, which is included. It should not exceed `most_degree`.
        """
        a, b = (numbers.tolist() for numbers in self.recurrence(degree))
        family: list[Operand] = [1.0]
        for k in range(degree):
            behind = b[k - 1] / b[k] * family[k - 1] if k else 0.0
            family.append((x - a[k]) * (1 / b[k]) * family[k] - behind)
        return family

    @property
    def _table_error(self) -> float:
        """The mean error of its quantiles, as a share of their spread."""
        return 0.0

    @property
    def _lost_mass(self) -> list[tuple[float, float, float]]:
        """Each end that some values round to, the least step inward, and their chance."""
        return []

    def _at_scores(self, scores: Floats) -> Floats:
        return on_arrays(self._from_score)(scores)

    def _from_score(self, z: Expr) -> Expr:
        return self.quantile(fn.normal_cdf(z))

    def _rule_on(self, edges: Floats) -> tuple[Floats, Floats]:
        nodes, weights = np.polynomial.legendre.leggauss(16)
        radii = np.diff(edges)[:, np.newaxis] / 2
        scores = (edges[:-1, np.newaxis] + radii * (1 + nodes)).ravel()
        masses = (radii * weights).ravel() * np.exp(-(scores**2) / 2)
        return self._at_scores(scores), masses / masses.sum()

    @functools.cached_property
    def _quantiles(self) -> Callable[[Floats], Floats]:
        return on_arrays(self.quantile)

    @functools.cached_property
    def _score(self) -> Piecewise:
        return score_of(self._from_score)


def on_arrays(function: Callable[[Expr], Expr]) -> Callable[[Floats], Floats]:
    """Compile a function of one expression."""
    x = variable("x")
    program = Program(Stage([x], [function(x)]), require_finite=False)
    return lambda points: program.values(given([points.ravel()])).reshape(points.shape)


def score_of(rising: Callable[[Expr], Expr]) -> Piecewise:
    """Tabulate the inverse of a rising function of the normal score."""
    forward = on_arrays(rising)

    def invert(values: Floats) -> Floats:
        scores = np.zeros_like(values)
        for step in FARTHEST_SCORE * 0.5 ** np.arange(54):
            scores += np.where(forward(scores) < values, step, -step) / 2
        return scores

    edges = np.unique(forward(np.linspace(-8, 8, 17)))
    return Piecewise(invert, edges, lambda _, z: 1e-11 * np.exp((z**2).min(axis=1) / 2))


def distribution(name: str, /, **options: Any) -> Distribution:
    """Build the law of an input.

    Parameters
    ----------
    name : str
        One that ``quietmc plugins`` lists.
    **options
        The law's parameters.

    Examples
    --------
    >>> qm.distribution("beta", a=2, b=5)
    Beta(a=2.0, b=5.0)
    """
    return cast("Distribution", resolve("distribution", {**options, "name": name}))
