"""The laws that can be named in a string. None of them imports `scipy.stats`."""

from quietmc.kit import Distribution, hookimpl
from quietmc.plugins.distributions.atoms import Bernoulli, Constant, Data
from quietmc.plugins.distributions.bounded import Arcsine, Beta, Uniform
from quietmc.plugins.distributions.engineering import (
    Gumbel,
    Loguniform,
    Pert,
    Student,
    Triangular,
    Weibull,
)
from quietmc.plugins.distributions.truncated import Truncated
from quietmc.plugins.distributions.unbounded import Exponential, Gamma, Lognormal, Normal, Poisson


@hookimpl
def quietmc_distributions() -> list[type[Distribution]]:
    """Register the laws."""
    return [
        *(Arcsine, Beta, Uniform, Exponential, Gamma, Lognormal, Normal, Poisson),
        *(Gumbel, Loguniform, Pert, Student, Triangular, Weibull),
        *(Bernoulli, Constant, Data, Truncated),
    ]
