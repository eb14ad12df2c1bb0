"""``quietmc plugins``, ``problems`` and ``new``: what there is to start from."""

import dataclasses
import inspect
import sys
from pathlib import Path
from typing import Any

import click

from quietmc._base.errors import InputError, suggest
from quietmc._cli.status import BAD_INPUT


@click.command()
@click.argument("name", required=False)
def plugins(name: str | None) -> None:
    """List the parts and calls that are installed, or show the options of one."""
    from quietmc._base.wording import print_table
    from quietmc._parts.registry import registry

    installed = registry()
    entries = sorted(installed.entries, key=lambda e: (e.kind, e.call or "", e.part.name))
    if name is None:
        rows = [[_kind(e), e.part.name, e.plugin, _summary(e.part)] for e in entries]
        rows += [
            ["call", call.name, plugin, _summary(call.function)]
            for plugin, call in installed.claimed_calls
        ]
        print_table(["Kind", "Name", "Plugin", "What it is"], rows)
    else:
        parts = dict.fromkeys(entry.part for entry in entries if entry.part.name == name)
        texts = [_described(part, [_kind(e) for e in entries if e.part is part]) for part in parts]
        texts += [_described_call(call) for call in installed.calls if call.name == name]
        if not texts:
            known = {*(e.part.name for e in entries), *(call.name for call in installed.calls)}
            raise InputError(f"There is no part {name!r}. {suggest(name, known)}")
        click.echo("\n\n".join(texts))
    for conflict in installed.conflicts():
        click.echo(f"Error: {conflict}", err=True)
    if installed.conflicts():
        sys.exit(BAD_INPUT)


def _summary(documented: object) -> str:
    return (inspect.getdoc(documented) or "").partition("\n")[0]


def _kind(entry: Any) -> str:
    return f"{entry.kind}: {entry.call}" if entry.call else str(entry.kind)


def _described_call(call: Any) -> str:
    """Return the keys of a call's table, and its function's documentation."""
    from quietmc._files.schema import keys_of

    text = (inspect.getdoc(call.function) or "").partition("\n\nExamples")[0]
    return f"{call.name}({', '.join(keys_of(call))})  [call]\n\n{text}"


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
@click.argument("kind", default="integrate")
@click.argument("file", required=False, type=click.Path(path_type=Path, dir_okay=False))
def new(kind: str, file: Path | None) -> None:
    """Write a commented problem file to FILE, or print it.

    KIND is a call that `quietmc plugins` lists. By default it is integrate.
    """
    from quietmc._parts.registry import registry

    text = registry().call(kind).template
    if file is None:
        click.echo(text, nl=False)
        return
    try:
        with file.open("x", encoding="utf-8") as out:
            out.write(text)
    except OSError as error:
        raise InputError(f"{file} was not written: {error.strerror}.") from None
    click.echo(f"Wrote {file}. Solve it with: quietmc run {file}", err=True)
