import dataclasses
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from types import SimpleNamespace

import pytest

import quietmc as qm
from quietmc._parts.registry import Registry, registry
from quietmc.kit import Algorithm, hookimpl


def with_plugin(load):
    return Registry([*entry_points(group="quietmc"), SimpleNamespace(name="extra", load=load)])


def offering(*parts):
    class Plugin:
        @hookimpl
        def quietmc_algorithms(self):
            return parts

    return Plugin


@dataclass(frozen=True)
class Rival(Algorithm):
    name = "plain"

    def expect(self, problem, run):
        raise NotImplementedError


def test_a_name_claimed_twice_is_an_error_that_names_both_plugins():
    registry = with_plugin(offering(Rival))
    with pytest.raises(qm.PluginError, match="'baselines' and 'extra'"):
        registry.find("algorithm", "plain", "expect")
    assert len(registry.conflicts()) == 1
    assert registry.find("algorithm", "towering", "expect").name == "towering"


@pytest.mark.parametrize("load", [lambda: 1 / 0, offering(int)])
def test_a_broken_plugin_is_named_and_spares_the_others(load):
    registry = with_plugin(load)
    assert [name for name, _ in registry.failures] == ["extra"]
    assert registry.find("scheme", "euler").name == "euler"
    with pytest.raises(qm.InputError, match="'extra' failed to load"):
        registry.find("algorithm", "its-own")


def test_options_are_checked_when_a_part_is_built():
    with pytest.raises(qm.InputError, match="Did you mean 'training_paths'"):
        qm.algorithm("towering", training_path=5)
    with pytest.raises(qm.InputError, match="degree must be at least 0"):
        qm.basis("polynomial", degree=-1)


def declaring(parts=None, **changes):
    class Plugin:
        @hookimpl
        def quietmc_calls(self):
            return [dataclasses.replace(registry().call("integrate"), **changes)]

        @hookimpl
        def quietmc_algorithms(self):
            return [Median] if parts is None else parts

    return Plugin


@dataclass(frozen=True)
class Median(Algorithm):
    name = "sorting"

    def median(self, problem, run):
        raise NotImplementedError


def test_a_plugins_call_has_algorithms_of_its_own():
    installed = with_plugin(declaring(name="median", algorithms="median"))
    assert installed.call("median").algorithms == "median"
    assert installed.find("algorithm", "sorting", "median") is Median


def test_a_call_claimed_twice_is_an_error_that_names_both_plugins():
    installed = with_plugin(declaring(algorithms="integrate", parts=[]))
    with pytest.raises(qm.PluginError, match="'calls' and 'extra'"):
        installed.call("integrate")
    assert len(installed.conflicts()) == 1


@pytest.mark.parametrize(
    "changes",
    [
        {"name": "sde"},
        {"name": "median", "parts": None},
        {"files": "inputs"},
        {"run_options": ["seed"]},
        {"algorithms": "integrat"},
        {"keys": ["f"]},
        {"keys": {"f": list[Path]}},
        {"function": lambda f, inputs: None},
    ],
)
def test_a_plugin_that_fails_leaves_no_call_behind(changes):
    installed = with_plugin(declaring(**{"parts": []} | changes))
    assert [name for name, _ in installed.failures] == ["extra"]
    assert len(installed.calls) == len(registry().calls)
