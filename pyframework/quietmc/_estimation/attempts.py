"""Solves under the techniques that a run can pay for, and that the witness lets stand.

A technique that is expensive to build is bought by the rent-or-buy rule. The run starts without it,
and starts again with it once the work so far, or sure to come, equals its price. So at most half of
the work is wasted, whichever way would have been the better.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from quietmc._base.deadline import OutOfTimeError
from quietmc._engine.program import NotFiniteError
from quietmc._estimation.assessment import Assessment, conclude
from quietmc._estimation.pilot import Pilot
from quietmc._estimation.plan import Plan, planned
from quietmc._estimation.simulation import Simulation
from quietmc._estimation.technique import Phase, Technique
from quietmc._estimation.witness import Answer, Verdict, Witness
from quietmc._sampling.account import PlainSummary
from quietmc._sampling.budget import DEFAULT_WORK, LEARNING_SHARE, PROGRAM_WORK
from quietmc._sampling.doubts import Cause, Doubt
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run, Trial

_Result = TypeVar("_Result", bound=Estimate)
#: Any run may spend this work on building a technique. It is about 20 ms.
_LEAST_ALLOWANCE = 5 * PROGRAM_WORK
#: Building a graph takes as long as running it on about this many samples.
_SAMPLES_A_BUILD = 2**14
_NOT_FINITE = Verdict(False, "it met a value that is not finite")


def witnessed(
    simulation: Simulation,
    techniques: Sequence[Technique],
    run: Run,
    average: Callable[[Plan, Pilot], Estimate],
) -> Estimate:
    """Return what `average` makes of the techniques' plan, once the witness has let it stand."""
    notes, allowance, earlier = list[str](), _first_allowance(simulation, run), None
    while True:
        with run._on_trial() as trial:
            run._postponed[...] = False
            pilot = Pilot(run)
            pilot._allowance = allowance
            try:
                plan = planned(simulation, techniques, pilot)
                trial.patience = pilot._refused if run.has_tolerance else math.inf
                result = _reviewed(plan, average, pilot)
            except OutOfTimeError:
                if earlier is None:
                    raise
                trial.withdraw()
                return run._amended(earlier, earlier._doubts, history=earlier.history)
            if result and (worth := trial.outgrown or _needed_anyway(result, trial, run)):
                allowance, earlier = worth, result
                trial.withdraw(refund=result.native)
                continue
            if result and plan.lead._groups:
                return result
            if result is None:
                verdict, names = _NOT_FINITE, _of_phase(plan, Phase.CONDITION)
            else:
                witness = Witness(simulation, result._sampled.grid, run)
                verdict = witness.verdict(Answer.of(result), paid := result._sampled.plain)
                if verdict.holds or not (names := suspects(plan, witness)):
                    return judged(result, verdict, run, notes, plan.reasons)
                if paid and not result.native and run.limits.left < run.evaluations:
                    trial.withdraw()
                    return _plain_mean(result, paid, verdict, run)
            trial.withdraw(refund=bool(result and result.native))
        notes.append(dropped(names[0], verdict))
        techniques, earlier = [other for other in techniques if other.name != names[0]], None


def _first_allowance(simulation: Simulation, run: Run) -> float:
    """Return the work that is sure to be spent, which a technique may take again to be built."""
    if not run.has_tolerance or run._is_kept:
        return DEFAULT_WORK + simulation._building_work * (1 + (run.budget or 0) / _SAMPLES_A_BUILD)
    return _LEAST_ALLOWANCE + simulation._building_work


def _needed_anyway(result: Estimate, trial: Trial, run: Run) -> float:
    """Return the next technique's price if the run gave up with some outcome unmet, or else 0."""
    unseen = [doubt for doubt in result._doubts if doubt.cause is Cause.FEW_EVENTS]
    is_blind = not np.all(np.ravel(result._is_clear_of(unseen)) | run._postponed)
    is_open = trial.patience < math.inf and not run.limits.is_past(LEARNING_SHARE)
    return trial.patience if is_blind and is_open else 0.0


def _reviewed(
    plan: Plan, average: Callable[[Plan, Pilot], Estimate], pilot: Pilot
) -> Estimate | None:
    """Return a plan's result, unless smoothing may be why a value is not finite."""
    try:
        result = average(plan, pilot)
    except NotFiniteError:
        # A copy of a path, or a model of a function, may go where the true one does not.
        if _of_phase(plan, Phase.CONDITION):
            return None
        raise
    return plan.lead._review(result) if plan.lead._review else result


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


def judged(
    result: _Result,
    verdict: Verdict,
    run: Run,
    alarms: Sequence[str] = (),
    reasons: Sequence[str] = (),
) -> _Result:
    """Return a result that says what was checked, or that it failed."""
    if why := "; ".join(filter(None, [result.details.get("why"), *alarms, *reasons])):
        result = dataclasses.replace(result, details={**result.details, "why": why})
    if not verdict.holds:
        return run._amended(result, [unexplained(verdict)], history=result.history)
    sampled = result._sampled
    checks = (*sampled.checks, *filter(None, [verdict.words]))
    return dataclasses.replace(
        result,
        seconds=run.seconds,
        _sampled=sampled._replace(checks=checks, alarms=(*sampled.alarms, *alarms)),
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
