"""Problems with known answers, which the examples, tests and benchmarks share."""

from quietmc.kit import Case, hookimpl


@hookimpl
def quietmc_cases() -> list[Case]:
    """Register the problems."""
    from quietmc.plugins.catalogue import diffusions, genz, integrals, models

    return [case for group in (integrals, genz, diffusions, models) for case in group.cases()]
