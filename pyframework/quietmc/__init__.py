"""Expectations by Monte Carlo, with the noise taken out by learned control variates."""

from quietmc._diffusion.calls import expect, sensitivities, simulate
from quietmc._diffusion.conditional import conditional
from quietmc._diffusion.sde import SDE
from quietmc._errors import (
    AccuracyWarning,
    CheckpointWarning,
    Error,
    InputError,
    PluginError,
    PluginWarning,
)
from quietmc._estimate import Estimate
from quietmc._families.calls import parametric
from quietmc._graph.callback import blackbox
from quietmc._integrals.calls import approximate, integrate
from quietmc._laws.vectors import copula, iid
from quietmc._models.storage import load
from quietmc._parts.build import algorithm, basis, controls, distribution, functional, model, scheme
from quietmc._regression.calls import regress
from quietmc._stopping.calls import optimal_stopping

__version__ = "0.1.0"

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

# Tracebacks and warnings should show the names that users can import.
for _error in (AccuracyWarning, CheckpointWarning, Error, InputError, PluginError, PluginWarning):
    _error.__module__ = __name__
