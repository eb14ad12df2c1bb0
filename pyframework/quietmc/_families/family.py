"""The problem that an algorithm for `parametric` receives: one output of the family."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietmc._base.renaming import formerly
from quietmc._base.types import Floats
from quietmc._diffusion.alignment import aligned
from quietmc._diffusion.chain import Chain
from quietmc._diffusion.process import Process
from quietmc._diffusion.timeline import fitted_to_time
from quietmc._engine.samples import Samples
from quietmc._families.box import Box
from quietmc._families.sampler import Sampler
from quietmc._graph.expr import Expr, as_expr
from quietmc._laws.tail_weights import tail_weighted
from quietmc._sampling.budget import DEFAULT_WORK
from quietmc._sampling.run import Run

_PROBES, _DEFAULT_STEPS, _MOST_STEPS = 16, 32, 4096
#: With more inputs than this, tail weights cost more than they gain: each adds a fifth to
#: the variance elsewhere.
_MOST_WEIGHTED = 3


@formerly(stretched="tail_weighted")
@dataclass(frozen=True, eq=False)
class Family:
    """A random value for each point of a box.

    Attributes
    ----------
    box : Box
    sampler : Sampler
    dimension : int
        The number of random inputs.
    bias : float or None
        For a diffusion, the largest discretisation error seen over the box.

    Examples
    --------
    >>> from quietmc.kit import Stage, draw, variable
    >>> k, u = variable("k"), draw("uniform")
    >>> Family(Box({"k": (0, 1)}), Sampler([Stage([k], [k * u], [u])]), 1).box.high
    array([1.])
    """

    box: Box
    sampler: Sampler
    dimension: int
    bias: float | None = None
    #: The ranks of the inputs that are unbounded.
    tails: Sequence[Expr] = ()

    def values(self, run: Run, points: Floats, samples: Samples) -> Floats:
        """Spend and return the table of values, with a row for each point."""
        run.spend(points.shape[1] * samples.count)
        return self.sampler.values(points, samples)

    def tail_weighted(self, centre: float) -> "Family":
        """Return a family with the same means, that samples more of the inputs' tails."""
        if not self.tails or len(self.tails) > _MOST_WEIGHTED or not self.sampler.program.native:
            return self
        (stage,) = self.sampler.stages
        (f,), weight = tail_weighted([as_expr(stage.outputs[0])], self.tails)
        weighted = dataclasses.replace(stage, outputs=[weight * (f - centre) + centre])
        return dataclasses.replace(self, sampler=Sampler([weighted]), tails=())


def of_paths(box: Box, process: Process, run: Run, steps: int | None) -> Family:
    """Return the family of a process's payoff, on as many steps as the tolerance needs."""
    bias, process = None, aligned(process, run)
    if steps is None:
        process = fitted_to_time(process)
        steps, bias = _enough_steps(box, process, run) if np.isfinite(process.order) else (1, 0.0)
    chain = Chain(process, steps)
    run.report(scheme=chain.scheme.name, steps=chain.steps, bias=bias)
    return Family(box, _sampler(chain), chain.steps * len(chain.increments), bias)


def _sampler(chain: Chain, output: int = 0) -> Sampler:
    return Sampler(chain.program([chain.payoffs[output]]).stages)


def _enough_steps(box: Box, process: Process, run: Run) -> tuple[int, float | None]:
    """Halve the step until the change, all over the box, is small beside the tolerance."""
    least = max(8, 2 * process.least_steps)
    default = max(_DEFAULT_STEPS, 2 * least)
    if not process.is_gaussian:
        return default, None
    probes, paired = box.random(run, _PROBES, even=True), process.coupled()
    steps, points, work = least if run.has_tolerance else default, 128, 0.0
    if run.budget is not None and run.budget < 64 * probes.shape[1] * points:
        return default, None
    # Safe for a bias that falls at any order down to 0.6 of the scheme's.
    scale, goal = 1 / (2 ** (0.6 * process.order) - 1), np.inf
    while True:
        chain, samples = Chain(paired, steps // 2), run.stream().sobol(points, 8)
        if run.has_tolerance and not work:
            goal = (
                float(
                    np.median(run.tolerance(_sampler(chain, 1).means(probes, samples).mean(axis=1)))
                )
                / 3
            )
            run.spend(probes.shape[1] * samples.count)
        sampler = _sampler(chain)
        changes = sampler.means(probes, samples)
        run.spend(probes.shape[1] * samples.count)
        work += sampler.program.cost * probes.shape[1] * samples.count
        size, noise = np.abs(changes.mean(axis=1)), 2 * changes.std(axis=1, ddof=1) / np.sqrt(8)
        bias = scale * float(np.max(size + noise))
        spent = run.evaluations > run.budget / 8 if run.budget else work > 20 * DEFAULT_WORK
        if bias <= goal or spent or steps >= _MOST_STEPS or run.seconds > run.max_seconds / 4:
            return steps, bias
        if scale * np.max(size - 2 * noise) > goal / 3:
            steps *= 2
        else:
            points *= 4
