"""The mean of a weighted function of inputs, with a surrogate as a black box's control."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from quietmc import Estimate, InputError
from quietmc.kit import (
    Experiment,
    Expr,
    Floats,
    Phase,
    Pilot,
    Program,
    Run,
    Stage,
    Tally,
    as_algorithm,
    average,
    evaluate,
    substitute,
    variable,
)
from quietmc.kit._internal import (
    FIRST_BATCH,
    LEAST_SAMPLES,
    Applied,
    Inputs,
    InputSimulation,
    Mix,
    Proposal,
    SobolTally,
    WeightedSample,
    details_of,
    runs,
)

#: A surrogate is fitted if independent samples would need more runs than this.
_WORTH_A_SURROGATE = 8192
#: A surrogate is a control if its error <= _SURROGATE_ERROR * the spread of f.
_SURROGATE_ERROR = 0.1
#: The number of samples for the surrogate's own mean.
_SURROGATE_SAMPLES = 2**20
#: What marks a simulation as under a proposal.
REWEIGHTED = Applied("importance", "", phase=Phase.REWEIGHT)


def weighted_mean(
    run: Run,
    control: tuple[list[Expr], Run] | None,
    jumps: bool,
    simulation: InputSimulation,
    rivals: Sequence[Any],
    shape: tuple[int, ...],
) -> Estimate:
    """Average it on Sobol points. A `control` has a surrogate's outputs and the run for its mean.

    The tails are not tried, since the proposal has put the samples there.
    """
    plain, draws, details = list(simulation.outputs), simulation.ranks, {}
    outputs = plain
    if control:
        cheap = SobolTally(control[1], Program(Stage([], control[0], draws)))
        cheap.allow_for(jumps=True)
        cheap.grow(_SURROGATE_SAMPLES, _SURROGATE_SAMPLES)
        terms = zip(plain, control[0], cheap.value.tolist(), strict=True)
        outputs = [*(f - fitted + mean for f, fitted, mean in terms), *plain]
    program = Program(Stage([], outputs, draws, explain=_explain))
    tally: Tally = SobolTally(run, program, len(plain), budget=run.fixed_budget)
    tally.allow_for(jumps=jumps)
    least, applied = FIRST_BATCH if program.native else LEAST_SAMPLES, simulation.applied
    if control:
        tally.grow(least, run.affordable(program.cost))
        if tally.count and _pays(cheap, tally):
            tally._add_evidence(control_mean_error=cheap.stderr)
            sentence = "A fit to the earlier runs was a control variate."
            applied += (Applied("the learned control", "surrogate", sentence),)
            details["control"] = "surrogate"
        else:
            tally = tally._reading("plain")
    tally._add_evidence(applied=applied)
    details |= details_of(simulation)
    return average(tally, shape, exact=[False] * len(plain), least=least, details=details)


def surrogate_for(
    scores: Floats,
    values: Floats,
    variables: Sequence[Expr],
    proposal: Proposal | None,
    mix: Mix,
    run: Run,
) -> list[Expr] | None:
    """Return the graphs of a good fit to a black box's values, if it would save runs."""
    if run.has_tolerance:
        sample = proposal.sample if proposal else WeightedSample(values, np.ones(values.shape[1]))
        outputs = [variable("output") for _ in values]
        tried = evaluate(mix(outputs), outputs, list(sample.values)) * sample.ratios
        tolerance = np.maximum(run.tolerance(tried.mean(axis=1)), 1e-150)
        if np.max(2 * tried.std(axis=1) / tolerance) ** 2 < _WORTH_A_SURROGATE:
            return None
    laws = Inputs([{"name": "normal", "mean": row.mean(), "sd": row.std()} for row in scores])
    fitting, sparse = Pilot._of_problem().run, as_algorithm("sparse", "approximate")
    try:
        fit = sparse.approximate_runs(
            Experiment._of(runs(scores.T, values.T), laws, fitting), fitting
        )
    except InputError:
        return None
    if np.any(fit.error > _SURROGATE_ERROR * values.std(axis=1)):
        return None
    return substitute(fit._functions, dict(zip(fit._leaves, variables, strict=True)))


def _pays(control: Tally, sample: Tally) -> bool:
    """Say whether a control lessens the spread of every output on a first sample.

    A fit that is good on the scale of f may still put the event in the wrong place. Where that
    place has large weights the first sample may miss it, but the control's own spread shows it:
    the spread of a difference is at least the difference of the spreads.
    """
    left = np.maximum(sample.sd_of("value"), control.plain_sd - sample.plain_sd)
    return bool(np.all(left <= sample.plain_sd))


def _explain(failure: Any) -> str:
    return (
        f"f must be finite wherever its inputs can fall, but it is {failure.value} far in their "
        "tails, where the rare outcome is looked for. Truncate the laws, or give f a value there."
    )
