"""How many steps a scheme needs before its paths stop blowing up."""

import math

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.chain import Chain
from quietmc._diffusion.process import Process
from quietmc._engine.program import NotFiniteError
from quietmc._sampling.run import Run

#: A blow-up changes the size of paths by orders of magnitude, so a few paths show it. Up to eight
#: pilots are run, and at one part in 64 each they take at most an eighth of a budget.
_PILOT_PATHS, _PILOT_SHARE = 128, 64
#: Each pilot has this many times the steps of the last, and agrees with it if the mean sizes of
#: their final states are within the same factor.
_FACTOR = 4
#: Pilots stop here, where one takes about 10 ms for each state.
_MOST_STEPS = 2**15
#: Paths that are not finite on this many steps are the SDE's fault, and the user is told.
_MOST_NOT_FINITE = 2**11


def stable_steps(process: Process, run: Run) -> int:
    """Return about the fewest steps on which the scheme does not blow up.

    Blown-up paths can agree on a wrong mean at several step sizes, if the payoff is bounded.

    Parameters
    ----------
    process : Process
    run : Run
        It pays for a few small pilots.

    Examples
    --------
    >>> stiff = qm.SDE(x0={"x": 1.0}, drift="-100*x", diffusion="1", horizon=1.0)
    >>> stable_steps(Process.of(stiff, qm.scheme("euler")), Run(rng=1))
    128
    """
    steps = process.least_steps
    coarse = _mean_size(process, steps, run)
    while steps < _MOST_STEPS:
        fine = _mean_size(process, _FACTOR * steps, run)
        if _agree(coarse, fine):
            break
        steps, coarse = _FACTOR * steps, fine
    return steps


def instability(chain: Chain) -> str | None:
    """Return a warning if paths blow up on a chain's steps, and do not on shorter ones."""
    if math.isinf(chain.process.order) or chain.steps >= _MOST_STEPS:
        return None
    # A seed of its own, so that the warning belongs to the problem and not to the run.
    process, run = chain.process, Run(rng=0)
    try:
        coarse, fine = (_mean_size(process, k * chain.steps, run) for k in (1, _FACTOR))
    except NotFiniteError:
        return None
    if not np.any(coarse > _FACTOR * fine):
        return None
    return (
        f"The scheme {chain.scheme.name!r} blows up on {chain.steps:,} steps: its paths end far "
        "larger than on shorter ones. Use more steps."
    )


def _mean_size(process: Process, steps: int, run: Run) -> Floats:
    equation, chain = process.equation, Chain(process, steps)
    run.spend(count := run.limits.share(_PILOT_SHARE, most=_PILOT_PATHS, least=4))
    try:
        ends = chain.program().values(run.stream(0).take(count).with_data(process.usual_inputs))
    except NotFiniteError:
        if steps >= _MOST_NOT_FINITE:
            raise
        return np.full(len(equation.x0), np.nan)
    starts = np.abs(list(equation.x0.values()))
    return np.asarray(np.abs(ends[: len(starts)]).mean(axis=1) + starts)


def _agree(coarse: Floats, fine: Floats) -> bool:
    return bool(np.all((coarse <= _FACTOR * fine) & ((fine <= _FACTOR * coarse) | (coarse == 0))))
