"""`parametric`."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack, cast

import numpy as np

from quietmc._base.deadline import OutOfTimeError
from quietmc._base.errors import InputError, suggest
from quietmc._base.types import Nodes
from quietmc._calls.outputs import require_one_tolerance
from quietmc._calls.statement import checked_steps
from quietmc._compat.techniques import techniques_for_family
from quietmc._diffusion.grid.stability import on_stable_steps
from quietmc._diffusion.grid.undeclared_barriers import warn_of_walls
from quietmc._diffusion.model.scheme import Scheme, as_scheme, best_scheme
from quietmc._diffusion.model.sde import SDE, equation_of, freed
from quietmc._diffusion.payoffs.functionals import Functional
from quietmc._diffusion.payoffs.path_payoffs import PathPayoffs
from quietmc._diffusion.stepping.chain import Chain
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.intake import PROBES, output_shape, to_graph
from quietmc._engine.program import Program, Stage
from quietmc._estimation.attempts import dropped, suspects, unexplained
from quietmc._estimation.plan import Plan, Planner, details_of, techniques_of
from quietmc._estimation.technique import Phase, Technique
from quietmc._estimation.witness import LABEL, Answer, Verdict, Witness
from quietmc._families.box import Box
from quietmc._families.family import Family
from quietmc._families.inputs import of_inputs
from quietmc._families.model import ReducedBasis
from quietmc._families.paths import of_paths
from quietmc._families.reduction import Reduction
from quietmc._graph.expr import Expr, leaves, substitute, variable
from quietmc._graph.reading.arrays import gathered
from quietmc._graph.reading.books import as_outputs
from quietmc._graph.reading.notation import require_names
from quietmc._integrals.lost_mass import warn_of_lost_mass
from quietmc._integrals.simulation import InputSimulation
from quietmc._laws.inputs import Inputs
from quietmc._parts.build import AlgorithmChoice, Named, as_algorithm, solved
from quietmc._parts.part import Algorithm
from quietmc._sampling.doubts import Doubt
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
    require_one_tolerance(f := as_outputs(f), "parametric")
    steps = checked_steps(steps)
    with Run(method.name, **options) as run:
        statement = {"f": f, "inputs": inputs, "scheme": scheme, "path": path}

        def open_checkpoint(program: Program) -> None:
            run.open("parametric", method, program, box.low, box.high, steps, statement=statement)

        outputs: Sequence[Process | InputSimulation]
        if isinstance(inputs, SDE):
            graph, outputs = _processes(f, inputs, box, open_checkpoint, run, path, scheme, steps)
        elif path is None and scheme is None and steps is None:
            graph, outputs = _integrands(f, _fixed_laws(inputs, box), box, open_checkpoint, run)
        else:
            raise InputError("path, scheme and steps are for an SDE, and these inputs are laws.")
        builder, reductions = _Reducer(box, steps, method, list(run.warnings)), list[Reduction]()
        for number, output in enumerate(graph.flat):
            # Each output gets an equal part, with whatever those before it left.
            part = run.child(1 / (graph.size - number))
            family, reduction = builder.reduced(outputs[number], part)
            reductions.append(dataclasses.replace(reduction, bias=family.bias))
            with part.limits.attempt():
                is_constant = output.value is not None or family.is_settled
                for text in reductions[-1].doubts(part, np.c_[box.low], is_constant=is_constant):
                    run._doubt(doubt := Doubt(text, outputs=(number,)), output_shape(f, graph))
                    builder.doubts.append(doubt.message(output_shape(f, graph)))
    snapshots = np.hstack([reduction.snapshots for reduction in reductions])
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
        _doubts=builder.doubts,
        _shape=output_shape(f, graph),
        _options={"atol": run.atol or None, "rtol": run.rtol or None, "confidence": run.confidence},
    )


@dataclass(frozen=True)
class _Reducer:
    """Takes each output through the techniques and then the algorithm."""

    box: Box
    steps: int | None
    algorithm: Algorithm
    #: The warnings that hold for every answer of the model.
    doubts: list[str]

    def reduced(self, output: Process | InputSimulation, run: Run) -> tuple[Family, Reduction]:
        techniques, notes = self._techniques, list[str]()

        def solve(problem: Process | InputSimulation) -> tuple[Family, Reduction]:
            known = len(run.warnings)
            if isinstance(problem, Process):
                family = of_paths(self.box, problem, self.steps, techniques, run)
            else:
                family = of_inputs(self.box, problem, techniques, run)
            self.doubts.extend(run.warnings[known:])
            return family, solved(self.algorithm, "parametric", Reduction, family, run)

        while True:
            with run._on_trial() as trial:
                doubted = len(self.doubts)
                if isinstance(output, Process) and self.steps is None:
                    family, reduction = on_stable_steps(output, solve)
                else:
                    family, reduction = solve(output)
                plan = cast("Plan", family._plan)
                verdict, names = self._verdict(family, reduction, plan, run)
                if not names:
                    break
                trial.withdraw(refund=True)
                del self.doubts[doubted:]
            notes.append(dropped(names[0], verdict))
            techniques = [technique for technique in techniques if technique.name != names[0]]
        if not verdict.holds:
            run._doubt(doubt := unexplained(verdict))
            self.doubts.append(doubt.text)
        choices = details_of(plan.lead) | ({"why": "; ".join(notes)} if notes else {})
        if choices and run.history:
            run.history[-1] = {**run.history[-1], "techniques": choices}
        return family, reduction

    def _verdict(
        self, family: Family, reduction: Reduction, plan: Plan, run: Run
    ) -> tuple[Verdict, list[str]]:
        """Return the witness's verdict on one random query, and any techniques to blame."""
        if not (isinstance(self.algorithm, Planner) and family.sampler.program.native):
            return Verdict(), []
        part = run.child(price=0)
        shares = np.random.default_rng([run.seed, LABEL]).random(len(self.box.names))
        point = np.c_[self.box.low + shares * (self.box.high - self.box.low)]
        witness, verdict = (
            Witness(plan.lead._stated, family._grid, part, point.ravel().tolist()),
            Verdict(),
        )
        with contextlib.suppress(OutOfTimeError):
            value, stderr, _, sd, _ = reduction.answer(point, part)
            verdict = witness.verdict(Answer(value, value, stderr, sd), None)
        return verdict, [] if verdict.holds else suspects(plan, witness)

    @property
    def _techniques(self) -> list[Technique]:
        """Those that serve a whole box. The snapshots are a family's controls, on one step size."""
        if not isinstance(self.algorithm, Planner):
            return techniques_for_family(self.algorithm)
        return techniques_of(self.algorithm, Phase.CONDITION, Phase.REPLICATE, Phase.ORDER_NOISE)


def _fixed_laws(inputs: Any, box: Box) -> Inputs:
    try:
        return Inputs(inputs)
    except InputError as error:
        if error._undefined_name not in box.names:
            raise
        raise InputError(
            "All parameters share one sample, so a law cannot use them. Move them into f, as in "
            "'mu + z' with z = 'normal(0, 1)'."
        ) from error


def _integrands(
    f: Any,
    inputs: Inputs,
    box: Box,
    open_checkpoint: Callable[[Program], None],
    run: Run,
) -> tuple[Nodes, list[InputSimulation]]:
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
    simulations = [InputSimulation.of([function], inputs) for function in graph.flat]
    varied: dict[str, Any] = {"parameters": list(free.values()), "_scatter": box._scattered}
    return graph, [dataclasses.replace(simulation, **varied) for simulation in simulations]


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
        ["t", *{**gathered(sde.x0), **sde.parameters, **middles}],
        "the time, the states and the parameters",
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
    return contract.graph, [
        dataclasses.replace(process, payoffs=(output,)) for output in process.payoffs
    ]
