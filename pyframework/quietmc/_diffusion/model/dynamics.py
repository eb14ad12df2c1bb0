"""A diffusion's coefficients on the graph, with the operators that schemes are written in."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from quietmc._base.correlation import triangular_root
from quietmc._base.types import Floats
from quietmc._graph import fn
from quietmc._graph.calculus import derivative, has_jumps
from quietmc._graph.expr import Expr, Operand, leaves, substitute, walk

Limits: TypeAlias = tuple[float | None, float | None]


@dataclass(frozen=True, eq=False)
class Dynamics:
    """dX = drift dt + diffusion dW, where the m components of W may be correlated.

    Attributes
    ----------
    time : Expr
    state : tuple of Expr
        The variables that the coefficients are functions of. Bounds are already applied.
    drift : tuple of Expr
    diffusion : tuple of tuple of Expr
        d rows of m entries.
    correlation : ndarray, shape (m, m)
    bounds : tuple of (low, high)
    nominal : mapping of Expr to float
        Parameters that are variables, as in a family or a sensitivity, with their usual values.
    unclipped : Dynamics, optional
        The coefficients before the bounds were applied. Read them through `raw`.
    walls : tuple of Expr
        The comparisons that its events watch. A coefficient is often singular where one turns.
    absorbing : tuple of Expr
        Those of them that always stop the path, or hold a state where it cannot move.
    """

    time: Expr
    state: tuple[Expr, ...]
    drift: tuple[Expr, ...]
    diffusion: tuple[tuple[Expr, ...], ...]
    correlation: Floats
    bounds: tuple[Limits, ...]
    nominal: Mapping[Expr, float]
    unclipped: "Dynamics | None" = None
    walls: tuple[Expr, ...] = ()
    absorbing: tuple[Expr, ...] = ()

    @property
    def raw(self) -> "Dynamics":
        """The coefficients as the user wrote them, before the bounds were applied."""
        return self.unclipped or self

    def seen(self, functions: Sequence[Expr]) -> list[Expr]:
        """Return functions of the state, taken at the state clipped to its bounds.

        Parameters
        ----------
        functions : sequence of Expr
        """
        pairs = zip(self.state, self.bounds, strict=True)
        return substitute(functions, {x: fn.clip(x, *limits) for x, limits in pairs})

    def clipped(self) -> "Dynamics":
        """Return the dynamics with the bounds applied."""
        rows = tuple(tuple(self.seen(row)) for row in self.diffusion)
        return replace(self, drift=tuple(self.seen(self.drift)), diffusion=rows, unclipped=self)

    def restricted(self, states: Sequence[int], changes: Mapping[Expr, Operand]) -> "Dynamics":
        """Return the equations of some of the states, with all the Brownian motions.

        Parameters
        ----------
        states : sequence of int
            The positions in `state` of those to keep.
        changes : mapping of Expr to Expr or float
            What to put for the other states in the coefficients.
        """
        return replace(
            self,
            state=tuple(self.state[i] for i in states),
            drift=tuple(substitute([self.drift[i] for i in states], changes)),
            diffusion=tuple(tuple(substitute(self.diffusion[i], changes)) for i in states),
            bounds=tuple(self.bounds[i] for i in states),
        )

    def leading(self, count: int) -> "Dynamics":
        """Return the equations of the first states, which must not depend on the others.

        Parameters
        ----------
        count : int
        """
        if count == len(self.state):
            return self
        restricted = self.restricted(range(count), {})
        return replace(restricted, unclipped=self.unclipped and self.unclipped.leading(count))

    @functools.cached_property
    def moving(self) -> tuple[Expr, ...]:
        """The states that have a drift or a diffusion. The others change only at events."""
        rows = zip(self.state, self.drift, self.diffusion, strict=True)
        return tuple(
            x
            for x, drift, row in rows
            if any(coefficient.value != 0 for coefficient in (drift, *row))
        )

    @property
    def is_straight(self) -> bool:
        """Whether paths are straight lines between events, so that any step is exact."""
        is_quiet = all(entry.value == 0 for row in self.diffusion for entry in row)
        if not is_quiet or any(part.op == "call" for part in walk(self.drift)):
            return False
        return leaves(self.drift).isdisjoint([self.time, *self.moving])

    @functools.cached_property
    def _has_broken_noise(self) -> bool:
        """Whether the diffusion jumps as a noisy state moves."""
        rows = [[entry for entry in row if entry.value != 0] for row in self.raw.diffusion]
        noisy = [x for x, row in zip(self.state, rows, strict=True) if row]
        return has_jumps([entry for row in rows for entry in row], noisy, callbacks=False)

    @property
    def noises(self) -> int:
        """The number of Brownian motions."""
        return len(self.correlation)

    @functools.cached_property
    def root(self) -> Floats:
        """The lower triangular matrix that makes W from independent Brownian motions."""
        return triangular_root(self.correlation)

    def correlate(self, independent: Sequence[Expr], scale: Operand = 1.0) -> list[Expr]:
        """Return increments of W from independent ones.

        Parameters
        ----------
        independent : sequence of Expr
            One for each Brownian motion.
        scale : Expr or float, default 1
            A factor for them all, such as the root of the step's length.
        """
        return [fn.dot([scale * share for share in row], independent) for row in self.root.tolist()]

    def along_noise(self, g: Expr) -> list[Expr]:
        """Return the coefficient of each dW in Itô's formula for g.

        Parameters
        ----------
        g : Expr
            A function of the time and the state.
        """
        slopes = self._gradient(g)
        return [
            fn.total(self.diffusion[i][k] * slope for i, slope in slopes.items())
            for k in range(self.noises)
        ]

    def generator(self, g: Expr) -> Expr:
        """Return the coefficient of dt in Itô's formula for g.

        Parameters
        ----------
        g : Expr
            A function of the time and the state.
        """
        terms: list[Operand] = [derivative(g, self.time)]
        for i, slope in self._gradient(g).items():
            terms.append(self.drift[i] * slope)
            for j, curvature in self._gradient(slope).items():
                if j <= i:
                    terms.append((0.5 if i == j else 1) * self.covariance(i, j) * curvature)
        return fn.total(terms)

    def covariance(self, i: int, j: int) -> Expr:
        """Return the rate of covariation of two components of the state.

        Parameters
        ----------
        i, j : int
            Their positions in `state`.
        """
        used = [
            [(k, x) for k, x in enumerate(self.diffusion[row]) if x.value != 0] for row in (i, j)
        ]
        return fn.total(
            float(self.correlation[k, l]) * (a * b) for k, a in used[0] for l, b in used[1]
        )

    def _gradient(self, g: Expr) -> dict[int, Expr]:
        present = leaves([g])
        slopes = {i: derivative(g, x) for i, x in enumerate(self.state) if x in present}
        return {i: slope for i, slope in slopes.items() if slope.value != 0}
