"""Ready models, their exact and purpose-built steps, and functionals of the path."""

from quietmc.kit import Functional, Model, Scheme, hookimpl
from quietmc.plugins.finance.functionals import Average, Barrier, Integral, Maximum, Minimum, Value
from quietmc.plugins.finance.models import (
    BlackScholes,
    Cir,
    Heston,
    LocalVolatility,
    OrnsteinUhlenbeck,
)
from quietmc.plugins.finance.steps import Exact, LogQuadraticExponential


@hookimpl
def quietmc_models() -> list[type[Model]]:
    """Register the models."""
    return [BlackScholes, Heston, Cir, OrnsteinUhlenbeck, LocalVolatility]


@hookimpl
def quietmc_schemes() -> list[type[Scheme]]:
    """Register the schemes."""
    return [Exact, LogQuadraticExponential]


@hookimpl
def quietmc_functionals() -> list[type[Functional]]:
    """Register the functionals."""
    return [Average, Integral, Value, Minimum, Maximum, Barrier]
