"""The options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from quietmc._base.errors import InputError

FILE = click.Path(path_type=Path, dir_okay=False)
_Decorator = Callable[[Any], Any]


def together(*decorators: _Decorator) -> _Decorator:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def columns_option(flag: str, text: str, *, required: bool = False) -> _Decorator:
    return click.option(
        flag,
        required=required,
        multiple=True,
        metavar="COLS",
        help=text,
        callback=lambda context, option, given: ",".join(given) if given else None,
    )


problem_options = together(
    click.argument("file", type=FILE),
    click.option(
        "--set",
        "settings",
        multiple=True,
        metavar="KEY=VALUE",
        help="Change a key, such as atol=1e-4 or sde.parameters.r=0.03.",
    ),
)
table_options = together(
    click.option("--sheet", help="The sheet of a workbook, if several have the columns."),
    click.option(
        "--decimal",
        type=click.Choice([".", ","]),
        help="The decimal mark, if the numbers leave it open.",
    ),
    click.option("--encoding", help="That of the text, if it is neither Unicode nor Western."),
)
missing_option = click.option(
    "--drop-missing", is_flag=True, help="Leave out rows with a missing value, and count them."
)
output_option = click.option(
    "-o",
    "--output",
    type=FILE,
    help="A .csv, .tsv, .xlsx or .parquet file. By default CSV is printed.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
seed_option = click.option(
    "--seed", type=click.IntRange(0), help="The seed, which makes a run repeatable."
)


def input_option(*, required: bool) -> _Decorator:
    """Return the option that gives one input its law."""
    return click.option(
        "-i",
        "--input",
        "inputs",
        multiple=True,
        required=required,
        metavar="NAME=LAW",
        help='An input, such as "x=normal(0,1)".',
    )


def laws_by_name(inputs: tuple[str, ...]) -> dict[str, str]:
    """Return what the options NAME=LAW say."""
    pairs = [[part.strip() for part in text.split("=", 1)] for text in inputs]
    is_sound = all(len(pair) == 2 and "(" not in pair[0] for pair in pairs)
    if not is_sound or len({pair[0] for pair in pairs}) < len(pairs):
        raise InputError(
            f'Each input needs a name of its own, as in -i "x=normal(0,1)", got {list(inputs)}.'
        )
    return {name: law for name, law in pairs}  # noqa: C416 - the pairs are lists
