"""A fit to a function of inputs, as a control variate for its mean."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from quietmc import Estimate
from quietmc.kit import Declined, Integral, Offer, Phase, Pilot, Run, Simulation, Technique
from quietmc.kit._internal import (
    FIRST_BATCH,
    LEAST_SAMPLES,
    InputSimulation,
    IntegralContender,
    first_sample,
    is_reweighted,
    refine,
)
from quietmc.plugins.fits.race import FitRace, budget_winner, in_order
from quietmc.plugins.fits.sparse import Sparse
from quietmc.plugins.fits.tuning import FEW


@dataclass(frozen=True)
class FittedControl(Technique):
    """Learns a surrogate while that pays, and averages what it leaves."""

    name, phase = "fitted-control", Phase.CONTROL

    def offers(self, simulation: Simulation, pilot: Pilot) -> Iterator[Offer | Declined]:
        """Cross-fit few runs. With many, race a growing fit against plain Sobol points."""
        if not isinstance(simulation, InputSimulation):
            return
        if is_reweighted(simulation):
            yield Declined("polynomials gain little on an importance sampler's weights")
        elif simulation.averaging:
            return
        elif _is_cross_fitted(simulation._stated, pilot.run):
            averaging = functools.partial(_cross_fitted, pilot.run)
            yield Offer(dataclasses.replace(simulation._stated, averaging=averaging), "", "surely")
        else:
            averaging = functools.partial(_raced, pilot)
            yield Offer(dataclasses.replace(simulation, averaging=averaging), "", "surely")


def _is_cross_fitted(simulation: InputSimulation, run: Run) -> bool:
    budget = run.fixed_budget or 0
    if run.resumes_first_release or not FEW.least_for_mean <= budget <= FEW.most_for_mean:
        return False
    if len(simulation.outputs) * budget > FEW.most_values:
        return False
    if simulation.program()._is_black_box:
        return True
    return budget <= FEW.most_if_cheap and len(simulation.ranks) >= FEW.least_inputs


def _cross_fitted(
    run: Run, simulation: InputSimulation, rivals: Sequence[Any], shape: tuple[int, ...]
) -> Estimate:
    return Sparse().integrate(Integral._of(simulation, shape), run)


def _raced(
    pilot: Pilot, lead: InputSimulation, rivals: Sequence[Any], shape: tuple[int, ...]
) -> Estimate:
    run = pilot.run
    fitted, *others = in_order([lead, *rivals], run)
    first = first_sample(fitted, pilot)
    if not run.has_tolerance:
        winner = budget_winner(first, run)
    elif first.tally.count:
        refine(race := FitRace(first, others, run))
        winner = race.leader
    else:
        winner = IntegralContender.of(first.problem, first.tally)
    problem, tally = winner.problem._reshaped(shape), winner.tally
    least = FIRST_BATCH if tally.program.native else LEAST_SAMPLES
    if winner.size:
        return problem.estimate(tally, least=least, control="least-squares", size=winner.size)
    problem.check_tails(tally)
    return problem.estimate(tally, least=least, control="none")
