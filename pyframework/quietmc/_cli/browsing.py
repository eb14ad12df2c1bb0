"""``quietmc plugins``, ``problems`` and ``new``: what there is to start from."""

import dataclasses
import inspect
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from quietmc._base.errors import InputError, suggest
from quietmc._cli.status import BAD_INPUT

_HEADINGS = {"basis": "Bases", "controls": "Controls", "distribution": "Laws"}


@click.command()
@click.argument("name", required=False)
def plugins(name: str | None) -> None:
    """List the parts and calls that are installed, or show the options of one."""
    from quietmc._parts.registry import registry

    installed = registry()
    entries = sorted(installed.entries, key=lambda e: (e.kind, e.call or "", e.part.name))
    if name is None:
        click.echo(_listing(entries, installed.claimed_calls))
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


def _listing(entries: Sequence[Any], calls: Sequence[tuple[str, Any]]) -> str:
    """Return the calls, and then each kind of part under a heading."""
    from quietmc._base.wording import Prose, labelled

    groups = {"Calls": [(call.name, plugin, call.function) for plugin, call in calls]}
    for entry in entries:
        heading = _HEADINGS.get(entry.kind, f"{entry.kind.capitalize()}s")
        heading += f" for {entry.call}" if entry.call else ""
        groups.setdefault(heading, []).append((entry.part.name, entry.plugin, entry.part))
    texts = []
    for heading, members in groups.items():
        rows = {f"  {name}": Prose(_summary(item, plugin)) for name, plugin, item in members}
        texts.append(f"{heading}\n{labelled(rows)}" if rows else heading)
    return "\n\n".join([*texts, "`quietmc plugins NAME` shows the options of one."])


def _summary(documented: object, plugin: str) -> str:
    """Return a docstring's first line, after the name of its plugin if that is not ours."""
    line = (inspect.getdoc(documented) or "").partition("\n")[0]
    is_ours = getattr(documented, "__module__", "").startswith("quietmc.")
    return line if is_ours else f"[{plugin}] {line}"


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
