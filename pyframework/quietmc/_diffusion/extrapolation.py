"""The bias of the time steps, from means at halving step sizes.

Let Dₖ be the change in the mean on the k-th halving, with Dₙ the last. If the error is of order p,
each change is ρ = 2^p times the next, and those still to come add up to Dₙ/(ρ - 1).

Adding that sum is Richardson's extrapolation. It is done if the misfit M = ρDₙ - Dₙ₋₁ is small. The
extrapolated value moved by M/(ρ - 1) on the last halving, and its bias is the sum of its own moves
to come, at the slowest ratio that the test of M would have passed. If no order fits, the finest
mean stands, and its bias is the sum of the changes to come at the ratio last seen.

With only two step sizes, the order cannot be tested. The finer mean then stands, and its bias is
the sum of the changes to come, at the same slowest ratio for the scheme's order.

"Ablation" names the row of the table in docs/calibration.md that was measured without the rule.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quietmc._base.types import Floats


@dataclass(frozen=True)
class BiasRules:
    """The constants of the method above."""

    #: An order fits if |M| is within this share of Dₙ₋₁, beyond its noise. The ratios that then
    #: pass for orders 1 and 2, from 1.6 to 2.7 and from 3.2 to 5.3, do not overlap.
    leeway: float = 0.25
    #: Changes that fall by less than this are nearer to order 1/2 than to order 1: it is the
    #: geometric mean of √2 and 2. Ablation: longer span.
    slow_ratio: float = 1.7
    #: A size is sure as far as it exceeds this many standard errors. A run looks at it dozens of
    #: times, so the usual 2 would be passed by chance.
    sure_errors: float = 3
    #: A size is never taken for less than the mean size of its noise, √(2/π) standard errors. A
    #: run would otherwise stop when it is small by luck. Ablation: noise in the bias.
    noise_weight: float = 0.8
    #: Where a size must not be understated, it gets this many standard errors more.
    upper_errors: float = 2
    #: Changes are taken to fall at least this fast, which caps the bias at 4 times the last one.
    #: Slower ones are not convergence that a run could wait for.
    slowest_ratio: float = 1.25
    #: With no order that fits, they are taken to fall no faster than at order 1.
    fastest_ratio: float = 2
    #: However high the order, what is left is at least this share of the last move. That is the sum
    #: at the ratio 2.7, from which on the changes could not pass for order 1.
    #: Ablation: least share of a move.
    least_share: float = 0.6
    #: A margin on the bias where no order fits. Ablation: margin with no order.
    margin: float = 1.2
    #: The last change has stalled if it is surely over the earlier ones divided by this. That is
    #: an order under 0.14, at which halving the bias takes 150 times the steps.
    stalled_ratio: float = 1.1


RULES = BiasRules()


class Limit(NamedTuple):
    """An estimate of the limit, as weights on independent means."""

    weights: Floats
    bias: float
    #: As much of the bias as noise cannot explain.
    sure_bias: float
    #: The weights of the sum that the bias was read from, which give its own noise.
    bias_weights: Floats
    #: The order that was extrapolated at, or 0.
    order: float
    #: Whether the changes are clearly not falling.
    stalled: bool = False


@dataclass(frozen=True)
class _Means:
    """Independent means, and the sizes of their weighted sums."""

    values: Floats
    errors: Floats

    def size(self, weights: Floats) -> float:
        return abs(float(weights @ self.values))

    def noise(self, weights: Floats) -> float:
        return math.hypot(*(weights * self.errors))

    def likely_size(self, weights: Floats) -> float:
        return math.hypot(self.size(weights), RULES.noise_weight * self.noise(weights))

    def sure_size(self, weights: Floats) -> float:
        return max(self.size(weights) - RULES.sure_errors * self.noise(weights), 0)

    def upper_size(self, weights: Floats) -> float:
        return self.size(weights) + RULES.upper_errors * self.noise(weights)


def extrapolate(
    levels: Floats,
    means: Floats,
    errors: Floats,
    order: float,
    *,
    erratic: bool = False,
    smooth: bool = False,
) -> Limit:
    """Return Richardson's limit at the highest order that the last changes bear out.

    Each of the four or more rows of `levels` weighs the means into the value at one step size. The
    coefficients are `smooth` if they have no jump, kink or bound, so that the order is at least 1.

    Examples
    --------
    >>> means = 5 + 0.25 ** np.arange(4.0)
    >>> limit = extrapolate(np.eye(4), means, np.zeros(4), order=2)
    >>> round(float(limit.weights @ means), 12), round(limit.bias, 12)
    (5.0, 0.0)
    """
    found = _Means(means, errors)
    _, older, last = np.diff(levels[-4:], axis=0)
    for candidate in [] if erratic else _plausible_orders(levels, found, order):
        if found.sure_size(2.0**candidate * last - older) <= RULES.leeway * found.size(older):
            limit = _extrapolated(levels, found, candidate)
            return _in_transit(levels, found, limit) if smooth and candidate < 1 else limit
    return _finest(levels, found, order)


def bias_after_halving(
    change: float, stderr: float, order: float, *, earlier: float = 0.0
) -> tuple[float, float]:
    """Return the bias of a mean on some steps, and as much of it as noise cannot explain.

    This is for a method that can afford only two step sizes. `MultilevelEstimator` applies the same
    rule once it has tested the order.

    Parameters
    ----------
    change, stderr : float
        How far the mean is from that on half as many steps, and the standard error of that.
    order : float
        The scheme's weak order.
    earlier : float, optional
        The sure bias one halving ago. A change can pass through zero by chance, so the bias is
        taken to fall no faster than at the next order.

    Examples
    --------
    >>> bias_after_halving(-1.0, stderr=0.0, order=2)
    (0.6, 0.6)
    """
    found, whole = _Means(np.array([change]), np.array([stderr])), np.ones(1)
    scale = _still_to_come(order)
    least = earlier / 2 ** (order + 1)
    return max(scale * found.likely_size(whole), least), max(scale * found.sure_size(whole), least)


def _still_to_come(order: float) -> float:
    """Return the sum of the later changes over the last, at the slowest ratio for an order."""
    slowest = max(2.0**order / (1 + RULES.leeway), RULES.slowest_ratio)
    return max(1 / (slowest - 1), RULES.least_share)


def _plausible_orders(levels: Floats, means: _Means, order: float) -> list[float]:
    """Return the orders to try: the scheme's, 1 as at a kink, and 1/2 as at a boundary."""
    # Noise can hide a slow fall from the last changes alone, so a longer span is asked too.
    span = levels[-5:]
    early, late = span[-2] - span[0], span[-1] - span[1]
    shortfall = RULES.slow_ratio * means.size(late) - means.size(early)
    if means.size(early) > means.size(late) and shortfall > means.noise(
        RULES.slow_ratio * late - early
    ):
        return [0.5]
    return sorted({order, min(order, 1.0), 0.5}, reverse=True)


def _extrapolated(levels: Floats, means: _Means, order: float) -> Limit:
    oldest, older, last = np.diff(levels[-4:], axis=0)
    ratio = 2.0**order
    misfit = ratio * last - older
    # The misfit can pass through zero by chance, so the one before it counts too. It is scaled
    # down as an error of the next order would fall.
    earlier_misfit = (ratio * older - oldest) / (2 * ratio)
    sure = max(means.sure_size(misfit), means.sure_size(earlier_misfit))
    size, source = max(means.likely_size(misfit), sure), misfit
    # Changes on their way to order 1 pass through order 1/2, so that one must be shown twice.
    # Without this, Euler's scheme covers Andersen's case on only 65% to 76% of seeds.
    if order == 0.5 and means.upper_size(earlier_misfit) > size:
        size, source = means.upper_size(earlier_misfit), earlier_misfit
    scale = _still_to_come(order) / (ratio - 1)
    return Limit(levels[-1] + last / (ratio - 1), scale * size, scale * sure, scale * source, order)


def _in_transit(levels: Floats, means: _Means, slow: Limit) -> Limit:
    """Return the middle of the limits at orders 1/2 and 1, for changes on their way to order 1."""
    last = levels[-1] - levels[-2]
    half_gap = (slow.weights - (levels[-1] + last)) / 2
    return slow._replace(
        weights=slow.weights - half_gap,
        bias=slow.bias + means.size(half_gap),
        sure_bias=slow.sure_bias + means.sure_size(half_gap),
    )


def _finest(levels: Floats, means: _Means, order: float) -> Limit:
    oldest, older, last = np.diff(levels[-4:], axis=0)
    seen = means.upper_size(older) / max(means.sure_size(last), 1e-300)
    scale = RULES.margin / (min(max(seen, RULES.slowest_ratio), RULES.fastest_ratio) - 1)
    # The last change can pass through zero by chance, but cannot fall faster than the next order.
    least = means.sure_size(older) / 2 ** (order + 1)
    bias, sure = max(means.likely_size(last), least), max(means.sure_size(last), least)
    stalled = (
        means.sure_size(last) > max(means.size(older), means.size(oldest)) / RULES.stalled_ratio
    )
    return Limit(levels[-1], scale * bias, scale * sure, scale * last, 0, stalled)
