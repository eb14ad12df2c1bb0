"""A diffusion's coefficients on the graph, with the operators that schemes are written in."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from quietmc._base.correlation import triangular_root
from quietmc._base.types import Floats
from quietmc._diffusion.model.loadings import DiffusionRow, loadings_of
from quietmc._graph import fn
from quietmc._graph.calculus import derivative, has_jumps
from quietmc._graph.expr import ZERO, Expr, Operand, as_expr, calls_python, leaves, substitute
from quietmc._graph.vectors import is_sparse, product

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
    diffusion: tuple[DiffusionRow, ...]
    correlation: Floats
    bounds: tuple[Limits, ...]
    nominal: Mapping[Expr, float]
    unclipped: "Dynamics | None" = None
    walls: tuple[Expr, ...] = ()
    absorbing: tuple[Expr, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "diffusion", tuple(map(DiffusionRow.of, self.diffusion)))

    @functools.cached_property
    def _loadings(self) -> list[Expr]:
        """The entries of the diffusion that are not zero."""
        return loadings_of(self.diffusion)

    @property
    def _coefficients(self) -> list[Expr]:
        """The drift, and then those."""
        return [*self.drift, *self._loadings]

    def _with_coefficients(self, coefficients: Sequence[Expr]) -> "Dynamics":
        """Return it with others in their places."""
        count = len(self.drift)
        loadings = iter(coefficients[count:])
        rows = tuple(row.refilled(loadings) for row in self.diffusion)
        return replace(self, drift=tuple(coefficients[:count]), diffusion=rows)

    @property
    def _noisy(self) -> list[Expr]:
        """The states that have a diffusion."""
        return [x for x, row in zip(self.state, self.diffusion, strict=True) if row.loadings]

    @functools.cached_property
    def _places(self) -> dict[Expr, int]:
        return {x: place for place, x in enumerate(self.state)}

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
        return substitute(functions, self._clips)

    @functools.cached_property
    def _clips(self) -> dict[Expr, Expr]:
        pairs = zip(self.state, self.bounds, strict=True)
        return {x: fn.clip(x, *limits) for x, limits in pairs if limits != (None, None)}

    def clipped(self) -> "Dynamics":
        """Return the dynamics with the bounds applied."""
        return replace(self._with_coefficients(self.seen(self._coefficients)), unclipped=self)

    def restricted(self, states: Sequence[int], changes: Mapping[Expr, Operand]) -> "Dynamics":
        """Return the equations of some of the states, with all the Brownian motions.

        Parameters
        ----------
        states : sequence of int
            The positions in `state` of those to keep.
        changes : mapping of Expr to Expr or float
            What to put for the other states in the coefficients.
        """
        kept = replace(
            self,
            state=tuple(self.state[i] for i in states),
            drift=tuple(self.drift[i] for i in states),
            diffusion=tuple(self.diffusion[i] for i in states),
            bounds=tuple(self.bounds[i] for i in states),
        )
        return kept._with_coefficients(substitute(kept._coefficients, changes))

    def _with_driving_motions(self) -> "Dynamics":
        """Return it without the motions that drive nothing, which would waste draws."""
        used = sorted({motion for row in self.diffusion for motion in row.loadings}) or [0]
        if len(used) == self.noises:
            return self
        numbers = {motion: number for number, motion in enumerate(used)}
        rows = (
            DiffusionRow.sparse(len(used), {numbers[k]: entry for k, entry in row.loadings.items()})
            for row in self.diffusion
        )
        return replace(
            self, diffusion=tuple(rows), correlation=self.correlation[np.ix_(used, used)]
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
        return tuple(x for x, drift, row in rows if drift.value != 0 or row.loadings)

    @property
    def is_straight(self) -> bool:
        """Whether paths are straight lines between events, so that any step is exact."""
        if self._loadings or calls_python(self.drift):
            return False
        return leaves(self.drift).isdisjoint([self.time, *self.moving])

    @functools.cached_property
    def _has_broken_noise(self) -> bool:
        """Whether the diffusion jumps as a noisy state moves."""
        return has_jumps(self.raw._loadings, self._noisy, callbacks=False)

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
        if not is_sparse(self.root):
            return [scale * shock for shock in product(self.root, independent)]
        # A scale that depends on the step alone is then multiplied once, and not on each path.
        shocks, (rows, columns) = [ZERO] * self.noises, np.nonzero(self.root)
        for i, j in zip(rows.tolist(), columns.tolist(), strict=True):
            shocks[i] += as_expr(scale * float(self.root[i, j])) * independent[j]
        return shocks

    def along_noise(self, g: Expr) -> list[Expr]:
        """Return the coefficient of each dW in Itô's formula for g.

        Parameters
        ----------
        g : Expr
            A function of the time and the state.
        """
        coefficients = [ZERO] * self.noises
        for i, slope in self._gradient(g).items():
            for k, entry in self.diffusion[i].loadings.items():
                coefficients[k] += entry * slope
        return coefficients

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
        pairs = itertools.product(*(self.diffusion[row].loadings.items() for row in (i, j)))
        shares = ((float(self.correlation[k, l]), a, b) for (k, a), (l, b) in pairs)
        return fn.total(share * (a * b) for share, a, b in shares if share)

    def _gradient(self, g: Expr) -> dict[int, Expr]:
        places = sorted(self._places[x] for x in leaves([g]) if x in self._places)
        slopes = {i: derivative(g, self.state[i]) for i in places}
        return {i: slope for i, slope in slopes.items() if slope.value != 0}
