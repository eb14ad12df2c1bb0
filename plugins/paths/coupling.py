"""Samples each step size as its change from the one before, on the same noise."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

from quietmc.kit import Declined, Offer, Phase, Pilot, Simulation, Technique
from quietmc.kit._internal import PathSimulation


@dataclass(frozen=True)
class Coupling(Technique):
    """The coupled levels of Giles's "Multilevel Monte Carlo path simulation"."""

    name, phase = "coupling", Phase.COUPLE

    def offers(self, simulation: Simulation, pilot: Pilot) -> Iterator[Offer | Declined]:
        """Offer it wherever the steps are refined. On a rough payoff, uncoupled levels can win."""
        if not isinstance(simulation, PathSimulation):
            return
        if simulation.learning:
            yield Declined("a control is learned for one step size at a time")
        elif simulation.steps is None and math.isfinite(simulation.process.order):
            yield Offer(dataclasses.replace(simulation, is_coupled=True), "", "likely")
