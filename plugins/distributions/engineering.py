"""The laws that engineers give to loads, strengths and guesses."""

import math
from dataclasses import dataclass

import numpy as np

from quietmc import InputError
from quietmc.kit import Distribution, Expr, Floats, Tabulated, fn, require_number
from quietmc.plugins.distributions.bounded import Beta
from quietmc.plugins.distributions.unbounded import Exponential

#: The points of Gauss's rule on each side. The rule is then exact for the square of a polynomial of
#: any degree that a fit reaches.
_GAUSS_POINTS = 300


@dataclass(frozen=True)
class _ThreePoints(Distribution):
    """A law from its least, likeliest and greatest value."""

    low: float
    mode: float
    high: float

    def __post_init__(self) -> None:
        low, mode, high = (
            require_number(parameter, getattr(self, parameter))
            for parameter in ("low", "mode", "high")
        )
        if not (low <= mode <= high and low < high):
            raise InputError(
                f"The law is {self.name}(low, mode, high), in rising order, got {low:g}, {mode:g} "
                f"and {high:g}."
            )
        self.keep(low=low, mode=mode, high=high)

    @property
    def _peak(self) -> float:
        """Where the mode is, as a share of the width."""
        return (self.mode - self.low) / (self.high - self.low)


@dataclass(frozen=True)
class Triangular(_ThreePoints):
    """A density that rises in a line from `low` to `mode`, and falls in a line to `high`."""

    name = "triangular"
    most_degree = _GAUSS_POINTS - 2

    def quantile(self, u: Expr) -> Expr:
        """Invert the parabola on either side."""
        peak = self._peak
        share = fn.where(u < peak, fn.sqrt(u * peak), 1 - fn.sqrt((1 - u) * (1 - peak)))
        return self.low + (self.high - self.low) * share

    def rank(self, x: Expr) -> Expr:
        """Return the area up to the value."""
        peak, share = self._peak, fn.clip((x - self.low) / (self.high - self.low), 0, 1)
        rising, falling = share * share / (peak or 1), (1 - share) ** 2 / (1 - peak or 1)
        return fn.where(share < peak, rising, 1 - falling)

    def rule(self) -> tuple[Floats, Floats]:
        """Return Gauss's rule on each side of the mode."""
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        heights, masses = (nodes + 1) / 2, weights * (nodes + 1) / 2
        points = [end + (self.mode - end) * heights for end in (self.low, self.high)]
        return np.concatenate(points), np.append(self._peak * masses, (1 - self._peak) * masses)


@dataclass(frozen=True)
class Pert(_ThreePoints, Tabulated):
    """The beta law between `low` and `high` whose mean is (low + 4 mode + high)/6."""

    name = "pert"

    def tail_quantiles(self, chances: Floats, *, upper: bool) -> Floats:
        """Stretch those of the beta law, from the nearer end."""
        shapes, width = [1 + 4 * self._peak, 5 - 4 * self._peak], self.high - self.low
        if upper:
            return self.high - width * Beta(*shapes[::-1]).tail_quantiles(chances, upper=False)
        return self.low + width * Beta(*shapes).tail_quantiles(chances, upper=False)


@dataclass(frozen=True)
class Loguniform(Distribution):
    """The law between `low` and `high` whose logarithm is even."""

    name = "loguniform"
    low: float
    high: float

    def __post_init__(self) -> None:
        low = require_number("low", self.low, above=0)
        self.keep(low=low, high=require_number("high", self.high, above=low))

    @property
    def support(self) -> tuple[float, float]:
        """The interval."""
        return self.low, self.high

    def quantile(self, u: Expr) -> Expr:
        """Exponentiate a uniform."""
        return self.low * fn.exp(fn.log(self.high / self.low) * u)

    def rank(self, x: Expr) -> Expr:
        """Shrink the logarithm."""
        return fn.log(fn.clip(x, self.low, self.high) / self.low) / math.log(self.high / self.low)


@dataclass(frozen=True)
class Weibull(Distribution):
    """A lifetime that exceeds x with the chance exp(-(x/scale)^shape)."""

    name = "weibull"
    shape: float
    scale: float = 1.0

    def __post_init__(self) -> None:
        self.keep(
            shape=require_number("shape", self.shape, above=0),
            scale=require_number("scale", self.scale, above=0),
        )

    def quantile(self, u: Expr) -> Expr:
        """Take a root of an exponential."""
        return self.scale * fn.maximum(Exponential().quantile(u), 0) ** (1 / self.shape)

    def rank(self, x: Expr) -> Expr:
        """Return the chance of having ended."""
        return -fn.expm1(-((fn.maximum(x, 0) / self.scale) ** self.shape))


@dataclass(frozen=True)
class Gumbel(Distribution):
    """The law of a maximum, which is below x with the chance exp(-exp(-(x - location)/scale))."""

    name = "gumbel"
    location: float = 0.0
    scale: float = 1.0
    support = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        self.keep(
            location=require_number("location", self.location),
            scale=require_number("scale", self.scale, above=0),
        )

    def quantile(self, u: Expr) -> Expr:
        """Take the logarithm twice. Near 1, a normal score gives the first with all its digits."""
        first = fn.log(u)
        if u.op == "ndtr":
            first = fn.where(u < 0.5, first, fn.log1p(-fn.normal_cdf(-u.args[0])))
        return self.location - self.scale * fn.log(-first)

    def rank(self, x: Expr) -> Expr:
        """Exponentiate twice."""
        return fn.exp(-fn.exp((self.location - x) / self.scale))


@dataclass(frozen=True)
class Student(Tabulated):
    """Student's t with `df` degrees of freedom, times `scale`, plus `location`."""

    name = "student"
    df: float
    location: float = 0.0
    scale: float = 1.0
    support = (-math.inf, math.inf)
    heavy_tailed = True

    def __post_init__(self) -> None:
        self.keep(
            df=require_number("df", self.df, above=0),
            location=require_number("location", self.location),
            scale=require_number("scale", self.scale, above=0),
        )

    def tail_quantiles(self, chances: Floats, *, upper: bool) -> Floats:
        """Invert the lower tail, and reflect it for the upper."""
        from scipy.special import stdtrit

        return np.asarray(
            self.location + (-1 if upper else 1) * self.scale * stdtrit(self.df, chances)
        )
