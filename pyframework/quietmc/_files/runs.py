"""A design as a table, and a table of runs that stands for f."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.validate import require_path
from quietmc._files.tables import DataTable, column_key
from quietmc._integrals.designs import Runs, design, points_of, runs
from quietmc._laws.inputs import Inputs


def _columns_of(inputs: Any) -> list[str]:
    return [x.detail for x in Inputs(inputs).laws]


def read_runs(
    path: str | os.PathLike[str], inputs: Any, outputs: Sequence[str] | None = None, **reading: Any
) -> Runs:
    r"""Return the runs in a table, for `integrate` or `approximate`. An empty result is a failure.

    Parameters
    ----------
    path : str or path
    inputs : law, list of laws, or dict of name to law
        The table has a column for each, or for each entry of a vector.
    outputs : sequence of str, optional
        The columns of the results. It may be left out if there is only one other column.
    **reading
        As for `read_table`.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "runs.csv").write_text("x,y\n0.1,3\n0.7,\n")
    ...     read_runs(Path(folder, "runs.csv"), "uniform(0, 1)")
    <2 runs>
    """
    table, names = DataTable(require_path("path", path), **reading), _columns_of(inputs)
    taken = set(map(column_key, names))
    if outputs is None:
        outputs = [own for own in table.header(names) if column_key(own) not in taken]
        if len(outputs) != 1:
            raise InputError(
                f"{path}: the results must be in the one column that is not an input, got "
                f"{outputs}. Name those to use, with --y or the key outputs."
            )
    columns = table.columns([*names, *outputs], may_fail=outputs)
    results = np.column_stack([columns[name] for name in outputs])
    return runs(
        {name: columns[name] for name in names}, results if len(outputs) > 1 else results[:, 0]
    )


def design_rows(
    inputs: Any,
    count: int,
    seed: int | None,
    outputs: Sequence[str],
    earlier: Path | None,
    **reading: Any,
) -> list[list[Any]]:
    """Return a header and the rows of a design. Those of an `earlier` table come first, whole."""
    names, old = _columns_of(inputs), None
    if clashes := set(map(column_key, names)) & set(map(column_key, outputs)):
        raise InputError(
            f"An input and a result are both called {min(clashes)!r}. Rename one with --y."
        )
    rows: list[list[Any]] = [[*names, *outputs]]
    if earlier:
        table = DataTable(earlier, **reading)
        old = table.columns(names)
        rows = table.echoed(old)
    points = points_of(Inputs(inputs), design(inputs, count, rng=seed, extend=old))[:, -count:]
    by_key = dict(zip(map(column_key, names), points.tolist(), strict=True))
    columns = [by_key.get(column_key(name), [None] * count) for name in rows[0]]
    return rows + [list(row) for row in zip(*columns, strict=True)]
