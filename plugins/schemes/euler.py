"""The Euler scheme, on Gaussian or two-point increments."""

from dataclasses import dataclass
from typing import ClassVar

from quietmc.kit import Dynamics, Expr, Scheme, Step, draw, fn


@dataclass(frozen=True)
class Euler(Scheme):
    """Euler and Maruyama's scheme: weak order 1, with no derivatives."""

    name = "euler"
    order = 1
    law: ClassVar[str] = "normal"

    def suitability(self, sde: Dynamics) -> int:
        """Serve any SDE that nothing better does."""
        return int(self.law == "normal")

    def step(self, sde: Dynamics, dt: Expr) -> Step:
        """Hold the coefficients fixed over the step."""
        noise = [draw(self.law) for _ in range(sde.noises)]
        dw = sde.correlate(noise, fn.sqrt(dt))
        rows = zip(sde.state, sde.drift, sde.diffusion, strict=True)
        return Step([x + drift * dt + row.dot(dw) for x, drift, row in rows], noise)


@dataclass(frozen=True)
class WeakEuler(Euler):
    """Euler's scheme on increments of ±1: weak order 1, with 2^m outcomes a step.

    Equation (3.2) of Belomestny, Häfner, Nagapetyan and Urusov.
    """

    name = "weak-euler"
    law = "two-point"
