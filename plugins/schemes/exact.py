"""The exact step of states that are linear, or whose logarithms are."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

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
        scales = {speed: fn.sqrt(_span(2 * speed, dt)) for speed in speeds}
        # States of one speed share a scale, which then goes into the correlation's own factors.
        shared = next(iter(scales.values())) if len(scales) == 1 else None
        shocks = sde.correlate(noise, 1.0 if shared is None else shared)
        rows = zip(linear.state, speeds, linear.drift, linear.diffusion, strict=True)
        state = [
            x * fn.exp(speed * dt)
            + substitute([drift], {x: 0})[0] * _span(speed, dt)
            + row.dot(shocks) * (scales[speed] if shared is None else 1)
            for x, speed, drift, row in rows
        ]
        return logarithms.undone(Step(state, noise), dt)


def _speeds(logarithms: Logarithms) -> list[Expr] | None:
    """Return the slope of each drift in its own state, if the step can be exact."""
    sde = logarithms.dynamics
    moving, noise = {sde.time, *sde.moving}, sde._loadings
    if logarithms.inflows or leaves(noise) & moving or has_jumps(sde.drift, moving, kinks=True):
        return None
    pairs = list(zip(sde.drift, sde.state, strict=True))
    if any((leaves([drift]) & moving) - {x} for drift, x in pairs):
        return None
    speeds = list(itertools.starmap(derivative, pairs))
    return None if leaves(speeds) & moving or _ties_unlike_speeds(sde, speeds) else speeds


def _ties_unlike_speeds(sde: Dynamics, speeds: list[Expr]) -> bool:
    """Say whether two states of unlike speeds are correlated, and so need more normals."""
    if len(set(speeds)) == 1:
        return False
    driven = [list[int]() for _ in range(sde.noises)]
    for state, row in enumerate(sde.diffusion):
        for motion in row.loadings:
            driven[motion].append(state)
    return any(
        speeds[i] is not speeds[j] and sde.covariance(i, j).value != 0
        for k, l in np.argwhere(np.triu(sde.correlation)).tolist()
        for i, j in itertools.product(driven[k], driven[l])
    )


def _span(speed: Expr, dt: Expr) -> Expr:
    """Return the integral of exp(speed t) over the step."""
    if speed.value == 0:
        return dt
    return fn.where(abs(speed * dt) < 1e-12, dt, fn.expm1(speed * dt) / speed)
