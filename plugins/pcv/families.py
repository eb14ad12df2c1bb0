"""The controls of examples a) to e), for Brownian motions and Poisson processes."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from quietmc import InputError
from quietmc.kit import (
    Controls,
    Expr,
    Operand,
    fn,
    require_basis_size,
    require_integer,
    require_number,
    total_degree,
)


@dataclass(frozen=True, kw_only=True)
class Between(Controls):
    """Controls on the values of a process at the times `start` and `end`."""

    start: float
    end: float

    def __post_init__(self) -> None:
        start = require_number("start", self.start, at_least=0)
        self.keep(start=start, end=require_number("end", self.end, above=start))


def require_states(count: int, *groups: Sequence[Expr]) -> None:
    """Raise `InputError` unless each array had a column for each state."""
    if any(len(group) != count for group in groups):
        raise InputError(
            f"Each array of states needs {count} column(s), got {list(map(len, groups))}."
        )


@dataclass(frozen=True, kw_only=True)
class _Local(Between):
    count: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        self.keep(count=require_integer("count", self.count, at_most=10_000))

    @abstractmethod
    def bumps(self, w: Expr, sd: float) -> list[Expr]:
        """Return the mean of each function at w plus a normal of this size, which may be 0."""

    def graph(self, before: Sequence[Expr], after: Sequence[Expr]) -> list[Expr]:
        """Return each product of functions at the end, less its mean from the start."""
        require_states(len(before), after)
        require_basis_size(self.count ** len(before))
        sd = math.sqrt(self.end - self.start)
        seen = itertools.product(*(self.bumps(w, 0) for w in after))
        expected = itertools.product(*(self.bumps(w, sd) for w in before))
        return [fn.product(a) - fn.product(b) for a, b in zip(seen, expected, strict=True)]

    def knots(self, gaps: int) -> list[float]:
        """Return even points over two standard deviations of the motion at its end."""
        return [math.sqrt(self.end) * (4 * k / gaps - 2) for k in range(gaps + 1)]


@dataclass(frozen=True, kw_only=True)
class BrownianIndicators(_Local):
    """Indicators of `count` intervals in each dimension of a Brownian motion: example a)."""

    name = "brownian-indicators"

    def bumps(self, w: Expr, sd: float) -> list[Expr]:
        """Return the chance of each interval."""
        below = [fn.normal_cdf((x - w) / sd) if sd else w <= x for x in self.knots(self.count)]
        return [high - low for low, high in itertools.pairwise(below)]


@dataclass(frozen=True, kw_only=True)
class BrownianHats(_Local):
    """`count` hat functions in each dimension of a Brownian motion: examples b) and c)."""

    name = "brownian-hats"

    def bumps(self, w: Expr, sd: float) -> list[Expr]:
        """Return second differences of the mean of (W - x)₊. The paper misprints its sign."""
        knots = self.knots(self.count + 1)
        width = knots[1] - knots[0]
        if not sd:
            return [fn.maximum(1 - abs(w - x) / width, 0) for x in knots[1:-1]]
        scores = [(w - x) / sd for x in knots]
        calls = [z * fn.normal_cdf(z) + fn.normal_pdf(z) for z in scores]
        triples = zip(calls, calls[1:], calls[2:], strict=False)
        return [(a - 2 * b + c) * (sd / width) for a, b, c in triples]


@dataclass(frozen=True, kw_only=True)
class _Martingales(Between):
    degree: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        self.keep(degree=require_integer("degree", self.degree, at_most=50))

    @abstractmethod
    def family(self, x: Expr, t: float) -> list[Operand]:
        """Return the martingales of each degree at a time."""

    def graph(self, before: Sequence[Expr], after: Sequence[Expr]) -> list[Expr]:
        """Return the change in each product of the independent components' martingales."""
        require_states(len(before), after)
        indices = total_degree(self.degree, [self.degree] * len(before))[1:].tolist()
        require_basis_size(len(indices))
        first, last = (
            [self.family(x, self.start) for x in before],
            [self.family(x, self.end) for x in after],
        )
        return [
            fn.product(map(list.__getitem__, last, row))
            - fn.product(map(list.__getitem__, first, row))
            for row in indices
        ]


@dataclass(frozen=True, kw_only=True)
class Hermite(_Martingales):
    """The Hermite martingales of a Brownian motion, up to a total `degree`: example d)."""

    name = "hermite-martingales"

    def family(self, x: Expr, t: float) -> list[Operand]:
        """Return t^(k/2) He_k(x / √t), with the probabilists' polynomials."""
        family: list[Operand] = [1.0, x]
        for k in range(1, self.degree):
            family.append(x * family[k] - k * t * family[k - 1])
        return family


@dataclass(frozen=True, kw_only=True)
class Charlier(_Martingales):
    """The Charlier martingales of a Poisson process of some `rate`: example e)."""

    name = "poisson-charlier"

    rate: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.keep(rate=require_number("rate", self.rate, above=0))

    def family(self, x: Expr, t: float) -> list[Operand]:
        """Return t^k C_k(x, rate t)."""
        family: list[Operand] = [1.0, t - x / self.rate]
        for k in range(1, self.degree):
            family.append(((k + self.rate * t - x) * family[k] - k * t * family[k - 1]) / self.rate)
        return family
