"""How many steps a scheme needs before its paths stop blowing up."""

import numpy as np

from quietmc._diffusion.chain import Chain
from quietmc._diffusion.process import Process
from quietmc._engine.program import NotFiniteError
from quietmc._sampling.run import Run

_PILOT_PATHS = 128
_MOST_TO_SETTLE = 2**15


def stable_steps(process: Process, run: Run) -> int:
    """Return about the fewest steps on which the scheme does not blow up.

    Blown-up paths can agree on a wrong mean at several step sizes, if the payoff is bounded.

    Examples
    --------
    >>> stiff = qm.SDE(x0={"x": 1.0}, drift="-100*x", diffusion="1", horizon=1.0)
    >>> stable_steps(Process.of(stiff, qm.scheme("euler")), Run(rng=1))
    128
    """

    def reach(steps: int) -> np.ndarray:
        chain = Chain(process, steps)
        run.spend(count := min(_PILOT_PATHS, max((run.budget or 10**9) // 64, 4)))
        try:
            ends = chain.program().values(run.stream(0).take(count))[: len(process.sde.x0)]
        except NotFiniteError:
            if steps >= _MOST_TO_SETTLE // 16:
                raise
            return np.full(len(process.sde.x0), np.nan)
        return np.asarray(np.abs(ends).mean(axis=1) + np.abs(list(process.sde.x0.values())))

    steps = process.least_steps
    coarse = reach(steps)
    while steps < _MOST_TO_SETTLE:
        fine = reach(4 * steps)
        if np.all((coarse <= 4 * fine) & ((fine <= 4 * coarse) | (coarse == 0))):
            break
        steps, coarse = 4 * steps, fine
    return steps
