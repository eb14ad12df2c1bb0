"""Student's quantile. SciPy's would double the time that the command takes to start."""

import functools
import math

from quietmc import _core

#: Beyond this many degrees of freedom, the expansion alone has six digits.
_MANY = 300


@functools.lru_cache(maxsize=256)
def critical_value(confidence: float, freedom: int) -> float:
    """Return the half-width of Student's interval, in standard errors.

    Examples
    --------
    >>> round(critical_value(0.95, 10**6), 2), round(critical_value(0.95, 7), 4)
    (1.96, 2.3646)
    """
    if freedom > _MANY:
        z = -_core.apply("ndtri", [(1 - confidence) / 2])
        terms = (
            z,
            (z**3 + z) / 4,
            (5 * z**5 + 16 * z**3 + 3 * z) / 96,
            (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        )
        return sum(term / freedom**k for k, term in enumerate(terms))
    freedom, low, high = max(freedom, 1), 0.0, math.pi / 2
    for _ in range(50):
        angle = (low + high) / 2
        low, high = (angle, high) if _chance_within(angle, freedom) < confidence else (low, angle)
    return math.sqrt(freedom) * math.tan(high)


def _chance_within(angle: float, freedom: int) -> float:
    """Return the chance that |t| is below √freedom tan(angle), which is a finite sum."""
    odd, cos = freedom % 2, math.cos(angle)
    total, term = 0.0, cos**odd
    for k in range(odd, freedom - 1, 2):
        total, term = total + term, term * cos * cos * (k + 1) / (k + 2)
    return 2 / math.pi * (angle + math.sin(angle) * total) if odd else math.sin(angle) * total
