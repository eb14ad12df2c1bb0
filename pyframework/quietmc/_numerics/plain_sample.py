"""The plain sample by which a tail is first seen. A search's rounds are as large."""

import functools
import math
from typing import NamedTuple, cast

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.grid.stability import on_stable_steps
from quietmc._diffusion.simulation import PathSimulation
from quietmc._diffusion.stepping.chain import Chain
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.program import Program, Stage, evaluate
from quietmc._estimation.pilot import Pilot
from quietmc._estimation.rare import WeightedSample
from quietmc._estimation.simulation import Simulation
from quietmc._graph import fn
from quietmc._graph.expr import draw, variable
from quietmc._integrals.simulation import InputSimulation
from quietmc._sampling.run import Run

#: The sample has `_BLACK_BOX_SIZE` points for a black box, and `_USUAL_SIZE` for any other function
#: of inputs.
_BLACK_BOX_SIZE, _USUAL_SIZE = 256, 2048
#: A sample of paths has as many as `ROUND_WORK` buys, between `_LEAST_PATHS` and `_MOST_PATHS`.
ROUND_WORK, _LEAST_PATHS, _MOST_PATHS = 1e8, 512, 8192
#: The sample takes at most budget / _ONE_PART_IN, but has at least `_FEWEST_POINTS` points or
#: `_FEWEST_PATHS` paths.
_ONE_PART_IN, _FEWEST_POINTS, _FEWEST_PATHS = 24, 32, 128
#: A proposal biases nothing, so it is learned on few steps.
_STEPS = 24


class PlainSample(NamedTuple):
    """The sample, with the simulation that gave it and the program for one more."""

    sample: WeightedSample
    #: On paths, it may have been given more steps.
    simulation: Simulation
    program: Program

    @property
    def size(self) -> int:
        return len(self.sample.ratios)


def plain_sample(simulation: Simulation, run: Run) -> PlainSample:
    """Take it, and charge the run."""
    if isinstance(simulation, PathSimulation):
        return _of_paths(simulation, run)
    inputs, program = cast("InputSimulation", simulation), simulation.program()
    most = _BLACK_BOX_SIZE if program._is_black_box else _USUAL_SIZE
    count = run.limits.share(_ONE_PART_IN, most=most, least=_fewest(_FEWEST_POINTS, run))
    scores, score = sobol_scores(len(inputs.ranks), count, run)[1], variable("score")
    ranks = evaluate([fn.normal_cdf(score)], [score], [scores.ravel()]).reshape(scores.shape)
    at_ranks = Program(Stage(inputs.ranks, inputs.outputs, explain=inputs.explain))
    values = at_ranks.values(run.given(list(ranks)))
    run.spend(count)
    return PlainSample(WeightedSample(values, np.ones(count), scores), simulation, program)


def _fewest(wanted: int, run: Run) -> int:
    """Return the least size of the sample, which leaves a search room on a small budget."""
    return int(min(wanted, max(run.limits.left / 8, min(run.limits.left / 2, 8), 1)))


def sobol_scores(inputs: int, count: int, run: Run) -> tuple[Floats, Floats]:
    """Return a uniform draw for each point, and a normal score for each of its inputs."""
    samples = run.stream().sobol(1 << (count - 1).bit_length())
    drawn = _drawing(inputs).values(samples)[:, :count]
    return drawn[0], drawn[1:]


@functools.lru_cache(maxsize=1)
def _drawing(inputs: int) -> Program:
    choice, *ranks = (draw("uniform") for _ in range(1 + inputs))
    return Program(Stage([], [choice, *map(fn.normal_quantile, ranks)], [choice, *ranks]))


def search_steps(simulation: PathSimulation) -> int:
    """Return the steps on which tails are looked at."""
    process = simulation.process
    default = max(_STEPS, 2 * process.least_steps) if math.isfinite(process.order) else 1
    return simulation.steps or default


def _of_paths(simulation: PathSimulation, run: Run) -> PlainSample:
    def taken(process: Process) -> PlainSample:
        chain = Chain(process, search_steps(simulation.on(process)))
        program = chain.program(chain.payoffs)
        most = int(np.clip(ROUND_WORK / program.cost, _LEAST_PATHS, _MOST_PATHS))
        count = run.limits.share(_ONE_PART_IN, most=most, least=_fewest(_FEWEST_PATHS, run))
        sample = WeightedSample(program.values(Pilot(run)._samples(count)), np.ones(count))
        return PlainSample(sample, simulation.on(process), program)

    process = simulation.process
    return taken(process) if simulation.steps else on_stable_steps(process, taken)
