"""The ``quietmc`` command. Nothing heavy is imported until a command runs."""

import functools
import io
import sys
import warnings
from typing import Any

import click

from quietmc._base.errors import Error
from quietmc._cli.browsing import new, plugins, problems
from quietmc._cli.compare import compare
from quietmc._cli.design import design
from quietmc._cli.evaluate import evaluate
from quietmc._cli.solving import approximate, integrate, regress, run
from quietmc._cli.status import BAD_INPUT, INTERRUPTED
from quietmc._version import __version__


@functools.cache
def _from_plugins() -> dict[str, click.Command]:
    from quietmc._parts.registry import registry

    commands: dict[str, click.Command] = {}
    for command in registry().gather("quietmc_commands"):
        first = commands.setdefault(command.name, command)
        if isinstance(first, click.Group) and isinstance(command, click.Group):
            first.commands = {**command.commands, **first.commands}
    return commands


def _has_guests() -> bool:
    """Say whether any plugin is a third party's. Ours add only to ``reproduce``."""
    from importlib.metadata import entry_points

    return any(not plugin.value.startswith("quietmc.") for plugin in entry_points(group="quietmc"))


class _Reproductions(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(self._papers)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return self._papers.get(cmd_name)

    @property
    def _papers(self) -> dict[str, click.Command]:
        return dict(getattr(_from_plugins().get("reproduce"), "commands", {}))


class _Commands(click.Group):
    """Adds plugins' commands, and turns warnings and errors into a line or two."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*self.commands, *(_from_plugins() if _has_guests() else ())})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return self.commands.get(cmd_name) or _from_plugins().get(cmd_name)

    def main(self, *args: Any, **options: Any) -> Any:
        # A narrow code page has no sign for some of what a summary prints.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        # On Windows click would take the formula s*v for a pattern of file names.
        options["windows_expand_args"] = False
        return super().main(*args, **options)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # People add it to the end of the command that failed.
        return super().parse_args(ctx, sorted(args, key=lambda arg: arg != "--debug"))

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: click.echo(f"Warning: {message}", err=True)
            try:
                return super().invoke(ctx)
            except KeyboardInterrupt as interrupt:
                click.echo(
                    "\n".join(["Interrupted.", *getattr(interrupt, "__notes__", ())]), err=True
                )
                sys.exit(INTERRUPTED)
            except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
                raise
            except Exception as error:
                if ctx.params["debug"]:
                    raise
                foreign = f"{type(error).__name__}: {error}. Add --debug to see where."
                click.echo(f"Error: {error if isinstance(error, Error) else foreign}", err=True)
                sys.exit(BAD_INPUT)


reproduce = _Reproductions(
    "reproduce", help="Repeat a paper's experiments, beside its printed figures."
)


@click.group(
    cls=_Commands,
    commands=[
        approximate,
        compare,
        design,
        evaluate,
        integrate,
        new,
        plugins,
        problems,
        regress,
        reproduce,
        run,
    ],
)
@click.version_option(__version__)
@click.option("--debug", is_flag=True, help="Show the traceback of an error.")
def main(debug: bool) -> None:
    """Expectations by Monte Carlo, with the noise taken out.

    Exit status: 0 done, 2 bad input, 3 tolerance missed, 130 interrupted.
    """
