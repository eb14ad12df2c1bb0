"""Steps that stay accurate where a square-root factor reaches its bound.

The factor takes a step with its exact mean and variance, as in Andersen's "Efficient simulation of
the Heston stochastic volatility model". The other states see it frozen at its mean over the step.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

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
from quietmc.kit._internal import sampled_leaves
from quietmc.plugins.schemes.chi_square import LEAST_FREEDOM, excess_over_mean, standard_quantiles
from quietmc.plugins.schemes.taylor2 import Taylor2, second_order

#: Above this ratio of variance to squared mean, the step has an atom at the bound. Both forms
#: exist from 1 to 2, and this is Andersen's choice between them.
_SWITCH = 1.5
#: The table gives way to the quadratic form over `_LINGERING < degrees of freedom < _CLEAR`, so
#: that a price at a fixed seed has no jump in the parameters. Below `_LINGERING`, the ratio of
#: variance to squared mean can pass `_SWITCH`.
_LINGERING, _CLEAR = 2 / _SWITCH, 2.0


class _Factor(NamedTuple):
    """dv = (inflow - speed v) dt + vol √v dW, where v is the distance above the bound."""

    state: int
    motion: int
    bound: float
    inflow: Expr
    speed: Expr
    vol: Expr
    #: Its degrees of freedom at the parameters' usual values, or 0 if those are not known.
    usual_freedom: float = 0.0


#: From the mean, half of the variance and a normal, it gives the next value and how far that is
#: from the mean. The distance is later divided by the vol, so it must not come from a subtraction.
_Law = Callable[[_Factor, Expr, Expr, Expr], tuple[Expr, Expr]]


@dataclass(frozen=True)
class QuadraticExponential(Scheme):
    """Andersen's step for square-root factors: exact moments, and never out of bounds.

    Its weak order is 2 away from the bound. It finds such factors in any SDE with `bounds`.
    """

    name = "quadratic-exponential"
    order = 2
    without_derivatives = "euler"
    is_lipschitz = True
    #: Whether a factor that lingers at its bound is drawn from a table of its true law.
    tabulates: ClassVar[bool] = False

    def step(self, sde: Dynamics, dt: Expr) -> Step:
        """Step the factors, and then the rest on the increments that the factors imply."""
        factors = _factors(sde)
        if not factors:
            raise InputError(
                f"{self.name!r} needs a state with a lower bound, an affine drift and a "
                "diffusion like sqrt(v), on which any correlated state depends through sqrt(v) "
                "too. Give the SDE bounds, or use scheme='euler'."
            )
        noise = [draw("normal") for _ in range(sde.noises)]
        normals = sde.correlate(noise)
        dw = [fn.sqrt(dt) * z for z in normals]
        rest, frozen = _rest(sde, factors)
        moved, middles, erratic = {}, {}, False
        for factor, stand_in in zip(factors, frozen, strict=True):
            before = fn.maximum(sde.state[factor.state] - factor.bound, 0)
            law = self._law_of(factor)
            after, surprise = law(factor, *_moments(factor, before, dt), normals[factor.motion])
            erratic = erratic or law is _quadratic_or_exponential
            middle, martingale = _between(factor, before, after, surprise, dt)
            change = martingale / fn.sqrt(middle) - dw[factor.motion]
            shares = sde.correlation[factor.motion].tolist()
            dw = [increment + share * change for increment, share in zip(dw, shares, strict=True)]
            moved[sde.state[factor.state]], middles[stand_in] = (
                after + factor.bound,
                middle + factor.bound,
            )
        others, signs = second_order(rest, dt, dw)
        moved |= zip(rest.state, substitute(others, middles), strict=True)
        return Step([moved[x] for x in sde.state], noise, signs, erratic)

    def _law_of(self, factor: _Factor) -> _Law:
        if self.tabulates:
            return _tabulated_or_quadratic
        is_clear = (factor.vol**2 <= 2 * _SWITCH * factor.inflow).value
        return _quadratic if is_clear else _quadratic_or_exponential


@dataclass(frozen=True)
class SquareRoot(QuadraticExponential):
    """For Heston's variance, CIR rates and their like, even if they linger at zero: weak order 2.

    Two moments describe such a factor badly, and the bias of Andersen's step then changes sign on
    its way down. This one draws it from a table of its true law.
    """

    name = "square-root"
    tabulates = True

    def suitability(self, sde: Dynamics) -> int:
        """Outrank the others where there is such a factor, and the rest is smooth."""
        factors = _factors(sde)
        return 3 if factors and Taylor2().suitability(_rest(sde, factors)[0]) else 0


def _moments(factor: _Factor, v: Expr, dt: Expr) -> tuple[Expr, Expr]:
    """Return the mean of the next value, and half of its variance."""
    rate = factor.speed * dt
    span = fn.where(abs(rate) < 1e-12, dt, -fn.expm1(-rate) / factor.speed)
    mean = v * fn.exp(-rate) + (factor.inflow * span + 1e-100)
    return mean, (mean - factor.inflow * span / 2) * (factor.vol**2 * span / 2)


def _between(
    factor: _Factor, before: Expr, after: Expr, surprise: Expr, dt: Expr
) -> tuple[Expr, Expr]:
    """Return the factor's mean over the step, and the integral of its root by its motion.

    The weights are those of an Ornstein-Uhlenbeck bridge. Unlike the trapezoid's, they leave an
    error that is even in the step, which one extrapolation all but removes.
    """
    rate = factor.speed * dt
    is_slow, bend = abs(rate) < 1e-4, fn.tanh(rate / 2)
    weight = fn.where(is_slow, 0.5, bend / rate)
    sag = fn.where(is_slow, rate / 12, (1 - 2 * weight) / rate)
    middle = weight * (before + after) + (factor.inflow * dt * sag + 1e-40)
    return middle, surprise * ((1 + bend) / factor.vol)


def _freedom(factor: _Factor) -> Expr:
    return 4 * factor.inflow / factor.vol**2


def _quadratic(factor: _Factor, mean: Expr, half_variance: Expr, z: Expr) -> tuple[Expr, Expr]:
    centre = fn.sqrt(mean * mean - half_variance)
    spread = half_variance / (mean + centre)
    rise = z * (2 * fn.sqrt(centre * spread) + spread * z)
    return centre + rise, rise - spread


def _quadratic_or_exponential(
    factor: _Factor, mean: Expr, half_variance: Expr, z: Expr
) -> tuple[Expr, Expr]:
    square, surprise = _quadratic(factor, mean, half_variance, z)
    scale = half_variance / mean + mean / 2
    exponential = scale * fn.maximum(fn.log(mean / (scale * fn.normal_cdf(-z))), 0)
    is_quadratic = half_variance <= _SWITCH / 2 * (mean * mean)
    return (
        fn.where(is_quadratic, square, exponential),
        fn.where(is_quadratic, surprise, exponential - mean),
    )


def _tabulated_or_quadratic(
    factor: _Factor, mean: Expr, half_variance: Expr, z: Expr
) -> tuple[Expr, Expr]:
    freedom = _freedom(factor)
    share = fn.clip((_CLEAR - freedom) / (_CLEAR - _LINGERING), 0, 1)
    if share.value == 0:
        return _quadratic(factor, mean, half_variance, z)
    spread = fn.sqrt(2 * half_variance)
    if freedom.value is None:
        least = fn.maximum(freedom, LEAST_FREEDOM)
        widest = fn.maximum(mean * fn.sqrt(2 / least), spread)
        # A prepared problem goes everywhere, so no freedom of its own is usual.
        quantiles = standard_quantiles(factor.usual_freedom if sampled_leaves([freedom]) else 0.0)
        surprise = widest * quantiles.at(fn.sqrt(least), spread / widest, z)
    else:
        surprise = mean * excess_over_mean(freedom.value)(spread / mean, z)
    square, quadratic = _quadratic(factor, mean, half_variance, z)
    surprise = fn.where(share < 1, share * surprise + (1 - share) * quadratic, surprise)
    return (
        fn.where(share > 0, fn.maximum(mean + surprise, 0), square),
        fn.where(share > 0, surprise, quadratic),
    )


def _rest(sde: Dynamics, factors: list[_Factor]) -> tuple[Dynamics, list[Expr]]:
    """Return the dynamics of the other states, and the variables that stand for the factors."""
    frozen = {sde.state[factor.state]: variable("factor") for factor in factors}
    kept = [i for i, x in enumerate(sde.state) if x not in frozen]
    return sde.raw.restricted(kept, frozen).clipped(), list(frozen.values())


# A scheme is asked for its rank and then for its step, with and without logarithms.
@functools.lru_cache(maxsize=2)
def _factors(sde: Dynamics) -> list[_Factor]:
    raw, taken, factors = sde.raw, list[int](), []
    for i, (v, (low, high)) in enumerate(zip(raw.state, raw.bounds, strict=True)):
        motions = list(raw.diffusion[i].loadings)
        if (
            low is None
            or high is not None
            or len(motions) != 1
            or raw.correlation[motions[0], taken].any()
        ):
            continue
        coefficients = [raw.drift[i], raw.diffusion[i][motions[0]]]
        if leaves(coefficients) & {raw.time, *raw.state} != {v} or has_jumps(
            coefficients, [v], kinks=True
        ):
            continue
        (inflow, _), (onward, vol) = (substitute(coefficients, {v: low + gap}) for gap in (0, 1))
        factor = _Factor(i, motions[0], low, inflow, inflow - onward, vol)
        # Another state's share of the factor's noise must not depend on the factor.
        shares = [
            raw.covariance(j, i) / coefficients[1] ** 2 for j in range(len(raw.state)) if j != i
        ]
        actual = [*coefficients, *shares]
        claimed = [
            inflow - factor.speed * (v - low),
            vol * fn.sqrt(v - low),
            *substitute(shares, {v: low + 1}),
        ]
        if _holds(raw, v, low, actual, claimed, [inflow >= 0, abs(vol) > 0]):
            taken += motions
            usual = substitute([_freedom(factor)], raw.nominal)[0].value or 0.0
            factor = factor._replace(usual_freedom=usual)
            # A parameter that varies must not take the step where it has no meaning.
            factors.append(factor._replace(inflow=fn.where(inflow < 0, np.nan, inflow)))
    return factors


def _holds(
    sde: Dynamics,
    v: Expr,
    low: float,
    actual: list[Expr],
    claimed: list[Expr],
    conditions: list[Expr],
) -> bool:
    """Say whether smooth expressions agree over many scales of v, and some conditions hold."""
    if has_jumps(actual, [sde.time, *sde.state]):
        return False
    # The parameters that are variables are moved too, so that the power is seen to be fixed.
    shift, gaps = variable("shift"), np.geomspace(1e-4, 1e3, 16)
    near = {x: usual * (1 - shift) if usual else shift for x, usual in sde.nominal.items()}
    everything = [*substitute([*actual, *claimed], near), *substitute(conditions, sde.nominal)]
    variables = [shift, sde.time, *sde.state]
    columns = [low + gaps if x is v else np.linspace(0.3, 0.9, 16) for x in variables]
    columns[0] = np.linspace(0, 1e-3, 16)
    first, second, truths = np.split(
        evaluate(everything, variables, columns), [len(actual), 2 * len(actual)]
    )
    return bool(np.allclose(first, second, rtol=1e-8, atol=1e-12) and truths.all())
