"""Milstein's scheme."""

from collections.abc import Sequence
from dataclasses import dataclass

from quietmc.kit import Dynamics, Expr, Scheme, Step, fn
from quietmc.kit._internal import DiffusionRow
from quietmc.plugins.schemes.euler import Euler


@dataclass(frozen=True)
class Milstein(Scheme):
    """Milstein's scheme without Lévy areas: weak order 1.

    Its strong order is 1 when the noise is commutative, and 1/2 otherwise.
    """

    name = "milstein"
    order = 1
    without_derivatives = "euler"

    def step(self, sde: Dynamics, dt: Expr) -> Step:
        """Add the double integrals of W to Euler's step."""
        euler = Euler().step(sde, dt)
        dw = sde.correlate(euler.noise, fn.sqrt(dt))
        rows = zip(euler.state, sde.diffusion, strict=True)
        return Step([x + double_integrals(sde, row, dw, dt) for x, row in rows], euler.noise)


def double_integrals(sde: Dynamics, row: DiffusionRow, dw: Sequence[Expr], dt: Expr) -> Expr:
    """Return the symmetric part of the double Itô integrals, for one row of the diffusion."""
    return 0.5 * fn.total(
        slope * (dw[min(j, k)] * dw[max(j, k)] - float(sde.correlation[j, k]) * dt)
        for k, entry in row.loadings.items()
        if entry.value is None
        for j, slope in enumerate(sde.along_noise(entry))
        if slope.value != 0
    )
