"""`parametric`."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Unpack

import numpy as np

from quietmc._base.errors import InputError, suggest
from quietmc._base.types import Nodes
from quietmc._base.validate import require_integer
from quietmc._diffusion.grid.stability import on_stable_steps
from quietmc._diffusion.grid.undeclared_barriers import warn_of_walls
from quietmc._diffusion.model.scheme import Scheme, as_scheme, best_scheme
from quietmc._diffusion.model.sde import SDE, equation_of, freed
from quietmc._diffusion.payoffs.functionals import Functional
from quietmc._diffusion.payoffs.path_payoffs import PathPayoffs
from quietmc._diffusion.stepping.chain import MOST_STEPS, Chain
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.intake import PROBES, output_shape, to_graph
from quietmc._engine.program import Program, Stage
from quietmc._families.box import Box
from quietmc._families.family import Family
from quietmc._families.model import ReducedBasis
from quietmc._families.paths import of_paths
from quietmc._families.reduction import Reduction
from quietmc._families.sampler import Sampler
from quietmc._families.smoothing import integrand
from quietmc._graph.expr import Expr, leaves, substitute, variable
from quietmc._graph.reading.notation import require_names
from quietmc._integrals.lost_mass import warn_of_lost_mass
from quietmc._laws.inputs import Inputs
from quietmc._parts.build import AlgorithmChoice, Named, as_algorithm, solved
from quietmc._sampling.diagnostics import naming
from quietmc._sampling.options import RunOptions
from quietmc._sampling.run import Run


def parametric(
    f: Any,
    inputs: Any,
    parameters: Any,
    *,
    path: Mapping[str, Functional | Named] | None = None,
    algorithm: AlgorithmChoice = "auto",
    scheme: Scheme | Named | None = None,
    steps: int | None = None,
    **options: Unpack[RunOptions],
) -> ReducedBasis:
    """Pay once, and then get E[f(inputs, parameters)] cheaply at any parameters.

    Parameters
    ----------
    f : str, callable or list of them
        A formula in the inputs and the parameters, or a callable ``f(*inputs, *parameters)``.
        Each output gets snapshots of its own.
    inputs : laws or SDE
        Laws are as for `integrate`. With an SDE, `f` is its payoff, and the two may come in
        either order.
    parameters : dict of name to (low, high), or a table of trial values
        With an SDE, each is one of its parameters, a state's start value, or new to the payoff.
    algorithm : str or `algorithm`, default "auto"
    path, scheme, steps : optional
        As for `expect`.
    **options
        The run options. A tolerance holds for each query, and `budget` is for the offline work.

    Returns
    -------
    ReducedBasis

    Examples
    --------
    >>> calls = qm.parametric("max(exp(s*z - s*s/2) - k, 0)", {"z": "normal(0, 1)"},
    ...                       {"k": (0.8, 1.2), "s": (0.1, 0.4)}, atol=1e-4, rng=1)
    >>> calls(k=1.0, s=[0.2, 0.3]).value.round(3)
    array([0.08 , 0.119])
    """
    f, inputs = (inputs, f) if isinstance(f, SDE) else (f, inputs)
    method, box = as_algorithm(algorithm, "parametric"), Box(parameters)
    steps = None if steps is None else require_integer("steps", steps, at_most=MOST_STEPS)
    with Run(method.name, **options) as run:
        statement = {"f": f, "inputs": inputs, "scheme": scheme, "path": path}

        def open_checkpoint(program: Program) -> None:
            run.open("parametric", method, program, box.low, box.high, steps, statement=statement)

        def reduced(problem: Process | Family) -> tuple[Family, Reduction]:
            known = len(run.warnings)
            family = (
                problem
                if isinstance(problem, Family)
                else of_paths(box, problem, run, steps, smooths=smooths)
            )
            doubts.extend(run.warnings[known:])
            return family, solved(method, "parametric", Reduction, family, run)

        def next_reduced(problems: Iterator[Process | Family]) -> tuple[Family, Reduction]:
            problem = next(problems)
            if isinstance(problem, Process) and steps is None:
                return on_stable_steps(problem, reduced)
            return reduced(problem)

        problems: Iterator[Process | Family]
        smooths = bool(getattr(method, "smoothing", False))
        if isinstance(inputs, SDE):
            graph, each = _processes(f, inputs, box, open_checkpoint, run, path, scheme, steps)
            problems = iter(each)
        elif path is None and scheme is None and steps is None:
            graph, problems = _of_inputs(
                f, _fixed_laws(inputs, box), box, open_checkpoint, run, smooths=smooths
            )
        else:
            raise InputError("path, scheme and steps are for an SDE, and these inputs are laws.")
        reductions: list[Reduction] = []
        whole, budget, doubts = run.limits, run.budget, list(run.warnings)
        for number, output in enumerate(graph.flat):
            # Each output gets an equal part, with whatever those before it left.
            done = number + 1
            run.limits = whole.within(budget and budget * done // graph.size, done / graph.size)
            family, reduction = next_reduced(problems)
            reductions.append(dataclasses.replace(reduction, bias=family.bias))
            name = naming(np.arange(graph.size) == number, output_shape(f, graph))
            with run.limits.attempt():
                corner, is_constant = (
                    box.low[:, np.newaxis],
                    output.value is not None or family.is_settled,
                )
                for doubt in reductions[-1].doubts(run, corner, is_constant=is_constant):
                    doubts.append(name + doubt)
                    run.warn(doubts[-1])
    snapshots = np.hstack([own.snapshots for own in reductions])
    return ReducedBasis(
        **run.ledger(),
        size=snapshots.shape[1],
        seed=run.seed,
        box={
            name: (low, high)
            for name, low, high in zip(box.names, box.low.tolist(), box.high.tolist(), strict=True)
        },
        snapshots=dict(zip(box.names, snapshots, strict=True)),
        _variables={name: variable(name) for name in box.names},
        _reductions=reductions,
        _doubts=doubts,
        _shape=output_shape(f, graph),
        _options={"atol": run.atol or None, "rtol": run.rtol or None, "confidence": run.confidence},
    )


def _fixed_laws(inputs: Any, box: Box) -> Inputs:
    try:
        return Inputs(inputs)
    except InputError as error:
        if not any(f"{name!r} is not defined" in str(error) for name in box.names):
            raise
        raise InputError(
            "All parameters share one sample, so a law cannot use them. Move them into f, as in "
            "'mu + z' with z = 'normal(0, 1)'."
        ) from error


def _of_inputs(
    f: Any,
    inputs: Inputs,
    box: Box,
    open_checkpoint: Callable[[Program], None],
    run: Run,
    *,
    smooths: bool,
) -> tuple[Nodes, Iterator[Family]]:
    require_names(
        [*(name for name in inputs.variables if "[" not in name), *box.names],
        "the inputs and the parameters",
    )
    free: dict[str, Expr] = {name: variable(name) for name in box.names}
    scope, shares = inputs.scope(), np.random.default_rng(1).random((PROBES, len(free)))
    probes = np.vstack([scope.probes(), (box.low + shares * (box.high - box.low)).T])
    graph = to_graph(
        f,
        dataclasses.replace(scope, variables={**scope.variables, **free}, probes=lambda: probes),
        "f",
    )
    functions = inputs.sampled(list(graph.flat))
    open_checkpoint(Program(Stage(list(free.values()), functions, inputs.ranks)))
    middle = dict(zip(free.values(), ((box.low + box.high) / 2).tolist(), strict=True))
    warn_of_lost_mass(substitute(list(graph.flat), middle), inputs, output_shape(f, graph), run)

    def family(function: Expr) -> Family:
        own = integrand(function, inputs, list(free.values()), box, smooths=smooths)
        ranks = [x.rank for x in own.coordinates]
        tails = [x.rank for x in own.coordinates if not np.isfinite(x.law.support).all()]
        explain = inputs.explain if own.coordinates is inputs.coordinates else None
        stage = Stage(list(free.values()), [own.function], ranks, explain=explain)
        return Family(
            box,
            Sampler([stage]),
            len(ranks),
            tails=() if own.is_settled else tails,
            is_settled=own.is_settled,
            rounding=own.rounding,
        )

    return graph, map(family, graph.flat)


def _processes(
    payoff: Any,
    sde: SDE,
    box: Box,
    open_checkpoint: Callable[[Program], None],
    run: Run,
    path: object,
    scheme: Scheme | Named | None,
    steps: int | None,
) -> tuple[Nodes, list[Process]]:
    middles = dict(zip(box.names, ((box.low + box.high) / 2).tolist(), strict=True))
    require_names(
        ["t", *{**sde.x0, **sde.parameters, **middles}], "the time, the states and the parameters"
    )
    known, stated = [*sde.parameters, *sde.x0], sde
    sde = freed(
        sde, box.names, {name: value for name, value in middles.items() if name not in sde.x0}
    )
    contract, chosen = (
        PathPayoffs(sde, payoff, path),
        as_scheme(scheme) if scheme else best_scheme(sde),
    )
    process = contract.process(chosen)
    used = leaves([*process.payoffs, *process.next_state])
    for name in box.names:
        if name not in known and equation_of(sde).free[name] not in used:
            raise InputError(
                f"The parameter {name!r} is not one of the SDE's, and the payoff does not use it. "
                f"{suggest(name, known)}"
            )
    chain = Chain(process, 2)
    open_checkpoint(chain.program(chain.payoffs))
    warn_of_walls(stated, run, is_continuous=steps is None)
    return contract.graph, [dataclasses.replace(process, payoffs=(own,)) for own in process.payoffs]
