"""What is sampled: the outputs of random inputs, or the payoffs of paths."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias, cast

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._base.validate import shown
from quietmc._engine.program import Program
from quietmc._graph.expr import Expr, leaves
from quietmc._parts.build import solved
from quietmc._parts.part import Algorithm
from quietmc._sampling.account import Applied, TimeGrid
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run
from quietmc._sampling.tally import Tally

#: Takes the graphs of some outputs, and returns functions of them.
Mix: TypeAlias = Callable[[Sequence[Expr]], list[Expr]]
#: A pilot's steps, unless the process needs more. No value rests on a pilot, so few will do.
PILOT_STEPS = 8


class SmoothingReport(NamedTuple):
    """How well some outputs were smoothed."""

    words: str
    #: The largest share of any output's variance that the smoothing could not follow.
    unexplained: float
    #: Whether it has no error of approximation, as far as a pilot could see.
    is_exact: bool
    #: Whether an output may still jump, or may miss a piece that is too rare for a sample to meet.
    may_jump: bool
    #: How many derivatives along a path are right for the payoffs, and for the step, whatever
    #: comparisons their graphs hold.
    payoff_slopes: int = 0
    step_slopes: int = 0
    #: In a family, whether the output has a closed form, and so is no longer random.
    is_settled: bool = False
    #: If it is exact at the usual values of some `Parameter`s, this takes others. It returns about
    #: what the model then misses of each output, and whether it still follows every jump.
    recheck: Callable[[Mapping[Expr, float]], tuple[Floats, bool]] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulation(ABC):
    """Random outputs whose means are wanted. A `Technique` makes one simulation from another.

    It is either a function of random inputs, or the payoffs of a process.

    Attributes
    ----------
    outputs : sequence of Expr
        What is averaged. On paths they are functions of the final state.
    process : Process or None
        On paths, one step of the process.

    Examples
    --------
    >>> from quietmc.kit import Offer, Phase, Technique
    >>> class Mirrored(Technique):
    ...     name, phase = "mirrored", Phase.REPLICATE
    ...     def offers(self, simulation, pilot):
    ...         mirror = {z: 2 * mean - z for z, mean in simulation.free_noise.items()}
    ...         both, images = simulation.with_copy(mirror)
    ...         means = [(f + g) / 2 for f, g in zip(both.outputs, images)]
    ...         yield Offer(both.paying(means), "mirror images", "surely")
    >>> auto = qm.algorithm("auto", techniques=[Mirrored()])
    >>> qm.integrate("exp(x)", "normal(0, 1)", algorithm=auto, rng=1).details["mirrored"]
    'mirror images'
    """

    if TYPE_CHECKING:

        @property
        def outputs(self) -> Sequence[Expr]: ...

    #: The simulation as the call stated it, if this is another.
    _original: Simulation | None = None
    #: In a family, returns so many values of each parameter from all over its box.
    _scatter: Callable[[Run, int], Floats] | None = None
    #: Groups of outputs that are each to be planned and estimated by themselves.
    _groups: Sequence[Sequence[int]] = ()
    #: Amends a result with what only the technique that made this simulation knows.
    _review: Callable[[Estimate], Estimate] | None = None

    @property
    @abstractmethod
    def free_noise(self) -> Mapping[Expr, Expr | float]:
        """The independent draws that a technique may move, each with its mean.

        Each law is symmetric about its mean. An input is a uniform draw. On paths they are those of
        one step, and any that the start reads.
        """

    @property
    def native(self) -> bool:
        """False if it calls Python, whose evaluations may be expensive and are counted."""
        return self.program().native

    def paying(self, outputs: Sequence[Expr]) -> Self:
        """Return it with other outputs, whose means are the same.

        The gain is still measured against the plain ones.

        Parameters
        ----------
        outputs : sequence of Expr
        """
        if not isinstance(outputs, list | tuple) or not all(isinstance(f, Expr) for f in outputs):
            raise InputError(f"outputs must be a list of expressions, got {shown(outputs)}.")
        for stray in leaves(outputs) - leaves(self.outputs) - self._readable:
            raise InputError(
                f"outputs must be functions of what the simulation has, but they read {stray!r}. "
                "Pay a copy's outputs from the simulation that with_copy returned, and make no "
                "draws of your own."
            )
        return self._paying(outputs)

    def with_copy(self, changes: Mapping[Expr, Expr]) -> tuple[Self, Sequence[Expr]]:
        """Return it with a copy of each sample running beside, and the outputs of that copy.

        Parameters
        ----------
        changes : mapping of Expr to Expr
            What the copy has in place of some of `free_noise`.
        """
        for stray in changes.keys() - self.free_noise.keys():
            raise InputError(f"changes must be to draws of free_noise, got {stray!r}.")
        return self._with_copy(changes) if changes else (self, self.outputs)

    @abstractmethod
    def _paying(self, outputs: Sequence[Expr]) -> Self: ...

    @abstractmethod
    def _with_copy(self, changes: Mapping[Expr, Expr]) -> tuple[Self, Sequence[Expr]]: ...

    @property
    @abstractmethod
    def _readable(self) -> set[Expr]:
        """The variables and draws that an output may be a function of."""

    @abstractmethod
    def program(self, steps: int = PILOT_STEPS) -> Program:
        """Return a program for a rough look at the outputs.

        Parameters
        ----------
        steps : int, default 8
            The steps of a path, unless it needs more or its step is exact.
        """

    @property
    @abstractmethod
    def _building_work(self) -> float:
        """About the work of building the programs that a run needs of it."""

    def _program_on(self, grid: TimeGrid | None) -> Program:
        """Return the program for the outputs, on the steps that a run ended on."""
        return self.program()

    @abstractmethod
    def _at(self, parameters: Sequence[float]) -> Self:
        """Return one member of a family."""

    @abstractmethod
    def _try_tails(self, tally: Tally) -> None:
        """Have a tally of the outputs allow for what lies far beyond its sample."""

    @property
    def _stated(self) -> Self:
        return cast("Self", self._original or self)

    @property
    @abstractmethod
    def _applied(self) -> tuple[Applied, ...]:
        """The techniques that made it, in order."""

    @abstractmethod
    def _after(self, applied: Applied) -> Self:
        """Return it with one more of those."""

    @abstractmethod
    def _mixed(self, mix: Mix) -> Self:
        """Return the simulation of some functions of the outputs."""

    @property
    @abstractmethod
    def _parameter_values(self) -> Sequence[Floats]:
        """The data that `program` reads: a usual value of each parameter that is a variable."""

    @property
    @abstractmethod
    def _may_have_kinks(self) -> bool:
        """Whether two outputs can agree on a whole sample and still differ elsewhere."""


class Problem(Protocol):
    """Some means as a call states them, which any algorithm of that call can estimate.

    `Integral` and `Expectation` are such. A `Simulation` is one of them under a scheme.
    """

    #: The name of the algorithms' method for it.
    _call: ClassVar[str]

    @property
    def shape(self) -> tuple[int, ...]: ...

    def _simulation(self) -> Simulation: ...

    def _mapped(self, change: Callable[[Any], Simulation], shape: tuple[int, ...]) -> Self:
        """Return the problem with its simulation changed, under whatever scheme."""

    def _part(self, outputs: Sequence[int]) -> Self:
        """Return the problem of some of its outputs."""


def selecting(outputs: Sequence[int]) -> Callable[[Simulation], Simulation]:
    """Return the change that keeps some outputs of a simulation."""
    return lambda simulation: simulation._mixed(lambda graphs: [graphs[k] for k in outputs])


def estimated(problem: Problem, algorithm: Algorithm, run: Run) -> Estimate:
    """Return what an algorithm makes of a problem."""
    return solved(algorithm, problem._call, Estimate, problem, run)
