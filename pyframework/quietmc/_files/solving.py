"""Makes the call that a problem's tables describe."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import quietmc
from quietmc._errors import InputError
from quietmc._parts.kinds import CALLS

Tables: TypeAlias = Mapping[str, Mapping[str, Any]]


def call_of(tables: Tables) -> str:
    """Return the name of the one table that names a call."""
    named = [name for name in tables if name in CALLS]
    if len(named) != 1:
        choices = ", ".join(f"[{call}]" for call in CALLS)
        raise InputError(f"A problem needs exactly one of the tables {choices}, got {len(named)}.")
    return named[0]


def solve(tables: Tables, **overrides: Any) -> Any:
    """Return the call's result. An [sde] table becomes its first argument."""
    call = call_of(tables)
    arguments = {"rng" if key == "seed" else key: value for key, value in tables[call].items()}
    if ("sde" in tables) != (call == "expect"):
        raise InputError(f"[{call}] {'takes no' if 'sde' in tables else 'needs an'} [sde] table.")
    model = [quietmc.SDE(**tables["sde"])] if "sde" in tables else []
    return getattr(quietmc, call)(*model, **arguments | overrides)
