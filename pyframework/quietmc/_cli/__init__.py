"""The ``quietmc`` command."""

import functools
import sys
import warnings
from typing import Any

import click

import quietmc
from quietmc._cli.plugins import plugins
from quietmc._cli.run import run
from quietmc._cli.status import BAD_INPUT, INTERRUPTED
from quietmc._parts.registry import registry


@functools.cache
def _from_plugins() -> dict[str, click.Command]:
    commands: dict[str, click.Command] = {}
    for command in registry().gather("quietmc_commands"):
        first = commands.setdefault(command.name, command)
        if isinstance(first, click.Group) and isinstance(command, click.Group):
            first.commands = {**command.commands, **first.commands}
    return commands


class _Commands(click.Group):
    """Adds plugins' commands, and turns warnings and errors into a line or two."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*self.commands, *_from_plugins()})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return self.commands.get(cmd_name) or _from_plugins().get(cmd_name)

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
