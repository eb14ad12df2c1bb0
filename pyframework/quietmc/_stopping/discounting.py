"""A check that a payoff is discounted once: neither never nor twice."""

import numpy as np

from quietmc._base.types import Floats
from quietmc._engine.program import evaluate
from quietmc._graph.expr import leaves
from quietmc._stopping.problem import Stopping

#: The names under which an SDE is taken to have an interest rate.
_NAMES = ("r", "rate")
#: The number of states at which the payoff is compared between two dates.
_STATES = 24


def discounting_doubt(problem: Stopping, *, is_given: bool) -> str | None:
    """Return a warning if nothing discounts under an interest rate, or if two things do."""
    parameters = problem.process.equation.parameters
    name = next((name for name in _NAMES if _is_rate(parameters.get(name))), None)
    if not (problem._rate or (name and not is_given)):
        return None
    implied = _rates_in_payoff(problem)
    if not is_given and len(implied) and np.allclose(implied, 0):
        return (
            f"Nothing discounts the payoff, though the SDE has {name} = {parameters[str(name)]:g}. "
            f"Give rate={name!r}, or rate=0 if none is meant."
        )
    candidates = [problem._rate, *([parameters[name]] if name else [])]
    if problem._rate and any(len(implied) and np.allclose(implied, rate) for rate in candidates):
        return (
            f"The payoff already falls at the rate {implied[0]:.6g}, and rate={problem._rate:g} "
            "discounts it again. Keep one of the two, or put their sum in rate."
        )
    return None


def _rates_in_payoff(problem: Stopping) -> Floats:
    """Return the rate at which the payoff falls over the last interval, where it pays."""
    process, payoff = problem.process, problem._payoff
    if process.time not in leaves([payoff]):
        return np.zeros(1)
    # Any state past the SDE's own is probed at the values of the first.
    rows = [1 + k if k < len(process.equation.x0) else 1 for k in range(len(process.state))]
    probes = process.equation._probes()[rows]
    states = list(probes[:, :: probes.shape[1] // _STATES])
    times = np.append(0, problem.dates)[-2:]
    with np.errstate(all="ignore"):
        early, late = (
            evaluate([payoff], [process.time, *process.state], [np.full(_STATES, t), *states])[0]
            for t in times
        )
        rates = np.log(early / late) / (times[1] - times[0])
    return np.asarray(rates[np.isfinite(rates)])


def _is_rate(parameter: object) -> bool:
    return isinstance(parameter, float) and parameter != 0
