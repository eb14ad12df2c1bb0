"""Importance sampling for a mean that lies in a rare region, or in a narrow peak."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.model.scheme import Scheme
from quietmc._diffusion.stepping.chain import Chain
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.program import NotFiniteError
from quietmc._graph import fn
from quietmc._graph.expr import Expr, as_expr, walk
from quietmc._integrals.integral import Integral
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run
from quietmc._sampling.tally import Tally
from quietmc._tails.inputs import OfInputs
from quietmc._tails.parts import LEARNING_SHARE, beyond_reach, doubts_of, part_of
from quietmc._tails.paths import OfPaths
from quietmc._tails.result import Findings
from quietmc._tails.subject import Goal, Learned, Subject
from quietmc._tails.weights import Sample, effective_size

#: A pilot shows a peak or a rare outcome if it has under this share of effective samples, or under
#: so many.
_EFFECTIVE_SHARE, _EFFECTIVE = 0.003, 3
#: The pilot of an SDE has so many paths and steps.
_PATHS, _STEPS = 1024, 8
#: A sampler is used if it cuts the variance of independent samples by this factor. Sobol points,
#: smoothing and fits gain less on its weights than on the plain function.
_LEAST_GAIN = 50
#: A smaller budget cannot pay for the learning.
_LEAST_BUDGET = 8192
#: The switches of a function with more than this are not followed.
_MOST_SWITCHES = 16
#: A switch that has been passed counts as this many standard deviations of progress.
_PASSED = 100


def importance_sampled(
    problem: Integral | Expectation, run: Run, pilot: Tally | None = None
) -> Estimate | None:
    """Return the mean by importance sampling, if a pilot calls for that and a sampler is found.

    Parameters
    ----------
    problem : Integral or Expectation
        One with several outputs is left alone.
    run : Run
        It is charged for any search.
    pilot : Tally, optional
        A first sample of the integrand. Without one an integral is always searched, and an SDE
        gets a small pilot of its own.

    Examples
    --------
    >>> from quietmc.kit import Integral
    >>> far = Integral("(a > 4)*(b > 4)", {"a": "normal(0, 1)", "b": "normal(0, 1)"})
    >>> f"{importance_sampled(far, Run('auto', rtol=0.01, rng=1)).value:.1e}"
    '1.0e-09'
    """
    if np.prod(problem.shape) != 1 or run.limits.total < _LEAST_BUDGET or run.resumes_first_release:
        return None
    subject = (
        _of_inputs(problem, run, pilot)
        if isinstance(problem, Integral)
        else _of_paths(problem, run)
    )
    if subject is None:
        return None
    sample = subject.sample(subject.batch)
    usual = float(np.median(sample.values[0]))
    with run._within(LEARNING_SHARE):
        learned = subject.learn(_goal(sample, usual, by_levels=isinstance(subject, OfPaths)))
    if learned is None or _gain(learned, usual) < _LEAST_GAIN:
        return None
    return _estimated(subject, learned, sample, usual, problem.shape, run)


def _with_switches(graph: Expr) -> list[Expr]:
    """Return a function, and the differences at whose change of sign it changes its branch."""
    kinds = ("less", "less_equal", "min", "max")
    found = [part.args[0] - part.args[1] for part in walk([graph]) if part.op in kinds]
    return [graph, *found] if len(found) <= _MOST_SWITCHES else [graph]


def _is_concentrated(effective: float, count: int) -> bool:
    return effective < max(_EFFECTIVE_SHARE * count, _EFFECTIVE)


def _of_inputs(problem: Integral, run: Run, pilot: Tally | None) -> Subject | None:
    if pilot is not None:
        if not pilot.count or problem._exact[0]:
            return None
        excess = float(np.abs(pilot.extremes_of("value")[:, 0, 0] * [1, -1] - pilot.value).min())
        effective = (
            pilot.count * (excess / (np.hypot(excess, pilot.sd_of("value")[0]) + 1e-300)) ** 2
        )
        # A callback that has shown nothing gives no direction, and may break far out.
        if not _is_concentrated(effective, pilot.count) or not (excess or pilot.program.native):
            return None
    outputs = _with_switches(problem._graph[0])
    return OfInputs(problem._of(outputs, (len(outputs),)), run)


def _of_paths(problem: Expectation, run: Run) -> Subject | None:
    process = problem.process()
    if process.is_derived or not process.is_random(process.payoffs[0]):
        return None
    chain = Chain(process, 1 if np.isinf(process.order) else max(_STEPS, process.least_steps))
    # A callback's evaluations may be dear, and this pilot is not counted.
    if not (program := chain.program(chain.payoffs)).native:
        return None
    try:
        # A seed of its own, so that the choice belongs to the problem and not to the run.
        (values,) = program.values(Run(rng=0).stream().take(_PATHS))
    except NotFiniteError:
        return None
    if not _is_concentrated(effective_size(np.abs(values - np.median(values))), _PATHS):
        return None

    def discretise(scheme: Scheme) -> Process:
        own = problem._discretise(scheme)
        return dataclasses.replace(own, payoffs=tuple(_with_switches(own.payoffs[0])))

    return OfPaths(dataclasses.replace(problem, _discretise=discretise), run)


def _goal(sample: Sample, usual: float, *, by_levels: bool) -> Goal:
    """Return the goal of leaving the usual value, past seldom-passed switches or up a peak."""
    values, *gaps = sample.values
    scales = {
        k: float(np.sign(np.median(own)) / own.std())
        for k, own in enumerate(gaps, 1)
        if own.std() and _is_concentrated(np.sum(own * np.median(own) <= 0) / 2, len(own))
    }

    def mass(graphs: Sequence[Expr]) -> Expr:
        return abs(graphs[0] - usual)

    def margin(graphs: Sequence[Expr]) -> Expr:
        left = [graphs[k] * scale for k, scale in scales.items()]
        if by_levels:
            ahead = fn.minimum(*(fn.where(own > 0, own, _PASSED) for own in left))
            return (
                ahead
                - _PASSED * fn.total(own <= 0 for own in left)
                - _PASSED * as_expr(mass(graphs) > 0)
            )
        return fn.where(mass(graphs) > 0, -1, 1) * (fn.minimum(*map(abs, left)) + 1e-300)

    if scales and np.mean(values == usual) > 0.5:
        return Goal(margin, mass, is_bounded=False)
    return Goal(
        lambda graphs: -fn.log(mass(graphs) + 1e-320), mass, is_region=False, is_bounded=False
    )


def _gain(learned: Learned, usual: float) -> float:
    weights: Floats = learned.weights / learned.weights.max()
    excess = np.abs(learned.sample.values[0] - usual) / learned.weights.max()
    with np.errstate(over="ignore"):
        return float((np.mean(weights * excess) - weights.mean() ** 2) / (weights.var() + 1e-300))


def _estimated(
    subject: Subject,
    learned: Learned,
    pilot: Sample,
    usual: float,
    shape: tuple[int, ...],
    run: Run,
) -> Estimate:
    sample = learned.sample
    rough = float(np.mean(sample.ratios * (sample.values[0] - usual)))
    # A tolerance on the whole value is one on the excess only where the usual value is nothing.
    is_whole = abs(usual) <= 1e-3 * abs(rough)
    atol = np.full(1, run.atol) if is_whole else 0.95 * run.tolerance(np.full(1, usual + rough))
    goal = {"atol": atol, "rtol": 0.998 * run.rtol * is_whole}
    part = part_of(subject, learned, lambda graphs: [graphs[0] - usual], 1, None, run, 1, **goal)
    found = Findings(subject, shape, pilot, run)
    found.value, found.low, found.high = (
        usual + np.ravel(own) for own in (part.value, *part.interval)
    )
    found.stderr = np.ravel(part.stderr)
    found.plain_variance[0] = np.mean(sample.ratios * (sample.values[0] - usual) ** 2) - rough**2
    found.note([0], part, learned, part.bias)
    left_out = beyond_reach(learned.out_of_reach, float(found.high[0] - found.low[0]) / 2, "mean")
    for doubt in [*doubts_of(learned, float(np.ravel(part.value)[0])), *left_out]:
        found.doubt([0], doubt)
    return found.result(1 if rough >= 0 else -1)
