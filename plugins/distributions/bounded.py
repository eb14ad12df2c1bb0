"""Laws on an interval. Their polynomials are Jacobi's."""

import math
from dataclasses import dataclass

import numpy as np

from quietmc.kit import Distribution, Expr, Floats, Tabulated, fn, require_number


def _jacobi(a: float, b: float, low: float, high: float, degree: int) -> tuple[Floats, Floats]:
    """Return the recurrence of the law beta(a, b), stretched over an interval."""
    k, total = np.arange(1, degree + 1), a + b
    s = 2 * k + total - 2
    centres = np.append((a - b) / total, (a - b) * (total - 2) / (s * (s + 2)))[:degree]
    # The ratio is 1 at k = 1, where both its parts may vanish.
    ratio = np.append(1, (k[1:] + total - 2) / (s[1:] - 1))
    squares = k * (k + a - 1) * (k + b - 1) * ratio / (s * s * (s + 1))
    return (low + high) / 2 + (high - low) / 2 * centres, (high - low) * np.sqrt(squares)


@dataclass(frozen=True)
class Uniform(Distribution):
    """Even between `low` and `high`."""

    name = "uniform"
    low: float = 0.0
    high: float = 1.0

    def __post_init__(self) -> None:
        low = require_number("low", self.low)
        self.keep(low=low, high=require_number("high", self.high, above=low))

    @property
    def support(self) -> tuple[float, float]:
        """The interval."""
        return self.low, self.high

    def quantile(self, u: Expr) -> Expr:
        """Stretch the rank."""
        return self.low + (self.high - self.low) * u

    def rank(self, x: Expr) -> Expr:
        """Shrink the value."""
        return fn.clip((x - self.low) / (self.high - self.low), 0, 1)

    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        """Return that of Legendre's polynomials."""
        return _jacobi(1, 1, self.low, self.high, degree)


@dataclass(frozen=True)
class Arcsine(Uniform):
    """The law of a point's shadow as it goes round a circle, between `low` and `high`."""

    name = "arcsine"
    low: float = -1.0

    def quantile(self, u: Expr) -> Expr:
        """Project the angle."""
        return super().quantile(fn.sin(math.pi / 2 * u) ** 2)

    def rank(self, x: Expr) -> Expr:
        """Recover the angle."""
        share = super().rank(x)
        return 2 / math.pi * fn.atan(fn.sqrt(share / (1 - share)))

    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        """Return that of Chebyshev's polynomials."""
        return _jacobi(0.5, 0.5, self.low, self.high, degree)


@dataclass(frozen=True)
class Beta(Tabulated):
    """On (0, 1), with density in proportion to x^(a - 1) (1 - x)^(b - 1)."""

    name = "beta"
    a: float
    b: float

    def __post_init__(self) -> None:
        self.keep(a=require_number("a", self.a, above=0), b=require_number("b", self.b, above=0))

    def tail_quantiles(self, chances: Floats, *, upper: bool) -> Floats:
        """Invert the incomplete beta function."""
        from scipy.special import betainccinv, betaincinv

        return np.asarray((betainccinv if upper else betaincinv)(self.a, self.b, chances))

    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        """Return that of Jacobi's polynomials."""
        return _jacobi(self.a, self.b, 0, 1, degree)
