"""The default for families: Sobol points for both samples, sized to the tolerance."""

import dataclasses
import itertools
import math
from dataclasses import dataclass

import numpy as np

from quietmc import InputError
from quietmc.kit import Algorithm, Family, Floats, Online, Reduction, Rule, Run, critical_value
from quietmc.plugins.greedy.pivoting import ROUND_OFF, pivots

_SCRAMBLES, _LEAST_POINTS, _MOST_POINTS = 8, 16, 2**16
_MOST_SNAPSHOTS = 48
#: With fewer online points than this for each snapshot, the weights turn wild.
_POINTS_A_SNAPSHOT = 8
_LEAST_BUDGET = 8192


@dataclass(frozen=True)
class Auto(Algorithm):
    """A deep basis on scrambled Sobol points, checked on fresh parameters."""

    name = "auto"

    def parametric(self, family: Family, run: Run) -> Reduction:
        """Choose snapshots, and then grow whichever sample holds the error up."""
        return _Builder(family, run).build()


class _Builder:
    def __init__(self, family: Family, run: Run) -> None:
        self.run, program = run, family.sampler.program
        allowed = run.affordable(program.cost + 30)
        if run.budget is not None and allowed < _LEAST_BUDGET:
            raise InputError(
                f"budget must leave {_LEAST_BUDGET:,} evaluations for each output of a family, "
                f"and leaves {allowed:,}. For a few values, use qm.integrate."
            )
        # A little is left for the host's look at the tails.
        self._limit = run.evaluations + max(
            allowed - min(allowed // 16, 4096), 4 * _LEAST_BUDGET * (run.budget is None)
        )
        # A quarter of the means at most goes to choosing, on a table four times as wide as high.
        height = int(
            np.clip(
                2 ** math.floor(math.log2((self._limit - run.evaluations) / 16) / 2),
                16,
                128 if program.native else 64,
            )
        )
        trial, samples = (
            family.box.random(run, height, even=True),
            run.stream().sobol(max(height // 2, 16), _SCRAMBLES),
        )
        if family.tails:
            pilot = family.values(run, trial[:, :4], run.stream().take(32))
            # The weights would turn a large constant into noise.
            family = family.stretched(
                float(pilot.mean()) if abs(pilot.mean()) > 5 * pilot.std() else 0.0
            )
        self.family, self._checks = family, family.box.random(run, height // 2, even=True)
        table = family.values(run, trial, samples)
        self._typical = float(np.abs(table.mean(axis=1)).mean())
        order = self._choose(table, trial, height)
        self._snapshots, self._stream, self._points = trial[:, order], run.stream(), 0
        self._means = np.zeros((len(order), _SCRAMBLES))

    def _choose(self, table: Floats, trial: Floats, height: int) -> list[int]:
        """Return the snapshots, down to where the least sample would meet the tolerance."""
        run, root, order = self.run, math.sqrt(table.shape[1]), list[int]()
        enough = (
            float(self._tolerance(table.mean(axis=1)).min())
            * math.sqrt(_SCRAMBLES * _LEAST_POINTS)
            / 20
        )
        found = pivots(
            table - table.mean(axis=1, keepdims=True), ROUND_OFF * root * np.abs(table).max()
        )
        for number, norm in itertools.islice(found, min(_MOST_SNAPSHOTS, height // 2)):
            if order and norm / root < enough:
                break
            order.append(number)
            point = dict(zip(self.family.box.names, trial[:, number].tolist(), strict=True))
            run.report(size=len(order), parameters=point, beta=norm / root, samples=table.shape[1])
        return order

    def _tolerance(self, values: Floats) -> Floats:
        if self.run.has_tolerance:
            return np.maximum(self.run.tolerance(values), 1e-14 * self._typical)
        return np.full(len(values), (1e-7 if self.run.budget else 1e-4) * self._typical + 1e-300)

    def build(self) -> Reduction:
        run, critical = self.run, critical_value(self.run.confidence, _SCRAMBLES - 1)
        points = _LEAST_POINTS
        self._grow_reference(
            min(
                16 * points,
                1
                << max(
                    ((self._limit - run.evaluations) // (4 * self._means.size + 1)).bit_length()
                    - 1,
                    5,
                ),
            )
        )
        online, table = self._online(points)
        while True:
            value, offline, noise, _ = self._rule(online).apply(table)
            room = (
                np.maximum(
                    self._tolerance(value) - (self.family.bias or 0), self._tolerance(value) / 2
                )
                + 1e-300
            )
            shared, own = (
                float(np.quantile(critical * offline / room, 0.95)),
                float(np.quantile(critical * noise / room, 0.8)),
            )
            run.report(
                samples=points * _SCRAMBLES,
                reference_samples=self._points * _SCRAMBLES,
                half_width=critical * float(np.hypot(offline, noise).max()),
                value=float(value[0]),
            )
            # With no budget to use up, a tolerance that is far out of reach is given up early.
            far = (
                run.evaluations > self._limit / 100
                and run.evaluations * max(shared, own) > 2 * self._limit
            )
            if far and run.has_tolerance and run.budget is None:
                break
            cheap = 16 * points <= self._points or run.has_tolerance
            if (
                own > 0.6
                and own > shared
                and cheap
                and points < _MOST_POINTS
                and self._affords(2 * points * _SCRAMBLES * (len(self._means) + len(value)))
            ):
                points *= (
                    4
                    if own > 4
                    and self._affords(4 * points * _SCRAMBLES * (len(self._means) + len(value)))
                    else 2
                )
                online, table = self._online(points)
            elif (shared <= 0.35 and (own <= 0.6 or cheap)) or not self._grow_reference(
                2 * self._points
            ):
                break
        if run.has_tolerance and math.hypot(shared, own) > 1:
            run.warn(
                f"The tolerance was not met over the box: after {run.evaluations:,} evaluations "
                f"the half-widths are about {math.hypot(shared, own):.2g} times it. Raise the "
                "budget, or give atol if values are near zero."
            )
        rules = [self._rule(online)]
        for more in (4 * points, 16 * points)[
            : run.has_tolerance * (1 + bool(np.any(critical * noise > room)))
        ]:
            if more <= max(self._points, 4 * points) and self._affords(
                more * _SCRAMBLES * len(self._means)
            ):
                rules.append(self._rule(self._factorised(more)))
        reference = dataclasses.replace(
            self._stream.sobol(self._points, _SCRAMBLES).detached(), first_block=0
        )
        return Reduction(
            self.family.sampler,
            self._snapshots,
            reference,
            rules,
            0.6 * math.sqrt(np.mean(noise**2)),
        )

    def _affords(self, evaluations: int) -> bool:
        return (
            self.run.evaluations + evaluations <= self._limit
            and self.run.seconds < self.run.max_seconds / 2
        )

    def _grow_reference(self, points: int) -> bool:
        more = points - self._points
        if self._points and not (self._means.size and self._affords(more * self._means.size)):
            return False
        if self._means.size:
            fresh = self.family.sampler.means(
                self._snapshots, self._stream.sobol(more, _SCRAMBLES, first=self._points)
            )
            self._means += (fresh - self._means) * (more / points)
            self.run.spend(more * self._means.size)
        self._points = points
        return True

    def _factorised(self, points: int) -> Online:
        snapshots = self._snapshots[:, : points * _SCRAMBLES // _POINTS_A_SNAPSHOT]
        self.run.spend(snapshots.shape[1] * points * _SCRAMBLES)
        return Online(self.family.sampler, snapshots, self.run.stream().sobol(points, _SCRAMBLES))

    def _online(self, points: int) -> tuple[Online, Floats]:
        online = self._factorised(points)
        return online, self.family.values(self.run, self._checks, online.samples)

    def _rule(self, online: Online) -> Rule:
        means = self._means[: online.samples.count // _POINTS_A_SNAPSHOT]
        centres = means.mean(axis=1)
        return online.rule(
            centres, (means - centres[:, np.newaxis]) / math.sqrt(_SCRAMBLES * (_SCRAMBLES - 1))
        )
