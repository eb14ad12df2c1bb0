"""Expectations by Monte Carlo, with the noise taken out by learned control variates."""

from quietmc._diffusion.calls import expect, simulate
from quietmc._diffusion.sde import SDE
from quietmc._errors import AccuracyWarning, Error, InputError, PluginError, PluginWarning
from quietmc._estimate import Estimate
from quietmc._graph.callback import blackbox
from quietmc._integrals.calls import approximate, integrate
from quietmc._laws.vectors import copula, iid
from quietmc._parts.build import algorithm, basis, controls, distribution, scheme
from quietmc._regression.calls import regress

__version__ = "0.1.0"

__all__ = [
    "SDE",
    "AccuracyWarning",
    "Error",
    "Estimate",
    "InputError",
    "PluginError",
    "PluginWarning",
    "algorithm",
    "approximate",
    "basis",
    "blackbox",
    "controls",
    "copula",
    "distribution",
    "expect",
    "iid",
    "integrate",
    "regress",
    "scheme",
    "simulate",
]

# Tracebacks and warnings should show the names that users can import.
for _error in (AccuracyWarning, Error, InputError, PluginError, PluginWarning):
    _error.__module__ = __name__
