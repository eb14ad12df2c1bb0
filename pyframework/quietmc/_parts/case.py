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

    @property
    def call(self) -> str:
        """The name of the public call that solves it."""
        return call_of(self.tables)

    def solve(self, **arguments: Any) -> Any:
        """Make that call, with these arguments besides or instead of the problem's own."""
        return solve(self.tables, **arguments)
