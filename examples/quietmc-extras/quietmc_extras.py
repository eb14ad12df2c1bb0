"""An example plugin: a law, a basis, a scheme, an algorithm and a command."""

import math
from dataclasses import dataclass

import click
import numpy as np

from quietmc import Estimate, InputError
from quietmc.kit import (
    Algorithm,
    Coordinate,
    Distribution,
    Dynamics,
    Expr,
    Floats,
    IidTally,
    Integral,
    Operand,
    Orthonormal,
    Run,
    Scheme,
    Step,
    draw,
    fn,
    hookimpl,
    require_number,
    substitute,
)


@dataclass(frozen=True)
class Logistic(Distribution):
    """The logistic law, with this centre and scale."""

    name = "logistic"

    centre: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        self.keep(scale=require_number("scale", self.scale, above=0))

    def quantile(self, u: Expr) -> Expr:
        """Return the logarithm of the odds, shifted and scaled."""
        return self.centre + self.scale * fn.log(u / (1 - u))


@dataclass(frozen=True)
class Fourier(Orthonormal):
    """Sines and cosines of the rank, for periodic functions."""

    name = "fourier"

    def family(self, x: Coordinate, degree: int) -> list[Operand]:
        """Return 1, and then a sine and a cosine of each frequency."""
        angles = [
            2 * math.pi * ((k + 1) // 2) * x.rank + math.pi / 2 * (k % 2)
            for k in range(1, degree + 1)
        ]
        return [1.0, *(math.sqrt(2) * fn.cos(angle) for angle in angles)]

    def bounds(self, law: Distribution, degree: int) -> Floats:
        """Return the largest size of each."""
        return np.full(degree + 1, math.sqrt(2))


@dataclass(frozen=True)
class Platen(Scheme):
    """Platen's scheme for one Brownian motion: weak order 2, with no derivatives."""

    name = "platen"
    order = 2

    def step(self, sde: Dynamics, dt: Expr) -> Step:
        """Replace each derivative by a difference between supporting states."""
        if sde.noises > 1:
            raise InputError(f"'platen' takes one Brownian motion, got {sde.noises}.")
        z, root, spread = draw("normal"), fn.sqrt(dt), [row[0] for row in sde.diffusion]

        def at(functions: list[Expr], shock: Operand) -> list[Expr]:
            rows = zip(sde.state, sde.drift, spread, strict=True)
            support = {x: x + a * dt + b * root * shock for x, a, b in rows}
            return substitute(functions, {**support, sde.time: sde.time + dt})

        supported = at(list(sde.drift), z), at(spread, 1), at(spread, -1)
        rows = zip(sde.state, sde.drift, spread, *supported, strict=True)
        state = [
            x
            + (a + ahead) * dt / 2
            + root / 4 * ((up + down + 2 * b) * z + (up - down) * (z * z - 1))
            for x, a, b, ahead, up, down in rows
        ]
        return Step(state, [z])


@dataclass(frozen=True)
class Antithetic(Algorithm):
    """Average f at each point and its mirror image. A pair counts as one evaluation."""

    name = "antithetic"

    def integrate(self, problem: Integral, run: Run) -> Estimate:
        """Sample the mean of the pair, and then f alone for the variance reduction."""
        plain = problem.functions
        mirrored = substitute(plain, {u: 1 - u for u in problem.ranks})
        pairs = [(f + g) / 2 for f, g in zip(plain, mirrored, strict=True)]
        return problem.estimate(IidTally(run, problem.sampling([*pairs, *plain]), len(plain)))


@click.command()
def hello() -> None:
    """Say that the example plugin is installed."""
    click.echo("Hello from quietmc-extras.")


@hookimpl
def quietmc_distributions() -> list[type[Distribution]]:
    """Register the law."""
    return [Logistic]


@hookimpl
def quietmc_bases() -> list[type[Orthonormal]]:
    """Register the basis."""
    return [Fourier]


@hookimpl
def quietmc_schemes() -> list[type[Scheme]]:
    """Register the scheme."""
    return [Platen]


@hookimpl
def quietmc_algorithms() -> list[type[Algorithm]]:
    """Register the algorithm."""
    return [Antithetic]


@hookimpl
def quietmc_commands() -> list[click.Command]:
    """Register the command."""
    return [hello]
