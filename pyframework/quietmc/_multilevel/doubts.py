"""What a multilevel run cannot vouch for, in the words of its warnings."""

from collections.abc import Iterator, Sequence

from quietmc._diffusion.grid.layers import MOST_STEPS_FOR_LAYERS, steps_for_layers
from quietmc._diffusion.grid.timeline import hides_breaks
from quietmc._diffusion.grid.undeclared_barriers import jumps_at_bounds
from quietmc._diffusion.model.sinking import sinking
from quietmc._diffusion.stepping.jumps import too_rare
from quietmc._diffusion.stepping.process import Process
from quietmc._graph.calculus import has_jumps
from quietmc._multilevel.estimate import MultilevelEstimate
from quietmc._multilevel.levels import Level, LevelSampler


def level_doubts(
    sampler: LevelSampler, levels: Sequence[Level], estimate: MultilevelEstimate, *, refined: bool
) -> Iterator[str]:
    """Yield the warnings for a run, which is `refined` if it chose its own steps."""
    if refined and hides_breaks(sampler.process):
        yield (
            "A coefficient jumps in a state that has no noise, or that holds a date, so every step "
            "size may misplace the jump alike, and the bias may be understated. Write the jump in "
            "terms of t."
        )
    if refined:
        yield from jumps_at_bounds(sampler.process)
    yield from sinking(sampler.process.equation)
    steps = levels[-1].steps if refined else 0
    if MOST_STEPS_FOR_LAYERS <= steps < steps_for_layers(sampler.process):
        yield (
            f"A coefficient changes in a layer that is thinner than the noise of each of {steps:,} "
            "steps, so the bias may be far understated. Widen the layer, or state it as a wall."
        )
    if refined and _kinks_meet_atoms(sampler.process):
        yield (
            "Discrete increments converge erratically on a payoff with a kink or a jump, so "
            "the bias may be understated. Use a scheme with Gaussian increments."
        )
    if levels[-1] in sampler.missing_the_jump(levels):
        yield (
            "No path crossed the payoff's jump or kink at the smallest bump, so the "
            "derivative may leave it out. Raise the budget."
        )
    if doubt := too_rare(sampler.process.jumps, levels[estimate.base].tally.count):
        yield doubt
    if estimate.stalled:
        yield stalled(levels[-1].steps)


def stalled(steps: int) -> str:
    """Return the warning for changes that do not fall."""
    return (
        f"The discretisation error does not shrink with the step, up to {steps:,} steps, so the "
        "interval may miss the true value. Check that the SDE has a solution with a finite mean, "
        "and give it bounds where a coefficient is singular."
    )


def too_long_steps(steps: int) -> str:
    """Return the warning for paths that blew up when the run could not start again."""
    return (
        f"The scheme blows up on some paths at up to {steps:,} steps, and there was no room for "
        "shorter ones. The value is from before that was seen. Raise the budget or max_seconds, "
        "and check that the solution itself stays finite."
    )


def too_few_in_time(paths: int) -> str:
    """Return the warning for a sample that the time cut short."""
    return (
        f"The time allowed only {paths} paths, which may all have missed a kink or a jump, so the "
        "interval may be far too narrow. Raise max_seconds."
    )


def _kinks_meet_atoms(process: Process) -> bool:
    """Say whether the final state has atoms, which move across a kink as the steps change."""
    return not process.is_gaussian and has_jumps(
        process.payoffs, process.state, kinks=True, callbacks=False
    )
