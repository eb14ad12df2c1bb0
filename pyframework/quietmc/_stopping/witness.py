"""Checks that the value of stopping lies between two means that need no policy."""

import contextlib

import numpy as np

from quietmc._base.deadline import OutOfTimeError
from quietmc._diffusion.stepping.chain import Chain
from quietmc._engine.program import NotFiniteError
from quietmc._estimation.witness import (
    GROWTH,
    LABEL,
    SURE,
    SUSPICIOUS,
    WITNESS_SAMPLES,
    Answer,
    Verdict,
    contradiction,
    excess,
)
from quietmc._graph import fn
from quietmc._graph.expr import substitute, variable
from quietmc._sampling.account import PlainSummary
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run
from quietmc._stopping.problem import Stopping

#: These paths are not on the run's own steps, and the means may differ by this share for that.
_OTHER_STEPS = 0.02


def range_verdict(problem: Stopping, result: Estimate, run: Run) -> Verdict:
    """Compare a bracket with never stopping early, and with the greatest reward of each path."""
    process, best, has_begun = problem.smooth, variable("best"), variable("has begun")
    if not result.native:
        return Verdict()
    # With stopping at any time, the ends of these steps stand for all times.
    chain = Chain(process, max(int(result.details.get("steps", 1)), process.least_steps))
    reward, is_date = map(process.later, [problem.reward, problem.is_date])
    counts = 1 if problem.is_continuous else is_date
    greatest = fn.where(counts, fn.where(has_begun, fn.maximum(best, reward), reward), best)
    carry = dict(
        zip([best, has_begun], chain.timed([greatest, fn.maximum(has_begun, counts)]), strict=True)
    )
    (last,) = substitute([problem.reward], {process.time: process.horizon})
    at_once = [problem._reward_at_start()] if problem._may_stop_at_once else []
    program = chain.program([last, fn.maximum(best, *at_once)], carry)
    low, high = result.interval
    margin = high - low + _OTHER_STEPS * abs(result.value)
    low, high = low - margin, high + margin
    with contextlib.suppress(OutOfTimeError, NotFiniteError):
        for count, errors in ((WITNESS_SAMPLES, SUSPICIOUS), (GROWTH * WITNESS_SAMPLES, SURE)):
            plain = PlainSummary.of(program.moments(run.stream(LABEL + count).take(count)))
            # The bracket need only reach up to the first mean, and down to the second.
            answer = Answer(
                np.array([-np.inf, low]), np.array([high, np.inf]), np.full(2, result.stderr)
            )
            if np.all((excesses := excess(answer, plain, errors)) <= 1):
                return Verdict(True, f"its range on {count:,} plain paths")
        answer = answer._replace(low=np.array([high, low]))
        return contradiction(answer, plain, excesses, "a bound on the value")
    return Verdict()
