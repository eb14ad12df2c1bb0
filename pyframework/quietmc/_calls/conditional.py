"""`conditional`: from a model to a conditional expectation, in one call."""

from collections.abc import Mapping
from typing import Any

from quietmc._calls.outputs import require_one_tolerance
from quietmc._diffusion.grid.undeclared_barriers import warn_of_walls
from quietmc._diffusion.model.scheme import Scheme
from quietmc._diffusion.model.sde import SDE, require_sde
from quietmc._diffusion.payoffs.functionals import Functional
from quietmc._diffusion.payoffs.path_payoffs import PathPayoffs
from quietmc._engine.basis import Basis, as_basis
from quietmc._graph.reading.books import StatedOutputs, as_outputs
from quietmc._numerics.conditional_value import ConditionalValue
from quietmc._numerics.growing_fit import USUAL_PATHS, GrowingConditional
from quietmc._parts.build import AlgorithmChoice, Named, as_algorithm
from quietmc._regression.regression import Regression
from quietmc._sampling.options import Seed
from quietmc._sampling.run import Run


class _Default(int):
    """A default that can be told from the same number given outright."""


_USUAL_BUDGET = _Default(USUAL_PATHS)


def conditional(
    sde: SDE,
    payoff: StatedOutputs,
    date: float,
    *,
    path: Mapping[str, Functional | Named] | None = None,
    budget: int | None = _USUAL_BUDGET,
    basis: Basis | Named | None = None,
    algorithm: AlgorithmChoice = "auto",
    scheme: Scheme | Named | None = None,
    steps: int | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: object = None,
    checkpoint: object = None,
    **options: Any,
) -> Regression:
    """Fit x ↦ E[payoff(X_T) | X_date = x] on simulated paths.

    The controls are sums over the simulated increments, so they are centred for these very paths.
    The fit is for the discretised process, as `details` says. If an event can stop a path, the fit
    is for those that have not stopped by the date.

    Parameters
    ----------
    sde : SDE
    payoff : str, callable or list of them
    date : float
        Between 0 and the horizon.
    path : dict of name to `functional`, optional
        As for `expect`. The fit takes their values up to the date, after the states.
    budget : int, default 4096
        The number of paths. Up to an eighth of them shape the controls.
        With a tolerance it is only a cap, and by default there is none.
    basis, algorithm
        As for `regress`.
    scheme : str or `scheme`, optional
    steps : int, optional
        By default 64, or more if the SDE is stiff or its coefficients vary in time.
    rng, workers, executor, checkpoint
        The run options of those names.
    **options
        The other run options. A tolerance bounds the root mean square half-width of the fit, over
        the states that paths reach. `rtol` is relative to the standard deviation of the fit.

    Returns
    -------
    Regression

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 0.0}, drift="0", diffusion="1", horizon=2.0)
    >>> round(float(qm.conditional(sde, "x^2", date=1.0, rng=1)(x=1.0)), 1)
    2.0
    """
    method = as_algorithm(algorithm, "regress")
    require_one_tolerance(payoff := as_outputs(payoff), "conditional")
    payoffs = PathPayoffs(require_sde(sde), payoff, path, is_observed=True)
    scenarios = ConditionalValue(payoffs, date, scheme, steps)
    paths, chain = (
        scenarios.checked_paths(USUAL_PATHS if budget is None else budget),
        scenarios.chain,
    )
    options |= {"rng": rng, "workers": workers, "executor": executor, "checkpoint": checkpoint}
    has_tolerance = any(options.get(name) for name in ("atol", "rtol"))
    cap = budget if has_tolerance and budget is not _USUAL_BUDGET else None
    with Run(method.name, budget=cap, **options) as run:
        statement = {"sde": sde, "payoff": payoff, "scheme": scheme, "steps": steps, "path": path}
        run.open(
            "conditional", method, chain.program(chain.payoffs), scenarios.date, statement=statement
        )
        warn_of_walls(sde, run, is_continuous=False)
        chosen = as_basis(basis) if basis else None
        if has_tolerance:
            return GrowingConditional(scenarios, method, chosen, run).result()
        return scenarios.fitted(paths, method, run, chosen)
