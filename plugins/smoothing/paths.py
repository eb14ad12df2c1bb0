"""Makes a process whose payoffs have the same means, and are smooth in what is still drawn.

Sobol points converge slowly on a kink or a jump. So one normal direction of the noise is integrated
out, in the first of these ways that applies.

1. States that are Gaussian given the other noise are drawn at the horizon, from a few normals.
2. A few exact steps are written out as one function of their normals.
3. Each step is drawn given that it survives a trigger.
4. Copies of the path are run at a few points of a line through its noise, and the final states are
   interpolated along that line.

In all but the third, `lines` then takes the mean along a line. None changes any
mean.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from quietmc.kit import (
    Chain,
    Expr,
    Floats,
    NotFiniteError,
    Pilot,
    Process,
    draw,
    evaluate,
    fn,
    has_jumps,
    leaves,
    substitute,
    variable,
)
from quietmc.kit._internal import (
    NODE_WORK,
    PILOT_SIZE,
    SmoothingReport,
    calls_black_box,
    calls_python,
    is_free_read,
    noise_directions,
    pilot_chain,
    records_among,
    slopes_by_drift,
    steering_functions,
    walk,
)
from quietmc.plugins.smoothing.conditioning import conditioned
from quietmc.plugins.smoothing.curves import NORMAL
from quietmc.plugins.smoothing.normals import (
    MOST_UNEXPLAINED,
    RULES,
    LineIntegral,
    along_line,
    along_normals,
    line_work,
    pilot_columns,
    stretched,
    with_far_normals,
)
from quietmc.plugins.smoothing.survival import surviving

#: Steps are written out while they have at most this many draws in all. One step always is.
_MOST_UNROLLED = 64
#: The nodes that a step gains for each pair of states, if all are Gaussian.
_NODES_A_PAIR = 8
#: The copies of a step along a line, with those in the pilots that find the line.
_COPIES_AND_PILOTS = 8
#: The copies of a step in the programs of four coupled levels.
_PROGRAMS = 16
#: The most underlyings that one line through all the noise serves, where each date counts as one.
#: It cannot cross the kinks of many more.
_MOST_ON_A_LINE = 64
#: Each Gaussian state needs `variance that earlier states leave > _LEAST_OWN_SHARE * its variance`.
_LEAST_OWN_SHARE = 1e-9


def smoothed_paths(process: Process, pilot: Pilot, steps: int | None) -> Process | None:
    """Return the smoothed process, if there is one. `steps` are the user's, if they gave any."""
    inputs = process.usual_inputs
    try:
        states = len(process.state) - len(records_among(process.state, process.next_state))
        if not pilot._buys(_price(process, steps, states**2 * _NODES_A_PAIR)):
            return None
        if smoothed := _conditioned(process, pilot, inputs, stretches=True):
            return smoothed
        if len({frozenset(leaves([payoff])) for payoff in process.payoffs}) > _MOST_ON_A_LINE:
            return None
        chain = pilot_chain(process)
        copies = chain.steps if math.isinf(process.order) else _COPIES_AND_PILOTS
        if not pilot._buys(
            _price(process, steps, min(copies, _MOST_UNROLLED) * len(walk(process.next_state)))
        ):
            return None
        smoothed = (
            _in_one_function(process, pilot, inputs, stretches=True) if steps is None else None
        )
        return smoothed or surviving(process) or _along_copies(process, pilot)
    except NotFiniteError:
        return None


def in_closed_form(
    process: Process, pilot: Pilot, steps: int | None, inputs: Sequence[Floats]
) -> Process | None:
    """Return it by the first two ways. `inputs` has values of the parameters that are variables."""
    smoothed = _conditioned(process, pilot, inputs, stretches=False)
    return smoothed or (
        None if steps else _in_one_function(process, pilot, inputs, stretches=False)
    )


def _price(process: Process, steps: int | None, nodes: int) -> float:
    """Return the work of modelling the payoffs along a line, and of so many more nodes a step."""
    programs = _PROGRAMS if steps is None and math.isfinite(process.order) else 1
    return line_work(process.payoffs, len(process.noise)) + NODE_WORK * programs * nodes


def _conditioned(
    process: Process, pilot: Pilot, inputs: Sequence[Floats], *, stretches: bool
) -> Process | None:
    if (conditional := conditioned(process)) is None:
        return None
    ends = _final_states(conditional.process, pilot, inputs)
    # Two states that are one would differ by round-off, and a tie between them would be lost.
    if conditional.own_shares:
        columns = pilot_columns([], ends)
        shares = evaluate(conditional.own_shares, list(columns), list(columns.values()))
        if not np.all(shares > _LEAST_OWN_SHARE):
            return None
    return _closed(conditional.process, conditional.normals, ends, "conditioning", stretches)


def _in_one_function(
    process: Process, pilot: Pilot, inputs: Sequence[Floats], *, stretches: bool
) -> Process | None:
    if (unrolled := _unrolled(process)) is None:
        return None
    ends = _final_states(unrolled[0], pilot, inputs)
    closed = _closed(*unrolled, ends, "integrating along a line", stretches)
    is_good = closed and closed.smoothing and closed.smoothing.unexplained < MOST_UNEXPLAINED
    return closed if is_good else None


def _closed(
    process: Process, normals: list[Expr], ends: Mapping[Expr, Floats], words: str, stretches: bool
) -> Process | None:
    """Return a process whose payoffs also take some normals, with the first integrated out."""
    if calls_black_box(process.payoffs):
        return None
    if (integral := along_normals(process.payoffs, normals, ends)) is None:
        return None
    # An exact model's normal is drawn only for the sake of the plain payoffs.
    draws = [draw("normal") for _ in normals]
    if integral.is_exact and normals[0] not in leaves(integral.left):
        draws[0] = draw("minor-normal")
    holding = _holding(process, dict(zip(normals, draws, strict=True)))
    integral = integral._replace(values=integral.closed or integral.values)
    integral = with_far_normals(integral, normals, ends) if stretches else integral
    return _paying(holding, integral, words)


def _holding(process: Process, drawn: Mapping[Expr, Expr]) -> Process:
    """Return the process with states that keep what is drawn at the start."""
    more = process.extended(drawn, drawn.values(), drawn)
    draws = [start for start in drawn.values() if start.op == "draw"]
    return dataclasses.replace(more, opening=(*draws, *process.opening))


def _paying(process: Process, integral: LineIntegral, words: str) -> Process:
    # Jumps at fixed rates come on the same paths whatever the steps, as a discrete input would.
    moving = [*process.state, *process.noise, *process.extras]
    moving += [u for jump in process.jumps for u in jump.marks]
    rates = leaves(jump.later_rate for jump in process.jumps)
    has_triggers = process.has_triggers and (
        has_jumps([*process.start, *process.next_state], [*moving, *process.opening])
        or not rates.isdisjoint([process.time, *moving])
    )
    is_jumpy = integral.may_jump or has_triggers
    return dataclasses.replace(
        process,
        payoffs=tuple(integral.values),
        plain=tuple(integral.plain),
        rounding=max(process.rounding, integral.rounding),
        smoothing=SmoothingReport(
            words,
            integral.unexplained,
            integral.is_exact,
            is_jumpy,
            _right_slopes(process, integral),
            recheck=integral.recheck,
        ),
    )


def _right_slopes(process: Process, integral: LineIntegral) -> int:
    """Return how many derivatives of the smoothed payoffs have the right mean.

    A model that is not exact jumps beside the payoff, and a derivative along a path misses both.
    """
    if not integral.is_exact:
        return 0
    if not any(process._are_random(integral.values)):
        return 2
    if not integral.may_jump:
        return 2 if integral.is_smooth else 1
    return 0 if has_jumps(process.payoffs, process.state) else 1


def _final_states(process: Process, pilot: Pilot, inputs: Sequence[Floats]) -> dict[Expr, Floats]:
    """Return typical values of all that the payoffs may read."""
    columns = dict(zip(process.equation.free.values(), inputs, strict=True))
    chain = pilot_chain(process)
    columns[process.fineness] = np.full(1, 1 / chain.steps)
    if process.state:
        samples = pilot._samples(PILOT_SIZE).with_data(inputs)
        columns |= zip(process.state, chain.program().values(samples), strict=False)
    return columns


def _unrolled(process: Process) -> tuple[Process, list[Expr]] | None:
    """Return a process with no state or step, whose payoffs are functions of all the draws."""
    is_normal = all(extra.detail == "normal" for extra in process.extras)
    if math.isfinite(process.order) or process.jumps or process.opening or not is_normal:
        return None
    chain = Chain(process, 1)
    if chain.steps > 1 and chain.steps * len(chain.increments) > _MOST_UNROLLED:
        return None
    payoffs, normals = _written_out(chain, process.payoffs)
    used = leaves(payoffs)
    if not (normals := [z for z in normals if z in used]):
        return None
    bare = dataclasses.replace(
        process, state=(), start=(), next_state=(), increments=(), has_triggers=False
    )
    return dataclasses.replace(bare, payoffs=tuple(payoffs)), normals


def _written_out(chain: Chain, functions: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
    """Return functions of the final state in terms of every step's noise, and those variables."""
    state, normals = chain.timed(chain.process.start), list[Expr]()
    for step in range(chain.steps):
        normals += (fresh := [variable("z") for _ in chain.increments])
        changes = dict(zip([*chain.state, *chain.increments], [*state, *fresh], strict=True))
        state = _looked_up(substitute(chain.next_state, {**changes, chain.step: step}))
    return substitute(chain.timed(functions), dict(zip(chain.state, state, strict=True))), normals


def _looked_up(functions: Sequence[Expr]) -> list[Expr]:
    """Return the functions with each table that is read at a fixed place replaced by its number."""
    while reads := [
        part
        for part in walk(functions)
        if part.op in ("expand", "interpolate")
        and all(x.value is not None for x in part.args)
        and not is_free_read(part)
    ]:
        numbers = evaluate(reads, [variable("unused")], [np.zeros(1)]).ravel().tolist()
        functions = substitute(functions, dict(zip(reads, numbers, strict=True)))
    return list(functions)


def _along_copies(process: Process, pilot: Pilot) -> Process | None:
    used = leaves(process.payoffs).intersection(process._random)
    states = [x for x in process.state if x in used]
    is_opaque = calls_python([*process.payoffs, *process.next_state])
    if is_opaque or not has_jumps(process.payoffs, states, kinks=True):
        return None
    if (
        measured := slopes_by_drift(process, [*states, *steering_functions(process)], pilot)
    ) is None:
        return None
    if (layout := noise_directions(measured.slopes[len(states) :])) is None:
        return None
    z, far, drifts = variable("z"), variable("z"), tuple(variable("drift") for _ in process.noise)

    def moved(by: Expr | float) -> dict[Expr, Expr]:
        pairs = zip(process.noise, drifts, strict=True)
        return {normal: normal + by * (fn.sqrt(process.dt) * drift) for normal, drift in pairs}

    score = draw("normal")
    copies = [process.twin(moved(node)) for node in NORMAL.nodes(RULES.nodes).tolist()]
    together = dataclasses.replace(
        _holding(
            process._substituted(moved(far)).beside(copies, process.payoffs),
            {z: score, far: stretched(score)},
        ),
        layout=layout._replace(drifts=drifts),
        is_derived=True,
    )
    along = np.tensordot(measured.slopes[: len(states)], layout.weights[0], axes=2)
    places = {x: place for place, x in enumerate(process.state)}
    curves = {
        x: NORMAL.through([copy.state[places[x]] for copy in copies], _rate(*growth))
        for x, *growth in zip(states, measured.values, along, strict=False)
    }
    ends = _final_states(together, pilot, process.usual_inputs)
    integral = along_line(process.payoffs, z, NORMAL, ends, curves)
    return integral and _paying(together, integral, "a control along a line")


def _rate(values: Floats, slopes: Floats) -> float:
    """Return the rate at which a state grows along the line, if it keeps its sign as prices do."""
    if not (np.all(values > 0) or np.all(values < 0)):
        return 0.0
    return float(np.median(slopes / values))
