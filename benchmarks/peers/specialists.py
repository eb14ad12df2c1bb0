"""What a specialist would write for one model and one payoff, in NumPy on one thread.

Each takes the kink out by integrating one Gaussian direction in closed form, and samples the rest
on Sobol points in principal components.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc, t

Array = np.ndarray
#: The value and the half-width, which are arrays for a book, and the points.
Price = tuple[Any, Any, int]
SCRAMBLES = 8


def to_tolerance(sample: Callable[[Array], Array], dimension: int, atol: float, seed: int) -> Price:
    """Double the points of `sample` until the 95% half-width is within `atol`."""
    engines = [
        qmc.Sobol(dimension, rng=rng) for rng in np.random.default_rng(seed).spawn(SCRAMBLES)
    ]
    sums, count = np.zeros(()), 0
    while True:
        more = max(count, 256)
        sums = sums + [sample(ndtri(each.random(more).T + 2.0**-31)).sum(-1) for each in engines]
        count += more
        half_width = t.ppf(0.975, SCRAMBLES - 1) * (sums / count).std(0, ddof=1) / SCRAMBLES**0.5
        if np.all(half_width <= atol):
            return sums.mean(0) / count, half_width, count * SCRAMBLES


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


def heston_book(
    atol: float, expiries: Array, strikes: Array, model: dict[str, float], seed: int
) -> Price:
    """Calls on shared paths of the variance. A step is a month at most. Its bias is left out."""
    spot, r, v0, kappa, theta, xi, rho = (
        model[name] for name in ("spot", "rate", "variance", "kappa", "theta", "xi", "rho")
    )
    times = np.union1d(expiries, np.arange(1, 12 * expiries.max()) / 12)
    lengths, ends = np.diff(times, prepend=0), np.searchsorted(times, expiries)
    increments = (
        np.diff(components(np.minimum.outer(times, times)), axis=0, prepend=0)
        / lengths[:, None] ** 0.5
    )
    expiry, strike = expiries[:, None], strikes[:, None]

    def sample(z: Array) -> Array:
        variances = [np.full(z.shape[1], v0)]
        for h, normal in zip(lengths, increments @ z, strict=True):
            decay, v = np.exp(-kappa * h), variances[-1]
            mean = theta + (v - theta) * decay
            half_variance = (
                xi**2 * (1 - decay) / (2 * kappa) * (v * decay + theta * (1 - decay) / 2)
            )
            centre = np.sqrt(mean**2 - half_variance)
            variances.append((np.sqrt(centre) + np.sqrt(mean - centre) * normal) ** 2)
        v = np.array(variances)
        area = np.cumsum((v[1:] + v[:-1]) / 2 * lengths[:, None], axis=0)[ends]
        driven = (v[1:][ends] - v0 - kappa * theta * expiry + kappa * area) / xi
        forward, sd = (
            spot * np.exp(r * expiry + rho * driven - rho**2 * area / 2),
            np.sqrt((1 - rho**2) * area),
        )
        d = np.log(forward / strike) / sd + sd / 2
        return np.exp(-r * expiry) * (forward * ndtr(d) - strike * ndtr(d - sd))

    return to_tolerance(sample, len(times), atol, seed)
