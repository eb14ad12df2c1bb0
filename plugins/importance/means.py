"""Importance sampling for a mean that lies in a rare region, or in a narrow peak."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from quietmc import Estimate
from quietmc.kit import Declined, Expr, Floats, Offer, Pilot, Run, Simulation, as_expr, fn
from quietmc.kit._internal import (
    SEARCH_SHARE,
    TOO_SHORT,
    Assessment,
    FirstSample,
    InputSimulation,
    PathSimulation,
    Proposal,
    Proposer,
    Search,
    Tail,
    Target,
    WeightedSample,
    calls_python,
    effective_size,
    first_sample,
    gain_over,
    is_reweighted,
    parts_of,
    plain_sample,
    shaped,
    unrolled,
)
from quietmc.plugins.importance.inputs import MixtureSearch
from quietmc.plugins.importance.paths import TiltSearch

#: A pilot shows a peak or a rare outcome if effective samples < max(_EFFECTIVE_SHARE * samples,
#: _EFFECTIVE).
_EFFECTIVE_SHARE, _EFFECTIVE = 0.003, 3
#: The number of paths in the pilot of an SDE.
_PATHS = 1024
#: A proposal is used if it cuts the variance of independent samples by this factor. Sobol points,
#: smoothing and fits gain less on its weights than on the plain function.
_LEAST_GAIN = 50
#: A smaller budget cannot pay for the learning.
_LEAST_BUDGET = 8192
#: A function's switches are followed only if switches <= _MOST_SWITCHES.
_MOST_SWITCHES = 16
#: A pilot for this many outputs is always worth its work.
_MOST_AT_ONCE = 16
#: A switch that has been passed counts as this many standard deviations of progress.
_PASSED = 100


@dataclass(frozen=True)
class Importance(Proposer):
    """A mixture of normal laws for inputs, and a change of drifts, rates and sizes for paths."""

    name = "importance"

    def search(self, simulation: Simulation, first: WeightedSample, run: Run) -> Search:
        """Return the search for a simulation's proposals."""
        if isinstance(simulation, PathSimulation):
            return TiltSearch(simulation, len(first.ratios))
        return MixtureSearch(cast("InputSimulation", simulation), first, run)

    def offers(self, simulation: Simulation, pilot: Pilot) -> Iterator[Offer | Declined]:
        """Offer a proposal if a pilot calls for one. Each rare output has its own."""
        run, count = pilot.run, len(simulation.outputs)
        if reason := _obstacle(simulation, run):
            yield Declined(reason)
            return
        if count > _MOST_AT_ONCE and not pilot._buys(simulation._building_work):
            yield Declined(TOO_SHORT)
            return
        stated = _to_reweight(simulation)
        rare = np.flatnonzero(_are_rare(simulation, stated, pilot)).tolist()
        groups = [*filter(None, [sorted({*range(count)} - {*rare})]), *([k] for k in rare)]
        # An output that is alone and rough would otherwise show no error at all.
        is_urgent = count == 1 and stated is simulation._stated
        if not rare:
            yield Declined("a pilot showed no peak and no rare outcome")
        elif count > max(_MOST_AT_ONCE, 2 * len(rare)) and run._put_off is not None:
            yield Declined("the few rare outputs are left until the others have retired")
        elif run.limits.total < _LEAST_BUDGET * len(groups):
            yield Declined("the budget leaves no room to learn")
        elif not (is_urgent or pilot._buys(len(rare) * TiltSearch.repaid_work)):
            yield Declined(TOO_SHORT)
        elif count > 1:
            yield Offer(dataclasses.replace(simulation._stated, _groups=groups), "", "surely")
        else:
            yield self._proposed(stated, run)

    def _proposed(self, stated: Simulation, run: Run) -> Offer | Declined:
        first = plain_sample(stated._mixed(lambda outputs: _with_switches(outputs[0])), run)
        search = self.search(first.simulation, first.sample, run)
        usual = float(np.median(first.sample.values[0]))
        target = _target(first.sample, usual, by_levels=isinstance(stated, PathSimulation))
        proposal = search.learn(target, run.child(SEARCH_SHARE))
        if proposal is None or _gain(proposal, usual) < _LEAST_GAIN:
            return Declined("no proposal gained enough")
        # A checkpoint knows a black box's weighted points by the random numbers of a child.
        part = run.child(tolerance=(run.atol, run.rtol))
        excess = search.weighted(stated, proposal, lambda outputs: [outputs[0] - usual], part)
        whole = excess._mixed(lambda outputs: [outputs[0] + usual])
        review = functools.partial(_reviewed, first.sample, proposal, usual, run)
        return Offer(dataclasses.replace(whole, _review=review), "", "surely")


def _obstacle(simulation: Simulation, run: Run) -> str:
    """Return why there is to be no search, or else ""."""
    if is_reweighted(simulation):
        return "the draws are already from another law"
    if run.limits.total < _LEAST_BUDGET or run.resumes_first_release:
        return "the budget or the checkpoint leaves no room to learn"
    if len(simulation.outputs) > 1 and (run._output_groups or not simulation.native):
        return "these outputs must share their samples"
    return ""


def _to_reweight(simulation: Simulation) -> Simulation:
    """Return the paths that exact smoothing has left, or else the simulation as it was stated."""
    process = simulation.process if isinstance(simulation, PathSimulation) else None
    is_kept = process and process.smoothing and process.smoothing.is_exact and process.noise
    return simulation if is_kept else simulation._stated


def _are_rare(lead: Simulation, reweighted: Simulation, pilot: Pilot) -> NDArray[np.bool_]:
    """Say of each output whether a few samples of a pilot hold nearly all of its variation."""
    none = np.zeros(len(lead.outputs), dtype=bool)
    if not isinstance(lead, PathSimulation):
        return _are_rare_on_inputs(first_sample(cast("InputSimulation", lead), pilot))
    process, is_smooth = (
        lead._stated.process,
        lead.process.smoothing and lead.process.smoothing.is_exact,
    )
    if process.is_derived or (is_smooth and reweighted is not lead):
        return none
    # A callback's evaluations may be expensive, and this pilot is not counted.
    if process.equation.calls_back or calls_python([*process.payoffs, *process.watches]):
        return none
    if (values := Pilot._of_problem().values(reweighted, _PATHS)) is None:
        return none
    excesses = np.abs(values - np.median(values, axis=1, keepdims=True))
    is_random = cast("PathSimulation", reweighted).process._are_random(reweighted.outputs)
    return np.asarray(
        _is_concentrated(np.array(list(map(effective_size, excesses))), _PATHS) & is_random
    )


def _are_rare_on_inputs(first: FirstSample | None) -> NDArray[np.bool_]:
    if first is None:
        return np.ones(1, dtype=bool)
    if not (tally := first.tally).count:
        return np.zeros(tally.outputs, dtype=bool)
    excess = np.abs(tally._ends("value") * [[1], [-1]] - tally.value).min(axis=0)
    effective = tally.count * (excess / (np.hypot(excess, tally.sd_of("value")) + 1e-300)) ** 2
    # A callback that has shown nothing gives no direction, and may break far out.
    has_direction = (excess > 0) | tally.program.native
    return np.asarray(
        _is_concentrated(effective, tally.count) & has_direction & ~np.array(first.problem._exact)
    )


def _with_switches(graph: Expr) -> list[Expr]:
    """Return a function, and the differences at whose change of sign it changes its branch."""
    kinds = ("less", "less_equal", "min", "max")
    switches = [part.args[0] - part.args[1] for part in parts_of(unrolled([graph]), kinds)]
    return [graph, *switches] if len(switches) <= _MOST_SWITCHES else [graph]


def _is_concentrated(effective: Any, count: int) -> Any:
    return effective < max(_EFFECTIVE_SHARE * count, _EFFECTIVE)


def _target(sample: WeightedSample, usual: float, *, by_levels: bool) -> Target:
    """Return the target of leaving the usual value, past seldom-passed switches or up a peak."""
    values, *gaps = sample.values
    scales = {
        k: float(np.sign(np.median(gap)) / gap.std())
        for k, gap in enumerate(gaps, 1)
        if gap.std() and _is_concentrated(np.sum(gap * np.median(gap) <= 0) / 2, len(gap))
    }

    def mass(graphs: Sequence[Expr]) -> Expr:
        return abs(graphs[0] - usual)

    def margin(graphs: Sequence[Expr]) -> Expr:
        left = [graphs[k] * scale for k, scale in scales.items()]
        if by_levels:
            ahead = fn.minimum(*(fn.where(gap > 0, gap, _PASSED) for gap in left))
            return (
                ahead
                - _PASSED * fn.total(gap <= 0 for gap in left)
                - _PASSED * as_expr(mass(graphs) > 0)
            )
        return fn.where(mass(graphs) > 0, -1, 1) * (fn.minimum(*map(abs, left)) + 1e-300)

    if scales and np.mean(values == usual) > 0.5:
        return Target(margin, mass, is_bounded=False)
    return Target(
        lambda graphs: -fn.log(mass(graphs) + 1e-320), mass, is_region=False, is_bounded=False
    )


def _gain(proposal: Proposal, usual: float) -> float:
    weights: Floats = proposal.weights / proposal.weights.max()
    excess = np.abs(proposal.sample.values[0] - usual) / proposal.weights.max()
    with np.errstate(over="ignore"):
        return float((np.mean(weights * excess) - weights.mean() ** 2) / (weights.var() + 1e-300))


def _reviewed(
    first: WeightedSample, proposal: Proposal, usual: float, run: Run, result: Estimate
) -> Tail:
    """Return the result with the proposal's doubts, its gain and its drivers."""
    sample, assessment = proposal.sample, Assessment.of_result(result)
    excess = sample.values[0] - usual
    mean = float(np.mean(sample.ratios * excess))
    with np.errstate(over="ignore", invalid="ignore"):
        variance = np.full(1, np.mean(sample.ratios * excess**2) - mean * mean)
    doubts = [
        *assessment.doubts,
        *proposal.doubts(float(assessment.value[0]) - usual),
        *proposal.beyond_reach(float(assessment.half_width[0]), "mean"),
    ]
    plain = result._sampled.plain
    plain = plain and dataclasses.replace(plain, sd=np.sqrt(np.fmax(variance, plain.sd**2)))
    amended = run._amended(
        result,
        doubts,
        history=result.history,
        variance_reduction=shaped(gain_over(variance, assessment, run), np.shape(result.value)),
        details={**result.details, "importance": proposal.description},
        _sampled=result._sampled._replace(gain=None, plain=plain),
    )
    return Tail._of(amended, proposal.drivers, [first, sample], 1 if mean >= 0 else -1)
