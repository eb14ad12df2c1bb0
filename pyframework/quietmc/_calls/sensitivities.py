"""`sensitivities`."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

from quietmc._calls.controls import UserControl, require_controls
from quietmc._calls.outputs import hold_to_tolerances, run_for, with_parts
from quietmc._calls.statement import open_paths, paths_problem
from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.grid.undeclared_barriers import warn_of_walls
from quietmc._diffusion.model.scheme import Scheme
from quietmc._diffusion.model.sde import SDE, equation_of, freed, require_sde
from quietmc._diffusion.payoffs.functionals import Functional
from quietmc._diffusion.payoffs.path_payoffs import PathPayoffs
from quietmc._estimation.attempts import dropped, judged
from quietmc._estimation.given import Given
from quietmc._estimation.plan import Planner, without
from quietmc._estimation.solver import solver_for
from quietmc._estimation.technique import Phase
from quietmc._graph.reading.books import StatedOutputs, as_outputs
from quietmc._parts.build import AlgorithmChoice, Named, as_algorithm
from quietmc._parts.part import Algorithm
from quietmc._sampling.options import RunOptions
from quietmc._sampling.run import Run
from quietmc._sensitivities.laws import as_recursion
from quietmc._sensitivities.request import Request
from quietmc._sensitivities.result import Sensitivities
from quietmc._sensitivities.witness import DerivativeWitness


def sensitivities(
    sde: SDE | Mapping[str, Any],
    payoff: StatedOutputs,
    wrt: str | Sequence[str | Sequence[str]],
    *,
    method: str = "auto",
    path: Mapping[str, Functional | Named] | None = None,
    at: Sequence[float] | None = None,
    controls: Sequence[UserControl] | None = None,
    algorithm: AlgorithmChoice = "auto",
    scheme: Scheme | Named | None = None,
    steps: int | None = None,
    **options: Unpack[RunOptions],
) -> Sensitivities:
    """Estimate derivatives of E[payoff(X_T)] by start values and parameters.

    Parameters
    ----------
    sde : SDE, or dict of name to law
        Inputs as for `integrate` may stand for the SDE. `wrt` then names their laws' parameters, as
        in "x.mean".
    payoff, path, at, algorithm, scheme, steps, **options
        As for `expect`. For a table's entries, `rtol` is relative to the largest of them.
    controls : list of `control`, optional
        Payoffs with known means, or cheaper models of the payoff, whose derivatives then serve.
    wrt : str or list
        Each entry is the name of a state, for its start value, or of a parameter. The name of a
        table or an array gives a derivative for each of its entries, in C order.
        A pair of names is a second
        derivative.
    method : {"auto", "pathwise", "adjoint", "difference"}
        Derivatives of the graph along each path, taken forward or in one sweep backward; or
        differences on common random numbers. "auto" takes the cheapest that is right.

    Returns
    -------
    Sensitivities
        An `Estimate` with an entry for each derivative, after any for the payoffs.

    Examples
    --------
    >>> sde = qm.model("black-scholes", spot=100, vol=0.2)
    >>> qm.sensitivities(sde, "max(s - 100, 0)", ["s", ("s", "s")], atol=1e-4, rng=1).value.round(3)
    array([0.54, 0.02])
    """
    chosen, offered = as_algorithm(algorithm, "expect"), require_controls(controls, at=at)
    payoff = as_outputs(payoff)
    if isinstance(sde, Mapping):
        request = Request(wrt, method, {})
        model, parameters = as_recursion(sde, request.names)
        request.rename(parameters)
    else:
        model = require_sde(sde)
        request = Request(wrt, method, equation_of(model).tables, equation_of(model).shapes)

    def problem_of(varied: SDE, others: Sequence[object] = ()) -> Expectation:
        payoffs = PathPayoffs(varied, payoff, path, at=at, others=others)
        if others:
            request.given = Given(offered, [graph.size for graph in payoffs.others])
            request.given.require_fit(payoffs.graph.size)
        return paths_problem(payoffs, scheme, steps, chosen)

    @functools.cache
    def stated(tables: str) -> Expectation:
        return problem_of(
            freed(model, request.names, None, tables), [control.f for control in offered]
        )

    with run_for(payoff, chosen.name, options) as run:
        statement: dict[str, object] = {"sde": sde, "payoff": payoff, "path": path, "at": at}
        statement |= {"controls": offered} if offered else {}
        open_paths(run, chosen, stated("whole"), request.whole, method, **statement)
        hold_to_tolerances(payoff, run, 1 if at is None else len(at), len(request.by_entry))
        warn_of_walls(model, run, is_continuous=steps is None)
        solve = functools.partial(solver_for("sensitivities").solve, stated)
        if isinstance(chosen, Planner):
            witness = DerivativeWitness(model, problem_of, request, run)
            result = _witnessed(solve, request, chosen, witness, run)
        else:
            result = solve(request, chosen, run)
        return with_parts(result, payoff, first={"date": at}, last=result._derivatives)


def _witnessed(
    solve: Callable[[Request, Algorithm, Run], Sensitivities],
    request: Request,
    algorithm: Planner,
    witness: DerivativeWitness,
    run: Run,
) -> Sensitivities:
    """Return the first way's result that a difference bears out, of ever plainer ways."""
    # What the other phases make is checked as any mean is, since they come after the derivatives.
    plainer = without(algorithm, Phase.CONDITION)
    ways = {"smoothing": (request, algorithm), "derivatives along paths": (request, plainer)}
    if request.allows_differences:
        ways["differences"] = request.by_differences(), plainer
    notes = list[str]()
    for number, (name, way) in enumerate(ways.items(), 1):
        with run._on_trial() as trial:
            result = solve(*way, run)
            if (verdict := witness.verdict(result)).holds or number == len(ways):
                break
            trial.withdraw(refund=True)
        notes.append(dropped(name, verdict))
    return judged(result, verdict, run, notes)
