"""Curves and surfaces in a problem file: inline, or from a CSV or xlsx file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from quietmc._base.errors import InputError, suggest
from quietmc._base.types import Floats
from quietmc._base.validate import shown
from quietmc._files.tables import DataTable
from quietmc._graph.interpolant import Interpolant, table

_KEYS = ("axes", "values", "kind", "file", "sheet", "decimal")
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
    return [own for own in values if is_table(own) and isinstance(own.get("file"), str)]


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
    source = DataTable(Path(keys["file"]), sheet=keys.get("sheet"), decimal=keys.get("decimal"))
    axes, values = keys.get("axes"), keys.get("values")
    if axes is None and values is None:
        if grid := source.grid():
            rows, columns, numbers = grid
            return _on_grid(
                source,
                [np.repeat(rows, len(columns)), np.tile(columns, len(rows))],
                numbers.ravel(),
            )
        *axes, values = source.header(())
    axes = [axes] if isinstance(axes, str) else axes
    if not (
        isinstance(axes, list) and axes and all(isinstance(own, str) for own in [*axes, values])
    ):
        raise InputError(
            "with a file, axes and values must both name columns, or both be left out for a file "
            f"of two columns or more, got {shown(axes)} and {shown(values)}."
        )
    found = source.columns([*axes, str(values)])
    return _on_grid(source, [found[name] for name in axes], found[str(values)])


def _on_grid(
    source: DataTable, coordinates: Sequence[Floats], values: Floats
) -> tuple[list[Floats], Floats]:
    """Return the axes and the array of some values, which may come in any order."""
    axes, places = zip(*(np.unique(own, return_inverse=True) for own in coordinates), strict=True)
    shape = tuple(map(len, axes))
    if np.prod(shape, dtype=float) > 2 * len(values):
        raise InputError(
            f"{source.path}: the rows must fill a grid, but {len(values)} of them have "
            f"{' by '.join(map(str, shape))} different coordinates. Name the columns to use, as "
            "axes and values."
        )
    counts, grid = np.zeros(shape, dtype=int), np.empty(shape)
    np.add.at(counts, places, 1)
    if (counts != 1).any():
        node = np.argwhere(counts != 1)[0]
        point = ", ".join(f"{own[k]:g}" for own, k in zip(axes, node, strict=True))
        raise InputError(
            f"{source.path}: each node of the grid needs one value, but ({point}) has "
            f"{counts[tuple(node)]}. Give each once."
        )
    grid[places] = values
    return list(axes), grid
