"""How many steps a scheme needs before its paths stop blowing up."""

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

    def mean_size(steps: int) -> Floats:
        chain = Chain(process, steps)
        run.spend(count := run.limits.share(_PILOT_SHARE, most=_PILOT_PATHS, least=4))
        try:
            ends = chain.program().values(run.stream(0).take(count))[: len(process.equation.x0)]
        except NotFiniteError:
            if steps >= _MOST_NOT_FINITE:
                raise
            return np.full(len(process.equation.x0), np.nan)
        return np.asarray(np.abs(ends).mean(axis=1) + np.abs(list(process.equation.x0.values())))

    steps = process.least_steps
    coarse = mean_size(steps)
    while steps < _MOST_STEPS:
        fine = mean_size(_FACTOR * steps)
        if np.all((coarse <= _FACTOR * fine) & ((fine <= _FACTOR * coarse) | (coarse == 0))):
            break
        steps, coarse = _FACTOR * steps, fine
    return steps
