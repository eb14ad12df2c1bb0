"""Named outputs, and outputs that are one function of each row of a table."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from quietmc._base.errors import InputError, suggest
from quietmc._base.frames import columns_of, require_same_order
from quietmc._base.types import Floats, Function, Nodes
from quietmc._base.validate import require_integer, require_number, require_numbers, shown, snapshot
from quietmc._graph.reading.callback import Blackbox
from quietmc._graph.reading.notation import names_in

#: The most outputs of one call. At that size a level of a run holds about a gigabyte.
MOST_OUTPUTS = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class Payoff:
    """What `payoff` returns."""

    f: Any
    data: Mapping[str, Any] = field(default_factory=dict)
    #: The time of each row, or one for them all.
    at: Floats | None = None
    atol: float | None = None
    rtol: float | None = None
    path: Mapping[str, Any] = field(default_factory=dict)
    #: How many rows it has, if it is made of rows.
    _rows: int | None = None

    def __repr__(self) -> str:
        return f"<payoff {shown(self.f)}{f' of {self._rows:,} rows' if self._rows else ''}>"

    @property
    def _statement(self) -> dict[str, object]:
        return {"f": self.f, "data": dict(self.data), "at": self.at, "path": self.path}

    def _columns_read(self, what: str, taken: Collection[str]) -> dict[str, Floats]:
        """Return the columns that its function names. None may have a name that is `taken`."""
        function = self.f.function if isinstance(self.f, Blackbox) else self.f
        return self._columns(names_read(function, self.data), what, taken)

    def _columns(
        self, names: Collection[str], what: str, taken: Collection[str]
    ) -> dict[str, Floats]:
        columns = {}
        for name in (name for name in self.data if name in names):
            if name == "t" and self.at is not None and np.array_equal(self.at, self.data[name]):
                continue
            if name in taken:
                raise InputError(
                    f"The data of {what} has a column {name!r}, and so has the problem a name "
                    f"{name!r}. Rename the column."
                )
            columns[name] = _finite(f"The column {name!r} of {what}", self.data[name])
        return columns


#: What a call takes as its outputs.
StatedOutputs: TypeAlias = Function | Sequence[Function] | Payoff | Mapping[str, Any]


def payoff(
    f: Function,
    *,
    data: Any = None,
    at: float | Any | str | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    path: Mapping[str, Any] | None = None,
) -> Payoff:
    """State a payoff with data, dates or a tolerance of its own, alone or in a dict of outputs.

    Parameters
    ----------
    f : str or callable
        As for `expect`. It may also name the columns of `data`.
    data : dict of name to list, or a data frame, optional
        It gives one output for each row. Columns that nothing reads may hold text, and are kept for
        `to_frame`.
    at : float, list of float or str, optional
        For an SDE, when it is paid: at one time, at one for each row, or at those in the column of
        this name. `t` in the payoff is that time. By default it is the horizon.
    atol, rtol : float, optional
        Its own tolerance, in place of the call's.
    path : dict of name to `functional`, optional
        Its own, beside the call's. An option of one, or its formula, may name a column.

    Examples
    --------
    >>> asset = qm.model("black-scholes", spot=100, vol=0.2)
    >>> calls = qm.payoff("max(s - k, 0)", data={"k": [90, 100]}, at=[0.5, 1])
    >>> prices = qm.expect(asset, {"calls": calls, "forward": "s - 100"}, atol=1e-3, rng=1)
    >>> prices["calls"].value.round(2)
    array([11.77,  7.97])
    """
    if isinstance(f, Mapping | Payoff):
        raise InputError(f"f must be a formula or a callable, got {shown(f)}.")
    if not isinstance(path, Mapping | None):
        raise InputError(f"path must be a dict of name to functional, got {shown(path)}.")
    data, at, path = snapshot([data, at, path])
    columns = _table(data)
    if isinstance(at, str):
        if at not in columns:
            raise InputError(f"at names {at!r}, which is not a column. {suggest(at, columns)}")
        at = columns[at]
    times = None if at is None else _finite("at", at)
    lengths = {f"the column {name!r}": len(values) for name, values in columns.items()}
    lengths |= {"at": len(times)} if times is not None and times.ndim else {}
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        listed = ", ".join(f"{count:,} in {name}" for name, count in lengths.items())
        raise InputError(f"A payoff needs one number of rows, and at least one, got {listed}.")
    rows = next(iter(lengths.values()), None)
    require_integer("The number of rows", rows or 1, at_most=MOST_OUTPUTS)
    atol, rtol = (
        None if value is None else require_number(name, value, at_least=0)
        for name, value in (("atol", atol), ("rtol", rtol))
    )
    if (atol, rtol) != (None, None) and not (atol or rtol):
        raise InputError("A payoff's atol or rtol must be greater than 0. Leave both out.")
    return Payoff(f, columns, times, atol, rtol, dict(path or {}), rows)


def _table(data: Any) -> dict[str, Any]:
    if data is None:
        return {}
    if (table := columns_of(data)) is None:
        raise InputError(f"data must be a dict of columns or a data frame, got {shown(data)}.")
    require_same_order(table)
    columns = {
        str(name): require_numbers(str(name), x)
        if np.ma.is_masked(x := table[name])
        else np.array(x)
        for name in table
    }
    for name, values in columns.items():
        if values.ndim != 1:
            raise InputError(
                f"The column {name!r} must have one value for each row, got {shown(table[name])}. "
                "Write a constant in the formula."
            )
    return columns


def _finite(what: str, values: Any) -> Floats:
    numbers = require_numbers(what, values)
    if numbers.ndim > 1:
        raise InputError(f"{what} must be one number or a list of them, got {shown(values)}.")
    for row in np.flatnonzero(~np.isfinite(numbers))[:1]:
        raise InputError(
            f"{what} must be finite, got {numbers.flat[row]} in row {row}, counting from 0. Fill "
            "it in, or drop the row."
        )
    return numbers


def names_read(function: Any, offered: Collection[str]) -> Collection[str]:
    """Return the names that a function uses. One that takes any keyword uses all those offered."""
    if isinstance(function, str):
        return names_in(function)
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return ()
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return offered if takes_all else parameters


class Book:
    """A user's dict of outputs, or one `Payoff`. Once read, it knows where each lies."""

    def __init__(self, outputs: Mapping[Any, Any] | Payoff) -> None:
        self.is_named = isinstance(outputs, Mapping)
        named = outputs if isinstance(outputs, Mapping) else {"": outputs}
        if not named or not all(isinstance(name, str) for name in named):
            raise InputError(
                f"A dict of outputs needs names as keys, and at least one, got {shown(outputs)}."
            )
        self.parts = {name: f if isinstance(f, Payoff) else payoff(f) for name, f in named.items()}
        self.shapes: dict[str, tuple[int, ...]] = {}
        require_integer(
            "The number of outputs",
            sum(part._rows or 1 for part in self.parts.values()),
            at_most=MOST_OUTPUTS,
        )

    @property
    def _statement(self) -> list[object]:
        return list(self.parts.items())

    @property
    def sizes(self) -> list[int]:
        """The number of outputs in each part."""
        return list(map(math.prod, self.shapes.values()))

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a result."""
        return (sum(self.sizes),) if self.is_named else self.shapes[""]

    @property
    def tolerances(self) -> list[tuple[float, float] | None]:
        """Each part's own `atol` and `rtol`, if it has either."""
        parts = self.parts.values()
        return [(x.atol or 0, x.rtol or 0) if x.atol or x.rtol else None for x in parts]

    def read(self, reader: Callable[[Payoff, str], Nodes], *, on_paths: bool) -> Nodes:
        """Return the graphs of all the parts in one row. `reader` takes a part and its name."""
        graphs = []
        for name, part in self.parts.items():
            what = f"the output {name!r}" if self.is_named else "the payoff"
            if not on_paths and (part.at is not None or part.path):
                raise InputError(
                    f"{what.capitalize()} has at or path, which need an SDE. Leave them out."
                )
            graphs.append(graph := reader(part, what))
            is_one = graph.size == 1 and not (part._rows or isinstance(part.f, list | tuple))
            self.shapes[name] = () if is_one else graph.shape
        return np.concatenate([graph.ravel() for graph in graphs]).reshape(self.shape)


def as_outputs(f: Any) -> Any:
    """Return a dict of outputs or a `Payoff` as a `Book`, and any other function as it is."""
    return Book(f) if isinstance(f, Mapping | Payoff) else f
