"""A design as a table, and a table of runs that stands for f."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.files import is_descriptor
from quietmc._calls.design import design
from quietmc._integrals.designs import Runs, points_of, runs
from quietmc._laws.inputs import Inputs
from quietmc._tables.header import column_key
from quietmc._tables.table import open_table
from quietmc._tables.writing import require_writable, write_table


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
    names = _columns_of(inputs)
    taken = set(map(column_key, names))
    reading.setdefault("drop_missing", False)
    with open_table(path, **reading) as table:
        if outputs is None:
            outputs = [name for name in table.names(names) if column_key(name) not in taken]
            if len(outputs) != 1:
                raise InputError(
                    f"the results must be in the one column that is not an input, got {outputs}. "
                    "Name those to use, with --y or the key outputs."
                )
        columns = table.columns([*names, *outputs], may_fail=outputs)
    results = np.column_stack([columns[name] for name in outputs])
    return runs(
        {name: columns[name] for name in names}, results if len(outputs) > 1 else results[:, 0]
    )


def write_design(
    output: Path | None,
    inputs: Any,
    count: int,
    seed: int | None,
    results: Sequence[str],
    earlier: Path | None,
    **reading: Any,
) -> None:
    """Write a design with empty columns for results. The rows of an `earlier` one come first."""
    names = _columns_of(inputs)
    if clashes := set(map(column_key, names)) & set(map(column_key, results)):
        raise InputError(
            f"An input and a result are both called {min(clashes)!r}. Rename one with --y."
        )
    require_writable(output)
    is_replaced = output is not None and output.is_file() and not is_descriptor(output)
    if output and is_replaced and not (earlier and earlier.is_file() and earlier.samefile(output)):
        raise InputError(
            f"{output} exists, and may hold results. Add --extend {output} for more rows, or give "
            "the output another name."
        )

    def new_rows(header: Sequence[Any], old: Any) -> list[Sequence[Any]]:
        points = points_of(Inputs(inputs), design(inputs, count, rng=seed, extend=old))
        by_key = dict(zip(map(column_key, names), points[:, -count:].tolist(), strict=True))
        columns = [by_key.get(column_key(name), [None] * count) for name in header]
        return list(zip(*columns, strict=True))

    if earlier is None:
        header = [*names, *results]
        write_table(output, [header, *new_rows(header, None)])
        return
    with open_table(earlier, **reading) as table:
        copy = table.copy(names)
        if is_replaced and not copy.is_whole_file:
            raise InputError(
                "it has a title, formulas or other sheets, which writing over it would lose. Give "
                "the output another name."
            )
        copy.write_with_rows(output, new_rows(copy.header, copy.values))
