"""Writes the reference from the code. A test checks that the page is current."""

import importlib
import inspect
import pkgutil
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import click

import quietmc
from quietmc import kit, testing
from quietmc._cli import main

PAGE = Path(__file__).with_suffix(".md")


def _names(module: ModuleType) -> Iterator[str]:
    yield from ["| Name | What it is |", "|---|---|"]
    for name in module.__all__:
        item = inspect.unwrap(getattr(module, name))
        ours = getattr(item, "__module__", "").startswith("quietmc") and (
            inspect.isclass(item) or inspect.isfunction(item)
        )
        summary = (
            (inspect.getdoc(item) or "").partition("\n")[0]
            if ours or inspect.ismodule(item)
            else "A constant or a type."
        )
        shown = (
            ours
            and name not in ("Estimate",)
            and not (inspect.isclass(item) and issubclass(item, Exception))
        )
        yield f"| `{name}{_arguments(item) if shown else ''}` | {summary} |"


def _topics() -> Iterator[list[str]]:
    for found in pkgutil.iter_modules(kit.__path__):
        topic = importlib.import_module(f"{kit.__name__}.{found.name}")
        heading = ["", f"### `{topic.__name__}`", "", inspect.getdoc(topic), ""]
        if topic is kit.earlier:
            today = [f"| `{name}` | `{getattr(topic, name).__name__}` |" for name in topic.__all__]
            yield [*heading, "| Name | Today |", "|---|---|", *today]
        else:
            yield [*heading, *_names(topic)]


def _arguments(item: object) -> str:
    bare = [
        own.replace(annotation=own.empty) for own in inspect.signature(item).parameters.values()
    ]
    # A default that is an object would show its address.
    public = [own for own in bare if not own.name.startswith("_")]
    return re.sub(r"=<.*?>(?=[,)])|=mappingproxy\(\{\}\)", "=...", str(inspect.Signature(public)))


def _commands(group: click.Group, prefix: str) -> Iterator[str]:
    for name in group.list_commands(context := click.Context(group)):
        command = group.get_command(context, name)
        if isinstance(command, click.Group):
            yield from _commands(command, f"{prefix} {name}")
            continue
        own = click.Context(command)
        yield from [
            "",
            f"### `{prefix} {name} {' '.join(command.collect_usage_pieces(own))}`".replace(
                "|", " | "
            ),
            "",
            inspect.cleandoc(command.help),
        ]
        options = [
            record
            for option in command.params
            if isinstance(option, click.Option) and (record := option.get_help_record(own))
        ]
        yield from (
            ["", *(f"- `{flags}`: {re.sub(' +', ' ', text)}" for flags, text in options)]
            if options
            else ()
        )


def page() -> str:
    """Return the page."""
    lines = [
        "# Reference",
        "",
        "Each name's docstring has its arguments and an example. `**options` are the",
        "[run options](basics.md#run-options). `quietmc plugins NAME` shows a part's options.",
        *("", "## `quietmc`", "", *_names(quietmc)),
        *("", "## `quietmc.testing`", "", *_names(testing)),
        *(
            "",
            "## `quietmc.kit`",
            "",
            "Every name of a topic can also be imported from the kit itself.",
        ),
        *(line for topic in _topics() for line in topic),
        *("", "## Commands", *_commands(main, "quietmc")),
    ]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
