"""Gives the first Sobol dimensions to the directions of the noise that move the payoffs most."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

from quietmc.kit import Declined, Offer, Phase, Pilot, Simulation, Technique, has_jumps
from quietmc.kit._internal import (
    PathSimulation,
    noise_directions,
    slopes_by_drift,
    steering_functions,
)

#: Across a jump, only a drift this large carries enough paths to show a slope.
_LEAP = 1.0


@dataclass(frozen=True)
class NoiseOrder(Technique):
    """The principal components of the payoffs' slopes by the noise come first."""

    name, phase = "noise-order", Phase.ORDER_NOISE

    def offers(self, simulation: Simulation, pilot: Pilot) -> Iterator[Offer | Declined]:
        """Measure the slopes by a few drifts of each motion, on common random numbers."""
        if not isinstance(simulation, PathSimulation) or simulation.process.layout:
            return
        if simulation.learning:
            yield Declined("what a control leaves has no leading direction")
            return
        process = simulation.process
        functions = steering_functions(process)
        is_rough = process.has_triggers or has_jumps(functions, process.state)
        measured = slopes_by_drift(process, functions, pilot, *([_LEAP] if is_rough else []))
        if measured is None or measured.slopes[0, 0].size == 1:
            return
        # The slope of one path across a jump is mere noise.
        slopes = measured.slopes.mean(axis=1, keepdims=True) if is_rough else measured.slopes
        ordered = dataclasses.replace(process, layout=noise_directions(slopes))
        yield Offer(simulation.on(ordered), "", "surely")
