"""Quantiles from the chances beyond a grid of levels, and the shortfall beyond them.

A pilot brackets each quantile. A stage estimates the chance beyond each level of a grid across the
bracket. The interval runs from the last level that is surely passed too often, to the first that is
surely passed too seldom. Only if the pilot has no two equal values is it narrowed within the cells
at its ends. The next stage has a narrower bracket and more samples. Only sums are kept, so the
memory does not grow.

The shortfall is the least over t of t + E[(f - t)⁺]/p, which the quantile attains, as Rockafellar
and Uryasev's "Optimization of conditional value-at-risk" shows. So an error in the quantile moves
it only to second order, and that bound is part of its interval.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietmc._base.types import Floats
from quietmc._graph import fn
from quietmc._graph.expr import Expr, as_expr
from quietmc._parts.build import as_algorithm
from quietmc._sampling.diagnostics import TOLERANCE_MISSED
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run
from quietmc._tails.parts import LEARNING_SHARE, doubts_of, part_of
from quietmc._tails.result import Findings, Tail
from quietmc._tails.subject import Learned, Subject, passing
from quietmc._tails.weights import Sample


@dataclass(frozen=True)
class QuantileRules:
    """The sizes of the stages."""

    #: A grid has so many levels where each costs about as much as f, and so many where f is dear.
    cheap_levels: int = 17
    dear_levels: int = 65
    #: The work of tallying one level.
    level_work: float = 12
    #: A bracket reaches this many half-widths to each side, which a quantile leaves once in 500.
    bracket: float = 1.5
    #: A stage narrows the interval by at most the grid's cells over this.
    cells_an_interval: float = 4
    #: A stage aims this far inside the tolerance, as the density is known only roughly.
    aim: float = 0.95
    most_stages: int = 16
    #: Chances that get this many times sharper with no narrower interval lie on a flat stretch.
    flat: float = 8
    #: With no tolerance, a stage that only narrows the bracket takes this share of what is left.
    narrowing_share: float = 1 / 12
    #: A tail up to this chance gets an importance sampler if the pilot has fewer than so many
    #: samples in it, or if independent samples would be dear.
    tail: float = 0.02
    least_seen: int = 2
    #: A shortfall up to this chance always gets one, as much of it may lie where no pilot goes.
    shortfall_tail: float = 0.101
    #: What lies out of the sampler's reach is a doubt from this share of the half-width.
    out_of_reach: float = 0.25
    #: A sampler is learned for a level that the last sample passed at least this often.
    least_passing: float = 0.03
    most_samplers: int = 6
    #: The error of the quantile may take this share of a shortfall's tolerance, and of its budget.
    second_order: float = 0.1
    quantile_share: float = 0.25


RULES = QuantileRules()


def _is_even(chances: Floats, cell: int) -> bool:
    """Say whether a cell of a grid holds about as much of the chance as those beside it."""
    drops = -np.diff(chances)[max(cell - 1, 0) : cell + 2]
    return bool(drops.max() < 2 * drops.min())


class _Quantile:
    """The level that an output passes with a chance of at most a half, signed so as to be above."""

    #: Of its last stage: whether the grid held its interval, the chances, and the sampler.
    is_held: bool
    part: Estimate
    learned: Learned | None

    def __init__(self, entry: int, output: int, level: float, sign: int = 0) -> None:
        self.entry, self.output, self.sign = entry, output, sign or (1 if level >= 0.5 else -1)
        self.chance = 1 - level if self.sign > 0 else level
        self.value = self.low = self.high = self.error = self.stderr = self.bias = 0.0
        self.bracket, self.atoms = (0.0, 0.0), np.empty(0)
        #: The width and the error of the chances when the interval last narrowed.
        self._narrowed = math.inf, math.inf

    def start(self, sample: Sample) -> None:
        """Take the first figures from a sample."""
        values, count = self.sign * sample.values[self.output], len(sample.ratios)

        def at(chance: float) -> float:
            return self.sign * sample.beyond(self.output, self.sign, chance)

        self.value = at(self.chance)
        square = max(
            np.mean(sample.ratios**2 * (values >= self.value)) - self.chance**2, self.chance**2 / 4
        )
        self.error = 2 * math.sqrt(square / count)
        self.low, self.high = at(self.chance + self.error), at(max(self.chance - self.error, 0))
        reach = RULES.bracket * self.error
        self.bracket = at(self.chance + reach), at(max(self.chance - reach, self.chance / 8))
        self.density, self.cell = self.error / (self.half_width or np.inf), np.inf
        levels, counts = np.unique(values, return_counts=True)
        self.atoms = levels[counts > 1]

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2

    @property
    def is_flat(self) -> bool:
        return RULES.flat * self.error < self._narrowed[1] < math.inf

    @property
    def second_order(self) -> float:
        """A bound on what the error of the quantile adds to the shortfall."""
        return self.half_width * self.error / self.chance

    def next_error(self, excess: float, most_gain: float) -> float:
        """Return the error of the chances to aim at, for an interval so many times narrower."""
        wanted = self.half_width / max(excess, 1e-9)
        needed = RULES.aim * wanted * self.density
        if needed >= self.error or not needed:
            # Either the grid was too coarse, or the chances are not as smooth as the density says.
            return self.error if self.cell > wanted / 2 and needed else self.error / 2
        return max(needed, self.error / most_gain)

    def grid(self, size: int) -> Floats:
        """Return rising levels across the bracket. An atom in it gets one on each side."""
        low, high = self.bracket
        atoms = self.atoms[(low <= self.atoms) & (self.atoms <= high)]
        atoms = atoms[np.argsort(np.abs(atoms - self.value), kind="stable")[: size // 4]]
        return np.unique(
            np.concatenate([np.linspace(low, high, size), atoms, np.nextafter(atoms, -np.inf)])
        )

    def _crossing(self, grid: Floats, curve: Floats, cell: int) -> float:
        ends = [cell + 1, cell]
        return float(np.interp(self.chance, curve[ends], grid[ends]))

    def update(
        self, grid: Floats, chances: Floats, errors: Floats, stderrs: Floats, biases: Floats
    ) -> bool:
        """Take in the chances beyond a grid, and say whether it held the whole interval."""

        def ends(reach: float) -> tuple[int, int]:
            (often,) = np.nonzero(chances - reach * errors > self.chance)
            (seldom,) = np.nonzero(chances + reach * errors <= self.chance)
            last = int(seldom.min(initial=len(grid)))
            return int(often[often < last].max(initial=-1)), last

        (first, last), (outer_first, outer_last) = ends(1), ends(RULES.bracket)
        width = (
            float(np.ptp(grid))
            if np.ptp(grid) > 1e-9 * abs(self.value)
            else abs(self.value) / 8 or 1.0
        )
        padded = np.concatenate([[grid[0] - 2 * width], grid, [grid[-1] + 2 * width]]).tolist()
        self.low, self.high = padded[first + 1], padded[last + 1]
        is_held = first >= 0 and last < len(grid)
        self.bracket = padded[outer_first + 1], padded[outer_last + 1]
        if is_held:
            self.bracket = (
                max(self.bracket[0], self.low - self.half_width),
                min(self.bracket[1], self.high + self.half_width),
            )
        self.density, self.cell = (
            float(np.ptp(chances)) / width,
            float(np.diff(grid).max(initial=0)),
        )
        if is_held and not len(self.atoms):
            if _is_even(chances, first):
                self.low = self._crossing(grid, chances - errors, first)
            if _is_even(chances, last - 1):
                self.high = self._crossing(grid, chances + errors, last - 1)
        falling = np.minimum.accumulate(chances)
        self.value = float(np.clip(np.interp(-self.chance, -falling, grid), self.low, self.high))
        if np.nextafter(self.low, np.inf) >= self.high:
            self.low = self.value = self.high
        near = slice(max(min(first, len(grid) - 1), 0), last + 1)
        self.error = float(errors[near].max())
        scale = self.half_width / (self.error or 1)
        self.stderr, self.bias = (
            scale * float(stderrs[near].max()),
            scale * float(biases[near].max()),
        )
        if not is_held or self.half_width < self._narrowed[0] / 2:
            self._narrowed = (self.half_width, self.error) if is_held else (math.inf, math.inf)
        return is_held


class Quantiles:
    """The quantiles of each output at some levels, or with a `tail` of 1 or -1 their shortfalls."""

    def __init__(
        self, subject: Subject, levels: Floats, tail: int, algorithm: Any, run: Run
    ) -> None:
        self._subject, self._tail, self._algorithm, self._run = subject, tail, algorithm, run
        self._pilot = subject.sample(subject.batch)
        self._all = [
            _Quantile(output * levels.size + k, output, level, tail)
            for output in range(math.prod(subject.shape))
            for k, level in enumerate(levels.ravel().tolist())
        ]
        for own in self._all:
            own.start(self._pilot)
        self.found = Findings(subject, subject.shape + levels.shape, self._pilot, run)
        self._size = RULES.cheap_levels if subject.native else RULES.dear_levels

    def solve(self) -> "Quantiles":
        """Those that are not far out share their samples, and each other has its own sampler."""
        far = list(filter(self._needs_sampler, self._all))
        near = [own for own in self._all if own not in far]
        # Where a grid costs more than f, each quantile is best left to take only what it needs.
        is_apart = self._run.has_tolerance and self._subject.cost < RULES.level_work * self._size
        groups = [[own] for own in near] if is_apart or not near else [near]
        groups += [[own] for own in far]
        for number, group in enumerate(groups):
            with self._run._within(1 / (len(groups) - number)):
                with self._run._within(LEARNING_SHARE):
                    learned = self._sampler(group[0]) if group[0] in far else None
                if self._tail:
                    self._shortfalls(group, learned)
                else:
                    self._narrow(
                        group, learned, lambda own: own.half_width / self._tolerance(own.value)
                    )
                    self._keep(group)
                for doubt in doubts_of(learned):
                    self.found.doubt([own.entry for own in group], doubt)
        return self

    def result(self) -> Tail:
        """Return the result."""
        return self.found.result(self._all[-1].sign)

    def _tolerance(self, value: float) -> float:
        return max(self._run.atol, self._run.rtol * abs(value), 1e-300)

    def _needs_sampler(self, own: _Quantile) -> bool:
        subject = self._subject
        most = RULES.shortfall_tail if self._tail else RULES.tail
        if self._algorithm.name != "auto" or own.chance > most:
            return False
        if self._tail:
            return True
        if own.chance * subject.batch < RULES.least_seen or not self._run.has_tolerance:
            return True
        excess = min(own.half_width / self._tolerance(own.value), 1e9)
        return not subject.native or subject.batch * excess**2 * subject.cost > subject.dear_work

    def _sampler(self, own: _Quantile) -> Learned | None:
        """Learn samplers for further and further levels, until one is for the quantile."""
        sample, learned = self._pilot, None
        for _ in range(RULES.most_samplers):
            values = own.sign * sample.values[own.output]
            seen = np.sort(values[sample.ratios > 0])[
                -max(int(RULES.least_passing * len(values)), 1) - 1
            ]
            is_near = own.value <= seen or (
                learned is None and own.chance * len(values) >= RULES.least_seen
            )
            level = own.sign * np.nextafter(own.value if is_near else seen, -np.inf)
            goal = passing(
                own.output, own.sign, float(level), by_excess=bool(self._tail) and is_near
            )
            if (further := self._subject.learn(goal)) is None:
                break
            learned, sample = further, further.sample
            own.start(sample)
            if is_near:
                break
        return learned

    def _narrow(
        self, group: list[_Quantile], learned: Learned | None, excess: Callable[[_Quantile], float]
    ) -> None:
        """Take stages until no excess is above 1, or with no tolerance to the end of the budget."""
        run, most = self._run, (self._size - 1) / RULES.cells_an_interval
        left = list(group)
        # Indicators of many levels gain nothing from a fit, and a line through each costs too much.
        rough = {"name": "auto", "smoothing": False, "importance": False, "control": "none"}
        algorithm = self._algorithm
        if algorithm.name == "auto":
            algorithm = (
                as_algorithm(rough, "expect")
                if hasattr(algorithm, "expect")
                else as_algorithm("sobol", "integrate")
            )
        narrowing = 1 if self._subject.native else 0
        for stage in range(RULES.most_stages):
            grids = [own.grid(self._size) for own in left]
            goal, share = {}, 1.0
            if run.has_tolerance:
                errors = [own.next_error(excess(own), most) + 1e-300 for own in left]
                goal["atol"] = np.repeat(errors, list(map(len, grids)))
            elif stage <= narrowing:
                share = RULES.narrowing_share ** (1 + narrowing - stage) if narrowing else 0.9
            part, is_held = self._stage(left, grids, learned, algorithm, share, goal)
            is_short = any(TOLERANCE_MISSED in text for text in part.warnings)
            if (
                run.limits.left < self._subject.batch / 4
                or run.out_of_time
                or (is_short and all(is_held))
            ):
                break
            if run.has_tolerance:
                left = [
                    own
                    for own, held in zip(left, is_held, strict=True)
                    if not held or (excess(own) > 1 and not own.is_flat)
                ]
            elif share >= 0.9:
                left = [own for own, held in zip(left, is_held, strict=True) if not held]
            if not left:
                break

    def _stage(
        self,
        left: list[_Quantile],
        grids: list[Floats],
        learned: Learned | None,
        algorithm: Any,
        share: float,
        goal: dict[str, Any],
    ) -> tuple[Estimate, list[bool]]:
        def mix(graphs: Sequence[Expr]) -> list[Expr]:
            pairs = zip(left, grids, strict=True)
            return [
                as_expr(own.sign * graphs[own.output] > level)
                for own, grid in pairs
                for level in grid.tolist()
            ]

        ends = np.cumsum(list(map(len, grids)))
        # The levels of one grid vouch for each other, as one at its end may never be passed.
        goal["alike"] = list(map(slice, [0, *ends[:-1]], ends))
        part = part_of(
            self._subject, learned, mix, int(ends[-1]), algorithm, self._run, share, **goal
        )
        biases = 0 * part.value if part.bias is None else part.bias
        rows = np.array([part.value, part.interval[1] - part.value, part.stderr, biases])
        figures = zip(left, grids, np.split(rows, ends[:-1], axis=1), strict=True)
        is_held = [own.update(grid, *numbers) for own, grid, numbers in figures]
        for own, held in zip(left, is_held, strict=True):
            own.is_held, own.part, own.learned = held, part, learned
        return part, is_held

    def _keep(self, group: list[_Quantile]) -> None:
        found = self.found
        for own in group:
            found.value[own.entry], found.stderr[own.entry] = own.sign * own.value, own.stderr
            found.low[own.entry], found.high[own.entry] = sorted(
                [own.sign * own.low, own.sign * own.high]
            )
            found.plain_variance[own.entry] = (
                own.chance * (1 - own.chance) * (own.half_width / (own.error or 1)) ** 2
            )
            self._note(own)

    def _note(self, own: _Quantile) -> None:
        # A level at the end of a grid may be passed by all the samples or none, and that is no
        # fault.
        doubts = tuple(
            text
            for text in own.part.warnings
            if not any(word in text for word in ("samples gave", "samples differed"))
        )
        self.found.note(
            [own.entry], dataclasses.replace(own.part, warnings=doubts), own.learned, own.bias
        )
        if not own.is_held:
            self.found.doubt(
                [own.entry],
                "Too few samples fell beyond the quantile to bound it, so it may lie outside the "
                "interval. Raise the budget.",
            )
        elif own.is_flat and not self._tail:
            self.found.doubt(
                [own.entry],
                "The distribution is flat at this level, or nearly so. Any value in the interval "
                "may be the quantile.",
            )

    def _shortfalls(self, group: list[_Quantile], learned: Learned | None) -> None:
        run, found = self._run, self.found
        sample = learned.sample if learned else self._pilot

        def rough(own: _Quantile) -> tuple[float, float]:
            """Return the shortfall and its plain variance, from the last sample."""
            excess = np.maximum(own.sign * sample.values[own.output] - own.value, 0) / own.chance
            mean = float(np.mean(sample.ratios * excess))
            return own.value + mean, float(np.mean(sample.ratios * excess**2)) - mean**2

        with run._within(RULES.quantile_share):
            self._narrow(
                group,
                learned,
                lambda own: math.sqrt(
                    own.second_order / (RULES.second_order * self._tolerance(rough(own)[0]))
                ),
            )

        def mix(graphs: Sequence[Expr]) -> list[Expr]:
            return [
                fn.maximum(own.sign * graphs[own.output] - own.value, 0) / own.chance
                for own in group
            ]

        entries, levels = [own.entry for own in group], np.array([own.value for own in group])
        slack, sizes = (
            np.array([own.second_order for own in group]),
            np.array([rough(own)[0] for own in group]),
        )
        for _ in range(2):
            tolerance = np.array([self._tolerance(own) for own in sizes])
            goal = (
                {"atol": np.maximum(0.97 * tolerance - slack / 2, tolerance / 2)}
                if run.has_tolerance
                else {}
            )
            part = part_of(self._subject, learned, mix, len(group), self._algorithm, run, 1, **goal)
            sizes = levels + part.value
            is_met = all(
                part.interval[1] - part.value + slack / 2 <= list(map(self._tolerance, sizes))
            )
            if (
                is_met
                or not (run.has_tolerance and part.converged)
                or run.limits.left < part.evaluations
            ):
                break
        ends = self._tail * (levels + np.array([part.interval[0] - slack, part.interval[1]]))
        found.value[entries], found.stderr[entries] = self._tail * sizes, part.stderr
        found.low[entries], found.high[entries] = np.sort(ends, axis=0)
        found.plain_variance[entries] = [rough(own)[1] for own in group]
        for own in group:
            self._note(own)
            missing = learned.out_of_reach / own.chance if learned else 0
            if missing > RULES.out_of_reach * (found.high - found.low)[own.entry] / 2:
                found.doubt(
                    [own.entry],
                    f"The tail is so heavy that {missing:.2g} or more of the shortfall lies beyond "
                    "what can be sampled, and is left out. It may be infinite. Truncate the laws, "
                    "or cap the function.",
                )
        found.note(entries, part, None, part.bias)
