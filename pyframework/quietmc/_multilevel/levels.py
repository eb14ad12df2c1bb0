"""The ways to sample the payoffs at one step size."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from quietmc._base.renaming import formerly
from quietmc._base.types import Floats
from quietmc._diffusion.payoffs.outliers import farthest_payoffs, outliers_of
from quietmc._diffusion.stepping.chain import Chain
from quietmc._diffusion.stepping.control import Control
from quietmc._diffusion.stepping.process import Process
from quietmc._diffusion.stepping.records import records_among
from quietmc._graph.calculus import has_jumps
from quietmc._graph.expr import leaves, walk
from quietmc._multilevel.tuning import RULES
from quietmc._sampling.account import Applied
from quietmc._sampling.budget import NODE_WORK, PROGRAM_WORK
from quietmc._sampling.diagnostics import LIMITS, varies_freely
from quietmc._sampling.evidence import Outliers
from quietmc._sampling.run import Run
from quietmc._sampling.sobol import SobolTally
from quietmc._sampling.tally import IidTally, Tally

#: Work that `Program.cost` leaves out, in native additions. `_SOBOL_COST` is for each normal: a
#: Sobol point with its place in the bridge. `_OUTPUT_COST` is for each output: its moments and
#: extremes.
_SOBOL_COST, _OUTPUT_COST = 20, 12
_LEARNED = Applied(
    "the learned control", "learned control", "A control variate was learned for the paths."
)


@dataclass(frozen=True, eq=False)
class Level:
    """The mean at one step size, or if `relative`, what it adds to that at twice the size."""

    tally: Tally
    steps: int
    relative: bool
    #: The work on one sample.
    cost: float
    control: Control | None = None
    is_smoothed: bool = False

    @property
    def work(self) -> float:
        """What it has cost so far, and so what doubling it would."""
        return self.cost * self.tally.count

    @property
    def alone(self) -> Tally:
        """The mean at its own step size."""
        if not self.relative:
            return self.tally
        return self.tally._reading("fine" if "fine" in self.tally._slices else "plain")


def blown_up(levels: Sequence[Level], least_size: float) -> int:
    """Return how many halvings would leave behind every level whose paths blew up.

    Such a level's samples are orders of magnitude larger than those of most levels, and than a
    size that matters. A payoff that is seldom met has no usual size to go by.
    """
    tallies = [level.tally for level in levels]
    sizes = np.array([np.hypot.reduce([t.value, t.sd_of("value"), t.plain_sd]) for t in tallies])
    plain = np.sort([np.hypot(t.mean_of("plain"), t.plain_sd) for t in tallies], axis=0)
    usual = np.maximum(plain[(len(levels) - 1) // 2], least_size)
    is_large = (sizes / RULES.blow_up > usual) & (usual > 0)
    if not is_large.any():
        return 0
    is_large &= np.all([varies_freely(t) | (t.plain_sd == 0) for t in tallies], axis=0)
    numbers = np.flatnonzero(is_large.any(axis=1)).tolist()
    # A change may be large only through its coarser steps.
    return max((number + (not levels[number].relative) for number in numbers), default=0)


def undersampled(levels: Sequence[Level]) -> list[Level]:
    """Return the levels that have missed an outcome which a finer one, with more paths, has met.

    The finer one's spread is then far larger. That may also be by design, as with the bumps of a
    derivative, so a level is passed once it has the paths to have met that outcome often.
    """

    def has_missed(coarser: Tally, finer: Tally) -> bool:
        if coarser.count >= finer.count:
            return False
        is_narrower = RULES.spread_ratio * coarser.plain_sd < finer.plain_sd
        # An outcome with a small chance p gives a spread of √p times the range.
        is_rare = np.sqrt(coarser.count / LIMITS.fewest_events) * finer.plain_sd < finer.plain_range
        is_wanted = (coarser._evidence.missed == 0) & ~coarser.run._postponed
        return bool((is_narrower & is_rare & is_wanted).any())

    pairs = itertools.combinations(levels, 2)
    return [level for level, finer in pairs if has_missed(level.tally, finer.tally)]


@formerly(rung="level")
@dataclass(frozen=True, eq=False)
class LevelSampler:
    """How a `MultilevelEstimator` samples its levels.

    Parameters
    ----------
    process : Process
    sobol : bool
        Whether paths come from Sobol points, by a Brownian bridge.
    coupled : bool
        Whether a level samples its difference from the one below, on shared noise.
    learn : callable, optional
        Returns a `Control` for a `Chain`.
    learning_work : callable
        About what that costs, from the number of steps.
    learning_paths : int
        The most that it takes from a budget.

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 1.0}, drift="-x", diffusion="0.5", horizon=1.0)
    >>> LevelSampler(Process.of(sde, qm.scheme("euler")), coupled=True).describe()
    'independent paths, coupled step sizes'
    """

    process: Process
    sobol: bool = False
    coupled: bool = False
    learn: Callable[[Chain], Control] | None = None
    learning_work: Callable[[int], float] = lambda steps: 0.0
    learning_paths: int = 0

    def describe(self) -> str:
        """Return the method in words."""
        words = ["Sobol points" if self.sobol else "independent paths"]
        if self.coupled:
            words.append("coupled step sizes")
        return ", ".join([*words, *(used.words for used in self._applied if used.words)])

    @property
    def _applied(self) -> tuple[Applied, ...]:
        return (*self.process._applied, *([_LEARNED] if self.learn else []))

    def setup_work(self, steps: int) -> float:
        """Return about the work that a level takes before its first sample.

        Parameters
        ----------
        steps : int
        """
        return self.learning_work(steps) + self._building_work

    @functools.cached_property
    def _building_work(self) -> float:
        process = self.process
        copies = 1 + 2 * min(len(process.noise), 2) * self.coupled
        return PROGRAM_WORK + NODE_WORK * copies * len(
            walk([*process.next_state, *process.payoffs])
        )

    @functools.cached_property
    def _free_steps(self) -> int:
        """The steps that cost little beside many payoffs, and so buy quiet levels for nothing."""
        process = self.process
        records = records_among(process.state, process.next_state)
        moves = [
            move
            for x, move in zip(process.state, process.next_state, strict=True)
            if x not in records
        ]
        paying = (len(process.payoffs) - 1) * len(walk(process.payoffs[:1]))
        stepping = len(walk(moves)) + _SOBOL_COST * len(process.noise)
        return min(int(RULES.share_for_steps * paying / max(stepping, 1)), RULES.most_free_steps)

    def level(self, run: Run, steps: int, halvings: int, *, relative: bool) -> Level:
        """Return a level with no samples yet.

        Parameters
        ----------
        run : Run
        steps, halvings : int
            As for `Chain`.
        relative : bool
            Whether to sample the change from one halving fewer, if the sampler is `coupled`.
        """
        relative = relative and self.coupled and self.process.is_gaussian
        chain = (
            Chain(self._paired, steps, halvings - 1)
            if relative
            else Chain(self.process, steps, halvings)
        )
        control = self.learn(chain) if self.learn else None
        if relative:
            count, names = len(self.process.payoffs), ("value", "plain", "fine")
            groups = (chain.payoffs[k : k + count] for k in range(0, len(chain.payoffs), count))
            program = chain.program(dict(zip(names, groups, strict=False)))
        else:
            program = chain.controlled(
                chain.timed(control.changes(self.process)) if control else ()
            )
        # The same level gets the same paths whatever the tolerance, so a checkpoint can serve.
        label = chain._resolution << 3 | relative << 2 | bool(control) << 1 | self.sobol
        tally = (SobolTally if self.sobol else IidTally)(run, program, label=label)
        is_discrete = self.process.has_triggers and not self.process.is_discontinuous
        tally.allow_for(jumps=self.process._jumping, discrete=is_discrete)
        # A quotient's bump halves with the step, and may be squared.
        tally._add_evidence(
            rounding=self.process.rounding * (chain._resolution**2 if self._is_quotient else 1)
        )
        tally._add_evidence(
            is_smoothed=bool(self.process.smoothing and self.process.smoothing.is_exact)
        )
        tally._add_evidence(
            outliers=self._outliers(run), changes=tally._slices["value"] if relative else None
        )
        cost = program.cost
        if self.sobol:
            cost += _SOBOL_COST * chain.steps * sum(z.detail == "normal" for z in chain.increments)
        cost += _OUTPUT_COST * tally.outputs
        steps = chain._resolution * (2 if relative else 1)
        return Level(tally, steps, relative, cost, control, bool(self.process.smoothing))

    def missing_the_jump(self, levels: Sequence[Level]) -> list[Level]:
        """Return the levels of a difference quotient on which no path straddles the payoff's jump.

        A path that does gives a sample of the jump over the bump, which doubles as the bump halves.
        So a level whose range is under half of an earlier one's has met none.

        Parameters
        ----------
        levels : sequence of Level
            All the levels, the coarsest first.
        """
        if not self._straddles:
            return []
        spans = np.array([level.tally.plain_range for level in levels])
        collapsed = 2 * spans < np.maximum.accumulate(spans)
        return [
            level
            for level, is_collapsed in zip(levels, collapsed, strict=True)
            if is_collapsed.any()
        ]

    def blind(self, rungs: Sequence[Level]) -> list[Level]:
        """An earlier name of `missing_the_jump`.

        Parameters
        ----------
        rungs : sequence of Level
        """
        return self.missing_the_jump(rungs)

    @functools.cached_property
    def _is_quotient(self) -> bool:
        return self.process.is_derived and self.process.fineness in leaves(self.process.payoffs)

    @functools.cached_property
    def _straddles(self) -> bool:
        process, is_quotient = self.process, self._is_quotient
        if process.smoothing and process.smoothing.is_exact:
            return is_quotient and process.smoothing.may_jump
        return is_quotient and (
            process.has_triggers
            or has_jumps(process.payoffs, process.state, kinks=True, callbacks=False)
        )

    @functools.cached_property
    def _farthest(self) -> Floats:
        return farthest_payoffs(self.process)

    @functools.cached_property
    def _outliers(self) -> Callable[[Run], Outliers | None]:
        return functools.cache(functools.partial(outliers_of, self.process))

    @functools.cached_property
    def _paired(self) -> Process:
        return self.process.coupled()
