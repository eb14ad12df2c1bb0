"""The family of a diffusion's payoff, on as many steps as the tolerance needs."""

import math
from dataclasses import dataclass

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.alignment import aligned
from quietmc._diffusion.grid.stability import instability, stabilised, stable_steps_at
from quietmc._diffusion.grid.timeline import fitted_to_time, moves_breaks
from quietmc._diffusion.stepping.chain import Chain
from quietmc._diffusion.stepping.process import Process
from quietmc._estimation.extrapolation import bias_after_halving
from quietmc._families.box import Box
from quietmc._families.family import Family
from quietmc._families.sampler import Sampler
from quietmc._families.smoothing import smooth_process
from quietmc._sampling.budget import DEFAULT_WORK
from quietmc._sampling.run import Run


@dataclass(frozen=True)
class StepRules:
    """How a family's steps are chosen. All its members share them."""

    #: The bias is measured at this many parameters, with the corners of the box among them in up to
    #: three dimensions, and the largest is taken for all.
    probes: int = 16
    #: A resonance or a kink can peak between those. So this many parameters are scanned on so many
    #: paths, at the cost of one round of probes, and the few that change most are probed too.
    scanned: int = 256
    scan_paths: int = 64
    peaks: int = 4
    #: Each probe starts on so many Sobol points under so many scrambles. While its change may be
    #: mere noise, the points grow by this factor, which halves the noise at least.
    points: int = 128
    scrambles: int = 8
    growth: int = 4
    #: The bias comes from two step sizes alone, so the coarser must be fine enough to show its
    #: order.
    least_steps: int = 8
    #: The steps where there is no tolerance to meet. Every query pays for them, and so for the cap.
    default_steps: int = 32
    most_steps: int = 4096
    #: The share of the tolerance that the bias may take, which costs least at order 1.
    bias_share: float = 1 / 3
    #: The step is halved once this share of that is sure. Otherwise the points grow.
    sure_share: float = 1 / 3
    #: The choice may take one part in this many of a budget, or else this much work, and this share
    #: of the time. The rest is for the snapshots.
    budget_share: int = 8
    most_work: float = 20 * DEFAULT_WORK
    #: A round may take four times as long as all before it.
    share_of_time: float = 1 / 12


RULES = StepRules()


def of_paths(box: Box, process: Process, run: Run, steps: int | None, *, smooths: bool) -> Family:
    """Return the family of a process's payoff, on the user's `steps` or on enough."""
    bias = None
    if steps is None:
        if moves_breaks(process):
            run.warn(
                "The time at which a coefficient jumps depends on a parameter, and the steps "
                "cannot follow it, so the bias may be understated. Call expect at each value."
            )
        process = stabilised(fitted_to_time(process))
    process, is_settled = smooth_process(process, box, run, steps) if smooths else (process, False)
    process = aligned(process, run)
    if steps is None:
        is_exact = np.isinf(process.order)
        chain, bias = (Chain(process, 1), 0.0) if is_exact else _enough_steps(box, process, run)
    else:
        chain = Chain(process, steps)
    if steps is None and bias is None and (doubt := instability(chain)):
        run.warn(doubt)
    run.report(scheme=chain.scheme.name, steps=chain.steps, bias=bias)
    draws = chain.steps * len(chain.increments) + len(process.opening)
    return Family(
        box, _sampler(chain), draws, bias, (), process.has_triggers, is_settled, process.rounding
    )


def _sampler(chain: Chain, output: int = 0) -> Sampler:
    return Sampler(chain.program([chain.payoffs[output]]).stages)


def _enough_steps(box: Box, process: Process, run: Run) -> tuple[Chain, float | None]:
    """Halve the step until the bias, all over the box, is small beside the tolerance."""
    # A seed of its own, so that the steps belong to the problem and not to the run.
    free = process.equation.free.values()
    corners = [dict(zip(free, corner.tolist(), strict=True)) for corner in (box.low, box.high)]
    stable = max(stable_steps_at(process, Run(rng=0), corner) for corner in corners)
    least = max(RULES.least_steps, 2 * stable)
    default = max(RULES.default_steps, 2 * least)
    if not process.is_gaussian:
        return Chain(process, default), None
    probes, paired = box.random(run, RULES.probes, even=True), process.coupled()
    if (
        min(run.limits.total, run.limits.in_time)
        < RULES.budget_share * probes.shape[1] * RULES.points * RULES.scrambles
    ):
        return Chain(process, default), None
    coarsest = (least if run.has_tolerance else default) // 2
    # On the fewest steps that follow a coefficient in time, two step sizes can agree by chance.
    halvings = int(process.least_steps >= coarsest)
    earlier, points, work, goal = 0.0, RULES.points, 0.0, np.inf
    while True:
        chain, samples = (
            Chain(paired, coarsest, halvings),
            run.stream().sobol(points, RULES.scrambles),
        )
        if run.has_tolerance and not work:
            values = _sampler(chain, 1).means(probes, samples).mean(axis=1)
            goal = RULES.bias_share * float(np.median(run.tolerance(values)))
            run.spend(probes.shape[1] * samples.count)
        sampler = _sampler(chain)
        probed = np.hstack([probes, _peaks(box, sampler, run)])
        bias, sure = _largest_bias(sampler.means(probed, samples), process.order, earlier)
        run.spend(paths := probed.shape[1] * samples.count)
        work += sampler.program.cost * paths
        if bias <= goal or 2 * chain.steps >= RULES.most_steps or _has_spent_enough(run, work):
            return Chain(process, coarsest, halvings + 1), bias
        if sure > RULES.sure_share * goal:
            halvings, earlier = halvings + 1, sure
        else:
            points *= RULES.growth


def _peaks(box: Box, changes: Sampler, run: Run) -> Floats:
    """Return the parameters at which halving the step changes the mean most."""
    # Seeds of their own, since the scan only says where to look.
    count = run.limits.share(4 * RULES.budget_share * RULES.scan_paths, most=RULES.scanned, least=1)
    scan = box.random(Run(rng=0), count, even=True)
    samples = run.adopt(Run(rng=0).stream().sobol(RULES.scan_paths))
    run.spend(scan.shape[1] * samples.count)
    sizes = np.abs(changes.values(scan, samples).mean(axis=1))
    return scan[:, np.argsort(sizes)[-RULES.peaks :]]


def _largest_bias(changes: Floats, order: float, earlier: float) -> list[float]:
    """Return the bias and its sure part, from each probe's change on each scramble."""
    errors = changes.std(axis=1, ddof=1) / math.sqrt(changes.shape[1])
    pairs = zip(changes.mean(axis=1), errors, strict=True)
    each = [bias_after_halving(change, error, order, earlier=earlier) for change, error in pairs]
    return list(np.max(each, axis=0).tolist())


def _has_spent_enough(run: Run, work: float) -> bool:
    if run.limits.is_past(RULES.share_of_time):
        return True
    return (
        run.evaluations > run.budget / RULES.budget_share if run.budget else work > RULES.most_work
    )
