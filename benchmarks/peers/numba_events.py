"""Merton's call and the autocallable in numba, each sampled exactly on independent paths."""

import math

import numba
import numpy as np

from benchmarks.peers.numba_paths import BLOCK


@numba.njit(nogil=True, fastmath=True, error_model="numpy")
def merton(rng: np.random.Generator, blocks: int, steps: int) -> tuple[float, float]:
    """Return the sum of the payoffs, and of their squares. A path is one count and one normal."""
    rate, vol, mean, sd = 0.05, 0.2, -0.1, 0.15
    counts = np.arange(16)
    centres = math.log(100) + rate - math.expm1(mean + sd * sd / 2) - vol * vol / 2 + counts * mean
    spreads = np.sqrt(vol * vol + counts * sd * sd)
    ranks = np.cumsum(np.cumprod(1 / np.maximum(counts, 1))) / math.e
    logs = np.empty(BLOCK)
    total = squares = 0.0
    for _ in range(blocks):
        for i in range(BLOCK):
            u = rng.random()
            # The usual counts are found with no branch to mispredict.
            count = int(u > ranks[0]) + int(u > ranks[1]) + int(u > ranks[2]) + int(u > ranks[3])
            while count < 15 and u > ranks[count]:
                count += 1
            logs[i] = centres[count] + spreads[count] * rng.standard_normal()
        for i in range(BLOCK):
            payoff = math.exp(-rate) * max(math.exp(logs[i]) - 100, 0.0)
            total, squares = total + payoff, squares + payoff * payoff
    return total, squares


@numba.njit(nogil=True, fastmath=True, error_model="numpy")
def autocallable(rng: np.random.Generator, blocks: int, steps: int) -> tuple[float, float]:
    """Return the same sums. A path runs in logarithms, and ends as soon as the note is called."""
    rate, vols, dt = 0.03, np.array([0.2, 0.25, 0.3]), 3 / steps
    drifts = (rate - np.array([0.01, 0.02, 0.03]) - vols * vols / 2) * dt
    root = np.linalg.cholesky(0.5 + 0.5 * np.eye(3)) * (vols * math.sqrt(dt)).reshape(3, 1)
    discounts, coupon_level = np.exp(-rate * dt * np.arange(1, steps + 1)), math.log(0.7)
    total = squares = 0.0
    for _ in range(blocks * BLOCK):
        a = b = c = owed = paid = worst = 0.0
        for date in range(steps):
            x, y, z = rng.standard_normal(), rng.standard_normal(), rng.standard_normal()
            a += drifts[0] + root[0, 0] * x
            b += drifts[1] + root[1, 0] * x + root[1, 1] * y
            c += drifts[2] + root[2, 0] * x + root[2, 1] * y + root[2, 2] * z
            worst, owed = min(a, b, c), owed + 2
            if worst >= coupon_level:
                paid, owed = paid + discounts[date] * owed, 0.0
            if worst >= 0:
                break
        paid += discounts[date] * 100 * (1 if worst >= math.log(0.6) else math.exp(worst))
        total, squares = total + paid, squares + paid * paid
    return total, squares
