"""``quietmc run``."""

import json
import sys
from pathlib import Path

import click

from quietmc._cli.status import NOT_CONVERGED


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
def run(file: Path, as_json: bool) -> None:
    """Solve the problem in a TOML file."""
    from quietmc._files.problem import run_file

    result = run_file(file)
    click.echo(json.dumps(result.to_dict(), allow_nan=False) if as_json else result.summary())
    if not result.converged:
        sys.exit(NOT_CONVERGED)
