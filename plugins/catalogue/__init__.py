"""Problems with known answers, which the examples, tests and benchmarks share."""

from quietmc.kit import Case, hookimpl


@hookimpl
def quietmc_cases() -> list[Case]:
    """Register the problems."""
    from quietmc.plugins.catalogue import diffusions, integrals

    return [*diffusions.cases(), *integrals.cases()]
