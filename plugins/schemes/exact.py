"""The exact step of states that are linear, or whose logarithms are."""

import itertools
import math
from dataclasses import dataclass

from quietmc import InputError
from quietmc.kit import (
    Dynamics,
    Expr,
    Scheme,
    Step,
    derivative,
    draw,
    fn,
    has_jumps,
    leaves,
    substitute,
)
from quietmc.plugins.schemes.logarithms import Logarithms, in_logarithms


@dataclass(frozen=True)
class Exact(Scheme):
    """The true law of a step, for lognormal assets and Ornstein-Uhlenbeck processes."""

    name = "exact"
    order = math.inf

    def suitability(self, sde: Dynamics) -> int:
        """Outrank the others wherever it applies."""
        return 0 if _speeds(in_logarithms(sde)) is None else 4

    def step(self, sde: Dynamics, dt: Expr) -> Step:
        """Solve each state's linear equation, or that of its logarithm."""
        logarithms = in_logarithms(sde)
        linear = logarithms.dynamics
        if (speeds := _speeds(logarithms)) is None:
            raise InputError(
                "'exact' needs each state to be a geometric Brownian motion or an "
                "Ornstein-Uhlenbeck process, with constant coefficients and no bounds. Leave "
                "scheme out, and one will be chosen."
            )
        noise = [draw("normal") for _ in range(sde.noises)]
        shocks = {
            speed: sde.correlate(noise, fn.sqrt(_span(2 * speed, dt))) for speed in set(speeds)
        }
        rows = zip(linear.state, speeds, linear.drift, linear.diffusion, strict=True)
        state = [
            x * fn.exp(speed * dt)
            + substitute([drift], {x: 0})[0] * _span(speed, dt)
            + fn.dot(row, shocks[speed])
            for x, speed, drift, row in rows
        ]
        return logarithms.undone(Step(state, noise), dt)


def _speeds(logarithms: Logarithms) -> list[Expr] | None:
    """Return the slope of each drift in its own state, if the step can be exact."""
    sde = logarithms.dynamics
    moving, noise = {sde.time, *sde.moving}, list(itertools.chain(*sde.diffusion))
    if logarithms.inflows or leaves(noise) & moving or has_jumps(sde.drift, moving, kinks=True):
        return None
    pairs = list(zip(sde.drift, sde.state, strict=True))
    if any((leaves([drift]) & moving) - {x} for drift, x in pairs):
        return None
    speeds = list(itertools.starmap(derivative, pairs))
    # With unlike speeds, correlated states would need more normals than there are motions.
    is_tied = any(
        speeds[i] is not speeds[j] and sde.covariance(i, j).value != 0
        for i, j in itertools.combinations(range(len(speeds)), 2)
    )
    return None if is_tied or leaves(speeds) & moving else speeds


def _span(speed: Expr, dt: Expr) -> Expr:
    """Return the integral of exp(speed t) over the step."""
    if speed.value == 0:
        return dt
    return fn.where(abs(speed * dt) < 1e-12, dt, fn.expm1(speed * dt) / speed)
