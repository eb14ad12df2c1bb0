"""Grows a tally until a tolerance, a budget or the time is reached, and states the result."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._sampling.account import SamplingSummary
from quietmc._sampling.budget import DEFAULT_WORK
from quietmc._sampling.diagnostics import doubts, lacks_events, may_outgrow_tail, missed_tolerance
from quietmc._sampling.estimate import Estimate, shaped
from quietmc._sampling.run import Run
from quietmc._sampling.sobol import SobolTally
from quietmc._sampling.student import critical_value
from quietmc._sampling.tally import Tally

#: Fewer samples than this say too little about the variance to stop on it.
FIRST_BATCH = 1024
#: A tolerance is given up once it is forecast to need this many times the work that is allowed.
#: The forecast raises a noisy error to the power 2, so it is given room to be wrong.
_OUT_OF_REACH = 16


def pooled_freedom(errors: Floats, freedoms: Sequence[int]) -> int:
    """Return Satterthwaite's degrees of freedom for a sum, at the worst of its outputs.

    `errors` has the standard errors of the independent terms, with shape (terms, outputs).

    Examples
    --------
    >>> pooled_freedom(np.ones((2, 1)), [7, 7])
    14
    """
    shares = (np.maximum(errors, 1e-300) / np.maximum(errors.max(axis=0), 1e-300)) ** 2
    return round(
        float(
            np.min(shares.sum(axis=0) ** 2 / (np.reciprocal(np.array(freedoms, float)) @ shares**2))
        )
    )


def samples_needed(tally: Tally) -> float:
    """Return about how many samples in all would meet the run's tolerance.

    Parameters
    ----------
    tally : Tally
        It must already have samples, and its run must have a tolerance.

    Examples
    --------
    >>> from quietmc.kit import IidTally, Program, Stage, draw
    >>> z = draw("normal")
    >>> tally = IidTally(Run(atol=0.0196, rng=1), Program(Stage([], [z], [z])), outputs=1)
    >>> tally.grow(wanted=8192, allowed=8192), round(samples_needed(tally), -3)
    (True, 10000.0)
    """
    run = tally.run
    return tally.needed(run.tolerance(tally.value) / critical_value(run.confidence, tally.freedom))


def average(
    tally: Tally,
    shape: tuple[int, ...] = (),
    *,
    exact: Sequence[bool] = (),
    least: int = FIRST_BATCH,
    details: Mapping[str, Any] | None = None,
) -> Estimate:
    """Grow a tally as its run's options ask, and return the estimate.

    Parameters
    ----------
    tally : IidTally or SobolTally
    shape : tuple of int
        The shape of the result: () for one output.
    exact : sequence of bool
        Which outputs are known not to be random. Any other that never varies is suspect.
    least : int
        The fewest samples to stop at.
    details : mapping
        For `Estimate.details`.

    Examples
    --------
    >>> from quietmc.kit import IidTally, Program, Stage, draw
    >>> u = draw("uniform")
    >>> result = average(IidTally(Run(atol=1e-3, rng=1), Program(Stage([], [u], [u])), 1))
    >>> result.converged, round(result.value, 2)
    (True, 0.5)
    """
    grow(tally, np.zeros(tally.outputs, dtype=bool) | (exact or False), shape, least)
    figures = tally.value, tally.stderr, tally.freedom
    return conclude(tally.run, [tally], *figures, shape, exact=exact, details=details)


def grow(
    tally: Tally, known: NDArray[np.bool_], shape: tuple[int, ...] = (-1,), least: int = FIRST_BATCH
) -> None:
    """Grow a tally as `average` does, without making an estimate.

    Parameters
    ----------
    tally : Tally
    known : ndarray of bool, shape (outputs,)
        Which outputs are known not to be random.
    shape : tuple of int, default (-1,)
        The shape of the values in the run's history: () for one output.
    least : int, default 1024
        The fewest samples to stop at.

    Examples
    --------
    >>> from quietmc.kit import IidTally, Program, Stage, draw
    >>> u = draw("uniform")
    >>> tally = IidTally(Run(budget=5000), Program(Stage([], [u], [u])), 1)
    >>> grow(tally, np.array([False]))
    >>> tally.count
    5000
    """
    run = tally.run
    allowed = tally.count + run.affordable(tally.program.cost)
    if allowed < 2:
        raise InputError(
            f"budget must leave at least 2 samples after the {run.evaluations:,} spent on "
            f"learning, got {run.budget}."
        )
    if not tally.count:
        tally.grow(least, allowed)
    while True:
        unseen = lacks_events(tally, known)
        needed = max(samples_needed(tally), least) if run.has_tolerance and not unseen else np.inf
        if needed <= tally.count and may_outgrow_tail(tally):
            needed = 2 * tally.count
        half_width = critical_value(run.confidence, tally.freedom) * tally.stderr
        run.report(
            value=shaped(tally.value, shape),
            half_width=shaped(half_width, shape),
            plain_sd=shaped(tally.plain_sd, shape),
            planned=run.evaluations + max(int(min(needed, allowed)) - tally.count, 0),
        )
        if needed <= tally.count or known.all() or _is_futile(tally, allowed, unseen=unseen):
            break
        if not tally.grow(needed, allowed):
            break


def _is_futile(tally: Tally, allowed: int, *, unseen: bool) -> bool:
    """Say whether more samples are a waste: without a budget, so is a far-off tolerance."""
    run = tally.run
    is_settled = np.all(tally.stderr <= math.sqrt(2) * tally.round_off)
    if tally.count >= FIRST_BATCH and not unseen and is_settled:
        return run.has_tolerance or run.budget is None
    if (
        run.budget is not None
        or not run.has_tolerance
        or tally.count * tally.program.cost < DEFAULT_WORK
    ):
        return False
    # The loosest that the tolerance could turn out, as a standard error.
    loosest = run.tolerance(np.abs(tally.value) + 2 * tally.stderr) / 2
    return unseen or tally.needed(loosest) > _OUT_OF_REACH * allowed


def conclude(
    run: Run,
    tallies: Sequence[Tally],
    value: Floats,
    stderr: Floats,
    freedom: int,
    shape: tuple[int, ...],
    *,
    bias: Floats | None = None,
    exact: Sequence[bool] = (),
    details: Mapping[str, Any] | None = None,
) -> Estimate:
    """Return the estimate that some tallies add up to, warning of whatever is in doubt.

    The first tally is the one that samples the plain function. `bias` widens the interval.

    Examples
    --------
    >>> from quietmc.kit import IidTally, Program, Stage, draw
    >>> run, z = Run(rng=1), draw("normal")
    >>> tally = IidTally(run, Program(Stage([], [z], [z])), outputs=1)
    >>> _ = tally.grow(10_000, 10_000)
    >>> figures = tally.value, tally.stderr, tally.freedom
    >>> low, high = conclude(run, [tally], *figures, (), bias=np.ones(1)).interval
    >>> round(high - low, 2)
    2.04
    """
    main = tallies[0]
    half_width = critical_value(run.confidence, freedom) * stderr + (0 if bias is None else bias)
    for doubt in doubts(main, np.zeros(main.outputs, dtype=bool) | (exact or False), shape):
        run.warn(doubt)
    if run.has_tolerance and np.any(half_width > run.tolerance(value)):
        run.warn(missed_tolerance(run, value, half_width, shape, main))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ours = stderr * math.sqrt(sum(tally.count for tally in tallies))
        # Plain samples gain nothing and lose nothing, however their step sizes are combined.
        is_plain = np.all(
            [
                np.isclose(own.plain_sd, own.noise * math.sqrt(own.count), 1e-9, 0)
                for own in tallies
            ],
            axis=0,
        )
        reduction = np.where(is_plain | (main.plain_sd == 0), 1.0, (main.plain_sd / ours) ** 2)
    result = run.estimate(
        shaped(value, shape),
        shaped(stderr, shape),
        shaped(half_width, shape),
        bias=None if bias is None else shaped(bias, shape),
        variance_reduction=shaped(reduction, shape),
        native=all(tally.program.native for tally in tallies),
        details=details,
    )
    return dataclasses.replace(result, _sampled=how_sampled(main))


def how_sampled(tally: Tally) -> SamplingSummary:
    """Return what a summary says of a tally's samples."""
    with np.errstate(all="ignore"):
        gain = (tally.plain_sd / tally.sd_of("value")) ** 2
    return SamplingSummary(isinstance(tally, SobolTally), gain)
