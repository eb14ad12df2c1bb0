"""Problem files: TOML with one table named after the call, and keyed by its arguments."""

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from quietmc._base.errors import InputError, suggest
from quietmc._files.books import data_files
from quietmc._files.catalogue import cases
from quietmc._files.curves import table_files
from quietmc._files.references import require_apart, resolved, setting_value
from quietmc._files.schema import check, table_names
from quietmc._files.solving import call_of
from quietmc._tables.text import read_text

_LARGEST_FILE = 10**7


def read_problem(
    path: Path, settings: Iterable[str] = (), outputs: Iterable[Path | None] = ()
) -> dict[str, dict[str, Any]]:
    """Return the tables of a file, or of the catalogue's problem of that name, ready to solve."""
    known = {} if path.exists() or path.suffix else {case.name: case for case in cases()}
    if known and str(path) not in known:
        raise InputError(
            "There is no such file, nor such a problem in the catalogue. "
            f"{suggest(str(path), known)}"
        )
    if known:
        tables: dict[str, Any] = {
            name: dict(table) for name, table in known[str(path)].tables.items()
        }
    else:
        tables = _toml(read_text(path, most_bytes=_LARGEST_FILE))
    for name, table in tables.items():
        if name not in table_names() or not isinstance(table, dict):
            check(name, table)
    before = _parameters(tables)
    for setting in settings:
        _set(tables, setting)
    for name, table in tables.items():
        check(name, table)
    for name in sorted(_parameters(tables) - before):
        if len(re.findall(rf"\b{re.escape(name)}\b", repr(tables))) < 2:
            raise InputError(
                f"--set adds the parameter {name!r}, which no formula uses. {suggest(name, before)}"
            )
    call = call_of(tables)
    named = [tables[call.name].get(key) for key in call.files]
    named += [file for key in call.functions for file in data_files(tables[call.name].get(key))]
    for file_table in table_files(tables.get("sde", {})):
        named.append(file_table["file"])
        file_table["file"] = path.parent / file_table["file"]
    require_apart([path, *(path.parent / file for file in named if isinstance(file, str))], outputs)
    return {
        name: resolved(table, path.parent, None if name == "sde" else call)
        for name, table in tables.items()
    }


def _parameters(tables: dict[str, Any]) -> set[str]:
    parameters = tables.get("sde", {}).get("parameters")
    return set(parameters) if isinstance(parameters, dict) else set()


def _toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"This is not valid TOML: {error}.") from None


def _set(tables: dict[str, Any], setting: str) -> None:
    """Apply ``key=value``. A key that names no table is in that of the call."""
    key, equals, text = setting.partition("=")
    *parents, last = keys = [part.strip() for part in key.split(".")]
    if not (equals and all(keys)):
        raise InputError(
            f"--set takes key=value, such as atol=1e-4 or sde.parameters.r=0.03, got {setting!r}."
        )
    place = tables
    for part in (
        parents if parents and parents[0] in table_names() else [call_of(tables).name, *parents]
    ):
        inner = place.get(part, {})
        # A part that was given by its name alone can still take options.
        place[part] = (
            {"name": inner}
            if isinstance(inner, str)
            else dict(inner)
            if isinstance(inner, dict)
            else None
        )
        if (place := place[part]) is None:
            raise InputError(f"--set cannot reach inside {part}, which is not a table.")
    place[last] = setting_value(text)
