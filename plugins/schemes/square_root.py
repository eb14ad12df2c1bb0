"""A step that stays accurate where a square-root factor reaches its bound.

The factor takes the quadratic-exponential step of Andersen's "Efficient simulation of the Heston
stochastic volatility model". The other states see it frozen at its mean over the step.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quietmc import InputError
from quietmc.kit import (
    Dynamics,
    Expr,
    Scheme,
    Step,
    draw,
    evaluate,
    fn,
    has_jumps,
    leaves,
    substitute,
    variable,
)
from quietmc.plugins.schemes.taylor2 import Taylor2, second_order

#: Above this ratio of variance to squared mean, the step has an atom at the bound. Both forms
#: exist from 1 to 2, and this is Andersen's choice between them.
_SWITCH = 1.5


class _Factor(NamedTuple):
    """dv = (inflow - speed v) dt + vol √v dW, where v is the distance above the bound."""

    state: int
    motion: int
    bound: float
    inflow: Expr
    speed: Expr
    vol: Expr


@dataclass(frozen=True)
class QuadraticExponential(Scheme):
    """For Heston's variance, CIR rates and their like: exact moments, and never out of bounds.

    Its weak order is 2 away from the bound. It finds such factors in any SDE with `bounds`.
    """

    name = "quadratic-exponential"
    order = 2
    without_derivatives = "euler"

    def suitability(self, sde: Dynamics) -> int:
        """Outrank the others where there is such a factor, and the rest is smooth."""
        factors = list(_factors(sde))
        return 3 if factors and Taylor2().suitability(_rest(sde, factors)[0]) else 0

    def step(self, sde: Dynamics, dt: Expr) -> Step:
        """Step the factors, and then the rest on the increments that the factors imply."""
        factors = list(_factors(sde))
        if not factors:
            raise InputError(
                "'quadratic-exponential' needs a state with a lower bound, an affine drift and a "
                "diffusion like sqrt(v), on which any correlated state depends through sqrt(v) "
                "too. Give the SDE bounds, or use scheme='euler'."
            )
        noise = [draw("normal") for _ in range(sde.noises)]
        normals = sde.correlate(noise)
        dw = [fn.sqrt(dt) * z for z in normals]
        rest, frozen = _rest(sde, factors)
        moved, middles = {}, {}
        for factor, stand_in in zip(factors, frozen, strict=True):
            before = fn.maximum(sde.state[factor.state] - factor.bound, 0)
            after, surprise = _advance(factor, before, normals[factor.motion], dt)
            middle = 0.5 * (before + after) + 1e-40
            martingale = surprise * ((1 + factor.speed * dt / 2) / factor.vol)
            change = martingale / fn.sqrt(middle) - dw[factor.motion]
            shares = sde.correlation[factor.motion].tolist()
            dw = [own + share * change for own, share in zip(dw, shares, strict=True)]
            moved[sde.state[factor.state]], middles[stand_in] = (
                after + factor.bound,
                middle + factor.bound,
            )
        others, signs = second_order(rest, dt, dw)
        moved |= zip(rest.state, substitute(others, middles), strict=True)
        return Step(
            [moved[x] for x in sde.state], noise, signs, erratic=any(map(_may_stick, factors))
        )


def _may_stick(factor: _Factor) -> bool:
    """Say whether the factor lingers at its bound, where two moments describe it badly."""
    return not (factor.vol**2 <= 2 * _SWITCH * factor.inflow).value


def _advance(factor: _Factor, v: Expr, z: Expr, dt: Expr) -> tuple[Expr, Expr]:
    """Return a draw with the exact mean and variance, and how far it is from that mean.

    The distance is later divided by the vol, so it must not come from a subtraction.
    """
    rate = factor.speed * dt
    span = fn.where(abs(rate) < 1e-12, dt, -fn.expm1(-rate) / factor.speed)
    mean = v * fn.exp(-rate) + (factor.inflow * span + 1e-100)
    half_variance = (mean - factor.inflow * span / 2) * (factor.vol**2 * span / 2)
    centre = fn.sqrt(mean * mean - half_variance)
    spread = half_variance / (mean + centre)
    rise = z * (2 * fn.sqrt(centre * spread) + spread * z)
    if not _may_stick(factor):
        return centre + rise, rise - spread
    scale = half_variance / mean + mean / 2
    exponential = scale * fn.maximum(fn.log(mean / (scale * fn.normal_cdf(-z))), 0)
    is_quadratic = half_variance <= _SWITCH / 2 * (mean * mean)
    return (
        fn.where(is_quadratic, centre + rise, exponential),
        fn.where(is_quadratic, rise - spread, exponential - mean),
    )


def _rest(sde: Dynamics, factors: list[_Factor]) -> tuple[Dynamics, list[Expr]]:
    """Return the dynamics of the other states, and the variables that stand for the factors."""
    frozen = {sde.state[factor.state]: variable("factor") for factor in factors}
    kept = [i for i, x in enumerate(sde.state) if x not in frozen]
    return sde.raw.restricted(kept, frozen).clipped(), list(frozen.values())


def _factors(sde: Dynamics) -> Iterator[_Factor]:
    raw, taken = sde.raw, list[int]()
    for i, (v, (low, high)) in enumerate(zip(raw.state, raw.bounds, strict=True)):
        motions = [k for k, entry in enumerate(raw.diffusion[i]) if entry.value != 0]
        if (
            low is None
            or high is not None
            or len(motions) != 1
            or raw.correlation[motions[0], taken].any()
        ):
            continue
        own = [raw.drift[i], raw.diffusion[i][motions[0]]]
        if leaves(own) & {raw.time, *raw.state} != {v} or has_jumps(own, [v], kinks=True):
            continue
        (inflow, _), (onward, vol) = (substitute(own, {v: low + gap}) for gap in (0, 1))
        factor = _Factor(i, motions[0], low, inflow, inflow - onward, vol)
        # Another state's share of the factor's noise must not depend on the factor.
        shares = [raw.covariance(j, i) / own[1] ** 2 for j in range(len(raw.state)) if j != i]
        actual = [*own, *shares]
        claimed = [
            inflow - factor.speed * (v - low),
            vol * fn.sqrt(v - low),
            *substitute(shares, {v: low + 1}),
        ]
        if _holds(raw, v, low, actual, claimed, [inflow >= 0, abs(vol) > 0]):
            taken += motions
            yield factor


def _holds(
    sde: Dynamics,
    v: Expr,
    low: float,
    actual: list[Expr],
    claimed: list[Expr],
    conditions: list[Expr],
) -> bool:
    """Say whether smooth expressions agree over many scales of v, and some conditions hold."""
    everything = substitute([*actual, *claimed, *conditions], sde.nominal)
    variables = [sde.time, *sde.state]
    gaps = np.geomspace(1e-4, 1e3, 16)
    columns = [low + gaps if x is v else np.linspace(0.3, 0.9, 16) for x in variables]
    if has_jumps(actual, variables):
        return False
    first, second, truths = np.split(
        evaluate(everything, variables, columns), [len(actual), 2 * len(actual)]
    )
    return bool(np.allclose(first, second, rtol=1e-8, atol=1e-12) and truths.all())
