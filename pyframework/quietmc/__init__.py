"""Expectations by Monte Carlo, with the noise taken out and an honest error bar."""

import importlib
import types

from quietmc._base.errors import (
    AccuracyWarning,
    CheckpointWarning,
    Error,
    InputError,
    PluginError,
    PluginWarning,
)
from quietmc._base.public import with_our_errors
from quietmc._version import __version__ as __version__

#: Each name's module is imported when it is first used, so that the command starts quickly.
#: Type checkers read the same list in __init__.pyi.
_HOMES = {
    "_calls.conditional": ["conditional"],
    "_calls.controls": ["control"],
    "_calls.design": ["design"],
    "_calls.expect": ["expect", "simulate"],
    "_calls.integrate": ["approximate", "integrate"],
    "_calls.optimal_stopping": ["optimal_stopping"],
    "_calls.parametric": ["parametric"],
    "_calls.prepare": ["prepare"],
    "_calls.regress": ["regress"],
    "_calls.sensitivities": ["sensitivities"],
    "_calls.tails": ["probability", "quantile", "shortfall"],
    "_diffusion.model.events": ["event"],
    "_diffusion.model.models": ["model"],
    "_diffusion.model.scheme": ["scheme"],
    "_diffusion.model.sde": ["SDE"],
    "_diffusion.payoffs.functionals": ["functional"],
    "_engine.basis": ["basis"],
    "_graph.interpolant": ["table"],
    "_graph.reading.books": ["payoff"],
    "_graph.reading.callback": ["blackbox"],
    "_integrals.designs": ["runs"],
    "_laws.distribution": ["distribution"],
    "_laws.vectors": ["copula", "iid"],
    "_loading": ["load"],
    "_parts.build": ["algorithm"],
    "_regression.controls": ["controls"],
    "_sampling.estimate": ["Estimate"],
}
_ERRORS = (AccuracyWarning, CheckpointWarning, Error, InputError, PluginError, PluginWarning)

__all__ = sorted(
    [*(error.__name__ for error in _ERRORS), *(name for names in _HOMES.values() for name in names)]
)


def __getattr__(name: str) -> object:
    for home, names in _HOMES.items():
        if name in names:
            member = getattr(importlib.import_module(f"{__name__}.{home}"), name)
            if isinstance(member, types.FunctionType):
                member = with_our_errors(member)
                # Pickle finds a function by its module and its name.
                member.__module__ = __name__
            return globals().setdefault(name, member)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


# Tracebacks and warnings should show the names that users can import.
for _error in _ERRORS:
    _error.__module__ = __name__
