"""A named problem with a known answer."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from quietmc._files.solving import call_of, solve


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
        return call_of(self.tables)

    def solve(self, **arguments: Any) -> Any:
        """Make that call, with these arguments besides or instead of the problem's own."""
        return solve(self.tables, **arguments)

    def answer(self, **arguments: Any) -> tuple[float, tuple[float, float], bool]:
        """Solve it, and return the number that `reference` is for, its interval and `converged`."""
        result = self.solve(**arguments)
        if self.at is None:
            return result.value, result.interval, result.converged
        if hasattr(result, "stderr"):
            value, half_width = float(result(**self.at)), 1.96 * float(result.stderr(**self.at))
            return value, (value - half_width, value + half_width), result.converged
        estimate = result(**self.at)
        return estimate.value, estimate.interval, estimate.converged
