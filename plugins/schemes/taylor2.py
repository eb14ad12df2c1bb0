"""The simplified Taylor scheme of weak order 2, on Gaussian or three-point increments."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from quietmc.kit import (
    Dynamics,
    Expr,
    Scheme,
    Step,
    dependents,
    derivative,
    draw,
    fn,
    has_jumps,
    leaves,
    substitute,
    vanishes,
)
from quietmc.kit._internal import KINKS, Pieces, varying_parts
from quietmc.plugins.schemes.milstein import double_integrals

_SINGULAR = frozenset({"sqrt", "cbrt", "hypot", "pow", "log", "div"})
#: A step is too large if `nodes in the coefficients * max(motions, states) > _MOST_TERMS`. Building
#: it in Python then takes longer than Euler's extra halvings would.
_MOST_TERMS = 4000


@dataclass(frozen=True)
class Taylor2(Scheme):
    """The simplified Taylor scheme on Gaussian increments: weak order 2.

    It needs two derivatives of the coefficients, and loses its order where they are singular,
    as a square root's are at zero. Lévy areas are replaced by random signs, which are drawn
    only where the noise fails to commute.
    """

    name = "taylor2"
    order = 2
    without_derivatives = "euler"
    law: ClassVar[str] = "normal"

    def suitability(self, sde: Dynamics) -> int:
        """Outrank Euler's, unless the derivatives are unknown, too many, or singular somewhere."""
        coefficients = sde._coefficients
        parts = dependents(coefficients, [sde.time, *sde.state])
        if len(parts) * max(sde.noises, len(sde.state)) > _MOST_TERMS:
            return 0
        singular = any(part.op in _SINGULAR for part in parts) and has_jumps(
            coefficients, sde.state, kinks=True
        )
        beside_walls = dependents(coefficients, leaves(sde.walls) & {*sde.moving})
        singular = singular or any(part.op in _SINGULAR for part in beside_walls)
        singular = singular or _is_steep_at_start(parts, sde) or _diffuses_over_kinks(sde.raw)
        return 2 * (
            self.law == "normal"
            and not (singular or has_jumps(coefficients, [sde.time, *sde.state]))
        )

    def step(self, sde: Dynamics, dt: Expr) -> Step:
        """Take the step (3.10) of Belomestny, Häfner, Nagapetyan and Urusov."""
        noise = [draw(self.law) for _ in range(sde.noises)]
        state, signs = second_order(sde, dt, sde.correlate(noise, fn.sqrt(dt)))
        return Step(state, noise, signs)


@dataclass(frozen=True)
class WeakTaylor2(Taylor2):
    """The simplified Taylor scheme on increments of 0 and ±√3: weak order 2.

    A step has 3^m outcomes, times 2 for each pair of noises that does not commute.
    """

    name = "weak-taylor2"
    without_derivatives = "weak-euler"
    law = "three-point"


def _diffuses_over_kinks(sde: Dynamics) -> bool:
    """Say whether the second derivatives lack the mass that a kink in a noisy state has.

    The error is then of order 1, and on long steps it can still pass for order 2.
    """
    parts = varying_parts(sde._coefficients, sde._noisy, [*KINKS, "interpolate"])
    return any(part.op in KINKS or Pieces.of(part).order <= 2 for part in parts)


def _is_steep_at_start(parts: set[Expr], sde: Dynamics) -> bool:
    """Say whether a slope in time is infinite at time 0, as that of its square root is."""
    roots = [part for part in parts if part.op in _SINGULAR and leaves([part]) == {sde.time}]
    slopes = substitute([derivative(root, sde.time) for root in roots], {sde.time: 0})
    return any(slope.value is not None and not math.isfinite(slope.value) for slope in slopes)


def second_order(sde: Dynamics, dt: Expr, dw: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
    """Return the next state on these increments, and the signs that it draws."""
    signs = {pair: draw("two-point") for pair in itertools.combinations(range(sde.noises), 2)}
    state = []
    for x, drift, row in zip(sde.state, sde.drift, sde.diffusion, strict=True):
        mixed = zip(row, sde.along_noise(drift), strict=True)
        mean_row = [entry + dt / 2 * (sde.generator(entry) + slope) for entry, slope in mixed]
        mean_drift = drift + dt / 2 * sde.generator(drift)
        areas = dt / 2 * _areas(sde, row, signs)
        state.append(
            x + mean_drift * dt + fn.dot(mean_row, dw) + double_integrals(sde, row, dw, dt) + areas
        )
    used = leaves(state)
    return state, [sign for sign in signs.values() if sign in used]


def _areas(sde: Dynamics, row: Sequence[Expr], signs: Mapping[tuple[int, int], Expr]) -> Expr:
    """Return the terms in the antisymmetric part of the paper's matrix V."""
    slopes = {k: sde.along_noise(entry) for k, entry in enumerate(row) if entry.value is None}
    root, terms = sde.root.tolist(), []
    for j, k in signs if slopes else ():
        forward, backward = (
            slopes[k][j] if k in slopes else 0.0,
            slopes[j][k] if j in slopes else 0.0,
        )
        commutator = fn.total([forward, -backward])
        if commutator.value != 0 and not vanishes(commutator):
            # The signs belong to independent noises, and are correlated as their areas would be.
            weights = [root[j][a] * root[k][b] - root[j][b] * root[k][a] for a, b in signs]
            terms.append(commutator * fn.dot(weights, signs.values()))
    return fn.total(terms)
