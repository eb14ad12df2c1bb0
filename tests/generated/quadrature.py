"""The truths: Gauss's rules between breakpoints, and densities of Brownian motion."""

import numpy as np
from scipy.special import ndtr, ndtri

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
#: A normal law has under 1e-20 of its mass beyond this many standard deviations.
REACH = 9.5


def rule(low, high, breaks=(), panels=200, graded=0):
    """Return points and weights. Panels halve `graded` times toward each break, for a cusp."""
    offsets = (high - low) / panels * 0.5 ** np.arange(graded)
    near = np.add.outer(np.asarray(breaks, float), [0, *offsets, *-offsets]).ravel()
    edges = np.union1d(np.linspace(low, high, panels + 1), near[(low < near) & (near < high)])
    radii = np.diff(edges)[:, np.newaxis] / 2
    return (edges[:-1, np.newaxis] + radii * (1 + _NODES)).ravel(), (radii * _WEIGHTS).ravel()


def normal_density(x, mean, sd):
    return np.exp(-(((x - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))


def black(forward, strike, variance):
    """Return a call and a digital on a lognormal price."""
    score = np.log(forward / strike) / np.sqrt(variance) - np.sqrt(variance) / 2
    return np.array([forward * ndtr(score + np.sqrt(variance)) - strike * ndtr(score), ndtr(score)])


def law_rule(law, breaks=()):
    """Return points and chances for a SciPy law."""
    if hasattr(law, "pmf"):
        points = np.arange(law.ppf(1e-15), law.mean() + 12 * law.std() + 40)
        return points, law.pmf(points) / law.pmf(points).sum()
    scores, weights = rule(-REACH, REACH, ndtri(law.cdf(breaks)), panels=800, graded=30)
    chances = ndtr(-np.abs(scores))
    points = np.where(scores < 0, law.ppf(chances), law.isf(chances))
    # SciPy's search for a beta's quantile can fail where no mass is left to matter.
    masses, is_found = weights * normal_density(scores, 0, 1), np.isfinite(points)
    assert masses[~is_found].sum() < 1e-12
    return points[is_found], masses[is_found]


def moments(values, chances):
    """Return the mean and the standard deviation. The chances may leave some mass at zero."""
    mean = float(chances @ values)
    return mean, float(
        np.sqrt(chances @ (values - mean) ** 2 + max(1 - chances.sum(), 0) * mean**2)
    )


def surviving_density(x, low, high, drift, vol, horizon):
    """The density at x of Brownian motion from 0 that has stayed between two levels, by images."""
    sd, width = vol * np.sqrt(horizon), high - low
    shifts = 2 * width * np.arange(-40, 41)[:, np.newaxis]
    tilt = drift * (x - drift * horizon / 2) / vol**2

    def images(centres):
        return np.exp(tilt - ((x - centres) / sd) ** 2 / 2).sum(axis=0)

    return (images(shifts) - images(shifts + 2 * low)) / (sd * np.sqrt(2 * np.pi))


def maximum_density(y, drift, vol, horizon):
    """The density of the running maximum of Brownian motion from 0."""
    sd, rate = vol * np.sqrt(horizon), 2 * drift / vol**2
    beyond = ndtr(-(y + drift * horizon) / sd)
    return 2 * normal_density(y, drift * horizon, sd) - rate * np.exp(rate * y) * beyond
