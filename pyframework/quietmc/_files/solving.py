"""Makes the call that a problem's tables describe."""

import dataclasses
from collections.abc import Container, Mapping
from typing import Any, TypeAlias

from quietmc._base.errors import InputError, PluginError
from quietmc._base.validate import shown
from quietmc._diffusion.model.models import model
from quietmc._diffusion.model.sde import SDE
from quietmc._files.curves import BY_NAME, is_table, table_of
from quietmc._models.model import Fitted
from quietmc._parts.call import Call
from quietmc._parts.registry import registry
from quietmc._sampling.estimate import Estimate

Tables: TypeAlias = Mapping[str, Mapping[str, Any]]

#: The keys of an [sde] table that add to a ready model, as `SDE.with_events` does.
_ADDED = ("events", "states", "parameters")


def call_of(tables: Tables) -> Call:
    """Return the call that one of the tables names."""
    known = sorted({call.name for call in registry().calls})
    named = [name for name in tables if name in known]
    if len(named) != 1:
        choices = ", ".join(f"[{name}]" for name in known)
        raise InputError(f"A problem needs exactly one of the tables {choices}, got {len(named)}.")
    return registry().call(named[0])


def solve(tables: Tables, call: Call | None = None, /, **overrides: Any) -> Any:
    """Return the call's result. An [sde] table with a name is a ready model."""
    call = call or call_of(tables)
    arguments = {"rng" if key == "seed" else key: value for key, value in tables[call.name].items()}
    needs_sde = call.sde is not None and call.sde not in arguments
    if ("sde" in tables) != needs_sde:
        raise InputError(
            f"[{call.name}] {'needs an' if needs_sde else 'takes no'} [sde] table here."
        )
    if call.sde and needs_sde:
        arguments[call.sde] = _sde(tables["sde"])
    result = call.function(**arguments | overrides)
    if not isinstance(result, Estimate | Fitted):
        raise PluginError(
            f"The call {call.name!r} must return an Estimate or a Fitted model, got "
            f"{shown(result)}."
        )
    return result


def _sde(keys: Mapping[str, Any]) -> SDE:
    options = _with_tables(keys, "sde", skipped=BY_NAME)
    if isinstance(options.get("parameters"), Mapping):
        options["parameters"] = _with_tables(options["parameters"], "sde.parameters")
    if (ready := options.pop("name", None)) is None:
        return SDE(**options)
    part: Any = registry().find("model", ready)
    model_fields = {field.name for field in dataclasses.fields(part)}
    added = {key: options.pop(key) for key in _ADDED if key in options and key not in model_fields}
    sde = model(ready, **options)
    return sde.with_events(added.pop("events", []), **added) if added else sde


def _with_tables(
    keys: Mapping[str, Any], name: str, skipped: Container[str] = ()
) -> dict[str, Any]:
    return {
        key: table_of(value, f"{name}.{key}") if key not in skipped and is_table(value) else value
        for key, value in keys.items()
    }
