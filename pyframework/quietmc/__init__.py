"""Expectations by Monte Carlo, with the noise taken out by learned control variates."""

import importlib
from typing import TYPE_CHECKING

from quietmc._errors import (
    AccuracyWarning,
    CheckpointWarning,
    Error,
    InputError,
    PluginError,
    PluginWarning,
)
from quietmc._version import __version__ as __version__

__all__ = [
    "SDE",
    "AccuracyWarning",
    "CheckpointWarning",
    "Error",
    "Estimate",
    "InputError",
    "PluginError",
    "PluginWarning",
    "algorithm",
    "approximate",
    "basis",
    "blackbox",
    "conditional",
    "controls",
    "copula",
    "distribution",
    "expect",
    "functional",
    "iid",
    "integrate",
    "load",
    "model",
    "optimal_stopping",
    "parametric",
    "regress",
    "scheme",
    "sensitivities",
    "simulate",
]

#: Each name's module is imported when it is first used, so that the command starts quickly.
_HOMES = {
    "_diffusion.calls": ["expect", "sensitivities", "simulate"],
    "_diffusion.conditional": ["conditional"],
    "_diffusion.sde": ["SDE"],
    "_estimate": ["Estimate"],
    "_families.calls": ["parametric"],
    "_graph.callback": ["blackbox"],
    "_integrals.calls": ["approximate", "integrate"],
    "_laws.vectors": ["copula", "iid"],
    "_loading": ["load"],
    "_parts.build": [
        "algorithm",
        "basis",
        "controls",
        "distribution",
        "functional",
        "model",
        "scheme",
    ],
    "_regression.calls": ["regress"],
    "_stopping.calls": ["optimal_stopping"],
}

if TYPE_CHECKING:
    from quietmc._diffusion.calls import expect, sensitivities, simulate
    from quietmc._diffusion.conditional import conditional
    from quietmc._diffusion.sde import SDE
    from quietmc._estimate import Estimate
    from quietmc._families.calls import parametric
    from quietmc._graph.callback import blackbox
    from quietmc._integrals.calls import approximate, integrate
    from quietmc._laws.vectors import copula, iid
    from quietmc._loading import load
    from quietmc._parts.build import (
        algorithm,
        basis,
        controls,
        distribution,
        functional,
        model,
        scheme,
    )
    from quietmc._regression.calls import regress
    from quietmc._stopping.calls import optimal_stopping
else:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"{__name__}.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


# Tracebacks and warnings should show the names that users can import.
for _error in (AccuracyWarning, CheckpointWarning, Error, InputError, PluginError, PluginWarning):
    _error.__module__ = __name__
