"""The types of keys that several calls have."""

import csv
from typing import Any, TypeAlias

Formula: TypeAlias = str | float
Formulas: TypeAlias = Formula | list[Formula]
#: Those, or a table of named outputs, or the keys of one `payoff`.
Outputs: TypeAlias = Formulas | dict[str, Any]
#: A part's name, or a table of its name and options.
PartKey: TypeAlias = str | dict[str, Any]
Names: TypeAlias = str | list[str]

ON_PATHS = {"path": dict[str, dict[str, Any]] | None, "scheme": PartKey | None, "steps": int | None}
#: How to read a table, as `read_table` takes it.
READING = {
    "sheet": str | None,
    "decimal": str | None,
    "encoding": str | None,
    "drop_missing": bool | None,
}
CONTROLS = {"controls": list[dict[str, Any]] | None}


def taken_reading(keys: dict[str, Any]) -> dict[str, Any]:
    """Take out the keys that say how to read a table, and return them."""
    return {key: keys.pop(key) for key in READING if key in keys}


def listed(names: Names) -> list[str]:
    """Return the names in a list, or in a line of CSV, where quotes keep a comma."""
    if isinstance(names, str):
        names = next(csv.reader([" ".join(names.splitlines())], skipinitialspace=True)) or [""]
    return [name.strip() for name in names]
