"""A technique maps a simulation to another with the same means."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, Literal

from quietmc._base.errors import InputError
from quietmc._base.validate import require_choice, shown
from quietmc._estimation.pilot import Pilot
from quietmc._estimation.simulation import Simulation
from quietmc._parts.part import Part


class Phase(enum.IntEnum):
    """When a `Technique` is asked for its offers. Each sees what the earlier ones have made.

    Attributes
    ----------
    CONDITION
        It integrates part of the noise out. ``auto(smoothing=False)`` leaves these out.
    REWEIGHT
        It draws from another law. ``auto(importance=False)`` leaves these out.
    REPLICATE
        It averages copies of a sample on related draws.
    CONTROL
        It subtracts something with a known mean. ``auto(control="none")`` leaves these out.
    ORDER_NOISE
        It chooses which draws get the first Sobol dimensions. These are also asked of each rival.
    COUPLE
        It shares noise between step sizes.

    Examples
    --------
    >>> Phase.CONDITION < Phase.CONTROL
    True
    """

    CONDITION = 10
    REWEIGHT = 20
    REPLICATE = 30
    CONTROL = 40
    ORDER_NOISE = 50
    COUPLE = 60


@dataclass(frozen=True)
class Offer:
    """A simulation with the same means as the one that a `Technique` was shown.

    Parameters
    ----------
    simulation : Simulation
    words : str
        What a result's `details` call it, such as "antithetic pairs".
    pays : {"maybe", "likely", "surely"}, default "maybe"
        One that surely pays replaces the simulation. One that likely does is used first, and the
        simulation becomes its rival. One that maybe does is itself a rival, which a long run tries.
    sentence : str, optional
        What a summary says was done.

    Examples
    --------
    >>> class Same(Technique):
    ...     name, phase = "same", Phase.CONTROL
    ...     def offers(self, simulation, pilot):
    ...         yield Offer(simulation, "nothing new", pays="surely")
    >>> auto = qm.algorithm("auto", techniques=[Same()])
    >>> qm.integrate("x^2", "normal(0, 1)", algorithm=auto, rng=1).details["same"]
    'nothing new'
    """

    simulation: Simulation
    words: str
    pays: Literal["maybe", "likely", "surely"] = "maybe"
    sentence: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.simulation, Simulation):
            raise InputError(
                f"An offer needs a Simulation, as from paying(), got {shown(self.simulation)}."
            )
        require_choice("pays", self.pays, ["maybe", "likely", "surely"])


@dataclass(frozen=True)
class Declined:
    """Why a `Technique` offers nothing. It goes to ``details["why"]``.

    Parameters
    ----------
    reason : str

    Examples
    --------
    >>> Declined("it needs normal noise").reason
    'it needs normal noise'
    """

    reason: str


class Technique(Part, ABC):
    """A way to cut the variance of a `Simulation`, which "auto" then uses in every call.

    It is a frozen dataclass with a `name` and a `phase`. Every option needs a default.

    Examples
    --------
    >>> class Idle(Technique):
    ...     name, phase = "idle", Phase.CONTROL
    ...     def offers(self, simulation, pilot):
    ...         yield Declined("it never has an idea")
    >>> auto = qm.algorithm("auto", techniques=[Idle()])
    >>> "never has an idea" in qm.integrate("x^2", "normal(0, 1)", algorithm=auto).details["why"]
    True
    """

    _kind = "technique"
    phase: ClassVar[Phase]

    @abstractmethod
    def offers(self, simulation: Simulation, pilot: Pilot) -> Iterable[Offer | Declined]:
        """Yield simulations that keep every mean, or the reason that there is none.

        Parameters
        ----------
        simulation : Simulation
        pilot : Pilot
            Whatever is learned from it must leave the means right even if it is learned badly.
        """


@dataclass(frozen=True)
class Prepared(Technique):
    """An offer that was made before the algorithm was called, as one of the first phase."""

    name, phase = "prepared", Phase.CONDITION

    offer: Offer

    def offers(self, simulation: Simulation, pilot: Pilot) -> Iterable[Offer]:
        return [self.offer]
