"""``quietmc plugins``, ``problems`` and ``new``: what there is to start from."""

import dataclasses
import inspect
import sys
from pathlib import Path
from typing import Any

import click

from quietmc._base.errors import InputError, suggest
from quietmc._cli.status import BAD_INPUT

_TEMPLATES = Path(__file__).with_name("templates")


@click.command()
@click.argument("name", required=False)
def plugins(name: str | None) -> None:
    """List the parts that are installed, or show the options of one."""
    from quietmc._base.wording import print_table
    from quietmc._parts.registry import registry

    installed = registry()
    entries = sorted(installed.entries, key=lambda e: (e.kind, e.call or "", e.part.name))
    if name is None:
        rows = [
            [_kind(e), e.part.name, e.plugin, (inspect.getdoc(e.part) or "").partition("\n")[0]]
            for e in entries
        ]
        print_table(["Kind", "Name", "Plugin", "What it is"], rows)
    elif parts := dict.fromkeys(entry.part for entry in entries if entry.part.name == name):
        click.echo(
            "\n\n".join(
                _described(part, [_kind(e) for e in entries if e.part is part]) for part in parts
            )
        )
    else:
        raise InputError(
            f"There is no part {name!r}. {suggest(name, {e.part.name for e in entries})}"
        )
    for conflict in installed.conflicts():
        click.echo(f"Error: {conflict}", err=True)
    if installed.conflicts():
        sys.exit(BAD_INPUT)


def _kind(entry: Any) -> str:
    return f"{entry.kind}: {entry.call}" if entry.call else str(entry.kind)


def _described(part: Any, kinds: list[str]) -> str:
    """Return a part's signature and its documentation, with that of the options it inherits."""
    options = [
        field.name + ("" if field.default is dataclasses.MISSING else f"={field.default!r}")
        for field in dataclasses.fields(part)
    ]
    heading = "Parameters\n----------\n"
    texts = [
        inspect.cleandoc(vars(kind).get("__doc__") or "").partition("\n\nExamples")[0]
        for kind in part.__mro__
    ]
    explained = "\n".join(text.partition(heading)[2] for text in texts if heading in text)
    lines = [
        f"{part.name}({', '.join(options)})  [{', '.join(kinds)}]",
        texts[0].partition(heading)[0].strip(),
        explained,
    ]
    return "\n\n".join(filter(None, lines))


@click.command()
def problems() -> None:
    """List the catalogue: problems with known answers, which run and compare take by name."""
    from quietmc._base.wording import print_table
    from quietmc._files.catalogue import cases

    print_table(
        ["Name", "Call", "Reference", "What it is"],
        [[case.name, case.call, f"{case.reference:.10g}", case.summary] for case in cases()],
    )


@click.command()
@click.argument(
    "kind",
    default="integrate",
    type=click.Choice(sorted(path.stem for path in _TEMPLATES.glob("*.toml"))),
)
@click.argument("file", required=False, type=click.Path(path_type=Path, dir_okay=False))
def new(kind: str, file: Path | None) -> None:
    """Write a commented problem file to FILE, or print it."""
    text = (_TEMPLATES / f"{kind}.toml").read_text(encoding="utf-8")
    if file is None:
        click.echo(text, nl=False)
        return
    try:
        with file.open("x", encoding="utf-8") as out:
            out.write(text)
    except OSError as error:
        raise InputError(f"{file} was not written: {error.strerror}.") from None
    click.echo(f"Wrote {file}. Solve it with: quietmc run {file}", err=True)
