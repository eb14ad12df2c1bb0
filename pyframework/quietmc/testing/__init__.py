"""For plugin authors: the contracts that every part must keep, and the catalogue.

Each check raises `AssertionError` with what went wrong. They are seeded, and take seconds.
"""

from quietmc._files.catalogue import case, cases
from quietmc.testing._algorithms import check_algorithm, check_call
from quietmc.testing._parts import check_basis, check_distribution, check_scheme
from quietmc.testing._techniques import check_technique

__all__ = [
    "case",
    "cases",
    "check_algorithm",
    "check_basis",
    "check_call",
    "check_distribution",
    "check_scheme",
    "check_technique",
]
