"""What is worth seeing of each kind of result."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from quietmc._engine.student import critical_value
from quietmc._errors import AccuracyWarning
from quietmc._estimate import Estimate
from quietmc._families.model import ReducedBasis
from quietmc._integrals.surrogate import Surrogate
from quietmc._regression.regression import Regression
from quietmc._report.canvas import Panel, Series
from quietmc._stopping.results import Bracket, Policy
from quietmc._types import Floats


def panels(result: Any) -> list[Panel]:
    """Return the pictures of a result. With several outputs, most show the first."""
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        found = list(_of_estimate(result) if isinstance(result, Estimate) else _of_model(result))
    return [*found, *_of_history(result.history)]


def _column(history: Sequence[Mapping[str, Any]], key: str, *others: str) -> Floats:
    """Return a key's first entry in each record that also has the others."""
    return np.array(
        [np.ravel(record[key])[0] for record in history if {key, *others} <= record.keys()],
        dtype=float,
    )


def _of_estimate(result: Estimate) -> Iterator[Panel]:
    counts, widths = (
        _column(result.history, "evaluations", "half_width"),
        _column(result.history, "half_width"),
    )
    if len(counts):
        span = np.array([counts[0] / 4, 4 * counts[-1]])
        spread = _column(result.history, "plain_sd")[-1:]
        plain = critical_value(result.confidence, 10**6) * np.sum(spread) / np.sqrt(span)
        series = [
            Series(result.algorithm, counts, widths),
            Series("plain sampling", span, plain, "dashed"),
        ]
        yield Panel("Convergence", "evaluations", "half-width of the interval", series, "xy")
    if np.size(result.value) > 1 or not len(counts):
        places = np.arange(np.size(result.value))
        band = Series("interval", places, np.reshape(result.interval, (2, -1)), "band")
        yield Panel(
            "Estimates", "entry", "value", [Series("value", places, np.ravel(result.value)), band]
        )
    if len(steps := _column(result.history, "level_steps")) > 1:
        gaps = np.abs(_column(result.history, "level_value") - np.ravel(result.value)[0])
        floor = Series("final half-width", steps[[0, -1]], np.full(2, widths[-1]), "dashed")
        yield Panel(
            "Bias by level",
            "time steps",
            "distance from the estimate",
            [Series("level", steps, gaps), floor],
            "xy",
        )
    if isinstance(result, Bracket):
        yield _exercise(result.policy)


def _of_model(model: Any) -> Iterator[Panel]:
    if isinstance(model, Policy):
        yield _exercise(model)
    elif isinstance(model, Surrogate):
        sizes = np.sort(np.abs(model.coefficients.reshape(model.size, -1)[:, 0]))[::-1]
        yield Panel(
            "Coefficient decay",
            "rank",
            "size",
            [Series("size", np.arange(1, model.size + 1), sizes)],
            "y",
        )
        if model._has_indices:
            first, total, names = model.sobol_indices()
            bars = [
                Series(label, names[:20], own.reshape(len(names), -1)[:20, 0], "bars")
                for label, own in (("first order", first), ("total", total))
            ]
            yield Panel("Sobol indices", "input", "share of the variance", bars)
    else:
        yield from (_along(model, name) for name in list(model.box)[:4])


def _along(model: Any, name: str) -> Panel:
    """Return the model along one variable, with the others at the middle of their ranges."""
    low, high = model.box[name]
    line = np.linspace(low, high, 12 if isinstance(model, ReducedBasis) else 200)
    point = {other: line if other == name else sum(ends) / 2 for other, ends in model.box.items()}
    values, margin = model(point), None
    if isinstance(values, Estimate):
        values, margin = values.value, values.interval[1] - values.value
    elif isinstance(model, Regression):
        margin = 1.96 * model.stderr(point)
    first = values.reshape(len(line), -1)[:, 0]
    series = [Series("value", line, first)]
    if margin is not None:
        series.append(
            Series(
                "interval",
                line,
                first + np.outer([-1, 1], margin.reshape(len(line), -1)[:, 0]),
                "band",
            )
        )
    return Panel(f"Along {name}", name, "value", series)


def _exercise(policy: Policy) -> Panel:
    """Return the boundary in time for one state, or the region at a middle date for more."""
    names, dates = list(policy.box), policy.dates[:: -(len(policy.dates) // 100 + 1)][::-1]
    point: dict[str, Any] = {name: sum(ends) / 2 for name, ends in policy.box.items()}
    if len(names) == 1:
        times, states = np.meshgrid(dates, np.linspace(*policy.box[names[0]], 1000))
        edges = np.diff(policy({"t": times, names[0]: states}), axis=0)
        return Panel(
            "Exercise boundary",
            "t",
            names[0],
            [Series("boundary", times[1:][edges], states[1:][edges], "dots")],
        )
    first, second = np.meshgrid(*(np.linspace(*policy.box[name], 50) for name in names[:2]))
    date = dates[(len(dates) - 1) // 2]
    stops = policy(point | {"t": date, names[0]: first, names[1]: second})
    return Panel(
        f"Exercise region at t = {date:.3g}",
        names[0],
        names[1],
        [Series("stop", first[stops], second[stops], "dots")],
    )


def _of_history(history: Sequence[Mapping[str, Any]]) -> Iterator[Panel]:
    greedy = [
        Series(key, _column(history, "size", key), _column(history, key))
        for key in ("theta", "beta")
    ]
    if greedy := [series for series in greedy if len(series.x)]:
        yield Panel("Greedy decay", "snapshot", "largest residual spread", greedy, "y")
    if len(errors := _column(history, "error", "size")) > 1:
        yield Panel(
            "The fit as its basis grows",
            "basis functions",
            "root mean square error",
            [Series("error", _column(history, "size", "error"), errors, "dots")],
            "y",
        )
