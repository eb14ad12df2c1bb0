"""Payoffs in a problem file that have data, dates or tolerances of their own."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from quietmc._base.errors import InputError, suggest
from quietmc._files.curves import READING
from quietmc._graph.reading.books import Payoff, names_read, payoff
from quietmc._graph.reading.notation import names_in
from quietmc._tables.header import column_key
from quietmc._tables.table import open_table

_OWN = ("data", "at", "atol", "rtol", "path")
_KEYS = ("f", *_OWN, *READING)


def is_payoff(value: object) -> bool:
    """Say whether a key of a call describes one `qm.payoff`, and not a dict of outputs."""
    return isinstance(value, Mapping) and "f" in value and not value.keys().isdisjoint(_OWN)


def data_files(outputs: object) -> Iterator[str]:
    """Yield the names of the tables that a call's outputs read."""
    if isinstance(outputs, Mapping):
        for part in [outputs] if is_payoff(outputs) else outputs.values():
            if isinstance(part, Mapping) and isinstance(part.get("data"), str):
                yield part["data"]


def payoff_of(
    keys: Mapping[str, Any], name: str, folder: Path, imported: Callable[[Any], Any]
) -> Payoff:
    """Return the payoff that some keys describe. Every error begins with its name."""
    try:
        for key in keys:
            if key not in _KEYS:
                raise InputError(f"{key} is not known. {suggest(key, _KEYS)}")
        if "f" not in keys:
            raise InputError("f is missing. It is the formula of the payoff.")
        f, settings = imported(keys["f"]), {key: keys[key] for key in _OWN if key in keys}
        reading = {key: keys[key] for key in READING if key in keys}
        if isinstance(settings.get("data"), str):
            settings["data"] = _rows(folder / settings["data"], f, settings, reading)
        elif reading:
            raise InputError(f"{min(reading)} is for a file, and data does not name one.")
        return payoff(f, **settings)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _rows(
    path: Path, f: Any, settings: Mapping[str, Any], reading: Mapping[str, Any]
) -> dict[str, Any]:
    """Return a table's columns: as numbers if the payoff names them, and otherwise as text."""
    functionals = settings["path"].values() if isinstance(settings.get("path"), Mapping) else ()
    options = [text for each in functionals if isinstance(each, Mapping) for text in each.values()]
    named = [name for text in options if isinstance(text, str) for name in names_in(text)]
    # With no date, a column T was probably meant as one, and is refused as a clash.
    named = sorted({*names_read(f, ()), *named} - ({"t"} if "at" in settings else set()))
    dates = [settings["at"]] if isinstance(settings.get("at"), str) else []
    with open_table(path, **{"drop_missing": False, **reading}) as table:
        header = table.names([*named, *dates])
        present = set(map(column_key, header))
        wanted = [*(name for name in named if column_key(name) in present), *dates]
        if not wanted:
            raise InputError(f"the payoff names none of the columns {', '.join(header)}.")
        return table.records(list(dict.fromkeys(wanted)))
