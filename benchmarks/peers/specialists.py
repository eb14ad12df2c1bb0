"""What a specialist would write for one model and one payoff, in NumPy on one thread.

Each takes the kink out by integrating one Gaussian direction in closed form, and samples the rest
on Sobol points in principal components.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc, t

Array = np.ndarray
#: The value, the half-width and the points.
Price = tuple[float, float, int]
SCRAMBLES = 8


def to_tolerance(sample: Callable[[Array], Array], dimension: int, atol: float, seed: int) -> Price:
    """Double the points of `sample` until the 95% half-width is within `atol`."""
    engines = [
        qmc.Sobol(dimension, rng=rng) for rng in np.random.default_rng(seed).spawn(SCRAMBLES)
    ]
    sums, count = np.zeros(SCRAMBLES), 0
    while True:
        more = max(count, 256)
        sums += [sample(ndtri(engine.random(more).T + 2.0**-31)).sum() for engine in engines]
        count += more
        half_width = t.ppf(0.975, SCRAMBLES - 1) * (sums / count).std(ddof=1) / SCRAMBLES**0.5
        if half_width <= atol:
            return sums.mean() / count, half_width, count * SCRAMBLES


def components(covariance: Array) -> Array:
    """Columns whose Gram matrix is `covariance`, largest first, the first one positive."""
    values, vectors = np.linalg.eigh(covariance)
    factor = (vectors * np.sqrt(values))[:, ::-1]
    return factor * np.sign(factor[-1, 0])


def brownian(steps: int, horizon: float) -> tuple[Array, Array]:
    """Return the times, and the principal components of a motion at them."""
    times = np.arange(1, steps + 1) * horizon / steps
    return times, components(np.minimum.outer(times, times))


def smoothed_call(weights: Array, slopes: Array, strike: float) -> Array:
    """E max(sum of weights * exp(slopes * Z) - strike, 0), for each column of `weights`."""
    slopes, z = slopes[:, None], np.zeros(weights.shape[1])
    for _ in range(4):
        terms = weights * np.exp(slopes * z)
        total = terms.sum(0)
        z -= np.log(total / strike) * total / (slopes * terms).sum(0)
    return (weights * np.exp(slopes**2 / 2) * ndtr(slopes - z)).sum(0) - strike * ndtr(-z)


def heston_call(
    atol: float,
    seed: int,
    spot: float = 100,
    strike: float = 100,
    r: float = 0.05,
    v0: float = 0.09,
    kappa: float = 2,
    theta: float = 0.09,
    xi: float = 0.3,
    rho: float = -0.5,
    steps: int = 16,
) -> Price:
    """Given the variance path the price is lognormal. Two step sizes are extrapolated. One year."""
    increments = np.diff(brownian(steps, 1)[1], axis=0, prepend=0) * steps**0.5

    def given_variance(normals: Array) -> Array:
        h = 1 / len(normals)
        decay, v, area = np.exp(-kappa * h), v0, 0
        for z in normals:
            mean = theta + (v - theta) * decay
            half_variance = (
                xi**2 * (1 - decay) / (2 * kappa) * (v * decay + theta * (1 - decay) / 2)
            )
            centre = np.sqrt(mean**2 - half_variance)
            after = (np.sqrt(centre) + np.sqrt(mean - centre) * z) ** 2
            area, v = area + (v + after) * h / 2, after
        forward = spot * np.exp(
            r + rho / xi * (v - v0 - kappa * theta + kappa * area) - rho**2 * area / 2
        )
        sd = np.sqrt((1 - rho**2) * area)
        d = np.log(forward / strike) / sd + sd / 2
        return np.exp(-r) * (forward * ndtr(d) - strike * ndtr(d - sd))

    def sample(z: Array) -> Array:
        fine = increments @ z
        return (4 * given_variance(fine) - given_variance((fine[0::2] + fine[1::2]) / 2**0.5)) / 3

    return to_tolerance(sample, steps, atol, seed)


def asian_call(
    atol: float,
    seed: int,
    spot: float = 2,
    strike: float = 2,
    r: float = 0.05,
    vol: float = 0.5,
    steps: int = 32,
) -> Price:
    """On the continuous average over one year, by trapezoids at two step sizes."""
    times, factor = brownian(steps, 1)

    def on_dates(rest: Array, every: int) -> Array:
        kept, h = slice(every - 1, None, every), every / steps
        weights = h * spot * np.exp((r - vol**2 / 2) * times[kept, None] + rest[kept])
        weights[-1] /= 2
        return np.exp(-r) * smoothed_call(weights, vol * factor[kept, 0], strike - spot * h / 2)

    def sample(z: Array) -> Array:
        rest = vol * factor[:, 1:] @ z
        return (4 * on_dates(rest, 1) - on_dates(rest, 2)) / 3

    return to_tolerance(sample, steps - 1, atol, seed)


def basket_call(
    atol: float,
    seed: int,
    assets: int = 4,
    spot: float = 100,
    strike: float = 100,
    vol: float = 0.4,
    rho: float = 0.5,
    horizon: float = 5,
) -> Price:
    """On the mean of like assets, at a zero rate."""
    factor = components(vol**2 * horizon * (rho + (1 - rho) * np.eye(assets)))

    def sample(z: Array) -> Array:
        weights = spot / assets * np.exp(factor[:, 1:] @ z - vol**2 * horizon / 2)
        return smoothed_call(weights, factor[:, 0], strike)

    return to_tolerance(sample, assets - 1, atol, seed)
