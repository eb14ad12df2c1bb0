"""Solves under some techniques, and again without any that the witness finds at fault."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from quietmc._engine.program import NotFiniteError
from quietmc._estimation.assessment import Assessment, conclude
from quietmc._estimation.pilot import Pilot
from quietmc._estimation.plan import Plan, planned
from quietmc._estimation.simulation import Simulation
from quietmc._estimation.technique import Phase, Technique
from quietmc._estimation.witness import Answer, Verdict, Witness
from quietmc._sampling.account import PlainSummary
from quietmc._sampling.doubts import Doubt
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run

_Result = TypeVar("_Result", bound=Estimate)


def witnessed(
    simulation: Simulation,
    techniques: Sequence[Technique],
    run: Run,
    average: Callable[[Plan, Pilot], Estimate],
) -> Estimate:
    """Return what `average` makes of the techniques' plan, once the witness has let it stand."""
    notes = list[str]()
    while True:
        with run._on_trial() as trial:
            plan = planned(simulation, techniques, pilot := Pilot(run))
            try:
                result = average(plan, pilot)
            except NotFiniteError:
                # A copy of a path, or a model of a function, may go where the true one does not.
                if not (names := _of_phase(plan, Phase.CONDITION)):
                    raise
                verdict, is_free = Verdict(False, "it met a value that is not finite"), False
            else:
                result = plan.lead._review(result) if plan.lead._review else result
                paid, is_free = result._sampled.plain, result.native
                witness = Witness(simulation, result._sampled.grid, run)
                verdict = witness.verdict(Answer.of(result), paid)
                if verdict.holds or not (names := suspects(plan, witness)):
                    return judged(result, verdict, run, *notes, *plan.reasons)
                if paid and not is_free and run.limits.left < run.evaluations:
                    trial.withdraw()
                    return _plain_mean(result, paid, verdict, run)
            trial.withdraw(refund=is_free)
        notes.append(dropped(names[0], verdict))
        techniques = [technique for technique in techniques if technique.name != names[0]]


def suspects(plan: Plan, witness: Witness) -> list[str]:
    """Return the first technique whose own offer has other means, or else all from the last."""
    for simulation in plan.offered:
        if witness.refutes(simulation):
            return [simulation._applied[-1].name]
    return [simulation._applied[-1].name for simulation in reversed(plan.offered)]


def dropped(name: str, verdict: Verdict) -> str:
    """Return the note for ``details["why"]``."""
    return f"{name}: dropped, since {verdict.words}"


def unexplained(verdict: Verdict) -> Doubt:
    """Return the doubt about a result that fails a check, when there is no technique to blame."""
    return Doubt(
        f"The result failed a check against the plain method: {verdict.words}. Compare "
        "algorithm='plain', and please report this."
    )


def judged(result: _Result, verdict: Verdict, run: Run, *notes: str) -> _Result:
    """Return a result that says what was checked, or that it failed."""
    if why := "; ".join(filter(None, [result.details.get("why"), *notes])):
        result = dataclasses.replace(result, details={**result.details, "why": why})
    if not verdict.holds:
        return run._amended(result, [unexplained(verdict)], history=result.history)
    checks = (*result._sampled.checks, *filter(None, [verdict.words]))
    return dataclasses.replace(
        result, seconds=run.seconds, _sampled=result._sampled._replace(checks=checks)
    )


def _of_phase(plan: Plan, phase: Phase) -> list[str]:
    return [made._applied[-1].name for made in plan.offered if made._applied[-1].phase == phase]


def _plain_mean(result: Estimate, paid: PlainSummary, verdict: Verdict, run: Run) -> Estimate:
    """Return the mean of a callback's own values, when the budget cannot pay for another try."""
    value, on_grid = np.ravel(result.value), result._sampled.on_grid
    bias = None if result.bias is None else np.ravel(result.bias) + np.abs(value - on_grid)
    stderr = paid.sd / math.sqrt(paid.count)
    kept = {key: result.details[key] for key in ("scheme", "steps") if key in result.details}
    return conclude(
        run,
        Assessment.of_noise(paid.mean, stderr, paid.count - 1, run.confidence, bias),
        np.shape(result.value),
        gain=np.full(len(value), paid.count / run.evaluations),
        native=False,
        details=kept | {"why": dropped("every technique", verdict)},
    )
