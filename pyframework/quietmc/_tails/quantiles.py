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

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from quietmc._base.types import Floats
from quietmc._graph import fn
from quietmc._graph.expr import Expr, as_expr
from quietmc._parts.build import as_algorithm
from quietmc._sampling.diagnostics import TOLERANCE_MISSED
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run
from quietmc._tails.bracket import Bracket
from quietmc._tails.parts import LEARNING_SHARE, beyond_reach, doubts_of, part_of
from quietmc._tails.quantile_rules import RULES
from quietmc._tails.result import Findings, Tail
from quietmc._tails.subject import Learned, Subject, passing


class Quantiles:
    """The quantiles of each output at some levels, or with a `tail` of 1 or -1 their shortfalls."""

    def __init__(
        self, subject: Subject, levels: Floats, tail: int, algorithm: Any, run: Run
    ) -> None:
        self._subject, self._tail, self._algorithm, self._run = subject, tail, algorithm, run
        self._pilot = subject.sample(subject.batch)
        self._all = [
            Bracket(output * levels.size + k, output, level, tail)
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

    def _needs_sampler(self, own: Bracket) -> bool:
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

    def _sampler(self, own: Bracket) -> Learned | None:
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
        self, group: list[Bracket], learned: Learned | None, excess: Callable[[Bracket], float]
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
            part = None
            with run.limits.attempt() if stage else contextlib.nullcontext():
                part, is_held = self._stage(left, grids, learned, algorithm, share, goal)
            if part is None:
                break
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
        left: list[Bracket],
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

    def _keep(self, group: list[Bracket]) -> None:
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

    def _note(self, own: Bracket) -> None:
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

    def _shortfalls(self, group: list[Bracket], learned: Learned | None) -> None:
        run, found = self._run, self.found
        sample = learned.sample if learned else self._pilot

        def rough(own: Bracket) -> tuple[float, float]:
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
            half_width = (found.high - found.low)[own.entry] / 2
            for doubt in beyond_reach(missing, half_width, "shortfall"):
                found.doubt([own.entry], doubt)
        found.note(entries, part, None, part.bias)
