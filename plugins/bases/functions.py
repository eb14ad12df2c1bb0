"""The user's own functions as a basis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from quietmc.kit import Basis, Expr, Features, Floats, functions_of, require_integer


@dataclass(frozen=True)
class Functions(Basis):
    """Exactly the functions given, so include 1 for a constant. They hold outside the data too.

    Parameters
    ----------
    functions : list of formulas or callables
        A callable takes an array for each variable, and may return several columns.
    """

    name = "functions"

    functions: Any

    def features(self, variables: Sequence[Expr], sample: Floats) -> Features:
        """Return the functions."""
        listed = self.functions if isinstance(self.functions, list | tuple) else [self.functions]
        require_integer("The number of functions", len(listed))
        return Features(
            [f for function in listed for f in functions_of(function, variables, sample)]
        )
