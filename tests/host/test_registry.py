from dataclasses import dataclass
from importlib.metadata import entry_points
from types import SimpleNamespace

import pytest

import quietmc as qm
from quietmc._parts.registry import Registry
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
