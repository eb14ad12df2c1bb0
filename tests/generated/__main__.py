"""Prints a generated problem as a script, shrunk if it fails.

python -m tests.generated linear 7 31
"""

import click

from . import FAMILIES, draw_of, run_options
from .shrinking import shrunk


@click.command()
@click.argument("family", type=click.Choice(list(FAMILIES)))
@click.argument("seed", type=int)
@click.argument("number", type=int)
def main(family, seed, number):
    """Print problem NUMBER of a FAMILY, as drawn from SEED."""
    options, problem = run_options(seed, number), FAMILIES[family](draw_of(family, seed, number))
    if failure := problem.attempt(**options).failure:
        problem = shrunk(
            FAMILIES[family],
            draw_of(family, seed, number),
            lambda smaller: smaller.attempt(**options).failure == failure,
        )
    click.echo(problem.script(**options) + "print(low, high, result.converged)")
    click.echo(problem.attempt(**options).remark, err=True)


if __name__ == "__main__":
    main()
