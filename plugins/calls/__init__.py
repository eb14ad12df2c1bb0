"""The built-in calls, declared as a third party declares its own."""

from quietmc.kit import Call, hookimpl
from quietmc.plugins.calls.diffusions import (
    EXPECT,
    OPTIMAL_STOPPING,
    POLICY_SENSITIVITIES,
    SENSITIVITIES,
)
from quietmc.plugins.calls.integrals import APPROXIMATE, INTEGRATE, PARAMETRIC
from quietmc.plugins.calls.regressions import CONDITIONAL, REGRESS
from quietmc.plugins.calls.tails import PROBABILITY, QUANTILE, SHORTFALL


@hookimpl
def quietmc_calls() -> list[Call]:
    """Register the calls."""
    return [
        INTEGRATE,
        APPROXIMATE,
        EXPECT,
        SENSITIVITIES,
        OPTIMAL_STOPPING,
        POLICY_SENSITIVITIES,
        PARAMETRIC,
        REGRESS,
        CONDITIONAL,
        PROBABILITY,
        QUANTILE,
        SHORTFALL,
    ]
