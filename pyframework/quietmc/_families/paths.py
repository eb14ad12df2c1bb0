"""The family of a diffusion's payoff, on as many steps as the tolerance needs."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.grid.stability import instability, stable_steps_at, with_stiff_steps
from quietmc._diffusion.grid.timeline import moves_breaks, with_time_breaks
from quietmc._diffusion.simulation import PathSimulation
from quietmc._diffusion.stepping.chain import Chain
from quietmc._diffusion.stepping.process import Process
from quietmc._estimation.assessment import Assessment
from quietmc._estimation.extrapolation import bias_after_halving
from quietmc._estimation.pilot import Pilot
from quietmc._estimation.plan import planned
from quietmc._estimation.refine import Estimator, Move, refine
from quietmc._estimation.technique import Technique
from quietmc._families.box import Box
from quietmc._families.family import Family
from quietmc._families.sampler import Sampler
from quietmc._sampling.budget import DEFAULT_WORK
from quietmc._sampling.run import Run


@dataclass(frozen=True)
class StepRules:
    """How a family's steps are chosen. All its members share them."""

    #: The bias is measured at this many parameters, with the corners of the box among them in up to
    #: three dimensions, and the largest is taken for all.
    probes: int = 16
    #: The parameters that are scanned, at the cost of one round of probes, since a resonance or a
    #: kink can peak between the probes.
    scanned: int = 256
    #: The paths for each scanned parameter.
    scan_paths: int = 64
    #: The number of scanned parameters, those that change most, that are probed too.
    peaks: int = 4
    #: The Sobol points that each probe starts on, in each scramble.
    points: int = 128
    #: The scrambles of each probe.
    scrambles: int = 8
    #: While a probe's change may be mere noise, its points grow by this factor, which halves the
    #: noise at least.
    growth: int = 4
    #: The bias comes from two step sizes alone, so the coarser must be fine enough to show its
    #: order.
    least_steps: int = 8
    #: The steps where there is no tolerance to meet. Every query pays for them.
    default_steps: int = 32
    #: The step is halved only while steps < most_steps, since every query pays for them.
    most_steps: int = 4096
    #: The share of the tolerance that the bias may take, which costs least at order 1.
    bias_share: float = 1 / 3
    #: The step is halved if sure bias > sure_share * bias_share * tolerance. Otherwise the points
    #: grow.
    sure_share: float = 1 / 3
    #: Choosing the steps stops once evaluations > budget / budget_one_in. The rest is for the
    #: snapshots.
    budget_one_in: int = 8
    #: With no budget, choosing the steps stops once work > most_work.
    most_work: float = 20 * DEFAULT_WORK
    #: No round starts past this share of `max_seconds`, since one may take four times as long as
    #: all before it.
    share_of_time: float = 1 / 12


RULES = StepRules()


def of_paths(
    box: Box, process: Process, steps: int | None, techniques: Sequence[Technique], run: Run
) -> Family:
    """Return the family of a process's payoff, on the user's `steps` or on enough."""
    bias = None
    if steps is None:
        if moves_breaks(process):
            run.warn(
                "The time at which a coefficient jumps depends on a parameter, and the steps "
                "cannot follow it, so the bias may be understated. Call expect at each value."
            )
        process = with_stiff_steps(with_time_breaks(process))
    simulation = PathSimulation(process=process, steps=steps, _scatter=box._scattered)
    plan = planned(simulation, techniques, Pilot(run))
    lead = cast("PathSimulation", plan.lead)
    process = dataclasses.replace(lead.process, plain=())
    is_settled = bool(process.smoothing and process.smoothing.is_settled)
    if steps is None:
        is_exact = np.isinf(process.order)
        chain, bias = (Chain(process, 1), 0.0) if is_exact else _enough_steps(box, process, run)
    else:
        chain = Chain(process, steps)
    if steps is None and bias is None and (doubt := instability(chain)):
        run.warn(doubt)
    run.report(scheme=chain.scheme.name, steps=chain.steps, bias=bias)
    draws = chain.steps * len(chain.increments) + len(process.opening)
    traits = process.has_triggers, is_settled, process.rounding
    return Family(box, _sampler(chain), draws, bias, (), *traits, _plan=plan, _grid=chain._grid)


def _sampler(chain: Chain, output: int = 0) -> Sampler:
    return Sampler(chain.program([chain.payoffs[output]]).stages)


def _enough_steps(box: Box, process: Process, run: Run) -> tuple[Chain, float | None]:
    """Return steps whose bias, all over the box, is small beside the tolerance, and that bias."""
    free = process.equation.free.values()
    corners = [dict(zip(free, corner.tolist(), strict=True)) for corner in (box.low, box.high)]
    stable = max(stable_steps_at(process, Pilot._of_problem().run, corner) for corner in corners)
    least = max(RULES.least_steps, 2 * stable)
    default = max(RULES.default_steps, 2 * least)
    if not process.is_gaussian:
        return Chain(process, default), None
    probes = box.random(run, RULES.probes, even=True)
    first_round = probes.shape[1] * RULES.points * RULES.scrambles
    if min(run.limits.total, run.limits.in_time) < RULES.budget_one_in * first_round:
        if run.has_tolerance:
            run.warn(
                f"The budget or the time allows under {RULES.budget_one_in * first_round:,} paths, "
                "too few to measure the bias of the steps, so the tolerance may not hold for the "
                "continuous problem. Raise it, or give steps."
            )
        return Chain(process, default), None
    search = _StepSearch(box, process, probes, (least if run.has_tolerance else default) // 2, run)
    bias = float(refine(search).half_width[0])
    return Chain(process, search.coarsest, search.halvings + 1), bias


class _StepSearch(Estimator):
    """The largest bias over the box, which is held to its share of the tolerance."""

    def __init__(self, box: Box, process: Process, probes: Floats, coarsest: int, run: Run) -> None:
        self.run, self.coarsest, self._box, self._probes = run, coarsest, box, probes
        self._paired, self._order, self._goal = process.coupled(), process.order, np.inf
        # On the fewest steps that follow a coefficient in time, two step sizes can agree by chance.
        self._measure(int(process.least_steps >= coarsest), RULES.points, earlier=0.0)

    def _measure(self, halvings: int, points: int, earlier: float) -> bool:
        run, chain = self.run, Chain(self._paired, self.coarsest, halvings)
        samples = run.stream().sobol(points, RULES.scrambles)
        if run.has_tolerance and not self.work:
            values = _sampler(chain, 1).means(self._probes, samples).mean(axis=1)
            self._goal = RULES.bias_share * float(np.median(run.tolerance(values)))
            run.spend(self._probes.shape[1] * samples.count)
        changes = _sampler(chain)
        probed = np.hstack([self._probes, _peaks(self._box, changes, run)])
        self._bias, self._sure = _largest_bias(changes.means(probed, samples), self._order, earlier)
        self.halvings, self._points, self._earlier = halvings, points, earlier
        self._steps = 2 * chain.steps
        run.spend(paths := probed.shape[1] * samples.count)
        self.work += changes.program.cost * paths
        return True

    def assess(self) -> Assessment:
        return Assessment.of_error(np.zeros(1), np.full(1, self._bias))

    def _tolerance(self, now: Assessment) -> Floats:
        return np.full(1, self._goal)

    def _record(self, now: Assessment) -> None:
        return None

    def moves(self, now: Assessment, is_done: bool) -> Iterator[Move]:
        run = self.run
        has_spent_enough = (
            run.evaluations > run.budget / RULES.budget_one_in
            if run.budget
            else self.work > RULES.most_work
        )
        if has_spent_enough or self._steps >= RULES.most_steps:
            return
        if self._sure > RULES.sure_share * self._goal:
            sizes = self.halvings + 1, self._points, self._sure
        else:
            sizes = self.halvings, RULES.growth * self._points, self._earlier
        yield Move(functools.partial(self._measure, *sizes), latest_start=RULES.share_of_time)


def _peaks(box: Box, changes: Sampler, run: Run) -> Floats:
    """Return the parameters at which halving the step changes the mean most."""
    count = run.limits.share(
        4 * RULES.budget_one_in * RULES.scan_paths, most=RULES.scanned, least=1
    )
    scan = box.random(Pilot._of_problem().run, count, even=True)
    samples = run.adopt(Pilot._of_problem().run.stream().sobol(RULES.scan_paths))
    run.spend(scan.shape[1] * samples.count)
    sizes = np.abs(changes.values(scan, samples).mean(axis=1))
    return scan[:, np.argsort(sizes)[-RULES.peaks :]]


def _largest_bias(changes: Floats, order: float, earlier: float) -> list[float]:
    """Return the bias and its sure part, from each probe's change on each scramble."""
    errors = changes.std(axis=1, ddof=1) / math.sqrt(changes.shape[1])
    pairs = zip(changes.mean(axis=1), errors, strict=True)
    each = [bias_after_halving(change, error, order, earlier=earlier) for change, error in pairs]
    return list(np.max(each, axis=0).tolist())
