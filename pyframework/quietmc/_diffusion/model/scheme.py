"""Schemes: the parts that turn an SDE into a step."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, cast

from quietmc._diffusion.model.dynamics import Dynamics
from quietmc._diffusion.model.sde import SDE, equation_of
from quietmc._graph.expr import Expr
from quietmc._parts.build import Named, resolve
from quietmc._parts.part import Part
from quietmc._parts.registry import registry


@dataclass(frozen=True)
class Step:
    """What a scheme returns.

    Attributes
    ----------
    state : sequence of Expr
        The next state, as a function of the time, the state and the increments.
    noise : sequence of Expr
        One draw for each Brownian motion, independent and of variance 1.
    extras : sequence of Expr
        Any other draws.
    erratic : bool
        Whether the bias may change sign on the way to zero, which rules out extrapolation.
    ends_on : sequence of Expr
        Those of `Dynamics.absorbing` that it minds itself, by ending on one if it has met it.
    """

    state: Sequence[Expr]
    noise: Sequence[Expr]
    extras: Sequence[Expr] = ()
    erratic: bool = False
    ends_on: Sequence[Expr] = ()


class Scheme(Part, ABC):
    """One time step of a diffusion, as a transformation of its graph."""

    _kind = "scheme"
    #: The weak order, for smooth coefficients and payoffs. It is infinite for an exact step.
    order: ClassVar[float]
    #: The scheme to recommend when this one needs a derivative that cannot be taken.
    without_derivatives: ClassVar[str | None] = None
    #: Whether its step has finite slopes at the SDE's bounds, so that paths can be differentiated.
    is_lipschitz: ClassVar[bool] = False

    def suitability(self, sde: Dynamics) -> int:
        """Return its rank as the default for an SDE. The highest is taken, and 0 never is.

        Parameters
        ----------
        sde : Dynamics
        """
        return 0

    @abstractmethod
    def step(self, sde: Dynamics, dt: Expr) -> Step:
        """Return the state after one step, and the random increments that it depends on.

        Parameters
        ----------
        sde : Dynamics
        dt : Expr
            The variable for the step's length.
        """


def scheme(name: str, /, **options: Any) -> Scheme:
    """Build a time-stepping scheme.

    Parameters
    ----------
    name : str
        One that ``quietmc plugins`` lists.
    **options
        The scheme's options.

    Examples
    --------
    >>> qm.scheme("weak-taylor2").order
    2
    """
    return as_scheme({**options, "name": name})


def as_scheme(choice: Scheme | Named) -> Scheme:
    """Return the scheme that an option names.

    Parameters
    ----------
    choice : Scheme, str or mapping
        A scheme, its name, or a mapping of "name" and its options.

    Examples
    --------
    >>> as_scheme("euler")
    Euler()
    """
    return cast("Scheme", resolve("scheme", choice))


def best_scheme(sde: SDE) -> Scheme:
    """Return the SDE's own scheme, or else the installed one that suits it best.

    Examples
    --------
    >>> best_scheme(qm.SDE({"x": 0.0}, drift="sin(x)", diffusion="1", horizon=1.0))
    Taylor2()
    """
    if sde.scheme is not None:
        return as_scheme(sde.scheme)
    parts: list[Any] = [entry.part for entry in registry().entries if entry.kind == "scheme"]
    willing: list[Scheme] = [part() for part in parts if part.suitability is not Scheme.suitability]
    return max(willing, key=lambda candidate: candidate.suitability(equation_of(sde).stepped))
