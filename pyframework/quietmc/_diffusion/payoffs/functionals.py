"""Functions of the whole path, kept as extra states."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, cast

from quietmc._base.validate import snapshot
from quietmc._diffusion.stepping.bridge import Watch
from quietmc._graph.expr import Expr, Operand
from quietmc._parts.build import resolve
from quietmc._parts.part import Part


class Track(NamedTuple):
    """The extra state that computes a functional along a path.

    Attributes
    ----------
    state : Expr
        A new variable, which is the functional's value at the horizon.
    start, next_state : Expr
        Its value at time 0, and after a step.
    order : float
        The weak order of the update, which is infinite if it is exact.
    dates : sequence of float
        Times at which a step must end.
    peaks : mapping of Expr to Expr
        The uniforms that it draws for the maxima of bridges, each with that bridge's
        `Watch.shock`, or its negative for a minimum.
    is_chance : bool
        Whether the state is the chance of an event. The payoff then sees 1 or 0, and is
        averaged over the two.
    toward : sequence of Expr
        For each level that it takes a bridge's chance of crossing, `Watch.shock` or its negative,
        whichever moves toward the level.

    Examples
    --------
    >>> from quietmc.kit import variable
    >>> count = variable("count")
    >>> Track(count, start=0, next_state=count + 1).order
    inf
    """

    state: Expr
    start: Operand
    next_state: Expr
    order: float = math.inf
    dates: Sequence[float] = ()
    peaks: Mapping[Expr, Expr] = MappingProxyType({})
    is_chance: bool = False
    toward: Sequence[Expr] = ()


class Functional(Part, ABC):
    """A function of the path that a payoff can use, such as an average or a barrier.

    Examples
    --------
    >>> isinstance(qm.functional("average", of="s"), Functional)
    True
    """

    _kind = "functional"
    #: The formula or callable of the state that it watches.
    of: object

    @abstractmethod
    def track(self, watch: Watch) -> Track:
        """Return the extra state that computes the functional, with its update over a step.

        Parameters
        ----------
        watch : Watch
            The function `of`, over one step.
        """


def functional(name: str, /, **options: Any) -> Functional:
    """Build a functional of the path, for the `path` of `expect`.

    Parameters
    ----------
    name : str
        One that ``quietmc plugins`` lists.
    **options
        What it is `of`, and its other options.

    Examples
    --------
    >>> qm.functional("barrier", of="s", low=85)
    Barrier(of='s', low=85.0, high=None, dates=None)
    """
    return cast("Functional", resolve("functional", {**snapshot(options), "name": name}))
