"""Averages independent samples until a tolerance, a budget or the time is reached."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from quietmc._core import LANES, Moments
from quietmc._engine.program import Program
from quietmc._engine.run import DEFAULT_WORK, Run
from quietmc._errors import InputError
from quietmc._estimate import Estimate
from quietmc._types import Floats

#: Fewer samples than this say too little about the variance to stop on it.
_FIRST_BATCH = 1024
#: A run grows by at most this factor before the variance is looked at again.
_GROWTH = 8


def critical_value(confidence: float, freedom: float) -> float:
    """Return the half-width of Student's interval, in standard errors.

    Examples
    --------
    >>> round(critical_value(0.95, 10**6), 2)
    1.96
    """
    from scipy.special import stdtrit

    return float(stdtrit(freedom, (1 + confidence) / 2))


def average(
    run: Run,
    program: Program,
    shape: tuple[int, ...] = (),
    *,
    exact: Sequence[bool] = (),
    details: Mapping[str, Any] | None = None,
) -> Estimate:
    """Estimate the means of a program's outputs, as the run's options ask.

    Parameters
    ----------
    run : Run
    program : Program
        Its first outputs are the estimators. If it has as many again, those are the plain
        samples that the variance reduction is measured against.
    shape : tuple of int
        The shape of the result: () for one output.
    exact : sequence of bool
        Which outputs are known not to be random. Any other that never varies is suspect.
    details : mapping
        For `Estimate.details`.

    Examples
    --------
    >>> from quietmc.kit import Stage, draw
    >>> u = draw("uniform")
    >>> result = average(Run(atol=1e-3, rng=1), Program(Stage([], [u], draws=[u])))
    >>> result.converged, round(result.value, 2)
    (True, 0.5)
    """
    outputs, allowed = int(np.prod(shape)), run.affordable(program.cost)
    if allowed < 2:
        raise InputError(
            f"budget must leave at least 2 samples after the {run.evaluations:,} spent on "
            f"learning, got {run.budget}."
        )
    known = np.zeros(outputs, dtype=bool) | (exact or False)
    stream, moments = run.stream(), list[Moments]()
    batch, began = (
        min(allowed, 2 if known.all() else _FIRST_BATCH if run.max_seconds == np.inf else 16),
        run.seconds,
    )
    while True:
        fresh = program.moments(stream.take(batch))
        moments = list(map(operator.add, moments, fresh)) if moments else fresh
        run.spend(batch)
        count = moments[0].count
        value, sd = np.array([(m.mean, m.sd) for m in moments[:outputs]]).T
        plain_sd = np.array([m.sd for m in moments[-outputs:]])
        half_width = critical_value(run.confidence, count - 1) * sd / np.sqrt(count)
        unseen = (plain_sd == 0) & ~known
        needed = _samples_needed(run, count, value, half_width) if run.has_tolerance else np.inf
        met = bool(needed <= count and (count >= _FIRST_BATCH or known.all()) and not unseen.any())
        planned = min(
            allowed, max(needed, _GROWTH * count) if unseen.any() else max(needed, _FIRST_BATCH)
        )
        run.report(
            value=_shaped(value, shape),
            half_width=_shaped(half_width, shape),
            planned=run.evaluations + max(int(planned) - count, 0),
        )
        # Without a budget, a tolerance far out of reach is not worth a minute's wait.
        hopeless = (
            run.budget is None
            and count * program.cost > DEFAULT_WORK
            and run.has_tolerance
            and (
                unseen.any()
                or _samples_needed(run, count, np.abs(value) + half_width, half_width) > 4 * allowed
            )
        )
        if met or known.all() or count >= allowed or hopeless or run.out_of_time:
            break
        most = min((_GROWTH - 1) * count, max(DEFAULT_WORK / program.cost, 64 * _FIRST_BATCH))
        in_time = count * (run.max_seconds - run.seconds) / (run.seconds - began)
        wanted = min(max(1.05 * planned - count, count / 8), most)
        batch = max(int(min(LANES * np.ceil(wanted / LANES), allowed - count, in_time)), 1)

    if unseen.any():
        run.warn(
            f"All {count:,} samples gave {value[unseen][0]:g}, so nothing was seen of any rarer "
            f"outcome, and the error is unknown. One with a probability under {3 / count:.1g} "
            "could have been missed. Raise the budget if the function is not constant."
        )
    elif run.has_tolerance and not met:
        run.warn(_missed(run, value, half_width, needed))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        reduction = np.where(plain_sd == sd, 1.0, (plain_sd / sd) ** 2)
    return Estimate(
        value=_shaped(value, shape),
        stderr=_shaped(sd / np.sqrt(count), shape),
        interval=(_shaped(value - half_width, shape), _shaped(value + half_width, shape)),
        confidence=run.confidence,
        bias=None,
        converged=met if run.has_tolerance else not unseen.any(),
        evaluations=run.evaluations,
        variance_reduction=_shaped(reduction, shape),
        seconds=run.seconds,
        algorithm=run.algorithm,
        native=program.native,
        seed=run.seed,
        history=tuple(run.history),
        details=dict(details or {}),
        warnings=tuple(run.warnings),
    )


def _shaped(values: Floats, shape: tuple[int, ...]) -> float | Floats:
    return values.reshape(shape) if shape else float(values[0])


def _samples_needed(run: Run, count: int, value: Floats, half_width: Floats) -> float:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        excess = np.where(half_width == 0, 0, half_width / run.tolerance(value))
        return float(count * np.max(excess) ** 2)


def _missed(run: Run, value: Floats, half_width: Floats, needed: float) -> str:
    worst = int(np.argmax(half_width - run.tolerance(value)))
    if not run.atol and abs(value[worst]) <= 2 * half_width[worst]:
        way_out = "The value cannot be told from zero, where rtol has no meaning: give atol."
    elif run.out_of_time:
        way_out = "The time ran out: raise max_seconds."
    else:
        way_out = f"It would take a budget of about {max(needed, _FIRST_BATCH):.1e}."
    return (
        f"The tolerance was not met: after {run.evaluations:,} evaluations the half-width is "
        f"{half_width[worst]:.2g}, and {run.tolerance(value)[worst]:.2g} was asked for. {way_out}"
    )
