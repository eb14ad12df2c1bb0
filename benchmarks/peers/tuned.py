"""The problems of `workloads.py` and an epidemic, in tuned numba for one thread.

The paths of a block are the inner loop, so that LLVM vectorises it. numba's own `exp` and normals
are scalar calls that would stop that, so branch-free ones come first. They are good to about 1e-15.
Each function returns the means and their standard errors.
"""

import math
from typing import Any

import numba
import numpy as np

BLOCK = 128
jit = numba.njit(fastmath=True, error_model="numpy")

_EXP = tuple(1 / math.factorial(k) for k in reversed(range(13)))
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


@jit
def _exp(x: float) -> float:
    power = np.rint(x * (1 / math.log(2)))
    scale = np.int64((np.int64(power) + 1023) << 52).view(np.float64)
    return scale * _horner(x - power * math.log(2), _EXP)


@jit
def _tally(sums: np.ndarray, k: int, values: np.ndarray) -> None:
    total = squares = 0.0
    for p in range(BLOCK):
        total, squares = total + values[p], squares + values[p] ** 2
    sums[0, k] += total
    sums[1, k] += squares


def _estimate(sums: np.ndarray, paths: int) -> tuple[np.ndarray, np.ndarray]:
    count = paths // BLOCK * BLOCK
    mean, square = sums / count
    return mean, np.sqrt(np.maximum(square - mean**2, 0) / count)


# Giles's LIBOR market model

RATES, EXPIRY, TENOR = 80, 40, 0.25
LENGTHS, FIXED = np.repeat([4, 8, 20, 28, 40], 3), np.tile([0.045, 0.05, 0.055], 5)


@jit
def _evolve(accruals: np.ndarray, noise: np.ndarray, vol: float, slopes: Any) -> None:
    """Take the accruals, TENOR times the rates, to the expiry. Keep any slopes for the adjoint."""
    drift = np.empty(BLOCK)
    for n in range(EXPIRY):
        for p in range(BLOCK):
            drift[p] = vol * math.sqrt(TENOR) * noise[n, p] - TENOR * vol * vol / 2
        for i in range(n + 1, RATES):
            for p in range(BLOCK):
                discount = 1 / (1 + accruals[i, p])
                share = TENOR * vol * vol * accruals[i, p] * discount
                if slopes is not None:
                    slopes[n, i, p] = share * discount
                drift[p] += share
                accruals[i, p] *= _exp(drift[p])


@jit
def _portfolio(accruals: np.ndarray, value: np.ndarray, bars: Any) -> None:
    """Fill in the portfolio's value, and any derivatives of it by the logarithms of the rates."""
    bonds, annuities = np.ones((RATES - EXPIRY + 1, BLOCK)), np.zeros((RATES - EXPIRY + 1, BLOCK))
    for m in range(RATES - EXPIRY):
        for p in range(BLOCK):
            bonds[m + 1, p] = bonds[m, p] / (1 + accruals[EXPIRY + m, p])
            annuities[m + 1, p] = annuities[m, p] + TENOR * bonds[m + 1, p]
    discount = np.full(BLOCK, 100.0)
    for i in range(EXPIRY):
        for p in range(BLOCK):
            discount[p] /= 1 + accruals[i, p]
    value[:] = 0.0
    bond_bars, annuity_bars = np.zeros_like(bonds), np.zeros_like(bonds)
    for m, fixed in zip(LENGTHS, FIXED):  # noqa: B905
        for p in range(BLOCK):
            swap = 1 - bonds[m, p] - fixed * annuities[m, p]
            weight = discount[p] if swap > 0 else 0.0
            value[p] += weight * swap
            bond_bars[m, p] -= weight
            annuity_bars[m, p] -= weight * fixed
    if bars is None:
        return
    log_bar, annuity_bar = np.zeros(BLOCK), np.zeros(BLOCK)
    for m in range(RATES - EXPIRY, 0, -1):
        i = EXPIRY + m - 1
        for p in range(BLOCK):
            annuity_bar[p] += annuity_bars[m, p]
            log_bar[p] += (bond_bars[m, p] + TENOR * annuity_bar[p]) * bonds[m, p]
            bars[i, p] = -log_bar[p] * accruals[i, p] / (1 + accruals[i, p])
    for i in range(EXPIRY):
        for p in range(BLOCK):
            bars[i, p] = -value[p] * accruals[i, p] / (1 + accruals[i, p])


@jit
def _libor(blocks: int, vol: float, index: int, slopes: Any, bars: Any) -> np.ndarray:
    accruals, noise, value = np.empty((RATES, BLOCK)), np.empty((EXPIRY, BLOCK)), np.empty(BLOCK)
    sums, later = np.zeros((2, 1 + RATES)), np.empty(BLOCK)
    for _ in range(blocks):
        for n in range(EXPIRY):
            index = _fill_normals(noise[n], index)
        accruals[:] = TENOR * 0.05
        _evolve(accruals, noise, vol, slopes)
        _portfolio(accruals, value, bars)
        _tally(sums, 0, value)
        if bars is not None:
            for n in range(EXPIRY - 1, -1, -1):
                later[:] = 0.0
                for i in range(RATES - 1, n, -1):
                    for p in range(BLOCK):
                        later[p] += bars[i, p]
                        bars[i, p] += slopes[n, i, p] * later[p]
            for i in range(RATES):
                _tally(sums, 1 + i, bars[i])
    return sums


def libor(paths: int, vol: float, rng: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the value of 15 swaptions on 80 forward rates."""
    return _estimate(_libor(paths // BLOCK, vol, rng << 48, None, None)[:, :1], paths)


def libor_deltas(paths: int, vol: float, rng: int) -> tuple[np.ndarray, np.ndarray]:
    """Return that value and then its 80 derivatives by the log rates, by Giles's adjoint."""
    slopes, bars = np.empty((EXPIRY, RATES, BLOCK)), np.empty((RATES, BLOCK))
    return _estimate(_libor(paths // BLOCK, vol, rng << 48, slopes, bars), paths)


# A basket of correlated assets

ASSETS = 50


def basket_market(scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Return volatilities, and a dense correlation matrix with no structure to exploit."""
    loadings = np.random.default_rng(0).normal(0.5, 1.0, size=(ASSETS, 2 * ASSETS))
    return scale * np.linspace(0.15, 0.35, ASSETS), np.corrcoef(loadings + loadings[0] / 2)


@jit
def _basket(blocks: int, factor: np.ndarray, steps: int, index: int) -> np.ndarray:
    prices, noise = np.empty((ASSETS, BLOCK)), np.empty((ASSETS, BLOCK))
    moves, sums = np.empty((ASSETS, BLOCK)), np.zeros((2, 1))
    for _ in range(blocks):
        prices[:] = 100.0
        for _ in range(steps):
            index = _fill_normals(noise.reshape(-1), index)
            np.dot(factor, noise, moves)
            for i in range(ASSETS):
                for p in range(BLOCK):
                    prices[i, p] *= 1 + 0.05 / steps + moves[i, p]
        _tally(sums, 0, math.exp(-0.05) * np.maximum(prices.sum(axis=0) / ASSETS - 100, 0))
    return sums


def basket(paths: int, scale: float, rng: int, steps: int = 52) -> tuple[np.ndarray, np.ndarray]:
    """Return the price of a call on the mean of 50 assets."""
    vols, correlation = basket_market(scale)
    factor = vols[:, None] * np.linalg.cholesky(correlation) / math.sqrt(steps)
    return _estimate(_basket(paths // BLOCK, factor, steps, rng << 48), paths)


# A book on shared Heston paths, and one call on them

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


@jit
def _heston(blocks: int, xi: float, index: int) -> np.ndarray:
    x, v, noise, sums = np.empty(BLOCK), np.empty(BLOCK), np.empty(2 * BLOCK), np.zeros((2, 1))
    for _ in range(blocks):
        x[:], v[:] = 0.0, THETA
        for _ in range(STEPS):
            index = _fill_normals(noise, index)
            for p in range(BLOCK):
                v[p], scale = _variance_step(v[p], xi, noise[p], noise[BLOCK + p])
                x[p] += RATE / STEPS - scale * scale / 2 + scale * noise[p]
        _tally(sums, 0, math.exp(-RATE) * np.maximum(100 * np.exp(x) - 100, 0))
    return sums


def heston(paths: int, xi: float, rng: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the price of one call, with the price stepped in logarithms."""
    return _estimate(_heston(paths // BLOCK, xi, rng << 48), paths)


# An epidemic


@jit
def _epidemic(paths: int, contact: float, rng: np.random.Generator) -> np.ndarray:
    sums = np.zeros((2, 1))
    for _ in range(paths):
        t, susceptible, infected = 0.0, 990.0, 10.0
        while infected > 0:
            infecting = contact * susceptible * infected / 1000
            rate = infecting + 0.1 * infected
            t += rng.standard_exponential() / rate
            if t > 50:
                break
            infects = rng.random() * rate < infecting
            susceptible, infected = susceptible - infects, infected + 2 * infects - 1
        sums[0, 0] += infected
        sums[1, 0] += infected * infected
    return sums


def epidemic(paths: int, contact: float, rng: int) -> tuple[np.ndarray, np.ndarray]:
    """Return how many of 1,000 people are infected on day 50, by Gillespie's direct method."""
    return _estimate(_epidemic(paths, contact, np.random.Generator(np.random.SFC64(rng))), paths)
