"""Checkpoints that releases wrote, which every later release must resume."""

import dataclasses
import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import quietmc as qm
from quietmc._graph import expr
from quietmc._parts.registry import Registry
from quietmc._runtime import identity
from quietmc._runtime.checkpoint import Checkpoint
from quietmc.testing import case
from released import BLACK_BOX_CHECKPOINTS, CHECKPOINTS, Simulator

FIXTURES = Path(__file__).parents[2] / "fixtures" / "format-1" / "checkpoints"
ANSWERS = json.loads((FIXTURES / "answers.json").read_text())
BLACK_BOXES = FIXTURES.parents[1] / "66a4400" / "checkpoints"


def copy_of(name, folder):
    return Path(shutil.copy(FIXTURES / name, folder))


def assert_resumes(name, path):
    result, (value, stderr) = CHECKPOINTS[name](checkpoint=path), ANSWERS[name]
    assert result.seed == 1
    assert abs(result.value - value) <= 4.5 * (stderr + result.stderr) + (result.bias or 0)
    assert path.read_bytes().startswith((FIXTURES / name).read_bytes())


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_each_resumes_on_its_seed_and_keeps_all_that_it_held(name, tmp_path):
    assert_resumes(name, copy_of(name, tmp_path))


def stored_points(path):
    """The points of the black box in a checkpoint, as the first run finds them there."""
    recalled, recall = set(), Checkpoint.recall

    def noting(self, what, points, results):
        missing = recall(self, what, points, results)
        recalled.update(map(tuple, np.delete(points, missing, axis=0).tolist()))
        return missing

    with mock.patch.object(Checkpoint, "recall", noting):
        box = Simulator()
        result = box.solve(checkpoint=path)
    return recalled, box.points, result


def test_a_black_box_is_not_called_again_where_it_has_been(tmp_path):
    recalled, called, result = stored_points(copy_of("black-box", tmp_path))
    # One call finds the shape of the result, and three recognise the function.
    assert len(called) == result.evaluations - len(recalled) + 4
    assert len(recalled) > result.evaluations / 2


@pytest.mark.parametrize("name", BLACK_BOX_CHECKPOINTS)
def test_the_paid_runs_of_a_black_box_are_all_used_again(name, tmp_path):
    path, simulator = Path(shutil.copy(BLACK_BOXES / name, tmp_path)), Simulator()
    result = BLACK_BOX_CHECKPOINTS[name](qm.blackbox(simulator), checkpoint=path)
    value, error = json.loads((BLACK_BOXES / "answers.json").read_text())[name]
    assert result.seed == 1
    assert abs((result.mean if name == "approximate" else result.value) - value) <= 4.5 * error
    # One call finds the shape of the result, and three recognise the function.
    assert len(simulator.points) == 4
    assert path.read_bytes().startswith((BLACK_BOXES / name).read_bytes())


def with_new_option(part):
    """The part as a later release might have it: renamed, and with one more option."""
    fields = [("patience", int, dataclasses.field(default=3))]
    later = dataclasses.make_dataclass("Renamed", fields, bases=(part,), frozen=True)
    later.__module__ = part.__module__
    return later


@pytest.fixture
def new_options(monkeypatch):
    find = Registry.find

    def later(self, kind, *names):
        part = find(self, kind, *names)
        return with_new_option(part) if kind in ("algorithm", "basis", "scheme") else part

    return lambda: monkeypatch.setattr(Registry, "find", later)


@pytest.fixture
def new_graphs(monkeypatch):
    def install():
        # Sums are no longer shortened or put in order.
        monkeypatch.setattr(
            expr.Expr, "__add__", lambda a, b: expr.node("add", (a, expr.as_expr(b)))
        )
        monkeypatch.setattr(identity, "_build", lambda: "9")

    return install


@pytest.mark.parametrize("change", ["new_options", "new_graphs"])
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_old_and_new_files_resume_under_later_code(name, change, request, tmp_path):
    CHECKPOINTS[name](rng=1, checkpoint=tmp_path / "new")
    request.getfixturevalue(change)()
    assert_resumes(name, copy_of(name, tmp_path))
    assert CHECKPOINTS[name](checkpoint=tmp_path / "new").seed == 1


def test_a_new_option_that_is_used_makes_another_algorithm(new_options, tmp_path):
    new_options()
    with pytest.raises(qm.InputError, match="another problem or algorithm"):
        Simulator().solve(
            algorithm={"name": "auto", "patience": 4}, checkpoint=copy_of("black-box", tmp_path)
        )


@pytest.mark.parametrize(
    ("name", "solve"),
    [
        ("integral", lambda **options: case("keister-25").solve(algorithm="sobol", **options)),
        ("towering", lambda **options: case("arctangent").solve(algorithm="towering", **options)),
        ("stopping", CHECKPOINTS["family"]),
        ("black-box", CHECKPOINTS["callback"]),
        ("black-box", lambda **options: qm.integrate("x", "normal(0, 1)", **options)),
    ],
)
def test_another_problem_is_refused_and_the_file_untouched(name, solve, tmp_path):
    with pytest.raises(qm.InputError, match="another problem or algorithm"):
        solve(checkpoint=copy_of(name, tmp_path))
    assert (tmp_path / name).read_bytes() == (FIXTURES / name).read_bytes()


def test_a_file_that_cannot_tell_its_problem_gives_another_none_of_its_numbers(tmp_path):
    # Version 0.1.0 kept only a hash of the compiled graph, which later versions build otherwise.
    def solve(**options):
        return case("heston-call").solve(payoff="x", atol=1e-3, rng=1, **options)

    assert solve(checkpoint=copy_of("diffusion", tmp_path)).interval == solve().interval
    assert (tmp_path / "diffusion").read_bytes().startswith((FIXTURES / "diffusion").read_bytes())


def test_other_work_uses_the_points_that_come_up_and_loses_none(new_graphs, tmp_path):
    path, (fresh, other, again) = copy_of("black-box", tmp_path), (Simulator() for _ in "123")
    new_graphs()
    stored, *_ = stored_points(path)
    expected = fresh.solve(rng=1, budget=2000)
    result = other.solve(budget=2000, checkpoint=path)
    # A released checkpoint keeps its release's weights in the fit, so only the points are the same.
    assert abs(result.value - expected.value) < 4.5 * np.hypot(result.stderr, expected.stderr)
    shared = stored & set(fresh.points)
    assert len(shared) > 50
    assert len(shared & set(other.points)) <= 4
    again.solve(checkpoint=path)
    assert len(again.points) == 4
