"""``quietmc eval``."""

import sys
from pathlib import Path
from typing import Any

import click

from quietmc._base.errors import InputError
from quietmc._cli.solving import FILE, table_options
from quietmc._cli.status import NOT_CONVERGED


@click.command("eval")
@click.argument("model", type=FILE)
@click.argument("points", type=FILE)
@click.option(
    "-o", "--output", type=FILE, help="A .csv, .tsv or .xlsx file. By default CSV is printed."
)
@click.option(
    "--f",
    "functions",
    multiple=True,
    metavar="MODULE:FUNCTION",
    help="A callback that the model needs.",
)
@table_options
def evaluate(
    model: Path, points: Path, output: Path | None, functions: tuple[str, ...], **reading: Any
) -> None:
    """Add a saved model's values to a table of points. MODEL may also be a problem file."""
    import numpy as np

    from quietmc._files.references import require_apart
    from quietmc._files.tables import DataTable
    from quietmc._files.writing import as_text, write_table

    require_apart([model, points], [output])
    if output and output.suffix.lower() not in ("", ".csv", ".tsv", ".txt", ".xlsx"):
        raise InputError(f"The output must be a .csv, .tsv or .xlsx file, got {output}.")
    table, fitted = DataTable(points, **reading), _model(model, functions)
    columns = table.columns([x.detail for x in fitted._leaves], may_have_totals=True)
    array = np.transpose(list(columns.values()))
    added, converged = fitted._columns(array)
    rows = table.echoed(columns)
    for name, values in added.items():
        flat = values.reshape(len(array), -1)
        labels = [name] if flat.shape[1] == 1 else [f"{name}_{k + 1}" for k in range(flat.shape[1])]
        labels = [f"model_{label}" if label in rows[0] else label for label in labels]
        for row, cells in zip(rows, [labels, *flat.tolist()], strict=True):
            row += cells
    if output:
        write_table(output, rows)
    else:
        # As bytes, so that the console's code page cannot change the user's text.
        click.echo(as_text(rows).encode(), nl=False)
    if not converged:
        sys.exit(NOT_CONVERGED)


def _model(path: Path, functions: tuple[str, ...]) -> Any:
    from quietmc._files.problem import read_problem
    from quietmc._files.references import imported, naming
    from quietmc._files.solving import solve
    from quietmc._loading import load

    if path.suffix.lower() != ".toml":
        return load(path, [imported(reference, Path()) for reference in functions])
    with naming(path):
        if (model := solve(read_problem(path))._model) is None:
            raise InputError(
                "This problem gives a number, and no model to evaluate. Use quietmc run."
            )
    return model
