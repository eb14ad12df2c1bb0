"""The types of keys that several calls have."""

from typing import Any, TypeAlias

Formula: TypeAlias = str | float
Formulas: TypeAlias = Formula | list[Formula]
#: A part's name, or a table of its name and options.
PartKey: TypeAlias = str | dict[str, Any]
Names: TypeAlias = str | list[str]

ON_PATHS = {"path": dict[str, dict[str, Any]] | None, "scheme": PartKey | None, "steps": int | None}
