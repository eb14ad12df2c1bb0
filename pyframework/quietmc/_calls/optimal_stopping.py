"""`optimal_stopping`."""

from collections.abc import Mapping, Sequence
from typing import Literal, Unpack

from quietmc._base.types import Function
from quietmc._calls.statement import checked_steps
from quietmc._diffusion.grid.stability import on_stable_steps
from quietmc._diffusion.grid.undeclared_barriers import warn_of_walls
from quietmc._diffusion.model.scheme import Scheme, as_scheme, best_scheme
from quietmc._diffusion.model.sde import SDE, require_sde
from quietmc._diffusion.payoffs.functionals import Functional
from quietmc._diffusion.stepping.chain import Chain
from quietmc._diffusion.stepping.process import Process
from quietmc._graph.expr import ZERO
from quietmc._parts.build import AlgorithmChoice, Named, as_algorithm, solved
from quietmc._sampling.options import RunOptions
from quietmc._sampling.run import Run
from quietmc._stopping.discounting import discounting_doubt
from quietmc._stopping.problem import Stopping
from quietmc._stopping.results import Bracket


def optimal_stopping(
    sde: SDE,
    payoff: Function,
    *,
    dates: int | Sequence[float] | Literal["continuous"],
    rate: float | Function | None = None,
    path: Mapping[str, Functional | Named] | None = None,
    algorithm: AlgorithmChoice = "auto",
    scheme: Scheme | Named | None = None,
    steps: int | None = None,
    **options: Unpack[RunOptions],
) -> Bracket:
    """Bracket the value of stopping at the best of some dates, as for a Bermudan option.

    Parameters
    ----------
    sde : SDE
    payoff : str or callable
        What stopping pays, as for `expect`. `t` is the date. A path stops at the last date
        if it has not before.
    dates : int, list of float or "continuous"
        A count of equally spaced dates that end at the horizon, or their times. "continuous" allows
        stopping at any time, and the interval then includes the error of the dates that were used.
    rate : float, str or callable, optional
        Of continuous discounting, written as a payoff is, so it may follow the time and the states.
        Without it nothing is discounted, and there is a warning if the SDE has an interest rate
        `r`.
    path : dict of name to `functional`, optional
        As for `expect`. Each is its value up to the date, and the policy takes it after the states.
    algorithm : str or `algorithm`, default "auto"
    scheme, steps : optional
        As for `expect`. Every date ends a step. With "continuous", every step ends on a date.
    **options
        The run options. A tolerance bounds half of the whole bracket.

    Returns
    -------
    Bracket

    Examples
    --------
    >>> sde = qm.SDE({"s": 36.0}, "0.06*s", "0.2*s", horizon=1.0)
    >>> put = qm.optimal_stopping(sde, "max(40 - s, 0)", dates=50, rate=0.06, atol=0.005, rng=1)
    >>> round(put.value, 2)
    4.48
    """
    method = as_algorithm(algorithm, "optimal_stopping")
    chosen = as_scheme(scheme) if scheme else best_scheme(require_sde(sde))
    steps = checked_steps(steps)
    with Run(method.name, **options) as run:
        speed = 0.0 if rate is None else rate
        problem = Stopping(
            require_sde(sde),
            payoff,
            dates,
            speed,
            chosen,
            steps,
            path,
            _simplifies=method._takes_simplified and not scheme,
        )
        statement = {
            "sde": sde,
            "payoff": payoff,
            "dates": dates,
            "rate": speed,
            "scheme": scheme,
            "path": path,
        }
        program = problem.valuation(Chain(problem.process, 1), ZERO)
        run.open("optimal_stopping", method, program, steps, statement=statement)
        warn_of_walls(sde, run, is_continuous=steps is None)
        if doubt := discounting_doubt(problem, is_given=rate is not None):
            run.warn(doubt)

        def solve(smooth: Process) -> Bracket:
            problem.smooth = smooth
            return solved(method, "optimal_stopping", Bracket, problem, run)

        return solve(problem.smooth) if steps else on_stable_steps(problem.smooth, solve)
