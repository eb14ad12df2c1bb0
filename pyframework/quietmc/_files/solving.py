"""Makes the call that a problem's tables describe."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import quietmc
from quietmc._base.errors import InputError

Tables: TypeAlias = Mapping[str, Mapping[str, Any]]

#: For each table that names a call, the call whose algorithms serve it.
SERVED_BY = {
    "integrate": "integrate",
    "approximate": "approximate",
    "expect": "expect",
    "sensitivities": "expect",
    "optimal_stopping": "optimal_stopping",
    "parametric": "parametric",
    "regress": "regress",
    "conditional": "regress",
}
_NEED_AN_SDE = ("expect", "sensitivities", "optimal_stopping", "conditional")


def call_of(tables: Tables) -> str:
    """Return the name of the one table that names a call."""
    named = [name for name in tables if name in SERVED_BY]
    if len(named) != 1:
        choices = ", ".join(f"[{call}]" for call in SERVED_BY)
        raise InputError(f"A problem needs exactly one of the tables {choices}, got {len(named)}.")
    return named[0]


def solve(tables: Tables, **overrides: Any) -> Any:
    """Return the call's result. An [sde] table with a name is a ready model."""
    call = call_of(tables)
    arguments = {"rng" if key == "seed" else key: value for key, value in tables[call].items()}
    needs_one = call in _NEED_AN_SDE or (call == "parametric" and "inputs" not in arguments)
    if ("sde" in tables) != needs_one:
        raise InputError(f"[{call}] {'needs an' if needs_one else 'takes no'} [sde] table here.")
    if needs_one:
        options = dict(tables["sde"])
        sde = (
            quietmc.model(options.pop("name"), **options)
            if "name" in options
            else quietmc.SDE(**options)
        )
        arguments["inputs" if call == "parametric" else "sde"] = sde
    return getattr(quietmc, call)(**arguments | overrides)
