"""`integrate` and `approximate`."""

from collections.abc import Sequence
from typing import Any, TypeVar, Unpack, cast

from quietmc._base.errors import InputError
from quietmc._calls.controls import UserControl, paying_controls, require_controls
from quietmc._calls.outputs import hold_to_tolerances, require_one_tolerance, run_for, with_parts
from quietmc._calls.statement import inputs_problem, problem_at_new_points, simplified_integral
from quietmc._estimation.solver import solver_for
from quietmc._graph.reading.books import StatedOutputs, as_outputs
from quietmc._integrals.designs import Runs
from quietmc._integrals.experiment import Experiment
from quietmc._integrals.integral import Integral
from quietmc._integrals.lost_mass import warn_of_lost_mass
from quietmc._integrals.surrogate import Surrogate
from quietmc._laws.inputs import Inputs
from quietmc._parts.build import AlgorithmChoice, as_algorithm, solved
from quietmc._parts.part import Algorithm
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.options import RunOptions
from quietmc._sampling.run import Run

_Result = TypeVar("_Result")


def integrate(
    f: StatedOutputs | Runs,
    inputs: Any,
    *,
    controls: Sequence[UserControl] | None = None,
    algorithm: AlgorithmChoice = "auto",
    **options: Unpack[RunOptions],
) -> Estimate:
    """Estimate E[f(Y)] for random inputs Y.

    Parameters
    ----------
    f : str, callable, `payoff`, a list or a dict of them, or `runs`
        A formula in the inputs' names, a callable ``f(*inputs)`` on arrays, or runs that exist.
    inputs : law, list of laws, or dict of name to law
        A law is a string such as ``"normal(0, 1)"``, a SciPy distribution, `iid` or `copula`.
        A formula knows one law as ``x``, and a list as ``x[0]``, ``x[1]`` and so on.
    controls : list of `control`, optional
        Functions of the inputs with known means, or cheaper models. `budget` and `evaluations` are
        then in units of one evaluation of f.
    algorithm : str or `algorithm`, default "auto"
    **options
        The run options.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> inputs = {"a": "normal(0, 1)", "b": "beta(2, 5)"}
    >>> result = qm.integrate("exp(a) * b", inputs, rtol=1e-6, rng=1)
    >>> round(result.value, 5)
    0.47106
    """
    method = as_algorithm(algorithm, "integrate")
    f = as_outputs(f)
    with run_for(f, method.name, options) as run:
        if offered := require_controls(controls):
            return with_parts(_with_controls(method, f, inputs, offered, run), f)
        return with_parts(_solved("integrate", Estimate, method, f, inputs, run), f)


def approximate(
    f: StatedOutputs | Runs,
    inputs: Any,
    *,
    algorithm: AlgorithmChoice = "auto",
    **options: Unpack[RunOptions],
) -> Surrogate:
    """Fit a cheap surrogate of f, which also gives its moments and sensitivities.

    Parameters
    ----------
    f, inputs
        As for `integrate`.
    algorithm : str or `algorithm`, default "auto"
    **options
        The run options. A tolerance bounds the root mean square error, and `rtol` is relative
        to the standard deviation of f.

    Returns
    -------
    Surrogate

    Examples
    --------
    >>> g = qm.approximate("sin(a) + b^2", {"a": "uniform(-1, 1)", "b": "normal(0, 1)"}, rng=1)
    >>> round(float(g(a=0.5, b=2.0)), 6)
    4.479426
    """
    method = as_algorithm(algorithm, "approximate")
    require_one_tolerance(f := as_outputs(f), "approximate")
    with Run(method.name, **options) as run:
        return _solved("approximate", Surrogate, method, f, inputs, run)


def _solved(
    call: str, kind: type[_Result], method: Algorithm, f: object, inputs: object, run: Run
) -> _Result:
    if isinstance(f, Runs):
        if run.is_resumable:
            raise InputError("Runs that exist need no checkpoint. Leave it out.")
        _require_serves_runs(method, call)
        # The same table gives the same fit, unless the user asks for other folds.
        run._seed_by_default(0)
        return solved(method, f"{call}_runs", kind, Experiment._of(f, Inputs(inputs), run), run)
    problem = inputs_problem(run, f, inputs)
    problem._tails.is_for_surrogate = call == "approximate"
    _open(call, method, problem, run, f=f, inputs=inputs)
    if problem._may_fail:
        _require_serves_runs(method, call)
        return solved(method, f"{call}_runs", kind, problem.experiment(run), run)
    is_mean = call == "integrate"
    return solved(
        method, call, kind, simplified_integral(problem, method) if is_mean else problem, run
    )


def _open(call: str, method: Algorithm, problem: Integral, run: Run, **statement: object) -> None:
    run.open(call, method, problem.program(), statement=statement)
    hold_to_tolerances(statement["f"], run)
    warn_of_lost_mass(problem._simulated.graph or (), problem._inputs, problem.shape, run)


def _require_serves_runs(method: Algorithm, call: str) -> None:
    if not hasattr(method, f"{call}_runs"):
        raise InputError(
            f"The algorithm {method.name!r} must choose its own points, and get a value at each. "
            "For runs that exist already or may fail, use algorithm='auto'."
        )


def _with_controls(
    method: Algorithm, f: object, inputs: object, controls: list[UserControl], run: Run
) -> Estimate:
    refusal = (
        "controls need an f that gives a value at every new point, and not runs that exist "
        "already or may fail. Leave them out."
    )
    problem, given = paying_controls(problem_at_new_points(run, f, inputs, refusal), controls)
    everything = problem._reshaped((len(problem.functions),))
    _open("integrate", method, everything, run, f=f, inputs=inputs, controls=controls)
    problem, sizes = simplified_integral(problem, method), given.sizes
    return cast("Estimate", solver_for("controls").solve(problem, controls, sizes, method, run))
