"""Functions of one random variable z whose roots are easily found, and whose means are known.

A curve is a sum of polynomials in z, each times exp(rate × z). Its rates and coefficients are
expressions in all that is held fixed. Linear and lognormal states, and their sums, products and
powers, are exactly of this form.
"""

from __future__ import annotations

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from quietmc.kit import Expr, Floats, Operand, as_expr, fn
from quietmc.kit._internal import ONE, ZERO

#: Stands in for an argument of a logarithm that is not positive, which means that there is no root.
_TINY = 1e-300
#: Seen from its middle, a sum of unlike exponentials can seem to have no root. So the first round
#: of a search goes only as far as shrinks its exponential to this share.
_LEAST_FIRST_GROWTH = 0.05
#: A normal is about never drawn beyond this.
_FARTHEST_DRAWN = 8


@dataclass(frozen=True, eq=False)
class Curve:
    """For each rate, the coefficients of its polynomial from the constant up."""

    terms: dict[Expr, tuple[Expr, ...]]

    @classmethod
    def of(cls, *coefficients: Operand, rate: Expr = ZERO) -> Curve:
        """Return the curve of one term."""
        polynomial = list(map(as_expr, coefficients))
        while polynomial and polynomial[-1].value == 0:
            polynomial.pop()
        return cls({ZERO if rate.value == 0 else rate: tuple(polynomial)} if polynomial else {})

    @property
    def size(self) -> int:
        """The number of its coefficients."""
        return sum(map(len, self.terms.values()))

    @property
    def line(self) -> tuple[Expr, Expr] | None:
        """Its height at 0 and its slope, if it is straight."""
        polynomial = self.terms.get(ZERO, ())
        if self.size > len(polynomial) or len(polynomial) > 2:
            return None
        height, slope, *_ = *polynomial, ZERO, ZERO
        return height, slope

    @property
    def exponentials(self) -> list[tuple[Expr, Expr]]:
        """Each term's factor and rate, if all its polynomials are constants."""
        is_plain = self.size == len(self.terms)
        return [(polynomial[0], rate) for rate, polynomial in self.terms.items() if is_plain]

    def __add__(self, other: Curve) -> Curve:
        terms = dict(self.terms)
        for rate, polynomial in other.terms.items():
            pairs = itertools.zip_longest(terms.pop(rate, ()), polynomial, fillvalue=ZERO)
            # A term that cancels must go, or a tie would have a root.
            terms |= Curve.of(*(ZERO if a is -b else a + b for a, b in pairs), rate=rate).terms
        return Curve(terms)

    def __neg__(self) -> Curve:
        return Curve(
            {rate: tuple(-x for x in polynomial) for rate, polynomial in self.terms.items()}
        )

    def __mul__(self, other: Curve) -> Curve:
        product = Curve({})
        for (a, first), (b, second) in itertools.product(self.terms.items(), other.terms.items()):
            polynomial = [ZERO] * (len(first) + len(second) - 1)
            for (i, x), (j, y) in itertools.product(enumerate(first), enumerate(second)):
                polynomial[i + j] += x * y
            product += Curve.of(*polynomial, rate=a + b)
        return product

    def at(self, z: Operand) -> Expr:
        """Return its value."""
        return fn.total(
            functools.reduce(lambda total, x: total * z + x, reversed(polynomial))
            * fn.exp(rate * z)
            for rate, polynomial in self.terms.items()
        )

    def slope(self) -> Curve:
        """Return its derivative."""
        terms = (
            Curve.of(*(rate * x for x in polynomial), rate=rate)
            + Curve.of(*(k * x for k, x in enumerate(polynomial[1:], 1)), rate=rate)
            for rate, polynomial in self.terms.items()
        )
        return sum(terms, Curve({}))


class HalfLine(NamedTuple):
    """Where z is beyond an edge: above it if the side is 1, and below it if the side is -1."""

    edge: Expr
    side: Expr


class Axis(ABC):
    """The law of z."""

    #: No root further from 0 than this matters.
    reach: ClassVar[float]
    #: Whether the means of exponentials are known.
    has_rates: ClassVar[bool]

    @abstractmethod
    def grid(self, count: int) -> tuple[Floats, Floats]:
        """Return points all along the line, far into any tails, and the relative mass of each."""

    def magnitude(self, curve: Curve, where: HalfLine | None) -> Expr:
        """Return the size of the numbers that `mean` adds up, which sets its round-off."""
        return fn.total(abs(x) for polynomial in curve.terms.values() for x in polynomial)

    def knows_mean(self, curve: Curve) -> bool:
        """Say whether `mean` can take a curve."""
        return True

    @abstractmethod
    def nodes(self, count: int) -> Floats:
        """Return Gauss's points."""

    @abstractmethod
    def mean(self, curve: Curve, where: HalfLine | None) -> Expr:
        """Return the mean of a curve that is taken as zero outside a half-line."""

    def through(self, values: Sequence[Expr], rate: float = 0.0) -> Curve:
        """Return the polynomial times exp(rate × z) that has these values at Gauss's points."""
        nodes = self.nodes(len(values))
        weights = np.linalg.inv(np.vander(nodes, increasing=True)) * np.exp(-rate * nodes)
        return Curve.of(*(fn.dot(row, values) for row in weights.tolist()), rate=as_expr(rate))

    def crossing(self, curve: Curve) -> HalfLine | None:
        """Return where a curve is positive, if a formula gives that."""
        if line := curve.line:
            height, slope = line
            return self._clipped(-height * (1 / slope), _sign(1 / slope))
        if len(terms := curve.exponentials) > 2 or not terms:
            return None
        (level, slower), (factor, faster) = sorted([(ZERO, ZERO), *terms], key=_is_rated)[-2:]
        # Through the reciprocals, a factor or a rate of zero gives an edge at the right end.
        over_factor, over_rate = 1 / factor, 1 / (faster - slower)
        edge = _log_of_product(-level, over_factor) * over_rate
        return self._clipped(edge, _sign(over_factor) * _sign(over_rate))

    def searched(self, curve: Curve, rounds: int) -> tuple[HalfLine, Expr]:
        """Return where a curve is positive if it is monotone, and about how far off the edge is.

        Each round goes to the root of the constant plus an exponential that has the curve's value
        and first two derivatives. That triples the digits, and never overshoots a lognormal.
        """
        slope = curve.slope()
        bend, side, z = slope.slope(), _sign(1 / slope.at(0)), ZERO
        toward = -side * _sign(curve.at(0))
        for number in range(rounds):
            over_slope = 1 / slope.at(z)
            newton = -curve.at(z) * over_slope
            least = _TINY if number else _LEAST_FIRST_GROWTH
            growth = fn.maximum(1 + newton * bend.at(z) * over_slope, least)
            step = newton * fn.where(fn.equal(growth, 1), 1, fn.log(growth) / (growth - 1))
            # Where the curve has turned back, or cannot reach zero, there is no root.
            is_onward = (over_slope * side > 0) * (growth > _TINY)
            distance = fn.where(is_onward, toward * (z + step), math.inf)
            z = toward * fn.clip(distance, 0, self.reach)
        miss = fn.where(abs(z) < self.reach, curve.at(z) / slope.at(z), 0)
        return HalfLine(z, side), miss

    def _clipped(self, edge: Expr, side: Expr) -> HalfLine:
        return HalfLine(fn.clip(edge, -self.reach, self.reach), side)


class NormalAxis(Axis):
    """z is a standard normal."""

    # A rate moves the mass by its own size, and the mass 9 further on is 1e-19. At 26 the core's
    # normal distribution function would leave its fast path.
    reach = 18.0
    has_rates = True

    def grid(self, count: int) -> tuple[Floats, Floats]:
        """Spread them evenly over all that can be drawn."""
        points = _FARTHEST_DRAWN * UNIFORM.grid(count)[0]
        return points, np.exp(-(points**2) / 2)

    def nodes(self, count: int) -> Floats:
        """Return the zeros of Hermite's polynomial."""
        return _nodes(count, is_normal=True)

    def magnitude(self, curve: Curve, where: HalfLine | None) -> Expr:
        """Take each term by itself, as the mass of a tail keeps its digits."""
        return fn.total(
            abs(self.mean(Curve({rate: polynomial}), where))
            for rate, polynomial in curve.terms.items()
        )

    def mean(self, curve: Curve, where: HalfLine | None) -> Expr:
        """Integrate by parts, which gives each power from the two below it."""
        total = ZERO
        for rate, polynomial in curve.terms.items():
            moments, at_edge = [ZERO, fn.exp(rate * rate / 2)], ZERO
            if where:
                moments[1] *= fn.normal_cdf(where.side * (rate - where.edge))
                at_edge = where.side * fn.normal_pdf(where.edge) * fn.exp(rate * where.edge)
            for power in range(len(polynomial) - 1):
                moments.append(rate * moments[-1] + power * moments[-2] + at_edge)
                at_edge *= where.edge if where else ZERO
            total += fn.dot(polynomial, moments[1:])
        return total


class UniformAxis(Axis):
    """z is uniform from -1 to 1."""

    reach = 1.0
    has_rates = False

    def grid(self, count: int) -> tuple[Floats, Floats]:
        """Spread them evenly."""
        return 2 * (np.arange(count) + 0.5) / count - 1, np.ones(count)

    def nodes(self, count: int) -> Floats:
        """Return the zeros of Legendre's polynomial."""
        return _nodes(count, is_normal=False)

    def mean(self, curve: Curve, where: HalfLine | None) -> Expr:
        """Take the antiderivative from the edge to the end."""
        edge, side = where or (-ONE, ONE)
        polynomial = curve.terms.get(ZERO, ())
        area = Curve.of(0, *(x * (0.5 / power) for power, x in enumerate(polynomial, 1)))
        return side * (area.at(side) - area.at(edge))


NORMAL, UNIFORM = NormalAxis(), UniformAxis()


@functools.cache
def _nodes(count: int, *, is_normal: bool) -> Floats:
    rule = np.polynomial.hermite_e.hermegauss if is_normal else np.polynomial.legendre.leggauss
    return np.asarray(rule(count)[0])


def _log_of_product(a: Expr, b: Expr) -> Expr:
    """Return the logarithm of a product, or one far below zero if that is not positive."""
    if a.op == "column" and np.all(a.detail > 0):
        # The strikes of a book then share one logarithm.
        return fn.log(a) + fn.log(fn.maximum(b, _TINY))
    return fn.log(fn.maximum(a * b, _TINY))


def _sign(x: Expr) -> Expr:
    return fn.where(x > 0, 1, -1)


def _is_rated(term: tuple[Expr, Expr]) -> bool:
    return term[1] is not ZERO
