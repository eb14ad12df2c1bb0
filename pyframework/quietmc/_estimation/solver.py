"""A solver turns a question that is not a mean into means, which the user's algorithm estimates."""

from typing import Any

from quietmc._parts.build import resolve
from quietmc._parts.part import Part


class Solver(Part):
    """The method of a call such as `quantile` or `sensitivities`. Its name is the question's.

    It has a method `solve`, whose arguments depend on the question. Only built-in plugins have one.
    """

    _kind = "solver"


def solver_for(question: str) -> Any:
    """Return the installed solver for a question."""
    return resolve("solver", question)
