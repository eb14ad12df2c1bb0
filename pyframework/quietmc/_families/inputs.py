"""The family of a function of random inputs."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from quietmc._estimation.pilot import Pilot
from quietmc._estimation.plan import planned
from quietmc._estimation.technique import Technique
from quietmc._families.box import Box
from quietmc._families.family import Family
from quietmc._families.sampler import Sampler
from quietmc._integrals.simulation import InputSimulation
from quietmc._sampling.run import Run


def of_inputs(
    box: Box, simulation: InputSimulation, techniques: Sequence[Technique], run: Run
) -> Family:
    """Return the family of one function, under what the techniques make of it."""
    plan = planned(simulation, techniques, Pilot(run))
    lead = cast("InputSimulation", plan.lead)
    is_settled = bool(lead.smoothing and lead.smoothing.is_settled)
    unbounded = [x.rank for x in lead.coordinates if not np.isfinite(x.law.support).all()]
    return Family(
        box,
        Sampler(lead.program().stages),
        len(lead.ranks),
        tails=() if is_settled else unbounded,
        is_settled=is_settled,
        rounding=lead.rounding,
        _plan=plan,
    )
