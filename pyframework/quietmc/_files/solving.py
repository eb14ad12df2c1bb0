"""Makes the call that a problem's tables describe."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from quietmc._base.errors import InputError, PluginError
from quietmc._base.validate import shown
from quietmc._diffusion.models import model
from quietmc._diffusion.sde import SDE
from quietmc._models.model import Fitted
from quietmc._parts.call import Call
from quietmc._parts.registry import registry
from quietmc._sampling.estimate import Estimate

Tables: TypeAlias = Mapping[str, Mapping[str, Any]]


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
        options = dict(tables["sde"])
        ready = options.pop("name", None)
        arguments[call.sde] = SDE(**options) if ready is None else model(ready, **options)
    result = call.function(**arguments | overrides)
    if not isinstance(result, Estimate | Fitted):
        raise PluginError(
            f"The call {call.name!r} must return an Estimate or a Fitted model, got "
            f"{shown(result)}."
        )
    return result
