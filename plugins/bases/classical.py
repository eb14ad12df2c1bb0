"""Orthonormal polynomials: each law's own, and the classical families for any law."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import quietmc as qm
from quietmc.kit import (
    Coordinate,
    Distribution,
    Expr,
    Features,
    Floats,
    Operand,
    Orthonormal,
    as_distribution,
    evaluate,
    fn,
    require_flag,
    require_number,
    variable,
)
from quietmc.plugins.bases.bounded import Cosine, standardised
from quietmc.plugins.bases.polynomial import Polynomial

#: A value that has rounded to zero is taken for this.
_LEAST_POSITIVE = 1e-300


@dataclass(frozen=True)
class _Polynomials(Orthonormal):
    """The polynomials of a reference law, which any other reaches through its rank."""

    @abstractmethod
    def reference(self, law: Distribution) -> Distribution:
        """Return the law whose polynomials serve this one."""

    def family(self, x: Coordinate, degree: int) -> list[Operand]:
        """Return the polynomials, by their three-term recurrence."""
        reference = self.reference(x.law)
        return reference.polynomials(standardised(x, reference), degree) if degree else [1.0]

    def bounds(self, law: Distribution, degree: int) -> Floats:
        """Return each polynomial's largest size, which is infinite on an unbounded law."""
        reference, x = self.reference(law), variable("x")
        low, high = reference.support
        if math.isinf(high - low):
            return np.append(1.0, np.full(degree, np.inf))
        angles = np.linspace(0, np.pi, 64 * degree + 2)
        points = (
            reference.rule()[0]
            if reference.discrete
            else low + (high - low) * (1 + np.cos(angles)) / 2
        )
        sizes = np.abs(evaluate(reference.polynomials(x, degree), [x], [points]))
        # A peak between two of the points can be this much higher.
        inside = sizes[:, 1:-1].max(axis=1, initial=0) * (1 if reference.discrete else 1.001)
        return np.asarray(
            np.where(sizes[:, [0, -1]].max(axis=1) >= sizes.max(axis=1), sizes.max(axis=1), inside)
        )

    def most_degree(self, law: Distribution) -> int:
        """Return the degree of the reference law's last polynomial."""
        return self.reference(law).most_degree

    def features(self, variables: Sequence[Expr], sample: Floats) -> Features:
        """Return the same span for a regression, where there is no law to be orthonormal under."""
        return Polynomial(
            3 if self.degree is None else self.degree, self.indices or "total-degree"
        ).features(variables, sample)


@dataclass(frozen=True)
class Natural(_Polynomials):
    """Each law's own orthonormal polynomials.

    A law with a heavy tail takes Hermite's in its normal score instead.

    Parameters
    ----------
    bounded : bool, default False
        Take the cosine basis on an unbounded law, as SALT must.
    """

    name = "orthonormal"
    bounded: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.keep(bounded=require_flag("bounded", self.bounded))

    def reference(self, law: Distribution) -> Distribution:
        """Return the law itself, unless its tail is heavy."""
        return as_distribution("normal(0, 1)") if law.heavy_tailed else law

    def family(self, x: Coordinate, degree: int) -> list[Operand]:
        """Return the polynomials or the cosines."""
        return (
            Cosine().family(x, degree) if self._takes_cosines(x.law) else super().family(x, degree)
        )

    def bounds(self, law: Distribution, degree: int) -> Floats:
        """Return the bounds of whichever family serves the law."""
        return (
            Cosine().bounds(law, degree)
            if self._takes_cosines(law)
            else super().bounds(law, degree)
        )

    def _takes_cosines(self, law: Distribution) -> bool:
        return self.bounded and not np.isfinite(law.support).all()


@dataclass(frozen=True)
class Chebyshev(_Polynomials):
    """Chebyshev's polynomials, for the arcsine law."""

    name = "chebyshev"

    def reference(self, law: Distribution) -> Distribution:
        """Return the arcsine law."""
        return as_distribution("arcsine(-1, 1)")

    def bounds(self, law: Distribution, degree: int) -> Floats:
        """Return √2, for the constant too, as Gobet and Surana's tables do."""
        return np.full(degree + 1, math.sqrt(2))


@dataclass(frozen=True)
class Legendre(_Polynomials):
    """Legendre's polynomials, for the uniform law. Their bound is √(2k + 1)."""

    name = "legendre"

    def reference(self, law: Distribution) -> Distribution:
        """Return the uniform law."""
        return as_distribution("uniform(-1, 1)")


@dataclass(frozen=True)
class Jacobi(_Polynomials):
    """Jacobi's polynomials, for the weight (1 - x)^alpha (1 + x)^beta."""

    name = "jacobi"
    alpha: float = 0.0
    beta: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.keep(
            alpha=require_number("alpha", self.alpha, above=-1),
            beta=require_number("beta", self.beta, above=-1),
        )

    def reference(self, law: Distribution) -> Distribution:
        """Return the beta law of that weight."""
        return qm.distribution("beta", a=self.beta + 1, b=self.alpha + 1)


@dataclass(frozen=True)
class Hermite(_Polynomials):
    """Hermite's polynomials, for the normal law. They are unbounded."""

    name = "hermite"

    def reference(self, law: Distribution) -> Distribution:
        """Return the normal law."""
        return as_distribution("normal(0, 1)")


@dataclass(frozen=True)
class Laguerre(_Polynomials):
    """Laguerre's polynomials, for the exponential law. They are unbounded."""

    name = "laguerre"

    def reference(self, law: Distribution) -> Distribution:
        """Return the exponential law."""
        return as_distribution("exponential(1)")


@dataclass(frozen=True)
class _Logarithm(Distribution):
    """The law of a positive input's logarithm."""

    name = "logarithm"
    law: Distribution

    def quantile(self, u: Expr) -> Expr:
        return fn.log(fn.maximum(self.law.quantile(u), _LEAST_POSITIVE))

    def rule(self) -> tuple[Floats, Floats]:
        points, weights = self.law.rule()
        return np.log(np.maximum(points, _LEAST_POSITIVE)), weights


@dataclass(frozen=True)
class Logarithmic(_Polynomials):
    """Polynomials in the logarithm of each input, which suit powers and products of them."""

    name = "logarithmic"

    def reference(self, law: Distribution) -> Distribution:
        """Return the law of the logarithm if that is continuous, or else the law itself."""
        return law if law.discrete or law.support[0] < 0 or not law.most_degree else _Logarithm(law)

    def family(self, x: Coordinate, degree: int) -> list[Operand]:
        """Return the polynomials, by their three-term recurrence."""
        reference = self.reference(x.law)
        logarithm = fn.log(fn.maximum(x.value, _LEAST_POSITIVE))
        return reference.polynomials(x.value if reference is x.law else logarithm, degree)
