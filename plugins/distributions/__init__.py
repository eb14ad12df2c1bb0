"""The laws that can be named in a string. None of them imports `scipy.stats`."""

from quietmc.kit import Distribution, hookimpl
from quietmc.plugins.distributions.bounded import Arcsine, Beta, Uniform
from quietmc.plugins.distributions.unbounded import Exponential, Gamma, Lognormal, Normal, Poisson


@hookimpl
def quietmc_distributions() -> list[type[Distribution]]:
    """Register the laws."""
    return [Arcsine, Beta, Exponential, Gamma, Lognormal, Normal, Poisson, Uniform]
