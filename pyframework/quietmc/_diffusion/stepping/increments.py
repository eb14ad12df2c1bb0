"""The random inputs of a step. Each knows how to split in time, to merge, and to be summed over."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from quietmc._base.types import Floats
from quietmc._graph import fn
from quietmc._graph.expr import Expr, Operand, draw, substitute

#: For each discrete law, the number of points of the Gauss-Hermite rule that it is.
_ATOMS = {"two-point": 2, "three-point": 3}


class Halves(NamedTuple):
    """An increment's draws in the two halves of its step, and any new increment that they need."""

    early: Expr
    late: Expr
    added: Increment | None


@dataclass(frozen=True, eq=False)
class Increment:
    """One draw of a step. In this base class, the draws of two half steps are independent.

    Coupling two step sizes needs only `split` and `merged`, and a control needs only `quadrature`.
    So a new kind of randomness is a subclass.

    Parameters
    ----------
    draw : Expr
        The variable, from `draw`.

    Examples
    --------
    >>> Increment(draw("two-point")).quadrature(nodes=7)
    (array([-1.,  1.]), array([0.5, 0.5]))
    """

    draw: Expr

    #: Its order in the root of the step's length. A sign for a Lévy area is of order 2.
    order: ClassVar[int] = 2
    #: Whether a path that takes the halves in the other order is coupled as closely.
    is_reversible: ClassVar[bool] = True

    @property
    def law(self) -> str:
        """The name of the draw's law."""
        return str(self.draw.detail)

    @property
    def atoms(self) -> int | None:
        """The number of values of a discrete draw, and otherwise None."""
        return _ATOMS.get(self.law)

    @property
    def mean(self) -> float:
        """The mean of the draw."""
        return 0.5 if self.law == "uniform" else 0.0

    def redrawn(self) -> Increment:
        """Return an increment of the same kind on an independent draw, for another step."""
        return dataclasses.replace(self, draw=draw(self.law))

    def split(self) -> Halves:
        """Return the draws of two half steps, in terms of this draw and one more."""
        late = draw(self.law)
        return Halves(self.draw, late, Increment(late))

    def merged(self, early: Mapping[Expr, Expr], late: Mapping[Expr, Expr]) -> Expr:
        """Return the draw on which a whole step best follows two half steps.

        It must have this draw's own law, jointly with the other merged draws.

        Parameters
        ----------
        early, late : mapping of Expr to Expr
            What every draw of the step is, in each half.
        """
        return self.draw

    def quadrature(self, nodes: int) -> tuple[Floats, Floats]:
        """Return the points and the chances of Gauss's rule for the law.

        Parameters
        ----------
        nodes : int
            The number of points. A discrete law has its own atoms instead.
        """
        return _gauss_rule(self.law == "uniform", self.atoms or nodes)

    def substituted(self, changes: Mapping[Expr, Operand]) -> Increment:
        """Return the increment for a process in which some variables or draws are replaced.

        Parameters
        ----------
        changes : mapping of Expr to Expr or float
        """
        return self


@dataclass(frozen=True, eq=False)
class BrownianIncrement(Increment):
    """The change in one Brownian motion, over the root of the step's length."""

    order = 1

    def split(self) -> Halves:
        """Draw the midpoint of the bridge, so that the halves add up to the whole."""
        midpoint = draw("normal")
        early, late = ((self.draw + sign * midpoint) * math.sqrt(0.5) for sign in (1, -1))
        return Halves(early, late, Increment(midpoint))


@dataclass(frozen=True, eq=False)
class DatedIncrement(Increment):
    """The normal score of a draw that only a step which ends on one of its dates uses."""

    #: 1 on such a step, and otherwise 0.
    is_used: Expr

    order = 1

    def split(self) -> Halves:
        """Give both halves this draw, since at most one of them ends on a date."""
        return Halves(self.draw, self.draw, None)


@dataclass(frozen=True, eq=False)
class BridgeMaximum(Increment):
    """The uniform u that gives a standard bridge to `end` the maximum m = (e + √(e² - 2 log u))/2.

    If it `follows_halves`, a whole step reaches the greater of its halves' maxima.
    """

    end: Expr
    follows_halves: bool

    is_reversible = False

    def merged(self, early: Mapping[Expr, Expr], late: Mapping[Expr, Expr]) -> Expr:
        """Take the maximum over both halves, and invert the formula: u = exp(-2m(m - e))."""
        if not self.follows_halves:
            return self.draw
        a, b = (substitute([self.end], half)[0] * math.sqrt(0.5) for half in (early, late))
        first, second = (
            (x + fn.sqrt(x * x - fn.log(half[self.draw]))) / 2
            for x, half in ((a, early), (b, late))
        )
        peak = fn.maximum(first, a + second)
        return fn.exp(-2 * fn.maximum(peak * (peak - a - b), 0))

    def substituted(self, changes: Mapping[Expr, Operand]) -> Increment:
        """Replace them in the end of the bridge."""
        return dataclasses.replace(self, end=substitute([self.end], changes)[0])


def bridge_maxima(ends: Mapping[Expr, Expr], *, leads: bool = True) -> list[Increment]:
    """Return an increment for each uniform, from the end of its bridge.

    Only the first follows its halves, and only if it `leads` all those of its process. Two that did
    would share a midpoint, and so have a joint law that the independent draws of a whole step lack.
    """
    return [
        BridgeMaximum(u, end, leads and number == 0) for number, (u, end) in enumerate(ends.items())
    ]


def joint_quadrature(increments: Sequence[Increment], nodes: int) -> tuple[Floats, Floats]:
    """Return the product of their rules: the points, with a row for each, and the chances."""
    rules = [increment.quadrature(nodes) for increment in increments]
    points, chances = (list(itertools.product(*factors)) for factors in zip(*rules, strict=True))
    return np.array(points).T.copy(), np.prod(chances, axis=1)


@functools.cache
def _gauss_rule(is_uniform: bool, size: int) -> tuple[Floats, Floats]:
    if is_uniform:
        points, weights = np.polynomial.legendre.leggauss(size)
        points = (points + 1) / 2
    else:
        points, weights = np.polynomial.hermite_e.hermegauss(size)
    chances = weights / weights.sum()
    points.flags.writeable = chances.flags.writeable = False
    return points, chances


def draws_of(increments: Sequence[Increment], *, brownian: bool) -> tuple[Expr, ...]:
    """Return the draws of the Brownian motions, or all the others."""
    return tuple(
        increment.draw
        for increment in increments
        if isinstance(increment, BrownianIncrement) == brownian
    )


def with_draws(
    increments: Sequence[Increment],
    noise: Sequence[Expr] | None,
    extras: Sequence[Expr] | None,
    peaks: Mapping[Expr, Expr] | None,
) -> tuple[Increment, ...]:
    """Return the increments, the motions' first, with any bare draws that were given in place."""
    known = {
        increment.draw: increment
        for increment in increments
        if not isinstance(increment, BrownianIncrement)
    }
    if peaks is not None:
        known = {
            x: increment
            for x, increment in known.items()
            if not isinstance(increment, BridgeMaximum)
        }
        known |= {maximum.draw: maximum for maximum in bridge_maxima(peaks)}
    noise = draws_of(increments, brownian=True) if noise is None else noise
    extras = draws_of(increments, brownian=False) if extras is None else extras
    return (*map(BrownianIncrement, noise), *(known.get(x) or Increment(x) for x in extras))


def halved(
    increments: Sequence[Increment], motions: int
) -> tuple[dict[Expr, Expr], tuple[Increment, ...], list[list[list[Expr]]]]:
    """Return what couples a step with its two halves.

    That is what to put for each draw of the whole step, all the increments that it then takes, and
    the draws of the halves in each order in which they are taken.
    """
    halves = {increment.draw: increment.split() for increment in increments}
    early = {x: half.early for x, half in halves.items()}
    late = {x: half.late for x, half in halves.items()}
    orders = [[list(early.values()), list(late.values())]]
    if motions > 1 and all(increment.is_reversible for increment in increments):
        orders.append(orders[0][::-1])
    # Sobol dimensions go to normals in the order of their draws, so the motions' come first.
    added = [half.added for half in halves.values() if half.added]
    both = (*increments[:motions], *added[:motions], *increments[motions:], *added[motions:])
    return {increment.draw: increment.merged(early, late) for increment in increments}, both, orders
