"""Euler paths in numba: threads, fastmath, blocks of 256 paths, and the ziggurat on SFC64."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

BLOCK = 256

Kernel = Callable[[np.random.Generator, int, int], tuple[float, float]]


@numba.njit(nogil=True, fastmath=True, error_model="numpy")
def heston(rng: np.random.Generator, blocks: int, steps: int) -> tuple[float, float]:
    """Return the sum of the Heston call's payoffs, and of their squares."""
    rate, kappa, theta, xi, rho = 0.05, 2.0, 0.09, 0.3, -0.5
    dt, rest = 1 / steps, math.sqrt(1 - rho * rho)
    x, v, first, second = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    total = squares = 0.0
    for _ in range(blocks):
        x[:], v[:] = 0.0, 0.09
        for _ in range(steps):
            for i in range(BLOCK):
                first[i], second[i] = rng.standard_normal(), rng.standard_normal()
            for i in range(BLOCK):
                seen = max(v[i], 0.0)
                scale = math.sqrt(seen * dt)
                x[i] += (rate - seen / 2) * dt + scale * first[i]
                v[i] += kappa * (theta - seen) * dt + xi * scale * (
                    rho * first[i] + rest * second[i]
                )
        for i in range(BLOCK):
            payoff = math.exp(-rate) * max(100 * math.exp(x[i]) - 100, 0.0)
            total, squares = total + payoff, squares + payoff * payoff
    return total, squares


@numba.njit(nogil=True, fastmath=True, error_model="numpy")
def arctangent(rng: np.random.Generator, blocks: int, steps: int) -> tuple[float, float]:
    """Return the same sums for the arctangent equation."""
    dt, root = 1 / steps, math.sqrt(1 / steps)
    x, noise = np.empty(BLOCK), np.empty(BLOCK)
    total = squares = 0.0
    for _ in range(blocks):
        x[:] = 0.0
        for _ in range(steps):
            for i in range(BLOCK):
                noise[i] = rng.standard_normal()
            for i in range(BLOCK):
                sin, cos = math.sin(x[i]), math.cos(x[i])
                x[i] += cos * cos * (root * noise[i] - sin * cos * dt)
        for i in range(BLOCK):
            payoff = math.cos(x[i]) + 3 * math.sin(2 * x[i])
            total, squares = total + payoff, squares + payoff * payoff
    return total, squares


def simulate(kernel: Kernel, paths: int, steps: int) -> tuple[float, float]:
    """Return the payoff's mean and standard deviation, using every core."""
    threads = os.cpu_count() or 1
    blocks = paths // (BLOCK * threads)
    streams = np.random.Generator(np.random.SFC64(0)).spawn(threads)
    with ThreadPoolExecutor(threads) as pool:
        sums = sum(map(np.array, pool.map(lambda rng: kernel(rng, blocks, steps), streams)))
    mean, square = sums / (blocks * BLOCK * threads)
    return mean, math.sqrt(square - mean * mean)
