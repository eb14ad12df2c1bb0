"""A program written against a release keeps working, so the public surface may only grow."""

import ast
import importlib
import inspect
from pathlib import Path

import pytest

import quietmc as qm
from surface import breaks, surface

RELEASES = sorted((Path(__file__).parent / "fixtures" / "surface").glob("*.txt"))
#: Defaults that gave wrong results. Each is now None, and its old value can still be passed.
CORRECTED = {"qm.simulate(scheme) = 'euler'", "qm.optimal_stopping(rate) = 0.0"}


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_all_that_a_release_offered_is_still_there(release):
    found = breaks(release.read_text(encoding="utf-8").splitlines(), surface())
    assert set(found) <= CORRECTED


def test_a_loss_or_a_new_demand_is_a_break_and_growth_is_not():
    recorded = ["f", "f(x) by name", "needs f x"]
    assert breaks(recorded, ["f", "f(x) by name", "f(y) optional", "g", "needs g z"]) == []
    assert breaks(recorded, ["f", "f(y) by name", "needs f y"]) == ["f(x) by name", "needs f y"]


def test_type_checkers_see_the_names_that_programs_do():
    stub = ast.parse(Path(qm.__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
    homes = {own.name: line.module for line in stub.body for own in line.names}
    assert homes.keys() == {*qm.__all__, "__version__"}
    for name, home in homes.items():
        assert getattr(importlib.import_module(home), name) is inspect.unwrap(getattr(qm, name))
