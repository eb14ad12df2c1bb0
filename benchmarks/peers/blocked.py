"""Euler's steps for many states in NumPy, on blocks of paths that stay in the cache."""

import numpy as np

_BLOCK = 128


def particles(count: int, pull: float, vol: float, paths: int, steps: int) -> float:
    """Return the mean square of particles in a double well, each pulled toward their mean."""
    rng, dt, total = np.random.Generator(np.random.SFC64(1)), 1 / steps, 0.0
    noise = np.empty((_BLOCK, count))
    for _ in range(paths // _BLOCK):
        u = np.zeros((_BLOCK, count))
        for _ in range(steps):
            centre = u.mean(axis=1, keepdims=True)
            u *= 1 + dt * (1 - pull) - dt * u * u
            u += dt * pull * centre
            u += np.multiply(rng.standard_normal(out=noise), vol * dt**0.5, out=noise)
        total += float(np.mean(u * u))
    return total / (paths // _BLOCK)


def basket(vols: np.ndarray, correlation: np.ndarray, paths: int, steps: int) -> float:
    """Return the mean payoff of a call at the money on the mean of some assets."""
    rng, total = np.random.Generator(np.random.SFC64(1)), 0.0
    factor = (vols[:, np.newaxis] * np.linalg.cholesky(correlation) / steps**0.5).T
    noise, growth = np.empty((2, _BLOCK, len(vols)))
    for _ in range(paths // _BLOCK):
        prices = np.full((_BLOCK, len(vols)), 100.0)
        for _ in range(steps):
            np.matmul(rng.standard_normal(out=noise), factor, out=growth)
            growth += 1 + 0.05 / steps
            prices *= growth
        total += float(np.maximum(prices.mean(axis=1) - 100, 0).mean())
    return total / (paths // _BLOCK)
