"""The hooks. Each only registers classes, and does no work."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import pluggy

from quietmc._diffusion.functionals import Functional
from quietmc._laws.distribution import Distribution
from quietmc._parts.case import Case
from quietmc._parts.kinds import Algorithm, Basis, Model, Part, Scheme
from quietmc._regression.controls import Controls

if TYPE_CHECKING:
    import click

#: The name of the pluggy project, and of the entry-point group.
PROJECT = "quietmc"

_hookspec = pluggy.HookspecMarker(PROJECT)
#: Marks a plugin's implementation of a hook.
hookimpl = pluggy.HookimplMarker(PROJECT)


@_hookspec
def quietmc_algorithms() -> Iterable[type[Algorithm]]:
    """Return the plugin's algorithms."""
    return ()


@_hookspec
def quietmc_bases() -> Iterable[type[Basis]]:
    """Return the plugin's bases."""
    return ()


@_hookspec
def quietmc_controls() -> Iterable[type[Controls]]:
    """Return the plugin's families of controls for `regress`."""
    return ()


@_hookspec
def quietmc_distributions() -> Iterable[type[Distribution]]:
    """Return the plugin's distributions."""
    return ()


@_hookspec
def quietmc_functionals() -> Iterable[type[Functional]]:
    """Return the plugin's functionals of a path."""
    return ()


@_hookspec
def quietmc_models() -> Iterable[type[Model]]:
    """Return the plugin's ready diffusions."""
    return ()


@_hookspec
def quietmc_schemes() -> Iterable[type[Scheme]]:
    """Return the plugin's time-stepping schemes."""
    return ()


@_hookspec
def quietmc_cases() -> Iterable[Case]:
    """Return the plugin's problems for the catalogue."""
    return ()


@_hookspec
def quietmc_commands() -> Iterable["click.Command"]:
    """Return commands for ``quietmc``. Groups of one name are merged."""
    return ()


#: For each kind of part, its hook and the class that it must derive from.
KINDS: dict[str, tuple[str, type[Part]]] = {
    "algorithm": ("quietmc_algorithms", Algorithm),
    "basis": ("quietmc_bases", Basis),
    "controls": ("quietmc_controls", Controls),
    "distribution": ("quietmc_distributions", Distribution),
    "functional": ("quietmc_functionals", Functional),
    "model": ("quietmc_models", Model),
    "scheme": ("quietmc_schemes", Scheme),
}
