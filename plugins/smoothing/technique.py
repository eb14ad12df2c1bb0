"""What smoothing offers, and how sure it is to pay."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, cast

from quietmc.kit import Declined, Offer, Phase, Pilot, Simulation, Technique
from quietmc.kit._internal import (
    PILOT_SIZE,
    TOO_SHORT,
    InputSimulation,
    PathSimulation,
    is_reweighted,
    slopes_in,
)
from quietmc.plugins.smoothing.families import over_box_of_inputs, over_box_of_paths
from quietmc.plugins.smoothing.inputs import smoothed_inputs
from quietmc.plugins.smoothing.normals import MOST_UNEXPLAINED, line_work
from quietmc.plugins.smoothing.paths import smoothed_paths

#: Under `max_seconds`, there must be time to build the smoothing `_BUILDS_IN_TIME` more times. Each
#: of four levels takes up to as long to build as it did, and no deadline can stop that.
_BUILDS_IN_TIME = 4
#: The lines through a function's inputs that are modelled, with the pilots that compare them.
_LINES_TRIED = 6
_SENTENCES = {
    "conditioning": "The payoff was smoothed, by integrating part of the noise out in closed form.",
    "integrating along a line": (
        "The payoff was smoothed, by integrating one direction of the noise out."
    ),
    "one-step survival": (
        "The payoff was smoothed, by drawing each step given that the path survives it."
    ),
    "a control along a line": (
        "The payoff was smoothed, by a model of it along one direction of the noise."
    ),
    "along a line": "The function was smoothed, by integrating one direction of its inputs out.",
}


@dataclass(frozen=True)
class Smoothing(Technique):
    """Takes the mean along one line through the noise, in place of the kinks and jumps on it."""

    name, phase = "smoothing", Phase.CONDITION

    def offers(self, simulation: Simulation, pilot: Pilot) -> Iterator[Offer | Declined]:
        """Offer the first way that applies. A family gets one only if it is exact."""
        if is_reweighted(simulation):
            yield Declined("the draws are already from another law")
        elif isinstance(simulation, PathSimulation):
            yield _of_paths(simulation, pilot)
        else:
            yield _of_inputs(cast("InputSimulation", simulation), pilot)


def _of_inputs(simulation: InputSimulation, pilot: Pilot) -> Offer | Declined:
    if simulation.graph is None or not simulation.native:
        return Declined("it cannot see into the function")
    if simulation._scatter:
        smooth = over_box_of_inputs(simulation, simulation._scatter)
    elif not pilot._affords(PILOT_SIZE):
        return Declined("the budget cannot pay for its pilot")
    elif not simulation._may_have_kinks:
        smooth = None
    elif not pilot._buys(_LINES_TRIED * line_work(simulation.outputs, 0)):
        return Declined(TOO_SHORT)
    elif smooth := smoothed_inputs(simulation, {}):
        pilot.run.spend(PILOT_SIZE)
    if smooth is None:
        return Declined("no line crosses a kink or a jump that it can follow")
    return Offer(smooth, "along a line", "likely", _SENTENCES["along a line"])


def _of_paths(simulation: PathSimulation, pilot: Pilot) -> Offer | Declined:
    process, began = simulation.process, pilot.run.seconds
    if not process.is_gaussian or slopes_in(process.payoffs):
        return Declined("it needs normal noise, and no reverse sweep")
    if not pilot._affords(PILOT_SIZE):
        return Declined("the budget cannot pay for its pilot")
    if simulation._scatter:
        smooth = over_box_of_paths(simulation, simulation._scatter, pilot)
    else:
        smooth = smoothed_paths(process, pilot, simulation.steps)
        if pilot.run.share_in_time(began) <= _BUILDS_IN_TIME:
            return Declined("there is no time to build its levels")
    if smooth is None or smooth.smoothing is None:
        return Declined("no way applies that would repay its building")
    report, normals = smooth.smoothing, len(smooth.opening) - len(process.opening)
    pays: Literal["maybe", "likely", "surely"] = "maybe"
    # With more than one normal the noise is turned, which can spoil a sum of independent parts.
    if simulation._scatter or (report.is_exact and not report.unexplained and normals == 1):
        pays = "surely"
    elif report.unexplained < MOST_UNEXPLAINED:
        pays = "likely"
    # A prepared problem is to be smooth in its values, and not only quick at the first ones.
    if pilot.run._is_kept and (pays == "likely" or report.payoff_slopes):
        pays = "surely"
    return Offer(simulation.on(smooth), report.words, pays, _SENTENCES[report.words])
