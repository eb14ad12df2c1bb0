"""Any law, given that it falls between two ends."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietmc import InputError
from quietmc.kit import (
    Discrete,
    Distribution,
    Floats,
    Tabulated,
    as_distribution,
    evaluate,
    fn,
    require_number,
    variable,
)

#: A law's table has few digits left in a tail with less mass than this.
_LEAST_MASS = 1e-10
#: A table of a law ends here, and nothing beyond is ever drawn.
_FARTHEST_SCORE = 8.2


@dataclass(frozen=True)
class Truncated(Tabulated):
    """Another law, given that it is from `low` to `high`. Either end may be left out."""

    name = "truncated"
    law: Any
    low: float = -math.inf
    high: float = math.inf

    def __new__(cls, law: Any = None, low: float = -math.inf, high: float = math.inf) -> Any:
        """Return a discrete law for a discrete one."""
        if law is not None and (whole := as_distribution(law)).discrete:
            return _SomeAtoms(whole, *_ends(low, high))
        return super().__new__(cls)

    def __post_init__(self) -> None:
        law, (low, high) = as_distribution(self.law), _ends(self.low, self.high)
        self.keep(law=law, low=max(low, law.support[0]), high=min(high, law.support[1]))
        _require_mass(law, low, high, self._masses()[2])

    def _masses(self) -> tuple[float, float, float]:
        """Return the chances below, above and between the ends."""
        from scipy.special import ndtr

        x, ends = variable("x"), np.array([self.low, self.high])
        scores = evaluate([fn.normal_quantile(self.law.rank(x))], [x], [ends])[0]
        low, high = np.where(ends == self.law.support, [-np.inf, np.inf], scores).tolist()
        between = ndtr(-low) - ndtr(-high) if low > 0 else ndtr(high) - ndtr(low)
        return float(ndtr(low)), float(ndtr(-high)), float(between)

    def tail_quantiles(self, chances: Floats, *, upper: bool) -> Floats:
        """Return those of the whole law, each from its nearer tail."""
        from scipy.special import ndtri

        below, above, between = self._masses()
        under, over = between * chances, between * (1 - chances)
        under, over = (below + over, above + under) if upper else (below + under, above + over)
        scores = np.where(under < over, ndtri(under), -ndtri(over))
        z, held = variable("z"), scores.clip(-_FARTHEST_SCORE, _FARTHEST_SCORE)
        values = evaluate([self.law.quantile(fn.normal_cdf(z))], [z], [held])[0]
        end = self.high if upper else self.low
        return np.where(chances == 0, end, values.clip(self.low, self.high))


@dataclass(frozen=True)
class _SomeAtoms(Discrete):
    """A discrete law between two ends, which are included."""

    name = "truncated"
    law: Distribution
    low: float
    high: float

    def __post_init__(self) -> None:
        _require_mass(self.law, self.low, self.high, float(self._kept()[1].sum()))

    def _kept(self) -> tuple[Floats, Floats]:
        values, chances = self.law.rule()
        is_kept = (self.low <= values) & (values <= self.high)
        return values[is_kept], chances[is_kept]

    def atoms(self) -> tuple[Floats, Floats]:
        values, chances = self._kept()
        return values, chances / chances.sum()


def _ends(low: float, high: float) -> tuple[float, float]:
    return (
        low if low == -math.inf else require_number("low", low),
        high if high == math.inf else require_number("high", high),
    )


def _require_mass(law: Distribution, low: float, high: float, mass: float) -> None:
    if not mass >= _LEAST_MASS:
        raise InputError(
            f"A truncated law must keep a chance of at least {_LEAST_MASS:g}, and {law} has "
            f"{max(mass, 0):.1g} from {low:g} to {high:g}. Widen the ends."
        )
