"""Chooses how each derivative is taken."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from quietmc.kit import Process, leaves
from quietmc.kit._internal import calls_python, certain, slope
from quietmc.plugins.derivatives.likelihood import shift_for
from quietmc.plugins.derivatives.obstacles import Obstacles, rates_of
from quietmc.plugins.derivatives.steepness import RULES

#: A reverse sweep costs about as much as this many derivatives taken forward. It serves one payoff,
#: where they serve all.
_FORWARD_A_SWEEP = 3


class Route(NamedTuple):
    """How one derivative is taken: along each path by some names, and by a difference in others."""

    along: tuple[str, ...]
    bumped: tuple[str, ...] = ()
    #: Whether the last of `along` comes from a reverse sweep.
    is_reversed: bool = False
    #: Those of `along` that move the rate of a jump, and so need a likelihood ratio.
    weighted: tuple[str, ...] = ()
    #: Why any are bumped, unless the user asked for that.
    obstacle: str = ""
    #: For a start value that takes a likelihood ratio instead, the result of `shift_for`.
    shift: tuple[float, ...] = ()

    @property
    def words(self) -> str:
        """What a result calls it."""
        if not self.along:
            return "likelihood ratio" if self.shift else "difference"
        inner = "adjoint" if self.is_reversed else "pathwise"
        inner += " with a likelihood ratio" if self.weighted else ""
        return f"difference of {inner}" if self.bumped else inner


def is_table(process: Process, name: str) -> bool:
    """Say whether a name stands for all the entries of a table at once."""
    return name in process.equation.varied


def routes(
    process: Process,
    obstacles: Obstacles,
    wanted: Sequence[tuple[str, ...]],
    method: str,
    *,
    is_default: bool,
    fixed_steps: bool,
) -> list[Route]:
    """Return the best route to each derivative, with as few bumps as are right.

    In a pair, the name to bump comes first. Unless the algorithm `is_default`, it may choose its
    own steps, and take a payoff for a function of the state, which a sweep is not.
    """
    if method == "difference":
        return [Route((), names) for names in wanted]
    may_shift = is_default and method == "auto" and not fixed_steps
    everything = {name for names in wanted for name in names}

    @functools.cache
    def is_clear(order: int) -> bool:
        return not obstacles.to(everything, order)

    def obstacle(names: tuple[str, ...]) -> str:
        if method == "pathwise" and obstacles.moves_rates(names):
            return "the rate of a jump depends on it"
        if not is_clear(len(names)) and (reason := obstacles.to(names, len(names))):
            return reason
        # Paths are right about a steep step once enough have met it, so a sweep is not given up.
        may_bump = method == "auto" and not is_table(process, names[-1])
        widths = (obstacles.narrowest_step(some, len(names)) for some in (everything, names))
        is_steep = may_bump and all(width < RULES.steep for width in widths)
        return "a function is so steep that few paths would meet its rise" if is_steep else ""

    def route(names: tuple[str, ...]) -> Route:
        if not (reason := obstacle(names)):
            along, bumped = names, names[:0]
        elif may_shift and len(names) == 1 and (shift := shift_for(process, names[0])):
            return Route((), shift=shift)
        else:
            along, bumped = names[1:], names[:1]
            # A rate is either bumped or weighted, and cannot be both.
            if along and (obstacle(along) or (along == bumped and obstacles.moves_rates(along))):
                along, bumped = (), names
        weighted = tuple(name for name in along if process.jumps and obstacles.moves_rates([name]))
        return Route(along, bumped, False, weighted, reason)

    chosen = list(map(route, wanted))
    last = {route.along[-1] for route in chosen if route.along}
    sweeps = len(process.payoffs) * len(
        {(route.along[:-1], route.bumped) for route in chosen if route.along}
    )
    is_cheaper = is_default and method == "auto" and len(last) > _FORWARD_A_SWEEP * sweeps
    has_tables = any(is_table(process, name) for name in last)
    if not (method == "adjoint" or has_tables or is_cheaper) or has_callbacks(process):
        return chosen
    last -= _with_certain_slopes(process, last)
    return [route._replace(is_reversed=not last.isdisjoint(route.along[-1:])) for route in chosen]


def has_callbacks(process: Process) -> bool:
    """Say whether a path calls Python, which a reverse sweep would have to do a second time."""
    whole = [*process.start, *process.next_state, *process.payoffs, *rates_of(process)]
    return calls_python(whole)


def _with_certain_slopes(process: Process, names: set[str]) -> set[str]:
    """Return the names by which some derivative is the same on every path.

    A forward derivative shows that on the graph. In a sample it would look like a rare event.
    """
    free = process.equation.free
    marks = {slope(f, free[name]): name for f in process.payoffs for name in names & free.keys()}
    starts, moves = (
        dict(zip(process.state, graphs, strict=True))
        for graphs in (process.start, process.next_state)
    )
    draws = [x for x in leaves([*process.start, *process.next_state]) if x.op == "draw"]
    draws += [x for jump in process.jumps for x in jump.variables]
    certain_marks = certain(marks, starts, moves, draws)
    return {marks[mark] for mark in certain_marks if process.is_random(mark.args[0])}
