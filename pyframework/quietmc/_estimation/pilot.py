"""Small samples that steer a run. No estimate rests on one, so a poor one costs only time."""

import math
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar, cast

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._base.validate import shown
from quietmc._engine.program import NotFiniteError
from quietmc._engine.samples import Samples
from quietmc._estimation.simulation import Simulation
from quietmc._sampling.run import Run

#: A pilot is left out if it would take more than one part in this many of a budget.
_ONE_PART_IN = 16
#: The usual size, which gives a standard deviation to about 5%.
PILOT_SIZE = 256

_Value = TypeVar("_Value")


class Pilot:
    """Where a `Technique` gets the samples by which it judges what to offer.

    Parameters
    ----------
    run : Run
        It pays for them, and lends its threads, its executor and its checkpoint.

    Attributes
    ----------
    run : Run

    Examples
    --------
    >>> from quietmc.kit import Declined, Phase, Technique
    >>> class Looking(Technique):
    ...     name, phase = "looking", Phase.CONDITION
    ...     def offers(self, simulation, pilot):
    ...         yield Declined(f"it saw {pilot.values(simulation).shape}")
    >>> auto = qm.algorithm("auto", techniques=[Looking()])
    >>> why = qm.integrate(["x", "x^2"], "normal(0, 1)", algorithm=auto, rng=1).details["why"]
    >>> "it saw (2, 256)" in why
    True
    """

    def __init__(self, run: Run) -> None:
        self.run, self._kept = run, dict[Hashable, Any]()
        #: The most work that a technique may take to build, and the least that one was refused.
        self._allowance, self._refused = math.inf, math.inf

    @classmethod
    def _of_problem(cls) -> Self:
        """Return the pilot for what belongs to the problem and not to a run, such as its steps.

        Its random numbers are always the same, and it has no budget. It still uses the threads and
        the executor of the call in progress.
        """
        return cls(Run._for_setup())

    def values(self, simulation: Simulation, count: int = PILOT_SIZE) -> Floats | None:
        """Return a plain sample of the outputs, with a row for each.

        Simulations with the same draws get the same random numbers, so their samples are paired.
        There is none if it would take over a sixteenth of the budget, or if a value is not finite.

        Parameters
        ----------
        simulation : Simulation
            Each is sampled only once, however often it is asked about.
        count : int, default 256
        """
        if not isinstance(simulation, Simulation):
            raise InputError(f"simulation must be a Simulation, got {shown(simulation)}.")

        def sampled() -> Floats | None:
            if not self._affords(count):
                return None
            self.run.spend(count)
            samples = self._once(count, lambda: self.run.stream().take(count))
            try:
                return simulation.program().values(samples.with_data(simulation._parameter_values))
            except NotFiniteError:
                return None

        return self._once((simulation, count), sampled)

    def _affords(self, count: int) -> bool:
        return self.run.limits.share(_ONE_PART_IN, most=count) == count

    def _buys(self, work: float) -> bool:
        """Say whether the run is yet long enough to pay for building something."""
        if work > self._allowance:
            self._refused = min(self._refused, work)
        return work <= self._allowance

    def _samples(self, count: int) -> Samples:
        """Return fresh independent samples, and charge for them."""
        self.run.spend(count)
        return self.run.stream().take(count)

    def _once(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """Return what several techniques share, and make it for the first that asks."""
        if key not in self._kept:
            self._kept[key] = make()
        return cast("_Value", self._kept[key])
