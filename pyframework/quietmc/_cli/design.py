"""``quietmc design``."""

from pathlib import Path
from typing import Any

import click

from quietmc._base.errors import InputError
from quietmc._cli.options import FILE, input_option, laws_by_name, output_option, table_options


@click.command()
@click.argument("problem", type=FILE, required=False)
@input_option(required=False)
@click.option(
    "-n", "--runs", "count", type=click.IntRange(1), required=True, help="How many new rows."
)
@output_option
@click.option(
    "--y",
    "results",
    multiple=True,
    default=["y"],
    metavar="COL",
    help="An empty column for a result.  [default: y]",
)
@click.option(
    "--extend", type=FILE, help="An earlier table, whose rows come first. It may be the output."
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, help="Keep it to extend a design.  [default: 0]"
)
@table_options
def design(
    problem: Path | None,
    inputs: tuple[str, ...],
    count: int,
    output: Path | None,
    results: tuple[str, ...],
    extend: Path | None,
    seed: int,
    **reading: Any,
) -> None:
    """Write a table of points at which to run a simulator.

    The inputs are given by -i, or by a PROBLEM file. Fill in the results, and give the table to
    `quietmc approximate` or `quietmc integrate`.
    """
    from quietmc._files.runs import write_design

    if bool(problem) == bool(inputs):
        raise InputError("Give the inputs either with -i or in a problem file.")
    laws = _inputs_of(problem) if problem else laws_by_name(inputs)
    write_design(output, laws, count, seed, results, extend, **reading)


def _inputs_of(problem: Path) -> Any:
    from quietmc._files.problem import read_problem
    from quietmc._files.references import naming
    from quietmc._files.solving import call_of

    with naming(problem):
        tables = read_problem(problem)
        if (inputs := tables[call_of(tables).name].get("inputs")) is None:
            raise InputError("This problem has no inputs to make a design for.")
    return inputs
