"""Jump processes on finitely many states, by the exponential of their generator."""

import functools

import numpy as np
from scipy import linalg

from . import terms
from .quadrature import moments
from .questions import Solvable, Truth
from .statement import Statement
from .terms import named

n, m, up, down = map(named, ["n", "m", "up", "down"])


def _chances(statement, room):
    """Return the counts in every state of a box, and the chance of each at the horizon."""
    shape = [room + 1] * len(statement.x0)
    counts = dict(zip(statement.x0, np.indices(shape, float).reshape(len(shape), -1), strict=True))
    rates = np.zeros((np.prod(shape),) * 2)
    for event in statement.events:
        if "when" in event:
            rates[statement.value(event["when"], **counts) > 0] = 0
            continue
        after = [statement.value(event["set"].get(x, named(x)), **counts) for x in counts]
        targets = np.ravel_multi_index(np.array(after, int), shape, mode="clip")
        rates[np.arange(len(rates)), targets] += statement.value(event["rate"], **counts)
    start = np.ravel_multi_index(np.array(list(statement.x0.values()), int), shape)
    return counts, linalg.expm((rates - np.diag(rates.sum(axis=1))) * statement.horizon)[start]


def _truth(room, statement):
    counts, chances = _chances(statement, room)
    return Truth(*moments(statement.value(statement.payoff, **counts), chances))


def _births(draw, room):
    arrivals = up * draw.one_of(n < room, (room - n) / room, 4 * n * (room - n) / room**2)
    exits = down * draw.one_of(n > 0, 2 * n / room, terms.minimum(n, 2))
    return {"n": draw.count(1, room - 1)}, [(arrivals, {"n": n + 1}), (exits, {"n": n - 1})]


def _epidemic(draw, room):
    sick = draw.count(1, 2)
    infection = 4 * up * n * m / room**2, {"n": n + 1, "m": m - 1}
    return {"n": sick, "m": room - sick}, [infection, (2 * down * n / room, {"n": n - 1})]


def _tandem(_, room):
    onward = down * (m > 0) * (n < room), {"m": m - 1, "n": n + 1}
    moves = [(up * (m < room), {"m": m + 1}), onward, (down * (n > 0), {"n": n - 1})]
    return {"n": 0, "m": 0}, moves


def _resets(_, room):
    return {"n": 0}, [(up, {"n": terms.minimum(n + 1, room)}), (down / room, {"n": terms.term(0)})]


def population(draw):
    """Counts that move at rates which depend on them, and may stop when one is full."""
    kind = draw.one_of(_births, _births, _resets, _epidemic, _tandem)
    room = draw.count(3, 40 if kind in (_births, _resets) else 12)
    horizon, (x0, moves) = draw.in_logs(1e-3, 1e3), kind(draw, room)
    pace = draw.in_logs(0.3 / horizon, 200 / horizon)
    rates = {"up": pace, "down": draw.in_logs(0.3 * pace, 2 * pace)}
    events = [{"rate": rate, "set": changes} for rate, changes in moves]
    if draw.chance(0.3):
        full = draw.one_of(n >= room, n > room - 1, terms.equal(n, room))
        events.append({"when": full, "stop": True})
    statement = Statement(x0, horizon, parameters=rates, events=tuple(events))
    while True:
        counts, chances = _chances(statement, room)
        by_count = np.bincount(counts["n"].astype(int), chances)
        # Once nearly every path has ended in one state, there is no spread to set a tolerance by.
        if by_count.max() < 0.9 or pace * statement.horizon < 5:
            break
        statement = statement.changed(horizon=statement.horizon / 2)
    below = np.cumsum(by_count)
    level = min(range(room), key=lambda count: abs(below[count] - 0.5))
    payoff = draw.one_of(n, n**2, n > level, n < level + 1, terms.maximum(n - level, 0))
    return Solvable(
        statement.changed(payoff=payoff),
        functools.partial(_truth, room),
        rates,
        10 * pace * statement.horizon,
        finest=2e-3,
    )
