"""What every call does first: read the problem, tie any checkpoint to it, and warn of its form.

A checkpoint is known by the call's name, its settings and its statement, so none of those may
change from one release to the next.
"""

from quietmc._base.errors import InputError
from quietmc._base.validate import require_integer
from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.model.scheme import Scheme, as_scheme
from quietmc._diffusion.payoffs.path_payoffs import PathPayoffs
from quietmc._diffusion.stepping.chain import MOST_STEPS, Chain
from quietmc._integrals.designs import Runs
from quietmc._integrals.integral import Integral
from quietmc._integrals.simulation import InputSimulation
from quietmc._models.doubts import inheriting_doubts
from quietmc._parts.build import Named
from quietmc._parts.part import Algorithm
from quietmc._sampling.run import Run


def paths_problem(
    payoffs: PathPayoffs, scheme: Scheme | Named | None, steps: int | None, algorithm: Algorithm
) -> Expectation:
    """Return the problem of an SDE's payoffs, simplified if the algorithm takes it so."""
    stated = payoffs
    if algorithm._takes_simplified:
        payoffs = payoffs.simplified(has_scheme=scheme is not None, is_continuous=steps is None)
    return Expectation(
        payoffs.sde,
        payoffs.process,
        payoffs.shape,
        None if scheme is None else as_scheme(scheme),
        checked_steps(steps),
        _payment_times=payoffs.payment_times,
        _is_simplified=payoffs is not stated,
        _restricted=None
        if stated.others
        else lambda outputs: paths_problem(stated.part(outputs), scheme, steps, algorithm),
    )


def checked_steps(steps: int | None) -> int | None:
    """Return the user's number of steps, if they gave one."""
    return None if steps is None else require_integer("steps", steps, at_most=MOST_STEPS)


def open_paths(
    run: Run, algorithm: Algorithm, problem: Expectation, *settings: object, **statement: object
) -> None:
    """Begin a run on an SDE. All such calls have the name "expect" in a checkpoint."""
    if run.is_resumable:
        chain, settings = Chain(problem.process(), 2), (problem.scheme, problem.steps, *settings)
        run.open("expect", algorithm, chain.program(chain.payoffs), *settings, statement=statement)


def inputs_problem(run: Run, f: object, inputs: object) -> Integral:
    """Return the problem, and give the run the doubts of any fitted model that f calls."""
    with inheriting_doubts(run):
        return Integral(f, inputs)


def simplified_integral(problem: Integral, algorithm: Algorithm) -> Integral:
    """Return it without the inputs that nothing reads, if the algorithm takes it so."""
    simulation = problem._simulated
    if algorithm._takes_simplified and problem.program().native:
        graph = simulation.graph or ()
        if (inputs := simulation.inputs.read_by(graph)) is not simulation.inputs:
            return Integral._of(InputSimulation.of(graph, inputs), problem.shape)
    return problem


def problem_at_new_points(run: Run, f: object, inputs: object, refusal: str) -> Integral:
    """Return the problem of a call that must get a value of f wherever it asks."""
    if isinstance(f, Runs) or (problem := inputs_problem(run, f, inputs))._may_fail:
        raise InputError(refusal)
    return problem
