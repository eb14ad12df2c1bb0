"""Second derivatives across a wall or a kink that every path meets at about the same time.

The step that holds the crossing errs by h² times a function of where in it the crossing falls. A
parameter moves that place by its own change over h, so the error's second derivative does not
shrink with h. Only noise that spreads the crossing over several steps averages it away.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from quietmc.kit import Expr, Floats, Process, evaluate, leaves, substitute
from quietmc.kit._internal import branch_markers, quiet_along, skeleton, with_stiff_steps
from quietmc.plugins.derivatives.obstacles import Obstacles, sources_of

#: The number of gaps in time over which the skeleton is followed.
_GAPS = 1051


def unblurred(
    process: Process, obstacles: Obstacles, ends: Floats, wanted: Sequence[tuple[str, ...]]
) -> Iterator[str]:
    """Yield a warning for each pair of names that both move such a crossing."""
    pairs = [names for names in wanted if len(names) > 1]
    crossed = _crossed(process, ends) if pairs and math.isfinite(process.order) else []
    for names in pairs if crossed else ():
        moved = [{*obstacles.moved([x]), *sources_of(process, [x], crossed)} for x in names]
        if any(all(leaves([marker]) & variables for variables in moved) for marker in crossed):
            yield (
                f"The derivative by {' and '.join(names)} may be far off, because a state with "
                "little or no noise meets a wall or a kink, and shorter steps do not mend that. "
                "Difference tight results of expect at values that are well apart, or round the "
                "kink off."
            )


def _crossed(process: Process, ends: Floats) -> list[Expr]:
    """Return the walls in quiet states alone, and the markers of such kinks as they cross."""
    dynamics, equation = process.dynamics, process.equation
    functions = [*dynamics._coefficients, *process.watches]
    functions += [rule.rate for rule in equation.rules if rule.rate is not None]
    walls = [rule.holds for rule in equation.rules if rule.holds is not None]
    if not (kinks := branch_markers(functions, kinks=True)) and not walls:
        return []
    times = np.linspace(0, process.horizon, _GAPS + 1)
    path = skeleton(equation, _GAPS, with_stiff_steps(process).least_steps)
    quiet = quiet_along(equation, times, path, ends[: len(path)].std(axis=1))
    noisy = set(dynamics.moving) - quiet.keys()
    walls, kinks = (
        [x for x in markers if leaves([x]) & {process.time, *quiet} and not leaves([x]) & noisy]
        for markers in (walls, kinks)
    )
    if not kinks or equation.rules:
        # Events take paths off the skeleton, so that they may cross any kink.
        return [*walls, *kinks]
    usual = substitute(kinks, dynamics.nominal)
    with np.errstate(all="ignore"):
        branches = evaluate(usual, [process.time, *dynamics.state], [times, *path])
    return [kink for kink, row in zip(kinks, branches, strict=True) if np.ptp(row)]
