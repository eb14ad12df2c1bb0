"""Orders the Brownian motions for Sobol points, as principal components would."""

import numpy as np

from quietmc._diffusion.chain import Chain
from quietmc._diffusion.process import Process
from quietmc._engine.program import NotFiniteError
from quietmc._graph.expr import variable
from quietmc._sampling.run import Run

#: Only the direction of a linear fit is wanted, and a poor one costs variance and never bias.
_PILOT_PATHS, _PILOT_STEPS = 1024, 8
#: The pilot is left out if it would take more than one part in this many of a budget.
_PILOT_SHARE = 16


def aligned(process: Process, run: Run) -> Process:
    """Return the process with its noise turned so that the first motion moves the payoffs most.

    That motion gets the first Sobol dimension. The process is returned as it is if it has one
    motion, if its noise is not normal, if the budget is below 16 times the pilot, or if the pilot
    meets a value that is not finite.

    Parameters
    ----------
    process : Process
    run : Run
        It is charged for a pilot of 1024 paths.

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 0.0}, drift="0", diffusion="1", horizon=1.0)
    >>> process = Process.of(sde, qm.scheme("euler"))
    >>> aligned(process, Run()) is process  # one motion cannot be turned
    True
    """
    if (
        len(process.noise) < 2
        or not process.is_gaussian
        or run.limits.total < _PILOT_SHARE * _PILOT_PATHS
    ):
        return process
    chain, totals = Chain(process, _PILOT_STEPS), [variable("noise") for _ in process.noise]
    carry = {total: total + z for total, z in zip(totals, chain.noise, strict=True)}
    usual = [np.full(1, process.dynamics.nominal[x]) for x in process.equation.free.values()]
    run.spend(_PILOT_PATHS)
    try:
        values = chain.program([*totals, *chain.payoffs], carry).values(
            run.stream().sobol(_PILOT_PATHS).with_data(usual)
        )
    except NotFiniteError:
        return process
    noises, payoffs = np.split(values - values.mean(axis=1, keepdims=True), [len(totals)])
    payoffs /= np.maximum(np.abs(payoffs).max(axis=1, keepdims=True), 1e-300)
    slopes = np.linalg.lstsq(noises.T, payoffs.T)[0]
    return process.aligned(np.linalg.svd(slopes, full_matrices=False)[0][:, 0])
