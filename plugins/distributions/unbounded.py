"""Laws on the line or the half-line."""

import math
from dataclasses import dataclass, field

import numpy as np

from quietmc import InputError
from quietmc.kit import (
    Discrete,
    Distribution,
    Expr,
    Floats,
    Tabulated,
    fn,
    lattice_atoms,
    require_number,
)


def _laguerre(shape: float, scale: float, degree: int) -> tuple[Floats, Floats]:
    k = np.arange(float(degree))
    return scale * (2 * k + shape), scale * np.sqrt((k + 1) * (k + shape))


@dataclass(frozen=True)
class Normal(Distribution):
    """The Gaussian law, with this mean and standard deviation."""

    name = "normal"
    mean: float = 0.0
    sd: float = 1.0

    def __post_init__(self) -> None:
        self.keep(mean=require_number("mean", self.mean), sd=require_number("sd", self.sd, above=0))

    def quantile(self, u: Expr) -> Expr:
        """Scale the normal score."""
        return self.mean + self.sd * fn.normal_quantile(u)

    def rank(self, x: Expr) -> Expr:
        """Standardise the value."""
        return fn.normal_cdf((x - self.mean) / self.sd)

    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        """Return that of Hermite's polynomials."""
        return np.full(degree, self.mean), self.sd * np.sqrt(np.arange(1.0, degree + 1))


@dataclass(frozen=True)
class Lognormal(Distribution):
    """The law whose logarithm is normal.

    Parameters
    ----------
    log_mean, log_sd : float, default 0 and 1
        Those of the logarithm.
    mean, sd : float, optional
        Those of the value itself, in their place, as in ``lognormal(mean=200, sd=20)``.
    """

    name = "lognormal"
    log_mean: float = 0.0
    log_sd: float = 1.0
    mean: float | None = field(default=None, repr=False, kw_only=True)
    sd: float | None = field(default=None, repr=False, kw_only=True)
    # A lognormal law is not fixed by its moments, so its polynomials are never complete.
    heavy_tailed = True

    def __post_init__(self) -> None:
        if (self.mean, self.sd) != (None, None):
            self._from_moments()
        self.keep(
            log_mean=require_number("log_mean", self.log_mean),
            log_sd=require_number("log_sd", self.log_sd, above=0),
        )

    def _from_moments(self) -> None:
        if None in (self.mean, self.sd) or (self.log_mean, self.log_sd) != (0, 1):
            raise InputError("A lognormal law takes mean and sd, or else log_mean and log_sd.")
        mean = require_number("mean", self.mean, above=0)
        variance = math.log1p((require_number("sd", self.sd, above=0) / mean) ** 2)
        log_mean = math.log(mean) - variance / 2
        self.keep(log_mean=log_mean, log_sd=math.sqrt(variance), mean=None, sd=None)

    def quantile(self, u: Expr) -> Expr:
        """Exponentiate a normal."""
        return fn.exp(self.log_mean + self.log_sd * fn.normal_quantile(u))

    def rank(self, x: Expr) -> Expr:
        """Standardise the logarithm."""
        return fn.normal_cdf((fn.log(x) - self.log_mean) / self.log_sd)


@dataclass(frozen=True)
class Exponential(Distribution):
    """The waiting time at a constant rate, whose mean is one over the rate."""

    name = "exponential"
    rate: float = 1.0

    def __post_init__(self) -> None:
        self.keep(rate=require_number("rate", self.rate, above=0))

    def quantile(self, u: Expr) -> Expr:
        """Invert the chance of surviving, which a normal score gives with all its digits."""
        surviving = fn.log(fn.normal_cdf(-u.args[0])) if u.op == "ndtr" else fn.log1p(-u)
        return surviving * (-1 / self.rate)

    def rank(self, x: Expr) -> Expr:
        """Return the chance of having ended."""
        return -fn.expm1(-self.rate * fn.maximum(x, 0))

    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        """Return that of Laguerre's polynomials."""
        return _laguerre(1, 1 / self.rate, degree)


@dataclass(frozen=True)
class Gamma(Tabulated):
    """Positive, with density in proportion to x^(shape - 1) exp(-x / scale)."""

    name = "gamma"
    shape: float
    scale: float = 1.0
    heavy_tailed = False

    def __post_init__(self) -> None:
        self.keep(
            shape=require_number("shape", self.shape, above=0),
            scale=require_number("scale", self.scale, above=0),
        )

    def tail_quantiles(self, chances: Floats, *, upper: bool) -> Floats:
        """Invert the incomplete gamma function."""
        from scipy.special import gammainccinv, gammaincinv

        return np.asarray(
            self.scale * np.asarray((gammainccinv if upper else gammaincinv)(self.shape, chances))
        )

    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        """Return that of the generalised Laguerre polynomials."""
        return _laguerre(self.shape, self.scale, degree)


@dataclass(frozen=True)
class Poisson(Discrete):
    """The number of independent events, of which `mean` are expected."""

    name = "poisson"
    mean: float
    support = (0.0, math.inf)
    heavy_tailed = False

    def __post_init__(self) -> None:
        self.keep(mean=require_number("mean", self.mean, above=0))

    def atoms(self) -> tuple[Floats, Floats]:
        """List the counts outward from the mode, each from the ratio to its neighbour."""
        mode = math.floor(self.mean)
        # Stirling's series has all the digits from here on, where the terms of the usual formula
        # begin to cancel.
        if mode < 1000:
            at_mode = mode * math.log(self.mean) - self.mean - math.lgamma(mode + 1)
        else:
            excess = self.mean - mode
            at_mode = mode * math.log1p(excess / mode) - excess - math.log(2 * math.pi * mode) / 2
            at_mode += 1 / (360 * mode**3) - 1 / (12 * mode)

        def chance(counts: Floats) -> Floats:
            with np.errstate(divide="ignore", invalid="ignore"):
                ratios = np.log(self.mean / counts)
            below = -np.cumsum(ratios[(counts > 0) & (counts <= mode)][::-1])[::-1]
            logs = at_mode + np.concatenate([below, [0], np.cumsum(ratios[counts > mode])])
            return np.asarray(np.pad(np.exp(logs), (len(counts), 0))[-len(counts) :])

        return lattice_atoms(self, float(mode), chance)
