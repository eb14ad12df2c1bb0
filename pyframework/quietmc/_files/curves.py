"""Curves and surfaces in a problem file: inline, or from a table's file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from quietmc._base.errors import InputError, suggest
from quietmc._base.types import Floats
from quietmc._base.validate import shown
from quietmc._core import is_number
from quietmc._graph.interpolant import Interpolant, table
from quietmc._tables.grid import Grid
from quietmc._tables.sheet import Row
from quietmc._tables.table import DataTable, open_table

READING = ("sheet", "decimal", "encoding", "drop_missing")
_KEYS = ("axes", "values", "kind", "file", *READING)
#: The keys of an [sde] table whose own keys are the user's names, which could be any of those.
BY_NAME = ("x0", "drift", "diffusion", "bounds", "parameters", "states")


def is_table(value: object) -> bool:
    """Say whether a value of an [sde] table describes a `qm.table`."""
    return isinstance(value, Mapping) and not value.keys().isdisjoint(("axes", "values", "file"))


def table_files(sde: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the tables within an [sde] table that name a file."""
    parameters = sde.get("parameters")
    values = [value for key, value in sde.items() if key not in BY_NAME]
    values += parameters.values() if isinstance(parameters, Mapping) else []
    return [value for value in values if is_table(value) and isinstance(value.get("file"), str)]


def table_of(keys: Mapping[str, Any], name: str) -> Interpolant:
    """Return the table that some keys describe. Every error begins with its name.

    Without a `file`, `axes` and `values` are the numbers. With one they are the names of its
    columns, and if they are left out, its layout says which is which.
    """
    try:
        for key in keys:
            if key not in _KEYS:
                raise InputError(f"{key} is not known. {suggest(key, _KEYS)}")
        axes, values = _read(keys) if "file" in keys else (keys.get("axes"), keys.get("values"))
        return table(axes, values, keys.get("kind", "linear"))  # type: ignore[arg-type]
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _read(keys: Mapping[str, Any]) -> tuple[list[Floats], Floats]:
    if not isinstance(keys["file"], str | Path):
        raise InputError(f"file must be the name of a file, got {shown(keys['file'])}.")
    with open_table(keys["file"], **{key: keys.get(key) for key in READING}) as source:
        return _axes_and_values(source, keys.get("axes"), keys.get("values"))


def _axes_and_values(source: DataTable, axes: Any, values: Any) -> tuple[list[Floats], Floats]:
    if axes is None and values is None:
        try:
            return _by_layout(source.grid())
        except InputError as error:
            raise InputError(f"{error} The keys axes and values can also name columns.") from None
    axes = [axes] if isinstance(axes, str) else axes
    if not (
        isinstance(axes, list) and axes and all(isinstance(name, str) for name in [*axes, values])
    ):
        raise InputError(
            "with a file, axes and values must both name columns, or both be left out, "
            f"got {shown(axes)} and {shown(values)}."
        )
    columns = source.columns([*axes, str(values)])
    return _on_grid([columns[name] for name in axes], columns[str(values)])


def _by_layout(source: Grid) -> tuple[list[Floats], Floats]:
    """Read columns or a grid. The header is the first row that is as wide as the last."""
    rows = source.rows
    width = max(len(cells) for _, cells in rows[-2:])
    first = next(k for k, (_, cells) in enumerate(rows) if len(cells) >= width)
    (number, (corner, *names)), body = rows[first], rows[first + 1 :]
    for row_number, cells in rows[:first]:
        if is_number(cells[0]):
            raise InputError(f"row {row_number} has numbers, but is shorter than the rest.")
    if is_number(corner) or not body:
        raise InputError(
            f"row {number} must be a header with rows below it, and its first cell "
            "must be empty or a name. Add a header."
        )
    is_grid = len(names) > 1 and any(map(is_number, names))
    numbers = source.numbers([Row(number, [0, *(names if is_grid else [0] * len(names))]), *body])
    if not is_grid:
        rises = np.diff(numbers[1:], axis=0).T > 0
        if width == 2 and rises[1].all() and rises[0].any() and not rises[0].all():
            raise InputError("only its second column rises, and the knots come first.")
        return _on_grid(list(numbers[1:, :-1].T), numbers[1:, -1])
    knots = np.meshgrid(numbers[1:, 0], numbers[0, 1:], indexing="ij")
    return _on_grid([mesh.ravel() for mesh in knots], numbers[1:, 1:].ravel())


def _on_grid(coordinates: Sequence[Floats], values: Floats) -> tuple[list[Floats], Floats]:
    """Return the axes and the array of some values, which may come in any order."""
    axes, places = zip(
        *(np.unique(column, return_inverse=True) for column in coordinates), strict=True
    )
    shape = tuple(map(len, axes))
    if np.prod(shape, dtype=float) > 2 * len(values):
        raise InputError(
            f"the rows must fill a grid, but {len(values)} of them have "
            f"{' by '.join(map(str, shape))} different coordinates. Give every node a row."
        )
    counts, grid = np.zeros(shape, dtype=int), np.empty(shape)
    np.add.at(counts, places, 1)
    if (counts != 1).any():
        node = np.argwhere(counts != 1)[0]
        point = ", ".join(f"{axis[k]:g}" for axis, k in zip(axes, node, strict=True))
        raise InputError(
            f"each node of the grid needs one value, but ({point}) has "
            f"{counts[tuple(node)]}. Give each once."
        )
    grid[places] = values
    return list(axes), grid
