import dataclasses
import json
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import quietmc as qm
from problems import answers, models
from quietmc._base.records import LAYOUTS
from quietmc._models import archive
from quietmc.kit import Surrogate
from support import heston

TESTS = Path(__file__).parents[2]
FORMAT_1 = TESTS / "fixtures" / "format-1"
every_released_model = pytest.mark.parametrize(
    "path",
    sorted(TESTS.glob("fixtures/*/*.qmc")),
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)


def test_each_model_gives_the_same_bits_in_a_new_process(tmp_path):
    surface = qm.parametric(
        "x*k",
        heston(),
        {"k": (1, 2), "xi": (0.2, 0.4)},
        algorithm=qm.algorithm("hmc", size=2, trial_size=5, reference_samples=5000),
        steps=3,
        rng=1,
    )
    expected = {}
    for name, (model, point) in (models() | {"paths": (surface, [1.5, 0.3])}).items():
        model.save(tmp_path / name)
        expected[name] = [point, answers(model, point)]
        assert qm.load(tmp_path / name).to_dict() == model.to_dict()
    script = """
import json, sys, quietmc as qm
from problems import answers
asked = json.load(sys.stdin).items()
print(json.dumps({name: [point, answers(qm.load(name), point)] for name, (point, _) in asked}))
"""
    printed = subprocess.check_output(
        [sys.executable, "-c", script],
        input=json.dumps(expected),
        text=True,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(TESTS)},
    )
    assert json.loads(printed) == expected


@every_released_model
def test_files_of_format_1_still_open(path):
    point, expected = json.loads(path.with_name("answers.json").read_text())[path.stem]
    assert answers(qm.load(path), point) == pytest.approx(expected, rel=1e-9)


def test_every_cut_and_every_flipped_byte_is_refused(tmp_path):
    qm.regress([0, 1, 2], [1, 2, 4], basis=qm.basis("polynomial", degree=0)).save(
        path := tmp_path / "m.qmc"
    )
    whole = path.read_bytes()
    for place in range(len(whole)):
        for content in (
            whole[:place],
            whole[:place] + bytes([whole[place] ^ 1 << place % 8]) + whole[place + 1 :],
        ):
            path.write_bytes(content)
            with pytest.raises(qm.InputError, match=r"truncated|not a quietmc model"):
                qm.load(path)


def test_the_message_says_which_fault(tmp_path, monkeypatch):
    model, path = qm.load(FORMAT_1 / "surrogate.qmc"), tmp_path / "m.qmc"
    np.savez(tmp_path / "other.npz", a=np.ones(9))
    with pytest.raises(qm.InputError, match="not a quietmc model"):
        qm.load(tmp_path / "other.npz")
    with monkeypatch.context() as later:
        later.setattr(archive, "FORMAT", 2)
        model.save(path)
    with pytest.raises(qm.InputError, match="newer quietmc"):
        qm.load(path)
    special = type("Special", (Surrogate,), {"__module__": "their_plugin.models"})
    special(**{field.name: getattr(model, field.name) for field in dataclasses.fields(model)}).save(
        path
    )
    assert type(qm.load(path)) is special
    special.__module__ = "gone"
    with pytest.raises(qm.PluginError, match="needs the plugin 'their_plugin'"):
        qm.load(path)


def test_a_callback_must_be_given_again_and_be_the_same(tmp_path):
    f = qm.blackbox(lambda x, k: math.exp(k * x))
    model = qm.parametric(f, "uniform(0, 1)", {"k": (0, 1)}, budget=10_000, rng=1)
    model.save(path := tmp_path / "m.qmc")
    assert qm.load(path, f=f)(0.5).interval == model(0.5).interval
    with pytest.raises(qm.InputError, match=r"qm\.load\(path, f="):
        qm.load(path)
    with pytest.raises(qm.InputError, match="not the one"):
        qm.load(path, f=lambda x, k: math.exp(-k * x))
    qm.approximate(qm.blackbox(math.exp), "uniform(0, 1)", budget=100, rng=1).save(path)
    assert qm.load(path)(0.5) == pytest.approx(math.exp(0.5))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "m.qmc").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(qm.InputError, match="No space"):
        qm.load(FORMAT_1 / "policy.qmc").save(path)
    assert [own.read_text() for own in tmp_path.iterdir()] == ["old"]


def test_every_field_has_a_key_or_is_left_out_on_purpose():
    qm.load(FORMAT_1 / "surrogate.qmc")
    of_the_process = {"explain", "workers", "runner", "function", "_exercise", "skips_failures"}
    # The rows that a regression draws are the user's data.
    of_the_process.add("_drawn")
    for kind, layout in LAYOUTS.items():
        names = getattr(kind, "_fields", None) or [own.name for own in dataclasses.fields(kind)]
        assert set(layout.attributes.values()) == set(names) - of_the_process, kind


@every_released_model
def test_a_model_is_saved_under_the_keys_of_format_1(path, tmp_path):
    def keys(path):
        return set(re.findall(r'"([\w-]+)":', json.dumps(archive.read(path)[0]["model"])))

    qm.load(path).save(tmp_path / "again")
    assert keys(tmp_path / "again") >= keys(path)
