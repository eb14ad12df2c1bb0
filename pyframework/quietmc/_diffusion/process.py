"""A scheme applied to an SDE, for a step of any length."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._diffusion.scheme import Scheme
from quietmc._diffusion.sde import SDE
from quietmc._graph import fn
from quietmc._graph.calculus import NotDifferentiableError
from quietmc._graph.expr import Expr, Operand, draw, leaves, substitute, variable, walk


@dataclass(frozen=True, eq=False)
class Process:
    """One step of a Markov process, and the payoffs at its end.

    Coupling two step sizes, watching a barrier and differentiating each make one process from
    another. A `Chain` fixes the steps.

    Attributes
    ----------
    time, dt : Expr
        The variables for the start of the step, and its length.
    fineness : Expr
        The variable for one over the number of steps.
    state : tuple of Expr
        The variables for the state before the step. The SDE's own come first.
    start, next_state, payoffs : tuple of Expr
    noise, extras : tuple of Expr
        The draws of one step: one for each Brownian motion, and any others.
    order : float
        The weak order, which is infinite if the step is exact.
    erratic : bool
        As for `Step`.
    dates : tuple of float
        Times at which a step must end.
    least_steps : int
        The fewest that follow the coefficients' changes in time.
    watches : tuple of Expr
        The functions of the time and the state that its functionals follow.
    is_derived : bool
        Whether its state is copies of the SDE's, for which no control can be learned.
    peaks : mapping of Expr to Expr
        For each uniform that draws the maximum of a bridge, the standard normal at its end.

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 1.0}, drift="-x", diffusion="0.5", horizon=1.0)
    >>> len(Process.of(sde, qm.scheme("euler")).coupled().state)
    2
    """

    sde: SDE
    scheme: Scheme
    time: Expr
    dt: Expr
    fineness: Expr
    state: tuple[Expr, ...]
    start: tuple[Expr, ...]
    next_state: tuple[Expr, ...]
    noise: tuple[Expr, ...]
    extras: tuple[Expr, ...]
    order: float
    payoffs: tuple[Expr, ...] = ()
    erratic: bool = False
    dates: tuple[float, ...] = ()
    least_steps: int = 2
    watches: tuple[Expr, ...] = ()
    is_derived: bool = False
    peaks: Mapping[Expr, Expr] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, sde: SDE, scheme: Scheme, payoffs: Sequence[Expr] = ()) -> Process:
        """Apply a scheme."""
        dynamics, dt = sde._dynamics, variable("dt")
        try:
            move = scheme.step(dynamics, dt)
        except NotDifferentiableError as obstacle:
            other = (
                f"scheme={scheme.without_derivatives!r}"
                if scheme.without_derivatives
                else "another scheme"
            )
            raise InputError(
                f"The scheme {scheme.name!r} needs derivatives of the coefficients, but "
                f"{obstacle}. Use {other}, or write the coefficients as formulas."
            ) from None
        return cls(
            sde,
            scheme,
            dynamics.time,
            dt,
            variable("fineness"),
            dynamics.state,
            sde._start,
            tuple(move.state),
            tuple(move.noise),
            tuple(move.extras),
            scheme.order,
            tuple(payoffs),
            move.erratic,
        )

    @property
    def is_gaussian(self) -> bool:
        """Whether the noise is normal, so that it can be summed and rotated."""
        return all(z.detail == "normal" for z in self.noise)

    def is_random(self, function: Expr) -> bool:
        """Say whether a function of the final state can vary from path to path."""
        moves = dict(zip(self.state, self.next_state, strict=True))
        reached, fresh = set[Expr](), [function]
        while fresh:
            if any(part.op in ("draw", "call") for part in walk(fresh)):
                return True
            found = (leaves(fresh) & moves.keys()) - reached
            reached |= found
            fresh = [moves[state] for state in found]
        return False

    def moved(self, state: Sequence[Expr], changes: Mapping[Expr, Operand]) -> list[Expr]:
        """Return the next state from this one, with other variables or draws replaced."""
        return substitute(self.next_state, {**dict(zip(self.state, state, strict=True)), **changes})

    def later(self, function: Expr) -> Expr:
        """Return a function of the time and the state, taken after the step."""
        ahead = dict(zip(self.state, self.next_state, strict=True))
        return substitute([function], {**ahead, self.time: self.time + self.dt})[0]

    def twin(self, changes: Mapping[Expr, Operand]) -> Process:
        """Return the process on a state of its own, with variables or draws replaced."""
        state = [variable(x.detail) for x in self.state]
        renamed = {**dict(zip(self.state, state, strict=True)), **changes}
        return dataclasses.replace(
            self,
            peaks=dict(
                zip(self.peaks, substitute(list(self.peaks.values()), renamed), strict=True)
            ),
            state=tuple(state),
            start=tuple(substitute(self.start, changes)),
            next_state=tuple(self.moved(state, changes)),
            payoffs=tuple(substitute(self.payoffs, renamed)),
        )

    def beside(self, others: Sequence[Process], payoffs: Sequence[Expr]) -> Process:
        """Return one process that runs this and the others on the same draws."""
        together = [self, *others]
        return dataclasses.replace(
            self,
            state=tuple(x for part in together for x in part.state),
            start=tuple(x for part in together for x in part.start),
            next_state=tuple(x for part in together for x in part.next_state),
            payoffs=tuple(payoffs),
        )

    def in_substeps(self, draws: Sequence[Sequence[Expr]]) -> Process:
        """Return the process whose step is several of these, each on its own list of draws."""
        state, count = self.state, len(draws)
        for number, own in enumerate(draws):
            clock = {self.time: self.time + self.dt * (number / count), self.dt: self.dt / count}
            increments = dict(zip(self.noise + self.extras, own, strict=True))
            state = tuple(self.moved(state, clock | increments))
        return dataclasses.replace(self, next_state=state)

    def coupled(self) -> Process:
        """Return the process that pays what halving the steps adds, and then the finer payoffs.

        With several noises the finer path has an antithetic twin, which takes the halves in the
        other order. That cancels the Lévy areas, as Giles and Szpruch showed.
        """
        splits = [draw("normal") for _ in self.noise]
        more = [draw(x.detail) for x in self.extras]
        early, late = (
            [
                (z + sign * split) * math.sqrt(0.5)
                for z, split in zip(self.noise, splits, strict=True)
            ]
            for sign in (1, -1)
        )
        halves = [[*early, *self.extras], [*late, *more]]
        fine = [
            self.in_substeps(halves[::way]).twin({self.fineness: self.fineness / 2})
            for way in ((1, -1) if len(self.noise) > 1 and not self.peaks else (1,))
        ]
        means = [
            fn.total(same) / len(fine)
            for same in zip(*(path.payoffs for path in fine), strict=True)
        ]
        changes = [mean - coarse for mean, coarse in zip(means, self.payoffs, strict=True)]
        draws = [dict(zip(self.noise + self.extras, half, strict=True)) for half in halves]
        # Two merged peaks would share a midpoint, and so have a law that whole steps lack.
        merged = {u: _whole_peak(u, end, *draws) for u, end in list(self.peaks.items())[:1]}
        coarse = dataclasses.replace(self, next_state=tuple(self.moved(self.state, merged)))
        both = coarse.beside(fine, [*changes, *fine[0].payoffs])
        return dataclasses.replace(both, extras=(*splits, *self.extras, *more))

    def aligned(self, direction: Floats) -> Process:
        """Return the process with its noise reflected, so that the first lies along `direction`."""
        mirror = direction / np.linalg.norm(direction)
        mirror[0] += math.copysign(1, mirror[0])
        mirror *= math.sqrt(2) / np.linalg.norm(mirror)
        along = fn.dot(mirror.tolist(), self.noise)
        turned = {
            z: z - share * along for z, share in zip(self.noise, mirror.tolist(), strict=True)
        }
        peaks = dict(zip(self.peaks, substitute(list(self.peaks.values()), turned), strict=True))
        return dataclasses.replace(
            self, next_state=tuple(self.moved(self.state, turned)), peaks=peaks
        )


def _whole_peak(u: Expr, end: Expr, early: Mapping[Expr, Expr], late: Mapping[Expr, Expr]) -> Expr:
    """Return the uniform with which a whole bridge reaches the maximum that its two halves do."""
    a, b = (substitute([end], half)[0] * math.sqrt(0.5) for half in (early, late))
    first, second = (
        (x + fn.sqrt(x * x - fn.log(half[u]))) / 2 for x, half in ((a, early), (b, late))
    )
    peak = fn.maximum(first, a + second)
    return fn.exp(-2 * fn.maximum(peak * (peak - a - b), 0))
