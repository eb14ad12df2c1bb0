"""The bias of the time steps, from means at halving step sizes.

Let Dₖ be the change in the mean on the k-th halving, with Dₙ the last. If the error is of order p,
each change is ρ = 2^p times the next, and those still to come add up to Dₙ/(ρ - 1).

Adding that sum is Richardson's extrapolation. It is done if the misfit M = ρDₙ - Dₙ₋₁ is small. The
extrapolated value moved by M/(ρ - 1) on the last halving, and its bias is the sum of its own moves
to come, at the slowest ratio that the test of M would have passed. If no order fits, the finest
mean stands, and its bias is the sum of the changes to come at the ratio last seen.

With only two step sizes, the order cannot be tested. The finer mean then stands, and its bias is
the sum of the changes to come, at the same slowest ratio for the scheme's order.

"Ablation" names the row of the table in benchmarks/README.md that was measured without the rule.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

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
    #: With no order that fits, changes are taken to fall no faster than at order 1.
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

#: An error below this share of a change is round-off.
_NO_NOISE = 1e-6
_Flags: TypeAlias = NDArray[np.bool_]


class Limit(NamedTuple):
    """An estimate of the limit, as weights on independent means. Any last axis is the payoffs'."""

    weights: Floats
    bias: Floats
    #: As much of the bias as noise cannot explain.
    sure_bias: Floats
    #: The weights of the sum that the bias was read from, which give its own noise.
    bias_weights: Floats
    #: The order that was extrapolated at, or 0.
    order: Floats
    #: Whether the changes are clearly not falling.
    stalled: _Flags

    def replaced(self, where: _Flags, other: "Limit") -> "Limit":
        """Return it with another in its place for some payoffs."""
        if np.all(where):
            return other
        return Limit(*(np.where(where, *pair) for pair in zip(other, self, strict=True)))


class _Sum:
    """A weighted sum of independent means, for each payoff."""

    def __init__(self, weights: Floats, means: Floats, errors: Floats) -> None:
        self.weights = weights.reshape(weights.shape + (1,) * (means.ndim - 1))
        self.size = np.abs(weights @ means)
        self.noise = np.hypot.reduce(np.abs(self.weights) * errors)

    @property
    def likely_size(self) -> Floats:
        return np.asarray(np.hypot(self.size, RULES.noise_weight * self.noise))

    @property
    def sure_size(self) -> Floats:
        return np.asarray(np.maximum(self.size - RULES.sure_errors * self.noise, 0))

    @property
    def upper_size(self) -> Floats:
        return np.asarray(self.size + RULES.upper_errors * self.noise)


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

    The result has the `weights` of the means in the limit, its `bias`, as much of that as noise
    cannot explain as `sure_bias`, the `bias_weights` that it was read with, and the `order`.

    Parameters
    ----------
    levels : ndarray, shape (step sizes, means)
        Each of its four or more rows weighs the means into the value at one step size.
    means, errors : ndarray
        Independent means and their standard errors. They may have a column for each payoff.
    order : float
        The scheme's weak order.
    erratic : bool, default False
        As for `Step`.
    smooth : bool, default False
        Whether the coefficients have no jump, kink or bound, so that the order is at least 1.

    Examples
    --------
    >>> means = 5 + 0.25 ** np.arange(4.0)
    >>> limit = extrapolate(np.eye(4), means, np.zeros(4), order=2)
    >>> round(float(limit.weights @ means), 12), round(float(limit.bias), 12)
    (5.0, 0.0)
    """
    total = functools.partial(_Sum, means=means, errors=errors)
    oldest, older, last = np.diff(levels[-4:], axis=0)
    limit, is_slow = _finest(levels, total, order, erratic), _falls_slowly(levels, total, order)
    # The orders are 1/2 as at a boundary, 1 as at a kink, and the scheme's. The highest stands.
    before = total(older)
    leeway = RULES.leeway * before.size
    has_dropped = (1 - RULES.leeway) * total(oldest).sure_size > 2 * before.upper_size
    for candidate in [] if erratic else sorted({0.5, min(order, 1.0), order}):
        fits = total(2.0**candidate * last - older).sure_size <= leeway
        # Changes that are mostly noise fit order 1/2 by chance, and its bias is ten times the
        # misfit. So it is not taken just after a change that fell surely faster than at order 1.
        fits &= (is_slow | ~has_dropped) if candidate == 0.5 else ~is_slow
        if np.any(fits):
            extrapolated = _extrapolated(levels, total, candidate)
            extrapolated = (
                _in_transit(levels, total, extrapolated)
                if smooth and candidate < 1
                else extrapolated
            )
            limit = limit.replaced(fits, extrapolated)
    return limit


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
    difference = _Sum(np.ones(1), np.array([change]), np.array([stderr]))
    scale, least = still_to_come(order), earlier / 2 ** (order + 1)
    return max(scale * float(difference.likely_size), least), max(
        scale * float(difference.sure_size), least
    )


def still_to_come(order: float) -> float:
    """Return the sum of the later changes over the last, at the slowest ratio for an order."""
    slowest = max(2.0**order / (1 + RULES.leeway), RULES.slowest_ratio)
    return max(1 / (slowest - 1), RULES.least_share)


def _falls_slowly(levels: Floats, total: Callable[[Floats], _Sum], order: float) -> _Flags:
    """Say whether only order 1/2 is plausible. Noise can hide that from the last changes alone."""
    span = levels[-5:]
    first, second = span[-2] - span[0], span[-1] - span[1]
    early, late = total(first).size, total(second).size
    noise = total(RULES.slow_ratio * second - first).noise
    # Changes that are all noise pass a loose test one time in ten. From a scheme of order 2 that is
    # by far the likelier cause.
    noise = noise * (RULES.sure_errors if order >= 2 else 1)
    return np.asarray((early > late) & (RULES.slow_ratio * late - early > noise))


def _extrapolated(levels: Floats, total: Callable[[Floats], _Sum], order: float) -> Limit:
    oldest, older, last = np.diff(levels[-4:], axis=0)
    ratio = 2.0**order
    misfit = total(ratio * last - older)
    # The misfit can pass through zero by chance, so the one before it counts too. It is scaled
    # down as an error of the next order would fall.
    earlier = total((ratio * older - oldest) / (2 * ratio))
    sure = np.maximum(misfit.sure_size, earlier.sure_size)
    size, source = np.maximum(misfit.likely_size, sure), misfit.weights
    # Changes on their way to order 1 pass through order 1/2, so that one must be shown twice.
    # Without this, Euler's scheme covers Andersen's case on only 65% to 76% of seeds.
    if order == 0.5:
        source = np.where(earlier.upper_size > size, earlier.weights, source)
        size = np.maximum(size, earlier.upper_size)
    scale, weights = still_to_come(order) / (ratio - 1), levels[-1] + last / (ratio - 1)
    figures = scale * size, scale * sure, scale * source
    return Limit(total(weights).weights, *figures, np.full_like(size, order), np.asarray(size < 0))


def _in_transit(levels: Floats, total: Callable[[Floats], _Sum], slow: Limit) -> Limit:
    """Return the middle of the limits at orders 1/2 and 1, for changes on their way to order 1."""
    half_gap = total((levels[-1] - levels[-2]) * (1 / (2**0.5 - 1) - 1) / 2)
    return slow._replace(
        weights=slow.weights - half_gap.weights,
        bias=slow.bias + half_gap.size,
        sure_bias=slow.sure_bias + half_gap.sure_size,
    )


def _finest(levels: Floats, total: Callable[[Floats], _Sum], order: float, erratic: bool) -> Limit:
    oldest, older, last = map(total, np.diff(levels[-4:], axis=0))
    with np.errstate(over="ignore"):
        seen = older.upper_size / np.maximum(last.sure_size, 1e-300)
    scale = RULES.margin / (np.clip(seen, RULES.slowest_ratio, RULES.fastest_ratio) - 1)
    # The last change can pass through zero by chance, but cannot fall faster than the next order.
    # After changes that still grew it may be a mere turn, and shows no fall at all.
    was_growing = older.sure_size > oldest.upper_size
    least = older.sure_size / np.where(was_growing, 1, 2 ** (order + 1))
    if erratic:
        # Any two such levels can agree by chance, so each earlier change stands for the last.
        # With no noise to average that chance away, three can.
        fall = np.where(older.noise > _NO_NOISE * oldest.size, 2**order, 1)
        earlier = np.maximum(older.sure_size, oldest.sure_size / 2**order)
        least = np.maximum(least, earlier / fall)
    bias, sure = (scale * np.maximum(size, least) for size in (last.likely_size, last.sure_size))
    # Among many payoffs, the largest noise is about √(2 log n) standard errors.
    chance = math.sqrt(2 * math.log(last.size.size)) * last.noise
    stalled = last.sure_size - chance > np.maximum(older.size, oldest.size) / RULES.stalled_ratio
    weights = total(levels[-1]).weights
    return Limit(weights, bias, sure, scale * last.weights, np.zeros_like(bias), stalled)
