"""Steps for states whose coefficients are in proportion to them, or linear."""

import dataclasses
import math
from dataclasses import dataclass

from quietmc import InputError
from quietmc.kit import (
    Dynamics,
    Expr,
    Scheme,
    Step,
    as_scheme,
    derivative,
    draw,
    fn,
    has_jumps,
    leaves,
    substitute,
    vanishes,
)


def _in_logarithms(sde: Dynamics) -> tuple[Dynamics, set[Expr]]:
    """Return the dynamics with each proportional state read as its logarithm, and those states."""
    raw, logged = sde.raw, set()
    drift, rows = list(raw.drift), list(raw.diffusion)
    for i, x in enumerate(raw.state):
        own = [drift[i], *rows[i]]
        others = [f for j in range(len(rows)) if j != i for f in (drift[j], *rows[j])]
        if raw.bounds[i] != (None, None) or x in leaves(others) or x not in leaves(own):
            continue
        rates = substitute(own, {x: 1})
        if all(vanishes(f - x * rate) for f, rate in zip(own, rates, strict=True)):
            (variance,) = substitute([raw.covariance(i, i)], {x: 1})
            drift[i], rows[i] = rates[0] - variance / 2, tuple(rates[1:])
            logged.add(x)
    return dataclasses.replace(raw, drift=tuple(drift), diffusion=tuple(rows)).clipped(), logged


def _from_logarithms(sde: Dynamics, step: Step, logged: set[Expr]) -> Step:
    changes = substitute(step.state, dict.fromkeys(logged, 0))
    state = [
        x * fn.exp(change) if x in logged else change
        for x, change in zip(sde.state, changes, strict=True)
    ]
    return dataclasses.replace(step, state=state)


@dataclass(frozen=True)
class Exact(Scheme):
    """The true law of a step, for lognormal assets and Ornstein-Uhlenbeck processes."""

    name = "exact"
    order = math.inf

    def step(self, sde: Dynamics, dt: Expr) -> Step:
        """Solve each state's linear equation, or that of its logarithm."""
        linear, logged = _in_logarithms(sde)
        variables = [sde.time, *sde.state]
        rough = has_jumps(linear.drift, variables, kinks=True)
        speeds = [] if rough else list(map(derivative, linear.drift, sde.state))
        levels = [
            substitute([drift], {x: 0})[0] for drift, x in zip(linear.drift, sde.state, strict=True)
        ]
        constants = [*speeds, *levels, *(entry for row in linear.diffusion for entry in row)]
        # With unlike speeds, correlated states would need more normals than there are motions.
        tied = any(
            speeds[i] is not speeds[j] and linear.covariance(i, j).value != 0
            for i in range(len(speeds))
            for j in range(i)
        )
        if rough or tied or leaves(constants) & set(variables):
            raise InputError(
                "'exact' needs each state to be a geometric Brownian motion or an "
                "Ornstein-Uhlenbeck process, with constant coefficients and no bounds. Leave "
                "scheme out, and one will be chosen."
            )
        noise = [draw("normal") for _ in range(sde.noises)]
        state = [
            x * fn.exp(speed * dt)
            + level * _span(speed, dt)
            + fn.dot(row, sde.correlate(noise, fn.sqrt(_span(2 * speed, dt))))
            for x, speed, level, row in zip(
                sde.state, speeds, levels, linear.diffusion, strict=True
            )
        ]
        return _from_logarithms(sde, Step(state, noise), logged)


def _span(speed: Expr, dt: Expr) -> Expr:
    """Return the integral of exp(speed t) over the step."""
    return (
        fn.where(abs(speed * dt) < 1e-12, dt, fn.expm1(speed * dt) / speed)
        if speed.value != 0
        else dt
    )


@dataclass(frozen=True)
class LogQuadraticExponential(Scheme):
    """The quadratic-exponential step on the logarithms of prices, which so stay positive."""

    name = "log-quadratic-exponential"
    order = 2
    without_derivatives = "euler"

    def step(self, sde: Dynamics, dt: Expr) -> Step:
        """Step the logarithms."""
        linear, logged = _in_logarithms(sde)
        return _from_logarithms(sde, as_scheme("quadratic-exponential").step(linear, dt), logged)
