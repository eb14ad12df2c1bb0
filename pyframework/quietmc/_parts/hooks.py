"""The hooks. Each only registers classes, and does no work."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import pluggy

from quietmc._parts.call import Call
from quietmc._parts.part import Part

if TYPE_CHECKING:
    import click

#: The name of the pluggy project, and of the entry-point group.
PROJECT = "quietmc"

_hookspec = pluggy.HookspecMarker(PROJECT)
#: Marks a plugin's implementation of a hook.
hookimpl = pluggy.HookimplMarker(PROJECT)


@_hookspec
def quietmc_algorithms() -> Iterable[type[Part]]:
    """Return the plugin's algorithms."""
    return ()


@_hookspec
def quietmc_bases() -> Iterable[type[Part]]:
    """Return the plugin's bases."""
    return ()


@_hookspec
def quietmc_controls() -> Iterable[type[Part]]:
    """Return the plugin's families of controls for `regress`."""
    return ()


@_hookspec
def quietmc_distributions() -> Iterable[type[Part]]:
    """Return the plugin's distributions."""
    return ()


@_hookspec
def quietmc_functionals() -> Iterable[type[Part]]:
    """Return the plugin's functionals of a path."""
    return ()


@_hookspec
def quietmc_models() -> Iterable[type[Part]]:
    """Return the plugin's ready diffusions."""
    return ()


@_hookspec
def quietmc_schemes() -> Iterable[type[Part]]:
    """Return the plugin's time-stepping schemes."""
    return ()


@_hookspec
def quietmc_techniques() -> Iterable[type[Part]]:
    """Return the plugin's techniques, which "auto" may use in every call."""
    return ()


@_hookspec
def quietmc_solvers() -> Iterable[type[Part]]:
    """Return a built-in plugin's methods for the calls that ask for more than a mean."""
    return ()


@_hookspec
def quietmc_calls() -> Iterable[Call]:
    """Return the plugin's calls."""
    return ()


@_hookspec
def quietmc_cases() -> Iterable[object]:
    """Return the plugin's problems for the catalogue, each a `Case`."""
    return ()


@_hookspec
def quietmc_commands() -> Iterable["click.Command"]:
    """Return commands for ``quietmc``. Groups of one name are merged."""
    return ()


#: For each kind of part, its hook. The class that it must derive from has the kind's name.
KINDS = {
    "algorithm": "quietmc_algorithms",
    "basis": "quietmc_bases",
    "controls": "quietmc_controls",
    "distribution": "quietmc_distributions",
    "functional": "quietmc_functionals",
    "model": "quietmc_models",
    "scheme": "quietmc_schemes",
    "solver": "quietmc_solvers",
    "technique": "quietmc_techniques",
}
