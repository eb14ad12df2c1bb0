"""Importance sampling of an SDE, by tilts that close in on a target."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from quietmc.kit import (
    Chain,
    Expr,
    Floats,
    NotFiniteError,
    Pilot,
    Process,
    Run,
    Simulation,
    fn,
    substitute,
    variable,
)
from quietmc.kit._internal import (
    ROUND_WORK,
    ZERO,
    Mix,
    PathSimulation,
    Proposal,
    Search,
    Target,
    WeightedSample,
    effective_size,
    search_steps,
)
from quietmc.plugins.importance.averaging import REWEIGHTED
from quietmc.plugins.importance.tilt import RULES as TILTS
from quietmc.plugins.importance.tilt import Tilt, Totals, tilted
from quietmc.plugins.importance.ways import each_way, ways_to
from quietmc.plugins.importance.weights import ELITE, MOST_ROUNDS, Progress, clustered, next_target


@dataclass(frozen=True)
class PathRules:
    """How much is spent on a tilt."""

    #: Rounds end once the sample's effective share >= good.
    good: float = 0.8
    #: A round gains if its effective share > least_gain * the best so far.
    least_gain: float = 1.1
    #: The first fit has min(2 * motions, most_tilts) tilts.
    most_tilts: int = 6
    #: Two tilts are merged if the squared distance between their drifts < apart.
    apart: float = 2
    #: This part of the paths is spread evenly over the ways of a union, so that none is starved.
    even: float = 0.2


RULES = PathRules()


class _Way(NamedTuple):
    """The paths to a target on which one kind of rare jump fires, or on which none of them does."""

    target: Target
    rare_jumps: list[int]
    through: int | None

    def is_taken(self, totals: Totals) -> Floats:
        """Say of each path whether it is one of them."""
        counts = totals.jumps[:, 0]
        if self.through is None:
            return np.asarray(~counts[self.rare_jumps].any(axis=0))
        return np.asarray(counts[self.through] > 0)

    def first_tilts(self, process: Process) -> list[Tilt]:
        """Return the law to search from, under which its jump fires about once a path."""
        none = Tilt.none(process)
        if self.through is None:
            return [none]
        factors = none.factors.copy()
        factors[self.through] = 1 / process.jumps[self.through].arrivals.expected
        often = dataclasses.replace(none, share=1 - TILTS.defensive, factors=factors)
        return [Tilt.none(process, TILTS.defensive), often]


class TiltSearch(Search):
    """Learns mixtures of tilts, on rounds of so many paths."""

    # A tilt takes about five rounds to learn.
    repaid_work = 5 * ROUND_WORK

    def __init__(self, simulation: PathSimulation, batch: int) -> None:
        self._process, self._steps, self.batch = simulation.process, search_steps(simulation), batch
        #: For each payoff, the time after which nothing need be tilted.
        self._ends = simulation.payment_times or [0.0] * len(simulation.outputs)

    def weighted(
        self, simulation: Any, proposal: Proposal | None, mix: Mix, run: Run
    ) -> Simulation:
        """Return the simulation of some functions of the payoffs, under any tilts."""
        mixed: PathSimulation = simulation._mixed(mix)
        if proposal is None:
            return mixed
        process, ratio, *_ = tilted(mixed.process, *proposal.law)
        weighed = mixed.on(process)._mixed(lambda payoffs: [ratio * paid for paid in payoffs])
        return weighed._after(REWEIGHTED)

    def learn(self, target: Target, run: Run) -> Proposal | None:
        """Return tilts for a target, unless nothing of it was found."""
        # Levels follow the elite paths. A rarer jump is too seldom among them to be followed, and
        # if it does lead straight to the target, it takes over from all other ways.
        jumps = enumerate(self._process.jumps)
        rare = [number for number, jump in jumps if 0 < jump.arrivals.expected < ELITE]
        ways = [
            _Way(term, rare, through)
            for term in ways_to(target, self._process.payoffs)
            for through in (None, *rare)
        ]
        proposals = each_way(ways, self._by_levels, run)
        if len(proposals) < 2:
            return next(iter(proposals), None)
        until, masses = (
            proposals[0].law[1],
            np.array([proposal.weights.mean() for proposal in proposals]),
        )
        shares = (1 - RULES.even) * masses / masses.sum() + RULES.even / len(proposals)
        parts = [
            dataclasses.replace(tilt, share=share * tilt.share)
            for proposal, share in zip(proposals, shares, strict=True)
            for tilt in proposal.law[0][1:]
        ]
        tilts = [Tilt.none(self._process, 1 - sum(tilt.share for tilt in parts)), *parts]
        _, masses, sample, *_ = self._round(target, tilts, until, run)
        return self._learned(tilts, until, sample, masses)

    def _learned(
        self, tilts: Sequence[Tilt], until: float, sample: WeightedSample, masses: Floats
    ) -> Proposal:
        words = f"{len(tilts)} learned law(s) for the paths"
        return Proposal((tilts, until), sample, sample.ratios * masses, words, self._drivers(tilts))

    def _by_levels(self, way: _Way, run: Run) -> Proposal | None:
        process, target = self._process, way.target
        tilts, best, progress = way.first_tilts(process), None, Progress(RULES.least_gain)
        until = self._ends[target.output] or process.horizon
        for _ in range(MOST_ROUNDS if process.is_gaussian else 0):
            if run.limits.left < self.batch or run.out_of_time:
                break
            try:
                margins, masses, sample, logs, totals = self._round(target, tilts, until, run)
            except NotFiniteError:
                break
            is_taken = way.is_taken(totals)
            margins, masses = np.where(is_taken, margins, np.inf), masses * is_taken
            weights, is_reached = next_target(sample.ratios, margins, masses)
            size = effective_size(sample.ratios * masses) / self.batch
            level = float(np.quantile(margins, ELITE, method="lower"))
            if progress.is_best(size, level, is_reached=is_reached):
                best = self._learned(tilts, until, sample, masses)
            if size >= RULES.good or progress.has_stalled or not weights.any():
                break
            tilts = self._refitted(totals, weights, logs, until)
        return best

    def _round(
        self, target: Target, tilts: Sequence[Tilt], until: float, run: Run
    ) -> tuple[Floats, Floats, WeightedSample, Floats, Totals]:
        process, nearest = _with_nearest_approach(self._process)
        under_tilts, payoffs = (
            tilted(process, tilts, until, with_totals=True),
            list(process.payoffs),
        )
        chain = Chain(under_tilts.process, self._steps)
        outputs = [target.margin(payoffs), target.mass(payoffs), nearest, under_tilts.ratio]
        program = chain.program(
            chain.timed([*outputs, *payoffs, *under_tilts.logs, *under_tilts.totals])
        )
        rows = program.values(Pilot(run)._samples(self.batch))
        (margins, masses, gaps, ratios), values, logs, totals = np.split(
            rows, np.cumsum([4, len(payoffs), len(tilts)])
        )
        # A flag says nothing of how near a path came, but the wall that sets it does.
        if np.quantile(margins, ELITE) == np.median(margins):
            margins = np.where(margins < np.median(margins), -np.inf, gaps)
        return (
            margins.clip(-1e300),
            masses,
            WeightedSample(values, ratios),
            logs,
            Totals.of(process, totals),
        )

    def _refitted(self, totals: Totals, weights: Floats, logs: Floats, until: float) -> list[Tilt]:
        """Take one step of the EM algorithm. At first the paths are split by where they went."""
        if len(logs) == 1 and len(totals.increments):
            ends = totals.increments[:, 0] / math.sqrt(until)
            centres = clustered(ends, weights, min(2 * len(ends), RULES.most_tilts))
            logs = -((ends.T[:, np.newaxis] - centres) ** 2).sum(axis=2).T
        elif len(logs) > 1:
            logs = logs[1:]
        parts = list(weights * np.exp(logs - np.logaddexp.reduce(logs, axis=0)))
        merged: list[Floats] = []
        for part in (part for part in parts if part.sum() > 1e-3 * weights.sum()):
            drifts = Tilt.fitted(totals, part).drifts
            gaps = [
                self._energies(Tilt.fitted(totals, cluster).drifts - drifts).sum()
                for cluster in merged
            ]
            if min(gaps, default=np.inf) < RULES.apart:
                merged[int(np.argmin(gaps))] += part
            else:
                merged.append(part)
        shares = np.array([cluster.sum() for cluster in merged]) / weights.sum()
        shares = np.maximum(shares, TILTS.defensive)
        is_brief = totals.products[0] @ weights < until / 2 * weights.sum()
        defensive = TILTS.brief_defensive if is_brief else TILTS.defensive
        return [
            Tilt.none(self._process, defensive),
            *(
                dataclasses.replace(Tilt.fitted(totals, part), share=(1 - defensive) * share)
                for part, share in zip(merged, shares / shares.sum(), strict=True)
            ),
        ]

    def _energies(self, drifts: Floats) -> Floats:
        """Return the integral of each motion's squared drift."""
        return np.asarray(drifts**2 @ [1, 1 / 3] * self._process.horizon)

    def _drivers(self, tilts: Sequence[Tilt]) -> dict[str, float]:
        """Return each motion's share of the drift, where there is nothing else to tilt."""
        energies = sum(tilt.share * self._energies(tilt.drifts) for tilt in tilts) + np.zeros(
            len(self._process.noise)
        )
        if tilts[0].lines or len(tilts[0].factors) or not energies.any():
            return {}
        return {
            f"motion {k + 1}": float(energy / energies.sum()) for k, energy in enumerate(energies)
        }


def _with_nearest_approach(process: Process) -> tuple[Process, Expr]:
    """Return the process with the least share of the way to any wall that a path has had left."""
    starts = {**dict(zip(process.state, process.start, strict=True)), process.time: ZERO}
    gaps = [
        a - b
        for a, b in (rule.holds.args for rule in process.equation.rules if rule.holds is not None)
    ]
    shares = [
        process.later(gap / first)
        for gap, first in zip(gaps, substitute(gaps, starts), strict=True)
        if first.value
    ]
    nearest = variable("the nearest approach")
    return process.extended(
        [nearest], [1], [fn.minimum(nearest, *shares) if shares else nearest]
    ), nearest
