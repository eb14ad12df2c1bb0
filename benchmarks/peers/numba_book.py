"""A book of 1,000 calls on shared Heston paths, in tuned numba for one thread.

The paths of a block are the inner loop, so that LLVM vectorises it. numba's own normals are scalar
calls that would stop that, so branch-free ones come first. They are good to about 1e-15.
"""

import math

import numba
import numpy as np

BLOCK = 128
jit = numba.njit(fastmath=True, error_model="numpy")

_ATANH = tuple(2 / (2 * k + 1) for k in reversed(range(10)))
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(10)))
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(10)))
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_GOLDEN, _MIX_1, _MIX_2 = np.array(
    [0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64
)


@jit
def _horner(x: float, coefficients: tuple[float, ...]) -> float:
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@jit
def _log(x: float) -> float:
    bits = np.float64(x).view(np.int64)
    power = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (power << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    return power * math.log(2) + s * _horner(s * s, _ATANH)


@jit
def _uniform(index: int) -> float:
    """Return a term of SplitMix64, inside (0, 1)."""
    z = np.uint64(index) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * _MIX_1
    z = (z ^ (z >> np.uint64(27))) * _MIX_2
    return (np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@jit
def _fill_normals(out: np.ndarray, index: int) -> int:
    """Fill a flat array by Box and Muller's transform, and return the stream's next index."""
    half = out.size // 2
    first, second = out[:half], out[half:]
    for p in range(half):
        first[p] = _uniform(index + p)
        second[p] = math.pi * (_uniform(index + half + p) - 0.5)
    for p in range(half):
        first[p] = math.sqrt(-2 * _log(first[p]))
    for p in range(half):
        radius, angle = first[p], second[p]  # Half of the angle, which is doubled below.
        sin, cos = angle * _horner(angle * angle, _SIN), _horner(angle * angle, _COS)
        first[p], second[p] = radius * 2 * sin * cos, radius * (cos * cos - sin * sin)
    return index + out.size


def _estimate(sums: np.ndarray, paths: int) -> tuple[np.ndarray, np.ndarray]:
    count = paths // BLOCK * BLOCK
    mean, square = sums / count
    return mean, np.sqrt(np.maximum(square - mean**2, 0) / count)


STRIKES, DATES, STEPS = np.linspace(70, 130, 50), 10, 100
RATE, KAPPA, THETA, RHO = 0.05, 2.0, 0.09, -0.5


@jit
def _variance_step(v: float, xi: float, first: float, second: float) -> tuple[float, float]:
    """Return the next variance, and the price's standard deviation over the step."""
    seen = max(v, 0.0)
    scale = math.sqrt(seen / STEPS)
    shock = RHO * first + math.sqrt(1 - RHO * RHO) * second
    return v + KAPPA * (THETA - seen) / STEPS + xi * scale * shock, scale


@jit
def _tally_calls(sums: np.ndarray, start: int, underlying: np.ndarray, discount: float) -> None:
    for k, strike in enumerate(STRIKES):
        total = squares = 0.0
        for p in range(BLOCK):
            payoff = max(underlying[p] - strike, 0.0)
            total, squares = total + payoff, squares + payoff * payoff
        sums[0, start + k] += discount * total
        sums[1, start + k] += discount * discount * squares


@jit
def _book(blocks: int, xi: float, index: int) -> np.ndarray:
    s, v, area, noise = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK), np.empty(2 * BLOCK)
    sums = np.zeros((2, DATES * 2 * len(STRIKES)))
    for _ in range(blocks):
        s[:], v[:], area[:] = 100.0, THETA, 0.0
        for date in range(DATES):
            for _ in range(STEPS // DATES):
                index = _fill_normals(noise, index)
                for p in range(BLOCK):
                    area[p] += s[p] / STEPS
                    v[p], scale = _variance_step(v[p], xi, noise[p], noise[BLOCK + p])
                    s[p] *= 1 + RATE / STEPS + scale * noise[p]
            t, start = (date + 1) / DATES, date * 2 * len(STRIKES)
            _tally_calls(sums, start, s, math.exp(-RATE * t))
            _tally_calls(sums, start + len(STRIKES), area / t, math.exp(-RATE * t))
    return sums


def book(paths: int, xi: float, rng: int) -> tuple[np.ndarray, np.ndarray]:
    """Return 1,000 prices: for each of 10 dates, 50 vanilla calls and then 50 Asian ones."""
    return _estimate(_book(paths // BLOCK, xi, rng << 48), paths)
