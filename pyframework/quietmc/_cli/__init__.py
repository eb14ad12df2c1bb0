"""The ``quietmc`` command."""

import sys
import warnings
from typing import Any

import click

import quietmc
from quietmc._cli.plugins import plugins
from quietmc._cli.run import run
from quietmc._cli.status import BAD_INPUT, INTERRUPTED


class _Commands(click.Group):
    """Turns warnings and errors into a line or two on standard error."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: click.echo(f"Warning: {message}", err=True)
            try:
                return super().invoke(ctx)
            except quietmc.Error as error:
                click.echo(f"Error: {error}", err=True)
                sys.exit(BAD_INPUT)
            except KeyboardInterrupt:
                click.echo("Interrupted.", err=True)
                sys.exit(INTERRUPTED)


@click.group(cls=_Commands, commands=[plugins, run])
@click.version_option(quietmc.__version__)
def main() -> None:
    """Expectations by Monte Carlo, with the noise taken out.

    Exit status: 0 done, 2 bad input, 3 tolerance missed, 130 interrupted.
    """
