"""Loads plugins through their entry points, the first time that a part is needed."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Iterable, Iterator, Sequence
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import pluggy

from quietmc._base.errors import InputError, PluginError, PluginWarning, suggest, warn
from quietmc._base.validate import require_choice
from quietmc._parts import hooks
from quietmc._parts.call import Call
from quietmc._parts.part import Part, kind_of

_NO_BUILT_INS = (
    "The built-in plugins are missing, as happens when git writes a symbolic link as a plain "
    "file. Clone with `git clone -c core.symlinks=true`, and install again."
)


@dataclasses.dataclass(frozen=True)
class Claim:
    """A name that a plugin claims."""

    kind: str
    #: The call that an algorithm serves. Other kinds have none.
    call: str | None
    part: type[Part]
    plugin: str


class Registry:
    """The parts of every plugin that loaded, and the reason for each that did not."""

    def __init__(self, plugins: Iterable[EntryPoint]) -> None:
        self.entries: list[Claim] = []
        self.failures: list[tuple[str, str]] = []
        self._managers: dict[str, pluggy.PluginManager] = {}
        self._calls: dict[str, list[Call]] = {}
        for plugin in sorted(plugins, key=lambda plugin: plugin.name):
            with self._loading(plugin.name):
                self._managers[plugin.name] = _manager(plugin)
                self._calls[plugin.name] = _calls(self._managers[plugin.name])
        # One plugin's algorithm may serve another's call, so the parts come second.
        served = sorted({call.name for call in self.calls if call.algorithms == call.name})
        for name, manager in list(self._managers.items()):
            with self._loading(name):
                for call in self._calls[name]:
                    if call.algorithms is not None:
                        require_choice(
                            f"algorithms, in the call {call.name!r},", call.algorithms, served
                        )
                self.entries += list(_entries(manager, name, served))

    @contextlib.contextmanager
    def _loading(self, plugin: str) -> Iterator[None]:
        """Leave a plugin out if it fails, and note why."""
        try:
            yield
        except (Exception, SystemExit) as error:  # noqa: BLE001 - it must not stop the others
            if isinstance(error, ModuleNotFoundError) and error.name == "quietmc.plugins":
                raise PluginError(_NO_BUILT_INS) from None
            self.failures.append((plugin, f"{type(error).__name__}: {error}"))
            self._managers.pop(plugin, None)
            self._calls.pop(plugin, None)

    @property
    def calls(self) -> list[Call]:
        """Every plugin's calls."""
        return [call for _, call in self.claimed_calls]

    @property
    def claimed_calls(self) -> list[tuple[str, Call]]:
        """Every call, after the name of its plugin."""
        return [(plugin, call) for plugin, calls in self._calls.items() for call in calls]

    def call(self, name: str) -> Call:
        """Return the one call that has this name."""
        claims = [(plugin, call) for plugin, call in self.claimed_calls if call.name == name]
        if not claims:
            near = suggest(name, {call.name for call in self.calls})
            raise InputError(f"There is no call {name!r}. {near}{self._broken}")
        if len(claims) > 1:
            raise PluginError(_claimed_twice(f"call {name!r}", [plugin for plugin, _ in claims]))
        return claims[0][1]

    @property
    def _broken(self) -> str:
        return "".join(
            f" The plugin {plugin!r} failed to load: {why}" for plugin, why in self.failures
        )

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

    def named(self, kind: str, name: str, call: str | None = None) -> list[Claim]:
        """Return the claims to a name, for one call or for any. There is at least one."""
        rivals = [e for e in self.entries if e.kind == kind and call in (None, e.call)]
        if claims := [entry for entry in rivals if entry.part.name == name]:
            return claims
        near = suggest(name, {entry.part.name for entry in rivals})
        raise InputError(
            f"There is no {kind} {name!r}{f' for {call}' if call else ''}. {near}{self._broken}"
        )

    def find(self, kind: str, name: str, call: str | None = None) -> type[Part]:
        """Return the one class that has this name."""
        claims = self.named(kind, name, call)
        if len(claims) > 1:
            raise PluginError(_contested(claims))
        return claims[0].part

    def conflicts(self) -> list[str]:
        """Return a message for each name that is claimed twice for one kind and call."""
        claims: dict[tuple[str, str | None, str], list[Claim]] = {}
        for entry in self.entries:
            claims.setdefault((entry.kind, entry.call, entry.part.name), []).append(entry)
        owners: dict[str, list[str]] = {}
        for plugin, call in self.claimed_calls:
            owners.setdefault(f"call {call.name!r}", []).append(plugin)
        return [
            *(_contested(rivals) for rivals in claims.values() if len(rivals) > 1),
            *(
                _claimed_twice(what, plugins)
                for what, plugins in owners.items()
                if len(plugins) > 1
            ),
        ]


def _contested(claims: list[Claim]) -> str:
    first = claims[0]
    purpose = f" for {first.call}" if first.call else ""
    what = f"{first.kind} {first.part.name!r}{purpose}"
    return _claimed_twice(what, [entry.plugin for entry in claims])


def _claimed_twice(what: str, plugins: Sequence[str]) -> str:
    return (
        f"The {what} is claimed by the plugins {' and '.join(map(repr, plugins))}. Uninstall one, "
        "or rename its part."
    )


def _manager(plugin: EntryPoint) -> pluggy.PluginManager:
    # A manager of its own keeps one plugin's mistakes from the others' hooks.
    manager = pluggy.PluginManager(hooks.PROJECT)
    manager.add_hookspecs(hooks)
    manager.register(plugin.load(), plugin.name)
    manager.check_pending()
    return manager


def _calls(manager: pluggy.PluginManager) -> list[Call]:
    calls = [call for calls in manager.hook.quietmc_calls() for call in calls]
    for call in calls:
        if not isinstance(call, Call):
            raise TypeError(f"quietmc_calls must return instances of Call, got {call!r}")
    return calls


def _entries(manager: pluggy.PluginManager, plugin: str, served: Sequence[str]) -> Iterator[Claim]:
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
                [call for call in served if hasattr(part, call)] if kind == "algorithm" else [None]
            )
            if not calls:
                raise TypeError(
                    f"{part.__name__} needs a method named after one of {', '.join(served)}"
                )
            yield from (Claim(kind, call, part, plugin) for call in calls)


@functools.cache
def registry() -> Registry:
    """Return the installed plugins, warning once of each that failed."""
    loaded = Registry(entry_points(group=hooks.PROJECT))
    for plugin, reason in loaded.failures:
        warn(f"The plugin {plugin!r} failed to load: {reason}", PluginWarning)
    return loaded
