"""Vector inputs: independent entries, Gaussian copulas and multivariate normals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quietmc._base.correlation import principal_root, require_correlation
from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._base.validate import require_integer, shown
from quietmc._graph import fn
from quietmc._graph.expr import Expr
from quietmc._laws.distribution import Coordinate, Distribution
from quietmc._laws.intake import as_distribution

MOST_INPUTS = 10_000
_MOST_DEPENDENT = 1000


@dataclass(frozen=True, eq=False)
class Vector:
    """A vector input, made from independent coordinates.

    Attributes
    ----------
    laws : tuple of Distribution
        Those of the entries.
    root : ndarray, optional
        Takes independent normals, the most telling first, to the entries' normal scores.
    """

    laws: tuple[Distribution, ...]
    root: Floats | None = None

    @property
    def sources(self) -> Sequence[Distribution]:
        """The laws of the independent coordinates."""
        return (
            self.laws
            if self.root is None
            else [as_distribution("normal(0, 1)")] * self.root.shape[1]
        )

    def entries(self, coordinates: Sequence[Coordinate]) -> list[Expr]:
        """Return the entries that the coordinates make."""
        values = [coordinate.value for coordinate in coordinates]
        if self.root is None:
            return values
        scores = [fn.dot(row, values) for row in self.root.tolist()]
        return [law.quantile(fn.normal_cdf(z)) for law, z in zip(self.laws, scores, strict=True)]

    def coordinates(self, entries: Sequence[Expr]) -> list[Coordinate]:
        """Return the coordinates that make these entries."""
        marginals = list(map(Coordinate, self.laws, entries))
        if self.root is None:
            return marginals
        if any(law.discrete for law in self.laws):
            raise InputError(
                "A surrogate cannot undo a copula of discrete laws. Use qm.integrate, or "
                "continuous laws."
            )
        scores = [fn.normal_quantile(entry.rank) for entry in marginals]
        rows = np.linalg.pinv(self.root).tolist()
        return [
            Coordinate(law, fn.dot(row, scores))
            for law, row in zip(self.sources, rows, strict=True)
        ]


def iid(law: Any, d: int) -> Vector:
    """Make a vector input of independent entries with one law.

    A callable gets it with shape (n, d). A formula takes ``x[0]``, ``sum(x)``, ``norm(x)`` and
    so on.

    Parameters
    ----------
    law : str, SciPy distribution or `distribution`
    d : int

    Examples
    --------
    >>> round(qm.integrate("sum(x^2)", qm.iid("normal(0, 1)", 5), rng=1).value, 2)
    5.0
    """
    return Vector((as_distribution(law),) * require_integer("d", d, at_most=MOST_INPUTS))


def copula(laws: Sequence[Any], correlation: ArrayLike) -> Vector:
    """Make a vector input whose entries are tied by a Gaussian copula.

    Parameters
    ----------
    laws : list
        The law of each entry.
    correlation : array_like or float
        Of the entries' normal scores. One number is the correlation of every pair.

    Examples
    --------
    >>> pair = qm.copula(["uniform(0, 1)", "exponential(1)"], correlation=1.0)
    >>> round(qm.integrate("x[0] * x[1]", pair, rng=1).value, 3)
    0.75
    """
    if not isinstance(laws, list | tuple):
        raise InputError(f"laws must be a list with a law for each entry, got {shown(laws)}.")
    require_integer("The number of laws", len(laws), at_most=_MOST_DEPENDENT)
    return _tied(tuple(map(as_distribution, laws)), require_correlation(correlation, len(laws)))


def _tied(laws: tuple[Distribution, ...], correlation: Floats) -> Vector:
    if np.array_equal(correlation, np.eye(len(laws))):
        return Vector(laws)
    # Components of the covariance, not of the correlation, so that a wide entry counts for more.
    widths = np.array([np.ptp(law.quantiles(np.array([0.16, 0.84]))) or 1.0 for law in laws])
    return Vector(laws, principal_root(correlation, widths))


def as_vector(law: Any) -> Vector | None:
    """Return the vector input that `law` stands for, or None if it is not one."""
    if isinstance(law, Mapping) and law.keys() == {"law", "size"}:
        return iid(law["law"], law["size"])
    if isinstance(law, Mapping) and law.keys() == {"laws", "correlation"}:
        return copula(law["laws"], law["correlation"])
    if type(law).__name__ == "multivariate_normal_frozen":
        sds = np.sqrt(np.diag(law.cov))
        laws = [
            {"name": "normal", "mean": mean, "sd": sd} if sd else float(mean)
            for mean, sd in zip(law.mean, sds, strict=True)
        ]
        scales = np.where(sds > 0, sds, 1)
        return copula(laws, law.cov / np.outer(scales, scales) + np.diag(sds == 0))
    return law if isinstance(law, Vector) else None
