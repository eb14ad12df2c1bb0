"""The catalogue: named problems with known answers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from quietmc._base.errors import InputError
from quietmc._base.validate import require_choice
from quietmc._files.solving import call_of, solve
from quietmc._parts.registry import registry


@dataclass(frozen=True)
class Case:
    """A problem of the catalogue.

    Attributes
    ----------
    name : str
    summary : str
        What it is, and where its reference value comes from.
    tables : mapping
        The problem as a problem file would hold it.
    reference : float
        The true answer.
    uncertainty : float
        How far the reference itself may be from the truth.
    at : mapping of str to float, optional
        For a call that returns a model, the point that the reference is for.

    Examples
    --------
    >>> sde = {"x0": {"x": 0}, "drift": 0, "diffusion": 1, "horizon": 1}
    >>> square = Case("square", "E[W²].", {"sde": sde, "expect": {"payoff": "x^2"}}, 1.0)
    >>> round(square.solve(rng=1).value, 2)
    1.0
    """

    name: str
    summary: str
    tables: Mapping[str, Mapping[str, Any]]
    reference: float
    uncertainty: float = 0.0
    at: Mapping[str, float] | None = None

    @property
    def call(self) -> str:
        """The name of the public call that solves it."""
        return call_of(self.tables).name

    def solve(self, **arguments: Any) -> Any:
        """Make the problem's call, and return its result.

        Parameters
        ----------
        **arguments
            Keywords of the call, besides or instead of the problem's own.
        """
        return solve(self.tables, **arguments)

    def answer(self, **arguments: Any) -> tuple[float, tuple[float, float], bool]:
        """Solve the problem, and return the number to compare with `reference`.

        Parameters
        ----------
        **arguments
            As for `solve`.

        Returns
        -------
        value : float
            The estimate, or for a model its value at the point `at`.
        interval : tuple of (low, high)
        converged : bool
        """
        result = self.solve(**arguments)
        if self.at is None:
            return result.value, result.interval, result.converged
        value, half_width, converged = result._with_interval(self.at)
        if half_width is None:
            raise InputError(f"The case {self.name!r} has `at`, but its model gives no interval.")
        return float(value), (float(value - half_width), float(value + half_width)), converged


def cases() -> list[Case]:
    """Return every problem of the catalogue, those of other plugins too.

    Examples
    --------
    >>> "heston-call" in [problem.name for problem in cases()]
    True
    """
    return list(registry().cases)


def case(name: str) -> Case:
    """Return a problem of the catalogue.

    Parameters
    ----------
    name : str
        That of one of `cases`.

    Examples
    --------
    >>> case("heston-call").reference
    14.103987768
    """
    known = {problem.name: problem for problem in cases()}
    return known[require_choice("The name of a problem", name, known)]
