"""The problem that an algorithm for `parametric` receives: one output of the family."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietmc._base.deadline import current_deadline
from quietmc._base.renaming import formerly
from quietmc._base.types import Floats
from quietmc._engine.discontinuities import jumps_on_segments
from quietmc._engine.program import Program, Stage
from quietmc._engine.samples import Samples
from quietmc._estimation.pilot import Pilot
from quietmc._estimation.plan import Plan
from quietmc._families.box import Box
from quietmc._families.sampler import Sampler
from quietmc._graph.calculus import has_jumps
from quietmc._graph.expr import Expr, as_expr
from quietmc._graph.ranges import may_break
from quietmc._laws.tail_weights import tail_weighted
from quietmc._sampling.account import TimeGrid
from quietmc._sampling.run import Run

#: With more inputs than this, tail weights cost more than they gain: each adds a fifth to
#: the variance elsewhere.
_MOST_WEIGHTED = 3
#: A function that may break far out is sampled only one over this times as far as plainly.
_LEAST_WEIGHT = 1 / 32
#: The search for a jump follows this many samples, on at most 82 parameters.
_JUMP_SAMPLES = 32
#: The search for a jump through the noise follows this many segments, from the samples of least
#: value to those of greatest.
_SEGMENTS = 2
#: A jump has moved away if under this share of it is left between the two points that held it.
_GONE = 1e-3
_OFF_CENTRE = 0.382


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
    tails : sequence of Expr
        The ranks of the inputs that are unbounded.
    has_triggers : bool, default False
        Whether the value may jump within a path, where the last stage does not show it.
    is_settled : bool, default False
        Whether the value is known not to be random, as where its mean has a closed form.
    rounding : float, default 0
        Round-off beyond the usual, as a share of a typical value.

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
    tails: Sequence[Expr] = ()
    has_triggers: bool = False
    is_settled: bool = False
    rounding: float = 0.0
    #: What the techniques made of the stated simulation, and its steps.
    _plan: Plan | None = dataclasses.field(default=None, kw_only=True)
    _grid: TimeGrid | None = dataclasses.field(default=None, kw_only=True)

    def values(self, run: Run, points: Floats, samples: Samples) -> Floats:
        """Spend and return the table of values, with a row for each point.

        Parameters
        ----------
        run : Run
        points : ndarray, shape (parameters, n)
        samples : Samples
            Every point gets the same random numbers.
        """
        # Choosing snapshots takes many small tables, none long enough for the core to stop.
        current_deadline().require_time("choosing snapshots")
        run.spend(points.shape[1] * samples.count)
        return self.sampler.values(points, samples)

    def jump(self, run: Run, *, moving: bool = True) -> float:
        """Return the height of a jump, or 0 if none is found.

        Parameters
        ----------
        run : Run
            It is charged for a search across the box and the noise, if the function may jump.
        moving : bool, default True
            Whether only a jump that the parameters move counts. Snapshots share any other.
        """
        last = self.sampler.stages[-1]
        outputs, variables = list(map(as_expr, last.outputs)), [*last.inputs, *last.draws]
        if not moving:
            return self._jump_in_noise(run)[0] if has_jumps(outputs, variables) else 0.0
        if not (self.has_triggers or has_jumps(outputs, last.inputs)):
            return 0.0
        samples = run.stream().sobol(_JUMP_SAMPLES)
        at = functools.partial(self.values, run, samples=samples)
        sides = jumps_on_segments(lambda points: at(points).T, *self._corners)
        if sides[0].size:
            return float(np.ptp(at(np.hstack(sides)), axis=0).max())
        # It may move too little to pass any of those samples.
        height, is_moved = self._jump_in_noise(run)
        return height * is_moved

    @property
    def _corners(self) -> tuple[Floats, Floats]:
        return self.box.low[:, np.newaxis], self.box.high[:, np.newaxis]

    def _jump_in_noise(self, run: Run) -> tuple[float, bool]:
        """Return the height of a jump inside the box, and whether it may move."""
        (*earlier, stage), (low, high) = self.sampler.stages, self._corners
        # A height is often zero at an end of the box, or in its middle.
        inside = low + _OFF_CENTRE * (high - low)
        if earlier:
            # The draws of a path cannot be set, so its range stands for a jump that it shows.
            samples = run.adopt(Pilot._of_problem().run.stream().sobol(_JUMP_SAMPLES))
            values = self.values(run, inside, samples)
            is_shown = has_jumps(list(map(as_expr, stage.outputs)), stage.inputs, callbacks=False)
            return float(np.ptp(values)) * (is_shown or len(np.unique(values)) == 2), True
        program = Program(Stage([*stage.inputs, *stage.draws], stage.outputs), require_finite=False)

        def at(point: Floats, ranks: Floats) -> Floats:
            run.spend(ranks.shape[1])
            return program.values(run.given([*np.repeat(point, ranks.shape[1], axis=1), *ranks]))

        ranks = np.random.default_rng(0).random((len(stage.draws), _JUMP_SAMPLES))
        ranks = ranks[:, np.argsort(at(inside, ranks)[0])]
        ends = ranks[:, :_SEGMENTS], ranks[:, -_SEGMENTS:]
        before, past = jumps_on_segments(functools.partial(at, inside), *ends)
        if not before.size:
            return 0.0, False
        here, there = (np.abs(at(point, past) - at(point, before)) for point in (inside, high))
        return float(max(here.max(), there.max())), bool(np.any(there < _GONE * here))

    def tail_weighted(self, centre: float) -> "Family":
        """Return a family with the same means, that samples more of the inputs' tails.

        Parameters
        ----------
        centre : float
            From `weighting_centre`.
        """
        if not self.tails or len(self.tails) > _MOST_WEIGHTED:
            return self
        (stage,) = self.sampler.stages
        output, ends = as_expr(stage.outputs[0]), zip(self.box.low, self.box.high, strict=True)
        known = dict(zip(stage.inputs, ((float(a), float(b)) for a, b in ends), strict=True))
        least = _LEAST_WEIGHT if may_break([output], known) else 0.0
        (f,), weight = tail_weighted([output], self.tails, least=least)
        weighted = dataclasses.replace(stage, outputs=[weight * (f - centre) + centre])
        return dataclasses.replace(self, sampler=Sampler([weighted]), tails=())
