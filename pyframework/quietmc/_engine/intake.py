"""From a function as the user gave it to a graph, by parsing, tracing or calling back."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from quietmc._base.deadline import OutOfTimeError
from quietmc._base.errors import InputError
from quietmc._base.types import Floats, Nodes
from quietmc._base.validate import require_number, shown
from quietmc._engine.discontinuities import times_between_breaks
from quietmc._engine.program import Program, Stage, given
from quietmc._graph.entries import FreeTable
from quietmc._graph.expr import Expr, as_expr, calls_python, node, substitute, variable
from quietmc._graph.interpolant import Interpolant, tables_called
from quietmc._graph.reading.arrays import VariedArray, varied_names
from quietmc._graph.reading.binding import Bound, require_defaults_unused
from quietmc._graph.reading.books import Book, Payoff
from quietmc._graph.reading.callback import HOW_TO_WRAP, Blackbox, Callback, ShapeError
from quietmc._graph.reading.enumeration import with_searches
from quietmc._graph.reading.parser import Names, Value, entries, parse
from quietmc._graph.reading.tracer import TracedTable, Tracer, UntraceableError, traced_result
from quietmc._graph.vectors import column, entries_of, unrolled

#: How many probe points a `Scope` must offer.
PROBES = 192
#: Batches of unlike sizes, so that a trace that depends on the size is caught.
_CHECKS = (slice(0, 37), slice(37, 90), slice(90, 131), slice(131, PROBES))
#: The number of probes that the check over time takes at each time. It is seldom the number of
#: outputs, which could not be told from it.
_POINTS_A_TIME = 17
#: The most times whose results the check over time holds at once.
_TIMES_AT_ONCE = 256
#: Copies of one point, to which a random simulator should give different results.
_COPIES = 31
#: Sizes of the pairs of calls that find an untraceable function's shape, cheapest first.
_SHAPE_PROBES = ((3, 2), (5, 4), (7, 6), (11, 8), (13, 9))
#: A trace differs from NumPy only in the last digits of its functions, which cancellation
#: magnifies.
_TRACE_TOLERANCE = 1e-11
#: A point's result may depend this much on its batch, as that of a vectorised ODE solver does.
_BATCH_TOLERANCE = 1e-3
#: A checkpoint and a saved model hold a callback's results on this many probes.
_RECOGNISED_BY = 8
#: A simulator is refused if its first `_MOST_FAILED_PROBES` probes fail. One that fails half of the
#: time does that only by a fault.
_MOST_FAILED_PROBES = 24


class Reading(NamedTuple):
    """What was seen of how one callable depends on the parameters."""

    what: str
    #: The names of what it was given.
    taken: set[str]
    #: The tables that it called without being given them.
    referred: set[Interpolant]


@dataclass
class Scope:
    """What a user's function may depend on."""

    #: A callable's arguments, in order.
    variables: Mapping[str, Value]
    #: Returns `PROBES` typical points, one row for each entry of each variable.
    probes: Callable[[], Floats]
    #: Numbers and tables.
    constants: Mapping[str, Any] = field(default_factory=dict)
    #: Whether the first variable is the time.
    timed: bool = False
    #: Further names that only formulas know.
    aliases: Mapping[str, Value] = field(default_factory=dict)
    #: Constants that are variables here. A callback still gets each as one float.
    shared: Mapping[str, Expr] = field(default_factory=dict)
    #: Whether the call can go on past the failed runs of a black box.
    allows_failures: bool = False
    #: Whether a callable may leave variables out. An input that nothing reads suggests a mistake.
    may_skip: bool = True
    #: If `t` varies, it runs from 0 to this.
    horizon: float = 0.0
    #: Each callable that is read adds one.
    readings: list[Reading] = field(default_factory=list)

    @functools.cached_property
    def names(self) -> Names:
        """All that a formula may name."""
        return {**self.constants, **self.shared, **self.variables, **self.aliases}

    @property
    def leaves(self) -> list[Expr]:
        return [entry for value in self.variables.values() for entry in entries(value)]


def to_graph(function: object, scope: Scope, what: str) -> Nodes:
    """Return the graph of a formula, number or callable, or of nested lists of them."""
    if isinstance(function, Book):
        return function.read(lambda part, name: to_graph(part, scope, name), on_paths=False)
    if isinstance(function, Payoff):
        return _by_rows(function, scope, what)
    if isinstance(function, np.ndarray):
        function = function.tolist()
    if isinstance(function, list | tuple):
        listed = {f"{what}[{i}]": part for i, part in enumerate(function)}
        scope = scope if scope.may_skip else replace(scope, may_skip=True)
        require_defaults_unused(_bound(f, scope, name) for name, f in listed.items() if callable(f))
        parts = [to_graph(part, scope, name) for name, part in listed.items()]
        parts = [
            part.reshape(()) if part.size == 1 and callable(raw) else part
            for part, raw in zip(parts, function, strict=True)
        ]
        if len({part.shape for part in parts}) != 1:
            raise InputError(
                f"{what.capitalize()} must be a list of parts of one size, got {shown(function)}."
            )
        return np.stack(parts)
    if isinstance(function, str):
        return np.array(parse(function, scope.names, what), dtype=object)
    if callable(function):
        return _from_callable(function, scope, what)
    if isinstance(function, int | float | np.number):
        return np.array(as_expr(require_number(what.capitalize(), function)), dtype=object)
    raise InputError(
        f"{what.capitalize()} must be a formula, a number or a callable, got {shown(function)}."
    )


def _by_rows(payoff: Payoff, scope: Scope, what: str) -> Nodes:
    """Return the graph of a payoff, with an entry for each row of its data."""
    columns = payoff._columns_read(what, taken=scope.names)
    # A formula takes whole columns, and so can pick a state by one. A callable gets one row.
    is_text = isinstance(payoff.f, str)
    shared = {name: column(x) if is_text else variable(name) for name, x in columns.items()}
    usual = {name: float(numbers[0]) for name, numbers in columns.items()}
    scope = replace(
        scope, constants={**scope.constants, **usual}, shared={**scope.shared, **shared}
    )
    graph = to_graph(payoff.f, scope, what)
    if payoff._rows is None:
        return graph
    if graph.size != 1:
        raise InputError(
            f"{what.capitalize()} must give one output for each row, got {graph.size}. Sum them, "
            "or pick one by a column, as in 's[i]'."
        )
    function = graph.flat[0]
    if calls_python([function]):
        rows = ({shared[name]: x[k] for name, x in columns.items()} for k in range(payoff._rows))
        return np.array([substitute([function], row)[0] for row in rows], dtype=object)
    (vector,) = substitute([function], {shared[name]: column(x) for name, x in columns.items()})
    return np.array(unrolled(entries_of(vector, payoff._rows)), dtype=object)


def _bound(function: Callable[..., Any], scope: Scope, what: str) -> Bound:
    return Bound(
        function.function if isinstance(function, Blackbox) else function,
        list(scope.variables),
        scope.constants,
        what,
        list(scope.shared),
        scope.may_skip,
    )


def _from_callable(function: Callable[..., Any], scope: Scope, what: str) -> Nodes:
    marked = function if isinstance(function, Blackbox) else None
    bound = _bound(function, scope, what)
    callback = Callback(
        bound,
        what,
        [len(value) if isinstance(value, tuple) else None for value in scope.variables.values()],
        timed=scope.timed,
        vectorized=marked.vectorized if marked else True,
        marked=marked is not None,
        skips_failures=marked is not None and marked.failures == "skip",
        horizon=scope.horizon,
    )
    if callback.skips_failures and not scope.allows_failures:
        raise InputError(
            f"failures='skip' is for the f of integrate and approximate, and not for {what} here. "
            "Have the function return the value that a failure should count as."
        )
    # An entry of a table may be any expression, so a variable stands in for each shared number.
    shared = {name: variable(name) for name in bound.shared}
    numbers = [name for name in bound.shared if name in scope.shared]
    tables = bound.varied.values()
    actual = [
        *map(scope.shared.__getitem__, numbers),
        *(x for table in tables for x in table.entries),
    ]
    usual = [
        *map(scope.constants.__getitem__, numbers),
        *(x for table in tables for x in table.values.flat),
    ]
    points = np.vstack([scope.probes(), *(x * np.linspace(1, 0.9, PROBES) for x in usual)])
    scope = replace(scope, variables={**scope.variables, **shared})
    # Probe points may lie where the function is undefined, and that is no fault of the user's.
    with np.errstate(all="ignore"), tables_called() as called:
        graph = None if marked else _checked_trace(callback, scope, points)
        if graph is None:
            callback.shape = _find_shape(callback, points, trusted=marked is not None)
            callback.probes = _batch(callback, points, slice(_RECOGNISED_BY))
            call = node("call", tuple(scope.leaves), callback)
            items = [node("item", (call,), index) for index in range(math.prod(callback.shape))]
            graph = np.array(items, dtype=object).reshape(callback.shape)
    passed = {
        x
        for name, x in scope.constants.items()
        if name in bound.taken and isinstance(x, Interpolant)
    }
    scope.readings.append(Reading(what, bound.taken, called - passed))
    functions = substitute(list(graph.flat), dict(zip(shared.values(), actual, strict=True)))
    return np.array(functions, dtype=object).reshape(graph.shape)


def _batch(callback: Callback, points: Floats, part: slice) -> Floats:
    """Return a copy, as the function may write into its arguments."""
    batch = points[:, part].copy()
    if callback.timed:
        batch[0] = batch[0, 0]
    first_shared = len(batch) - len(callback.function.shared)
    batch[first_shared:] = batch[first_shared:, :1]
    return batch


def _checked_trace(callback: Callback, scope: Scope, points: Floats) -> Nodes | None:
    """Return the trace if it agrees with real calls. Otherwise note the reason."""
    shape: tuple[int, ...] = ()

    def check(graph: list[Expr], cells: list[Expr]) -> None:
        nonlocal shape
        program = Program(Stage(scope.leaves, graph), require_finite=False)
        for part in _CHECKS:
            traced = program.values(given(list(_batch(callback, points, part))))
            real = callback.evaluate(list(_batch(callback, points, part)))
            if real.size != traced.size or not _agree(
                real.reshape(traced.shape), traced, _TRACE_TOLERANCE
            ):
                raise UntraceableError("its results do not follow from its arguments alone")
            shape = real.shape[:-1]
        if scope.horizon and "t" in callback.function.taken & scope.variables.keys():
            _check_over_time(callback, scope, program, [*graph, *cells], points)

    try:
        graph = with_searches(lambda: _trace(callback, scope), check)
    except OutOfTimeError:
        raise
    except Exception as error:  # noqa: BLE001 - whatever stopped the trace, a real call decides
        callback.reason = (
            str(error) if isinstance(error, UntraceableError) else "it needs real arrays"
        )
        return None
    return np.array(graph, dtype=object).reshape(shape)


def _trace(callback: Callback, scope: Scope) -> list[Expr]:
    """Call the function on stand-ins for what a callback gets: arrays, floats and tables."""
    bound, values = callback.function, scope.variables
    tracers = [Tracer(np.array([values[name]], dtype=object)) for name in bound.names]
    if scope.timed:
        tracers[0] = Tracer(scope.leaves[0], float, is_shared=True)
    shared = {name: entries(values[name])[0] for name in bound.shared}
    constants: dict[str, Any] = {
        name: Tracer(x, float, is_shared=True) for name, x in shared.items()
    }
    for name, table in scope.constants.items():
        if name in bound.varied:
            variables = tuple(shared[key] for key in varied_names(name, table))
            varied = replace(table, entries=variables)
            is_array = isinstance(varied, VariedArray)
            constants[name] = (
                Tracer(varied.nodes, is_shared=True) if is_array else TracedTable(varied)
            )
        elif isinstance(table, FreeTable):
            constants[name] = TracedTable(table)
    return traced_result(bound.with_constants(constants)(*tracers))


def _check_over_time(
    callback: Callback, scope: Scope, program: Program, parts: list[Expr], points: Floats
) -> None:
    """Raise unless a trace agrees with real calls at time 0, and between each two breaks in time.

    Where a real call fails or is not finite, nothing is compared, since no step need go there.
    """
    variables, row = scope.leaves, list(scope.variables).index("t")
    batch = _batch(callback, points, slice(None, None, PROBES // _POINTS_A_TIME))[
        :, :_POINTS_A_TIME
    ]
    first_shared = len(variables) - len(callback.function.shared)
    fixed = {variables[k]: batch[k, 0] for k in range(first_shared, len(variables)) if k != row}
    times = times_between_breaks(substitute(parts, fixed), variables[row], scope.horizon)
    for some_times in np.array_split(times, math.ceil(len(times) / _TIMES_AT_ONCE)):
        columns = np.tile(batch, len(some_times))
        columns[row] = np.repeat(some_times, _POINTS_A_TIME)
        traced = program.values(given(list(columns)))
        real = traced.copy()
        for start in range(0, columns.shape[1], _POINTS_A_TIME):
            part = slice(start, start + _POINTS_A_TIME)
            with contextlib.suppress(ArithmeticError, LookupError):
                results = callback.evaluate(list(columns[:, part].copy()))
                real[:, part] = results.reshape(-1, _POINTS_A_TIME)
        if not _agree(np.where(np.isfinite(real), real, traced), traced, _TRACE_TOLERANCE):
            raise UntraceableError("its trace differs from real calls at some times")


def _agree(a: Floats, b: Floats, tolerance: float) -> bool:
    """Compare each output on its own scale. NaN agrees with NaN."""
    sizes = np.where(np.isfinite(a), np.abs(a), 0)
    allowed = tolerance * (sizes + np.median(sizes, axis=-1, keepdims=True))
    return bool(np.all((np.abs(a - b) <= allowed) | (a == b) | (np.isnan(a) & np.isnan(b))))


def _find_shape(callback: Callback, points: Floats, *, trusted: bool) -> tuple[int, ...]:
    """Return the shape of the result for one point, from as few real calls as will tell."""

    def call(count: int, order: int = 1) -> Floats:
        batch = _batch(callback, points, slice(count))[:, ::order]
        return callback.evaluate(list(np.ascontiguousarray(batch)))[..., ::order]

    if callback.skips_failures:
        return _shape_of_a_success(callback, points)
    if not callback.vectorized:
        return call(1).shape[:-1]
    for many, few in _SHAPE_PROBES:
        try:
            # The second is in reverse, which shows a function that reads its first point.
            first, second = call(many), call(few, -1)
        except ShapeError:
            continue
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{callback.what.capitalize()} must work on arrays of points, but it raised "
                f"{type(error).__name__}: {str(error).rstrip('.')}. {HOW_TO_WRAP}"
            ) from error
        if first.shape[:-1] != second.shape[:-1]:
            continue
        # One number for a whole batch must be a constant. Otherwise a function that does not
        # repeat itself is a random simulator, which is fine.
        lumped = bool(np.all(first == first[..., :1]))
        if _agree(first[..., :few], second, _BATCH_TOLERANCE):
            return first.shape[:-1]
        if lumped or (not trusted and _agree(first, call(many), 0)):
            raise InputError(
                f"{callback.what.capitalize()} must treat each point on its own, but its result "
                f"changes with the other points in the array. {HOW_TO_WRAP}"
            )
        if not trusted and _shares_noise(callback, points):
            raise InputError(
                f"{callback.what.capitalize()} changes from call to call, but alike for the whole "
                f"array. If it is random, draw with size=len(x). {HOW_TO_WRAP}"
            )
        return first.shape[:-1]
    raise ShapeError(
        f"{callback.what.capitalize()} must return shape (n,) or (n, k) for n points, or a tuple "
        f"of such arrays. {HOW_TO_WRAP}"
    )


def _shape_of_a_success(callback: Callback, points: Floats) -> tuple[int, ...]:
    """Return the shape of the first result that is not a failure."""
    cause: Exception | None = None
    for place in range(_MOST_FAILED_PROBES):
        try:
            result = callback.evaluate(list(_batch(callback, points, slice(place, place + 1))))
        except OutOfTimeError:
            raise
        except Exception as error:  # noqa: BLE001 - the user asked to go on past any
            cause = error
            continue
        if np.isfinite(result).any():
            shape = result.shape[:-1]
            return tuple(length for length in shape if length > 1) if callback.vectorized else shape
    raise InputError(
        f"{callback.what.capitalize()} failed at all of {_MOST_FAILED_PROBES} typical points"
        + (f", at the last with {type(cause).__name__}: {cause}" if cause else "")
        + ". Mend it, or narrow the laws."
    ) from cause


def _shares_noise(callback: Callback, points: Floats) -> bool:
    """Say whether copies of one point agree within a call, and differ between calls."""
    results = np.array(
        [callback.evaluate(list(np.repeat(points[:, :1], _COPIES, axis=1))) for _ in range(3)]
    )
    return bool(
        np.any(~np.ptp(results, axis=-1).any(axis=0) & (np.ptp(results[..., 0], axis=0) > 0))
    )


def output_shape(function: object, graph: Nodes) -> tuple[int, ...]:
    """Return the shape of a result: () for one output, unless it was given in a list."""
    if isinstance(function, Book):
        return function.shape
    return () if graph.size == 1 and not isinstance(function, list | tuple) else graph.shape


def functions_of(function: object, variables: Sequence[Expr], sample: Floats) -> list[Expr]:
    """Return a user's functions of some variables, as a flat list of expressions.

    Parameters
    ----------
    function : str, float, callable, or a list of them
        A formula uses the variables' names, and `x` for the vector of them all unless one has that
        name. A callable gets the variables in order.
    variables : sequence of Expr
        Their names must differ.
    sample : ndarray, shape (variables, n)
        Typical points, on some of which callables are tried.

    Examples
    --------
    >>> from quietmc.kit import variable
    >>> s = variable("s")
    >>> functions_of(["1", lambda s: s], [s], np.ones((1, 3)))
    [<constant 1.0>, <variable s>]
    """
    named = {x.detail: x for x in variables}
    rows = np.linspace(0, sample.shape[1] - 1, PROBES).astype(int)
    scope = Scope(
        named, lambda: sample[:, rows], aliases={} if "x" in named else {"x": tuple(variables)}
    )
    return list(to_graph(function, scope, "the function").flat)
