"""From a fit and its error to a surrogate, with a warning for whatever is in doubt."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from quietmc._base.types import Floats
from quietmc._estimation.assessment import Assessment, missed_tolerance
from quietmc._graph.operations import Range
from quietmc._integrals.surrogate import Surrogate
from quietmc._laws.inputs import Inputs
from quietmc._laws.orthonormal import Expansion
from quietmc._sampling.diagnostics import is_bounded, nothing_seen
from quietmc._sampling.doubts import Doubt
from quietmc._sampling.estimate import shaped
from quietmc._sampling.run import Run

#: A spread below this share of the mean is round-off.
_ROUND_OFF = 1e-14
#: Under a heavy tail, a fit that leaves more than this share of the standard deviation (4% of the
#: variance) may be missing a variance that is infinite.
_MOST_UNEXPLAINED = 0.2
#: The power of the runs at which a fit's error is forecast to fall.
_FIT_RATE = 1.0


def tolerance_of(run: Run, fit: Expansion) -> Floats:
    """Return the root mean square error that is good enough for each output."""
    spread = np.sqrt(fit.variance)
    return np.maximum(run.tolerance(spread), _ROUND_OFF * np.hypot(fit.mean, spread))


def surrogate_of(
    inputs: Inputs,
    shape: tuple[int, ...],
    run: Run,
    fit: Expansion,
    error: Floats,
    exact: Sequence[bool],
    ranges: Sequence[Range],
    noise: Floats | None = None,
) -> Surrogate:
    """Return the model. `exact` and `ranges` are what the graph shows of each output."""
    for doubt in _doubts(run, fit, error, exact, ranges):
        run._doubt(doubt, shape)
    surrogate = Surrogate(
        **run.ledger(),
        size=len(fit.indices),
        seed=run.seed,
        basis=fit.basis.name,
        bases=tuple(fit.basis.along(axis).name for axis in range(len(fit.laws))),
        indices=fit.indices,
        coefficients=fit.coefficients.T.reshape(-1, *shape),
        mean=shaped(fit.mean, shape),
        variance=shaped(fit.variance, shape),
        error=shaped(error, shape),
        noise=None if noise is None else shaped(noise, shape),
        _variables=inputs.variables,
        _functions=fit.sums(inputs.recovered()),
        _shape=shape,
        _outside=inputs.impossible(),
        _independent=inputs.independent,
        _owners=inputs.owners,
        _starts_with_constant=fit.starts_with_constant,
    )
    # A tolerance says how poor a fit may be.
    if not run.has_tolerance and (text := surrogate._doubt_of_ranking()):
        run.warn(text)
    return dataclasses.replace(surrogate, **run.ledger())


def _doubts(
    run: Run,
    fit: Expansion,
    error: Floats,
    exact: Sequence[bool],
    ranges: Sequence[Range],
) -> Iterator[Doubt]:
    spread = np.sqrt(fit.variance)
    if np.any(unseen := (spread + error <= _ROUND_OFF * np.abs(fit.mean)) & ~np.array(exact)):
        yield nothing_seen(run.evaluations, fit.mean[unseen][0]).about(unseen)
    above_round_off = np.where(error > tolerance_of(run, fit), error, 0)
    yield from missed_tolerance(
        run,
        dataclasses.replace(Assessment.of_error(spread, above_round_off), rate=_FIT_RATE),
        is_fit=True,
        advice="A smooth f needs less, and one with a kink or a jump needs more.",
    )
    poor = error > _MOST_UNEXPLAINED * spread
    if poor.any() and any(law.heavy_tailed for law in fit.laws):
        poor &= ~is_bounded(ranges, np.hypot(spread, error))
        if poor.any():
            yield Doubt(
                "An input has a heavy tail, and the fit leaves much unexplained, so the variance "
                "and the Sobol indices may not exist. Bound f, or raise the budget."
            ).about(poor)
