"""Loads plugins through their entry points, the first time that a part is needed."""

import dataclasses
import functools
import inspect
from collections.abc import Iterable, Iterator
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import pluggy

from quietmc._base.errors import InputError, PluginError, PluginWarning, suggest, warn
from quietmc._parts import hooks
from quietmc._parts.part import CALLS, Part, kind_of

_NO_BUILT_INS = (
    "The built-in plugins are missing, as happens when git writes a symbolic link as a plain "
    "file. Clone with `git clone -c core.symlinks=true`, and install again."
)


@dataclasses.dataclass(frozen=True)
class Entry:
    """A name that a plugin claims."""

    kind: str
    #: The call that an algorithm serves. Other kinds have none.
    call: str | None
    part: type[Part]
    plugin: str


class Registry:
    """The parts of every plugin that loaded, and the reason for each that did not."""

    def __init__(self, plugins: Iterable[EntryPoint]) -> None:
        self.entries: list[Entry] = []
        self.failures: list[tuple[str, str]] = []
        self._managers: dict[str, pluggy.PluginManager] = {}
        for plugin in sorted(plugins, key=lambda plugin: plugin.name):
            try:
                manager = _manager(plugin)
                self.entries += list(_entries(manager, plugin.name))
                self._managers[plugin.name] = manager
            except (Exception, SystemExit) as error:  # noqa: BLE001 - it must not stop the others
                if isinstance(error, ModuleNotFoundError) and error.name == "quietmc.plugins":
                    raise PluginError(_NO_BUILT_INS) from None
                self.failures.append((plugin.name, f"{type(error).__name__}: {error}"))

    def gather(self, hook: str) -> list[Any]:
        """Return all that the plugins offer through a hook, warning of any that fails."""
        offered = []
        for name, manager in self._managers.items():
            try:
                offered += [item for items in getattr(manager.hook, hook)() for item in items]
            except Exception as error:  # noqa: BLE001 - it must not stop the others
                warn(f"The plugin {name!r} failed in {hook}: {error!r}", PluginWarning)
        return offered

    @functools.cached_property
    def cases(self) -> list[Any]:
        """The catalogue. Some of its references take a while to work out."""
        return self.gather("quietmc_cases")

    def named(self, kind: str, name: str, call: str | None = None) -> list[Entry]:
        """Return the claims to a name, for one call or for any. There is at least one."""
        rivals = [e for e in self.entries if e.kind == kind and call in (None, e.call)]
        if claims := [entry for entry in rivals if entry.part.name == name]:
            return claims
        broken = "".join(
            f" The plugin {plugin!r} failed to load: {why}" for plugin, why in self.failures
        )
        near = suggest(name, {entry.part.name for entry in rivals})
        raise InputError(
            f"There is no {kind} {name!r}{f' for {call}' if call else ''}. {near}{broken}"
        )

    def find(self, kind: str, name: str, call: str | None = None) -> type[Part]:
        """Return the one class that has this name."""
        claims = self.named(kind, name, call)
        if len(claims) > 1:
            raise PluginError(_contested(claims))
        return claims[0].part

    def conflicts(self) -> list[str]:
        """Return a message for each name that is claimed twice for one kind and call."""
        claims: dict[tuple[str, str | None, str], list[Entry]] = {}
        for entry in self.entries:
            claims.setdefault((entry.kind, entry.call, entry.part.name), []).append(entry)
        return [_contested(rivals) for rivals in claims.values() if len(rivals) > 1]


def _contested(claims: list[Entry]) -> str:
    first, plugins = claims[0], " and ".join(repr(entry.plugin) for entry in claims)
    purpose = f" for {first.call}" if first.call else ""
    return (
        f"The {first.kind} {first.part.name!r}{purpose} is claimed by the plugins {plugins}. "
        "Uninstall one, or rename its part."
    )


def _manager(plugin: EntryPoint) -> pluggy.PluginManager:
    # A manager of its own keeps one plugin's mistakes from the others' hooks.
    manager = pluggy.PluginManager(hooks.PROJECT)
    manager.add_hookspecs(hooks)
    manager.register(plugin.load(), plugin.name)
    manager.check_pending()
    return manager


def _entries(manager: pluggy.PluginManager, plugin: str) -> Iterator[Entry]:
    for kind, hook in hooks.KINDS.items():
        for part in (part for parts in getattr(manager.hook, hook)() for part in parts):
            if not (
                inspect.isclass(part)
                and issubclass(part, Part)
                and kind_of(part) == kind
                and dataclasses.is_dataclass(part)
                and isinstance(getattr(part, "name", None), str)
                and not inspect.isabstract(part)
            ):
                raise TypeError(
                    f"{hook} must return dataclasses that implement {kind.capitalize()} and have a "
                    f"name, got {part!r}"
                )
            calls = (
                [call for call in CALLS if hasattr(part, call)] if kind == "algorithm" else [None]
            )
            if not calls:
                raise TypeError(f"{part.__name__} needs a method named after one of {CALLS}")
            yield from (Entry(kind, call, part, plugin) for call in calls)


@functools.cache
def registry() -> Registry:
    """Return the installed plugins, warning once of each that failed."""
    loaded = Registry(entry_points(group=hooks.PROJECT))
    for plugin, reason in loaded.failures:
        warn(f"The plugin {plugin!r} failed to load: {reason}", PluginWarning)
    return loaded
