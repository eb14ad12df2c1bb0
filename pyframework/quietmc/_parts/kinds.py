"""The kinds of part that a plugin can provide."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

if TYPE_CHECKING:
    from quietmc._diffusion.dynamics import Dynamics, Step
    from quietmc._diffusion.sde import SDE
    from quietmc._engine.features import Features
    from quietmc._graph.expr import Expr
    from quietmc._types import Floats

#: The public calls that take an algorithm.
CALLS = ("expect", "integrate", "approximate", "regress", "parametric", "optimal_stopping")


class Part:
    """A frozen dataclass whose fields are its options. Check them in ``__post_init__``."""

    #: What users call it.
    name: ClassVar[str]

    def keep(self, **checked: object) -> None:
        """From ``__post_init__``, replace options by their checked forms."""
        for option, value in checked.items():
            object.__setattr__(self, option, value)


class Algorithm(Part):
    """A method that serves one or more of the public calls.

    For each, it has a method named after the call that takes the problem and the `Run`:

    - ``expect(problem: Expectation, run) -> Estimate``
    - ``integrate(problem: Integral, run) -> Estimate``
    - ``approximate(problem: Integral, run) -> Surrogate``
    - ``regress(problem: Observations, run) -> Regression``
    - ``parametric(problem: Family, run) -> Reduction``
    - ``optimal_stopping(problem: Stopping, run) -> Bracket``
    """


class Basis(Part, ABC):
    """A family of functions to regress on."""

    @abstractmethod
    def features(self, variables: Sequence[Expr], sample: Floats) -> Features:
        """Return the functions of `variables`, scaled to a sample of shape (variables, n)."""


class Scheme(Part, ABC):
    """One time step of a diffusion, as a transformation of its graph."""

    #: The weak order, for smooth coefficients and payoffs. It is infinite for an exact step.
    order: ClassVar[float]
    #: The scheme to recommend when this one needs a derivative that cannot be taken.
    without_derivatives: ClassVar[str | None] = None

    def suitability(self, sde: Dynamics) -> int:
        """Return its rank as the default for an SDE. The highest is taken, and 0 never is."""
        return 0

    @abstractmethod
    def step(self, sde: Dynamics, dt: Expr) -> Step:
        """Return the state after a time `dt`, and the random increments that it depends on."""


class Model(Part, ABC):
    """A diffusion that is ready to use, with its parameters as options."""

    @abstractmethod
    def sde(self) -> SDE:
        """Return it."""
