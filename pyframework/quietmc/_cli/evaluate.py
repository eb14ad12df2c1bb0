"""``quietmc eval``."""

import sys
from pathlib import Path
from typing import Any

import click

from quietmc._base.errors import InputError
from quietmc._cli.options import FILE, missing_option, output_option, table_options
from quietmc._cli.status import NOT_CONVERGED


@click.command("eval")
@click.argument("model", type=FILE)
@click.argument("points", type=FILE)
@output_option
@click.option(
    "--f",
    "functions",
    multiple=True,
    metavar="MODULE:FUNCTION",
    help="A callback that the model needs.",
)
@table_options
@missing_option
def evaluate(
    model: Path, points: Path, output: Path | None, functions: tuple[str, ...], **reading: Any
) -> None:
    """Add a saved model's values to a table of points. MODEL may also be a problem file."""
    import numpy as np

    from quietmc._files.references import require_apart
    from quietmc._tables.table import open_table
    from quietmc._tables.writing import require_writable

    require_apart([model, points], [output])
    require_writable(output)
    fitted = _model(model, functions)
    with open_table(points, **reading) as table:
        copy = table.copy([x.detail for x in fitted._leaves])
        added, converged = fitted._flat_columns(np.transpose(list(copy.values.values())))
        copy.write_with_columns(output, added)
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
