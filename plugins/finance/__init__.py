"""Ready models, and functionals of the path."""

from quietmc.kit import Functional, Model, hookimpl
from quietmc.plugins.finance.functionals import Average, Barrier, Integral, Maximum, Minimum, Value
from quietmc.plugins.finance.jumps import Bates, Kou, Merton
from quietmc.plugins.finance.models import (
    BlackScholes,
    Cev,
    Cir,
    Heston,
    HullWhite,
    LocalVolatility,
    OrnsteinUhlenbeck,
    Sabr,
)


@hookimpl
def quietmc_models() -> list[type[Model]]:
    """Register the models."""
    return [
        BlackScholes,
        Heston,
        Cir,
        OrnsteinUhlenbeck,
        LocalVolatility,
        Cev,
        Sabr,
        HullWhite,
        Merton,
        Kou,
        Bates,
    ]


@hookimpl
def quietmc_functionals() -> list[type[Functional]]:
    """Register the functionals."""
    return [Average, Integral, Value, Minimum, Maximum, Barrier]
