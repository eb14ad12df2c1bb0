"""The Heston call in NumPy, on Sobol points in NumPy, in JAX and in QuantLib."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

BLOCK = 8192
_REST = 0.75**0.5


def on_every_core(work: Callable[[Any], Any], items: Any) -> list[Any]:
    """Map over threads. NumPy lets go of the GIL on arrays of this size."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(work, items))


def _euler(increments: Any, steps: int, count: int) -> float:
    x, v, dt = np.zeros(count), np.full(count, 0.09), 1 / steps
    for first, second in increments:
        seen = np.maximum(v, 0)
        scale = np.sqrt(seen * dt)
        x += (0.05 - 0.5 * seen) * dt + scale * first
        v += 2 * dt * (0.09 - seen) + 0.3 * scale * (_REST * second - 0.5 * first)
    return float(np.exp(-0.05) * np.maximum(100 * np.exp(x) - 100, 0).mean())


def numpy_euler(paths: int, steps: int) -> float:
    """Return the mean of plain paths, taken in blocks."""

    def block(rng: np.random.Generator) -> float:
        return _euler((rng.standard_normal((2, BLOCK)) for _ in range(steps)), steps, BLOCK)

    return float(
        np.mean(on_every_core(block, np.random.Generator(np.random.SFC64(0)).spawn(paths // BLOCK)))
    )


def numpy_sobol(points: int, steps: int, scrambles: int = 16) -> tuple[float, float]:
    """Return the mean and standard error on Sobol points, with principal-component paths."""
    times = np.arange(1.0, steps + 1)
    values, vectors = np.linalg.eigh(np.minimum.outer(times, times))
    to_increments = np.diff((vectors * np.sqrt(values))[:, ::-1], axis=0, prepend=0)

    def scramble(seed: int) -> float:
        engine, means = qmc.Sobol(2 * steps, rng=seed), []
        for _ in range(points // BLOCK):
            normals = ndtri(engine.random(BLOCK) + 2.0**-31).T.reshape(steps, -1)
            means.append(_euler((to_increments @ normals).reshape(steps, 2, BLOCK), steps, BLOCK))
        return float(np.mean(means))

    means = on_every_core(scramble, range(scrambles))
    return float(np.mean(means)), float(np.std(means, ddof=1) / np.sqrt(scrambles))


def jax_euler(paths: int, steps: int) -> float:
    """Return the mean of plain paths, by a compiled scan in double precision."""
    import jax

    keys = jax.random.split(jax.random.key(0), paths // BLOCK)
    return float(np.mean(on_every_core(lambda key: float(_jax_block(steps)(key)), keys)))


@functools.cache
def _jax_block(steps: int) -> Any:
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def step(state: Any, key: Any) -> Any:
        (x, v), (first, second) = state, jax.random.normal(key, (2, BLOCK))
        seen = jnp.maximum(v, 0)
        scale = jnp.sqrt(seen / steps)
        shock = 0.3 * scale * (_REST * second - 0.5 * first)
        return (
            x + (0.05 - seen / 2) / steps + scale * first,
            v + 2 * (0.09 - seen) / steps + shock,
        ), None

    def block(key: Any) -> Any:
        (x, _), _ = jax.lax.scan(
            step, (jnp.zeros(BLOCK), jnp.full(BLOCK, 0.09)), jax.random.split(key, steps)
        )
        return jnp.exp(-0.05) * jnp.maximum(100 * jnp.exp(x) - 100, 0).mean()

    return jax.jit(block)
