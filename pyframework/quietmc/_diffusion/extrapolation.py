"""From means at halving step sizes to the limit, and a bound on what is still missing."""

import math
from typing import NamedTuple

import numpy as np

from quietmc._base.types import Floats

#: How far the last two changes may be from the ratio that an order predicts.
_LEEWAY = 0.25
#: Changes that fall by less than this are nearer to order 1/2 than to order 1.
_SLOW = 1.7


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


def extrapolate(
    levels: Floats, means: Floats, errors: Floats, order: float, *, erratic: bool = False
) -> Limit:
    """Return Richardson's limit at the highest order that the last changes bear out.

    Each of the four or more rows of `levels` weighs the means into the value at one step size.
    The bias is read from how much the limit moved on the last halving.

    Examples
    --------
    >>> means = 5 + 0.25 ** np.arange(4.0)
    >>> limit = extrapolate(np.eye(4), means, np.zeros(4), order=2)
    >>> round(float(limit.weights @ means), 12), round(limit.bias, 12)
    (5.0, 0.0)
    """

    def size(weights: Floats) -> float:
        return abs(float(weights @ means))

    def noise(weights: Floats) -> float:
        return math.hypot(*(weights * errors))

    def with_noise(weights: Floats) -> float:
        """Return a size that is not small merely by luck, or a run would stop on that luck."""
        return math.hypot(size(weights), 0.8 * noise(weights))

    def beyond_noise(weights: Floats) -> float:
        return max(size(weights) - 3 * noise(weights), 0)

    oldest, older, last = np.diff(levels[-4:], axis=0)
    # Noise can hide a slow fall from the last changes alone, so a longer stretch is asked too.
    stretch = levels[-5:]
    early, late = stretch[-2] - stretch[0], stretch[-1] - stretch[1]
    is_slow = _SLOW * size(late) - size(early) > noise(_SLOW * late - early) and size(early) > size(
        late
    )
    rates = {0.5} if is_slow else {order, min(order, 1.0), 0.5}
    for rate in [] if erratic else sorted(rates, reverse=True):
        ratio = 2.0**rate
        misfit = ratio * last - older
        if beyond_noise(misfit) <= _LEEWAY * size(older):
            # The misfit can pass through zero by chance, so the one before it has a say too.
            echo = (ratio * older - oldest) / (2 * ratio)
            # What is left falls at least as fast as the slowest ratio that would have passed.
            scale = min(max(1 / (ratio / (1 + _LEEWAY) - 1), 0.6), 4) / (ratio - 1)
            sure = max(beyond_noise(misfit), beyond_noise(echo))
            bias, source = max(with_noise(misfit), sure), misfit
            # Changes on their way to order 1 pass through order 1/2, so it must be proved twice.
            if rate == 0.5 and (doubt := size(echo) + 2 * noise(echo)) > bias:
                bias, source = doubt, echo
            limit = levels[-1] + last / (ratio - 1)
            return Limit(limit, scale * bias, scale * sure, scale * source, rate)
    seen = (size(older) + 2 * noise(older)) / max(beyond_noise(last), 1e-300)
    scale = 1.2 / (min(max(seen, 1.25), 2) - 1)
    stalled = beyond_noise(last) > max(size(older), size(oldest)) / 1.1
    bias, sure = (
        scale * max(measure(last), beyond_noise(older) / 2 ** (order + 1))
        for measure in (with_noise, beyond_noise)
    )
    return Limit(levels[-1], bias, sure, scale * last, 0, stalled)
