"""JAX's `grad` of a mean over paths, compiled, in double precision, with a block on every core.

Each function returns one that takes a number of paths. Its derivatives come with no error bars.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers.array_paths import on_every_core

jax.config.update("jax_enable_x64", True)
#: On both problems this is within a tenth of the quickest power of two from 256 to 16,384.
BLOCK = 4096


def _over_blocks(mean: Callable[[Any, Any], Any], point: np.ndarray, paths: int) -> np.ndarray:
    keys = jax.random.split(jax.random.key(0), paths // BLOCK)
    return np.mean(on_every_core(lambda key: np.ravel(mean(point, key)), keys), axis=0)


def basket(spots: np.ndarray, vols: np.ndarray, rho: float) -> Callable[[int], np.ndarray]:
    """The deltas and then the vegas of a one-year call on the mean at 100, at a zero rate."""
    root = np.linalg.cholesky(rho + (1 - rho) * np.eye(len(spots)))

    def price(point: Any, key: Any) -> Any:
        shocks = jax.random.normal(key, (BLOCK, len(root))) @ root.T
        ends = point[0] * jnp.exp(point[1] * shocks - point[1] ** 2 / 2)
        return jnp.maximum(ends.mean(axis=1) - 100, 0).mean()

    return functools.partial(_over_blocks, jax.jit(jax.grad(price)), np.array([spots, vols]))


def local_volatility(table: Any, steps: int) -> Callable[[int], np.ndarray]:
    """The derivatives of a one-year call at 100 by a table with even knots, on Euler paths."""
    (times, levels), dt = table.axes, 1 / steps
    # The weights in time are the same on every path, so each step reads one row.
    in_time = np.array([np.interp(dt * np.arange(steps), times, own) for own in np.eye(len(times))])

    def step(s: Any, given: Any) -> Any:
        row, z = given
        position = jnp.clip((s - levels[0]) / (levels[1] - levels[0]), 0, len(levels) - 1)
        cell = jnp.minimum(position.astype(int), len(levels) - 2)
        vol = row[cell] + (position - cell) * (row[cell + 1] - row[cell])
        return s + vol * s * dt**0.5 * z, None

    def price(values: Any, key: Any) -> Any:
        given = in_time.T @ values, jax.random.normal(key, (steps, BLOCK))
        return jnp.maximum(jax.lax.scan(step, jnp.full(BLOCK, 100.0), given)[0] - 100, 0).mean()

    return functools.partial(_over_blocks, jax.jit(jax.grad(price)), table.values)
