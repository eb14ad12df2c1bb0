"""A trace means what the callable means when `t` is a float and the state is an array."""

import numpy as np
import pytest

import quietmc as qm
from quietmc._graph.expr import walk
from quietmc.kit import dynamics_of, evaluate, state_functions
from support import assert_covers, brownian

ROWS = np.array([[1, 2], [1, 0.5], [3, 2]])
LEVELS = [0.02, 0.3, 0.9, 0.95, 0.951]


def integral(drift):
    return qm.expect(qm.SDE({"x": 0}, drift, 0, 1), "x", atol=1e-6, rng=1)


@pytest.mark.parametrize(
    ("drift", "truth"),
    [
        (lambda t, x: (t >= 0.9) + (t >= 0.95) + 0 * x, 0.15),
        (lambda t, x: (t < 0.1) - (t < 0.03), 0.07),
        (lambda t, x: 1.0 * ((t >= np.float64(0.9)) + (t >= 0.95)), 0.1),
        (lambda t, x: ROWS[np.searchsorted([0.95], t, side="right")].max(), 1.95),
        (lambda t, x: ROWS[np.searchsorted([0.1, 0.1001], t)].max(), 2.8998),
        (lambda t, x: ROWS[np.digitize(t % 0.5, [0.01, 0.02])][1], 1.97),
        (lambda t, x: np.sum(t > np.array(LEVELS)), 5 - sum(LEVELS)),
    ],
)
def test_a_drift_in_time_is_traced_as_python_reads_it(drift, truth):
    result = integral(drift)
    assert result.native
    assert_covers(result, truth, slack=1e-8)


def test_a_running_payoff_is_checked_from_the_start_to_the_horizon_itself():
    def payoff(x, t):
        return ROWS[np.searchsorted([0.1, 1], t, side="right")].max()

    result = qm.expect(brownian(), payoff, at=[0.05, 0.5, 1], rng=1)
    assert result.value == pytest.approx([2, 1, 3])


def test_one_wrong_cell_among_many_knots_is_found():
    knots, rows = np.arange(1, 365) / 365, np.ones((365, 2))
    rows[3] = 0
    sde = qm.SDE({"x": 0}, lambda t, x: rows[np.searchsorted(knots, t)].max(), 0, 1)
    dynamics = dynamics_of(sde)
    columns = [np.array([3.5, 4.5]) / 365, np.zeros(2)]
    assert evaluate(dynamics.drift, [dynamics.time, *dynamics.state], columns).tolist() == [[0, 1]]


def test_a_coefficient_that_fails_where_no_step_goes_is_still_traced():
    sde = qm.SDE({"x": 0}, lambda t, x: x / t + 1 / t - x / (1 - t), 1, 1)
    assert all(part.op != "call" for part in walk(dynamics_of(sde).drift))


def test_a_callback_at_the_times_of_jumps_means_what_it_does_on_floats():
    size = qm.blackbox(lambda t, x: x + (abs(t - 0.5) < 0.2) * ((t > 0.3) + (t > 0.5)), True)
    sde = qm.SDE({"x": 0}, horizon=1, events=[qm.event(rate=2, set={"x": size})])
    assert_covers(qm.expect(sde, "x", algorithm="plain", steps=1, budget=2000, rng=1), 2 * 0.6)


def _looked_up(a, reduce):
    return lambda t, x: reduce(ROWS[np.searchsorted([0.05, 0.95], t)]) + a(t, x)


def _updated(a, b):
    def function(t, x):
        first = alias = a(t, x)
        first += b(t, x)
        return first - 2.0 * alias

    return function


#: Each makes a function of `t` and `x` from two others and a level.
GRAMMAR = [
    lambda a, b, k: lambda t, x: a(t, x) >= k,
    lambda a, b, k: lambda t, x: t < k,
    lambda a, b, k: lambda t, x: t > np.float64(k),
    lambda a, b, k: lambda t, x: x > k,
    lambda a, b, k: lambda t, x: a(t, x) + b(t, x),
    lambda a, b, k: lambda t, x: a(t, x) + (t > k),
    lambda a, b, k: lambda t, x: a(t, x) - b(t, x),
    lambda a, b, k: lambda t, x: a(t, x) * b(t, x),
    lambda a, b, k: lambda t, x: (a(t, x) > k) | (b(t, x) < k),
    lambda a, b, k: lambda t, x: np.add(a(t, x), b(t, x)),
    lambda a, b, k: lambda t, x: np.maximum(a(t, x), b(t, x)),
    lambda a, b, k: lambda t, x: np.exp(a(t, x) > k),
    lambda a, b, k: lambda t, x: np.where(t > k, a(t, x), b(t, x)),
    lambda a, b, k: lambda t, x: np.full_like(a(t, x), 1 + k),
    lambda a, b, k: lambda t, x: np.copy(a(t, x)),
    lambda a, b, k: lambda t, x: (t > np.array(LEVELS)).sum(),
    lambda a, b, k: lambda t, x: np.column_stack([a(t, x) + x > k, x > 0]).max(axis=1),
    lambda a, b, k: lambda t, x: ROWS[:, 1][np.searchsorted([k, 2], a(t, x))],
    lambda a, b, k: _looked_up(a, np.max),
    lambda a, b, k: _looked_up(a, lambda row: row[1]),
    lambda a, b, k: _updated(a, b),
]


def drawn_function(source):
    parts = [lambda t, x: t, lambda t, x: 1 * x, lambda t, x: t >= 0.93]
    for rule in source.choice(len(GRAMMAR), 4):
        other = parts[source.integers(len(parts))]
        parts.append(GRAMMAR[rule](parts[-1], other, float(source.choice(LEVELS))))
    return parts[-1]


def test_random_callables_are_traced_as_they_are_called():
    source, sde, traced = np.random.default_rng(1), brownian(), 0
    dynamics, states = dynamics_of(sde), np.linspace(-1, 2, 7) + 0.013
    times = [0.001, 0.04, 0.2, 0.6, 0.92, 0.94, 0.9505, 0.99]
    columns = [np.repeat(times, len(states)), np.tile(states, len(times))]
    for _ in range(120):
        function = drawn_function(source)
        try:
            real = [np.broadcast_to(function(t, states.copy()), states.shape) for t in times]
        except (TypeError, ValueError):
            continue
        graph = state_functions(sde, function, "f")
        if graph[0].op != "item":
            traced += 1
            values = evaluate(graph, [dynamics.time, *dynamics.state], columns)[0]
            assert values == pytest.approx(np.hstack(real).astype(float), abs=1e-12)
    assert traced > 60
