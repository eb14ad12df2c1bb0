"""`prepare`."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

from quietmc._base.errors import InputError, suggest
from quietmc._base.types import Floats
from quietmc._base.validate import snapshot
from quietmc._calls.outputs import hold_to_tolerances, run_for, with_parts
from quietmc._calls.statement import open_paths, paths_problem
from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.grid.timeline import moves_breaks
from quietmc._diffusion.grid.undeclared_barriers import warn_of_walls
from quietmc._diffusion.model.models import require_allowed
from quietmc._diffusion.model.scheme import Scheme
from quietmc._diffusion.model.sde import SDE, equation_of, with_data
from quietmc._diffusion.payoffs.functionals import Functional
from quietmc._diffusion.payoffs.path_payoffs import PathPayoffs
from quietmc._diffusion.stepping.process import Process
from quietmc._estimation.assessment import Assessment, missed_tolerance
from quietmc._estimation.plan import without
from quietmc._estimation.simulation import estimated
from quietmc._estimation.solver import solver_for
from quietmc._estimation.technique import Phase
from quietmc._graph.expr import leaves
from quietmc._graph.reading.books import StatedOutputs, as_outputs
from quietmc._models.doubts import inheriting_doubts
from quietmc._parts.build import AlgorithmChoice, Named, as_algorithm
from quietmc._parts.part import Algorithm
from quietmc._prepared.edges import Edges
from quietmc._prepared.guard import Guard
from quietmc._prepared.naming import varying
from quietmc._prepared.problem import KeptPlan, PreparedProblem
from quietmc._prepared.values import Varied
from quietmc._sampling.doubts import Cause
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.options import RunOptions
from quietmc._sampling.run import Run
from quietmc._sensitivities.request import Request
from quietmc._sensitivities.result import Sensitivities

#: The plan is made for this share of the tolerance, so that nearby values meet the whole of it.
_PLANNED_SHARE = 0.8


def prepare(
    sde: SDE | Mapping[str, Any],
    payoff: StatedOutputs,
    vary: str | Sequence[str] | Mapping[str, Any],
    *,
    path: Mapping[str, Functional | Named] | None = None,
    at: Sequence[float] | None = None,
    algorithm: AlgorithmChoice = "auto",
    scheme: Scheme | Named | None = None,
    steps: int | None = None,
    **options: Unpack[RunOptions],
) -> PreparedProblem:
    """Plan E[payoff(X_T)] once, and then get it quickly at any values of some parameters.

    Parameters
    ----------
    sde : SDE, or dict of name to law
        As for `sensitivities`.
    payoff, path, at, algorithm, scheme, steps, **options
        As for `expect`. They set the plan, and every call is held to the tolerance.
    vary : str, list of str, or dict of name to value
        The names of start values, parameters, arrays and tables, or for inputs such names as
        "x.mean". A dict gives first values, and may add names that only the payoff uses.

    Returns
    -------
    PreparedProblem
        Call it for an `Estimate`, and its `sensitivities` for the derivatives of that.

    Examples
    --------
    >>> sde = qm.model("heston", spot=100, variance=0.09, kappa=2, theta=0.09, xi=0.3, rho=-0.5)
    >>> price = qm.prepare(sde, "max(s - 100, 0)", ["kappa", "rho"], atol=0.01, rng=1)
    >>> round(price(rho=-0.6).value, 1), price.sensitivities(rho=-0.6).value.round(1)
    (11.6, array([0.1, 0.3]))
    """
    method = without(_preparable(algorithm), Phase.CONTROL)
    model, request, names, added = varying(sde, vary)
    statement = _Statement(
        model,
        Varied(names, equation_of(model)),
        as_outputs(snapshot(payoff)),
        snapshot(path),
        snapshot(at),
        scheme,
        steps,
        method,
    )
    with run_for(statement.payoff, method.name, options) as run:
        with inheriting_doubts(run):
            problem = statement(statement.varied.first)
        stated = {"sde": sde, "payoff": statement.payoff, "path": path, "at": at}
        open_paths(run, method, problem, request.whole, "prepare", **stated)
        hold_to_tolerances(statement.payoff, run, 1 if at is None else len(at))
        warn_of_walls(model, run, is_continuous=steps is None)
        process = problem.process()
        _require_sound(process, statement, added, run)
        plan = _planned(problem, process, statement, request, run)
        part = run.child(tolerance=(0, 0), price=0)
        plan.guard.trust_box(lambda x: plan.rerun(part, plan.setting(x, is_glance=True)), part)
    return PreparedProblem(plan, {name: options.get(name) for name in ("workers", "executor")})


@dataclass(frozen=True)
class _Statement:
    """The arguments of the call, which give the problem at any values."""

    model: SDE
    varied: Varied
    payoff: Any
    path: Any
    at: Any
    scheme: Any
    steps: int | None
    algorithm: Algorithm

    def __call__(self, values: Floats) -> Expectation:
        varied = self.varied
        # A table keeps its first values in the graph, beside the change in each entry.
        sde = varied.applied(self.model, values, tables=False)
        first, now = self.model.parameters, sde.parameters
        require_allowed(
            self.model, {x: now[x] for x in varied.entries if x in now and now[x] != first[x]}
        )
        for name, limits in sde.bounds.items():
            sde._limits(name, limits)
        names = [*varied.tables, *(x for x in varied.entries if "(" not in x)]
        sde = with_data(sde, names, dict(zip(varied.entries, values.tolist(), strict=True)))
        payoffs = PathPayoffs(sde, self.payoff, self.path, at=self.at)
        return paths_problem(payoffs, self.scheme, self.steps, self.algorithm)

    def labelled(self, result: Sensitivities) -> Sensitivities:
        return with_parts(result, self.payoff, first={"date": self.at}, last=result._derivatives)


def _preparable(choice: AlgorithmChoice) -> Algorithm:
    algorithm: Algorithm = as_algorithm(choice, "expect")
    if not algorithm._can_be_prepared:
        raise InputError(
            f"What the algorithm {algorithm.name!r} learns may hold only at the first values, so "
            "it cannot be prepared. Use algorithm='auto'."
        )
    return algorithm


def _require_sound(process: Process, statement: _Statement, added: Sequence[str], run: Run) -> None:
    """Refuse what no fixed steps can follow, and warn of a name that may be read unseen."""
    varied = statement.varied
    used = leaves([*process.start, *process.next_state, *process.payoffs])
    for name in added:
        if process.equation.data[name] not in used:
            known = {*process.sde.x0, *process.sde.parameters} - {*added}
            raise InputError(
                f"There is no parameter {name!r}, and the payoff does not use it. "
                f"{suggest(name, known)}"
            )
    if moves_breaks(process, kinks=statement.steps is None):
        raise InputError(
            "The time at which a coefficient jumps or bends depends on "
            f"{' or '.join(varied.spans)}, and fixed steps cannot follow it. Leave that name out "
            "of vary, or call expect each time. A bend may move if you give steps."
        )
    for doubt in solver_for("sensitivities").unfollowed(process, varied.spans):
        run.warn(doubt)


def _planned(
    problem: Expectation, process: Process, statement: _Statement, request: Request, run: Run
) -> KeptPlan:
    result = estimated(problem, statement.algorithm, run._kept_part(_PLANNED_SHARE))
    if (rerun := result._sampled.rerun) is None:
        raise InputError(
            "A technique of this algorithm averages in a way of its own, which cannot be prepared. "
            "Use algorithm='auto'."
        )
    planned = dataclasses.replace(
        with_parts(result, statement.payoff, first={"date": statement.at}),
        seed=run.seed,
        _sampled=result._sampled._replace(rerun=None, plain=None, gain=None),
    )
    if process.scheme.name != (scheme := planned.details["scheme"]):
        process = problem.process(scheme)
    varied, parameters = statement.varied, equation_of(problem.sde).data
    first = Assessment.of_result(result).without(Cause.TOLERANCE)
    for doubt in (*first.doubts, *missed_tolerance(run, first)):
        run._doubt(doubt, problem.shape)
    return KeptPlan(
        rerun,
        varied,
        [parameters[entry] for entry in varied.entries],
        request,
        Guard(statement, varied, planned, process, run, is_continuous=problem.steps is None),
        Estimate(
            **{field.name: getattr(planned, field.name) for field in dataclasses.fields(Estimate)}
        ),
        # Each call finds for itself whether it meets enough events, and the tolerance.
        [x for x in run._doubts if x.cause is Cause.OTHER],
        run._tolerances,
        functools.partial(_examine_slopes, statement, rerun.processes),
        statement.labelled,
    )


def _examine_slopes(
    statement: _Statement, sampled: Sequence[Any], values: Floats
) -> tuple[list[str], Edges]:
    stated = statement(values).process(sampled[0].scheme if sampled else None)
    edges = Edges(stated, [stated.equation.data[entry] for entry in statement.varied.entries])
    return list(solver_for("sensitivities").left_out(stated, sampled)), edges
