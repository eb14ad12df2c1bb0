"""Checkpoints that release 57b454c wrote, which every later release must resume."""

import json
import shutil
from pathlib import Path

import pytest

from released import CHECKPOINTS, Simulator

FIXTURES = Path(__file__).parents[2] / "fixtures" / "format-1" / "checkpoints"
ANSWERS = json.loads((FIXTURES / "answers.json").read_text())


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


def test_a_black_box_is_not_called_again(tmp_path):
    again = Simulator()
    result = again.solve(checkpoint=copy_of("black-box", tmp_path))
    # One call finds the shape of the result, and three recognise the function.
    assert (len(again.points), result.evaluations > 500) == (4, True)
