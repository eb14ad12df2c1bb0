"""Reads the points that a model is called on, however they were given."""

from collections.abc import Mapping, Sequence, Sized
from typing import Any, cast

import numpy as np

from quietmc._base.errors import InputError, suggest
from quietmc._base.frames import columns_of, require_same_order
from quietmc._base.types import Floats
from quietmc._base.validate import require_finite, require_numbers
from quietmc._graph.reading.arrays import gathered
from quietmc._graph.reading.parser import Value, entries


def read_points(
    variables: Mapping[str, Value], args: Sequence[Any], named: Mapping[str, Any]
) -> tuple[list[Floats], tuple[int, ...]]:
    """Return a column for each entry of each variable, and the shape of the array of points."""
    given = _by_name(variables, args, named)
    require_same_order(given)
    columns: list[Floats] = []
    for name, value in variables.items():
        array = require_numbers(name, given[name])
        if isinstance(value, tuple) and array.shape[-1:] != (len(value),):
            raise InputError(f"{name} must have shape (n, {len(value)}), got {array.shape}.")
        columns += list(np.moveaxis(array, -1, 0)) if isinstance(value, tuple) else [array]
    try:
        spread = np.broadcast_arrays(*columns)
    except ValueError:
        shapes = ", ".join(f"{name} {np.shape(given[name])}" for name in variables)
        raise InputError(f"The variables must have one length, got the shapes {shapes}.") from None
    flat = [np.asarray(column).reshape(-1) for column in spread]
    require_finite(flat, [x.detail for value in variables.values() for x in entries(value)])
    return flat, spread[0].shape


def _by_name(
    variables: Mapping[str, Value], args: Sequence[Any], named: Mapping[str, Any]
) -> Mapping[str, Any]:
    names, named = list(variables), _by_entry(variables, named)
    if len(args) == 1 and not named:
        if (table := columns_of(args[0])) is not None:
            return _from_table(variables, _by_entry(variables, table))
        array = require_numbers("The points", args[0])
        widths = [len(entries(value)) for value in variables.values()]
        if array.ndim == 2 and array.shape[1] == sum(widths):
            parts = np.split(array, np.cumsum(widths)[:-1], axis=1)
            return {
                name: part if isinstance(variables[name], tuple) else part[:, 0]
                for name, part in zip(names, parts, strict=True)
            }
    for name in named.keys() - set(names[len(args) :]):
        problem = (
            "is given twice." if name in names else f"is not a variable. {suggest(name, names)}"
        )
        raise InputError(f"{name!r} {problem}")
    if len(args) + len(named) != len(names):
        raise InputError(
            f"The model takes an array for each of {', '.join(names[:20])}, or one array with a "
            f"column for each, got {[np.shape(x) for x in [*args, *named.values()]]}."
        )
    return dict(zip(names, args, strict=False)) | dict(named)


def _by_entry(variables: Mapping[str, Value], given: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return what was given, with each vector state of an SDE taken apart into its entries."""
    vectors = {name: x for name, x in gathered(variables).items() if name not in variables}
    apart = {name: given[name] for name in given if name not in vectors}
    for name in (name for name in given if name in vectors):
        array, size = require_numbers(name, given[name]), len(cast("Sized", vectors[name]))
        if array.shape[-1:] != (size,):
            raise InputError(f"{name} must have shape (n, {size}), got {array.shape}.")
        apart |= {f"{name}[{k}]": array[..., k] for k in range(size)}
    return apart


def _from_table(variables: Mapping[str, Value], table: Mapping[Any, Any]) -> Mapping[str, Any]:
    """Return each variable by name. A vector may be one array, or have a column for each entry."""
    keys = {str(key): key for key in table}

    def column(name: str) -> Any:
        if name not in keys:
            raise InputError(f"The points have no column {name!r}. {suggest(name, keys)}")
        return table[keys[name]]

    def whole(name: str, value: Value) -> Any:
        if name in keys or not isinstance(value, tuple):
            return column(name)
        return np.moveaxis(require_numbers(name, [column(x.detail) for x in value]), 0, -1)

    return {name: whole(name, value) for name, value in variables.items()}
