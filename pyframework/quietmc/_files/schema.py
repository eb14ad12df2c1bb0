"""The keys and types of a problem file. Values are checked by the call that receives them."""

import typing
from typing import Any, TypeAlias

from pydantic import ConfigDict, Field, ValidationError, create_model

from quietmc._base.errors import InputError, suggest
from quietmc._base.validate import shown
from quietmc._parts.call import Call
from quietmc._parts.registry import registry

_Formula: TypeAlias = str | float
_Formulas: TypeAlias = _Formula | list[_Formula]
_Part: TypeAlias = str | dict[str, Any]

_SDE_KEYS = {
    "x0": dict[str, _Formulas],
    "drift": _Formulas | dict[str, _Formula] | None,
    "diffusion": _Formula | list[_Formulas] | dict[str, _Formulas] | None,
    "horizon": float,
    "correlation": _Formula | list[list[_Formula]] | None,
    "bounds": dict[str, list[float]] | None,
    "parameters": dict[str, float | list[Any] | dict[str, Any]] | None,
    "events": list[dict[str, Any]] | None,
    "scheme": _Part | None,
}
#: For each run option that a file can hold, its key and its type.
_RUN_KEYS = {
    "atol": ("atol", float | None),
    "rtol": ("rtol", float | None),
    "budget": ("budget", int | float | None),
    "max_seconds": ("max_seconds", float | None),
    "confidence": ("confidence", float | None),
    "rng": ("seed", int | None),
    "workers": ("workers", int | None),
    "checkpoint": ("checkpoint", str | None),
}


def table_names() -> list[str]:
    """Return the names of the tables that a file may have."""
    return ["sde", *(call.name for call in registry().calls)]


def keys_of(call: Call | None) -> dict[str, Any]:
    """Return the type of each key of a call's table, or with None of the [sde] table."""
    if call is None:
        return dict(_SDE_KEYS)
    options = dict(_RUN_KEYS[name] for name in call.run_options if name in _RUN_KEYS)
    algorithm = {"algorithm": _Part | None} if call.algorithms else {}
    return {**algorithm, **options, **call.keys}


def is_required(kind: Any) -> bool:
    """Say whether a key of this type must be given."""
    return type(None) not in typing.get_args(kind)


def check(name: str, table: object, call: Call | None = None) -> None:
    """Raise `InputError`, with the key and a near name, unless a table has the right form.

    The table's `call` is by default the installed one of that name.
    """
    if call is None and name not in table_names():
        raise InputError(f"{name} is not known. {suggest(name, table_names())}")
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, written [{name}], got {shown(table)}.")
    # A ready model checks its own options.
    if name == "sde" and "name" in table:
        return
    keys = keys_of(None if name == "sde" else call or registry().call(name))
    # Aliases let a key be one of pydantic's own names, such as "copy" or "schema".
    fields: dict[str, Any] = {
        f"key_{number}": (kind, Field(... if is_required(kind) else None, alias=key))
        for number, (key, kind) in enumerate(keys.items())
    }
    model = create_model(name, __config__=ConfigDict(extra="forbid", strict=True), **fields)
    try:
        model.model_validate(table)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling says more.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        key = str(fault["loc"][0])
        problem = {
            "missing": " is missing.",
            "extra_forbidden": f" is not known. {suggest(key, keys)}",
        }.get(
            fault["type"],
            f": {fault['msg'].replace('Input should', 'it must')}, got {shown(fault['input'])}.",
        )
        raise InputError(f"{name}.{key}{problem}") from None
