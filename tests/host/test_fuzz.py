"""Random formulas and random damage to model files. FUZZ_ROUNDS makes either run for longer."""

import contextlib
import io
import json
import os
import random
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest

import quietmc as qm
from quietmc._models.archive import sealed
from quietmc.kit import Table, evaluate, parse, variable

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "1"))
FIXTURES = sorted((Path(__file__).parents[1] / "fixtures" / "format-1").glob("*.qmc"))
PIECES = [
    *(
        "x v v[0] 1 0 2.5 1e308 1e-320 1_0 . _ e E ² ⁻ ٣ σ ( ) [ ] , + - * / // % ^ ** < == "
        "!= & | ~ = : ' \\ # ! − × ½ "
    ).split(),
    *(
        "if else and or not lambda None True inf pi exp( log( max( min( sum( norm( where( "
        "clip( np. mean( atan2( "
    ).split(),
    *(" ", "\n", "\0", "\ud800", "9" * 400),
]
ODD_VALUES = [
    None,
    True,
    -1,
    0,
    1,
    2**40,
    2**70,
    0.5,
    "",
    "add",
    "call",
    "spline",
    [],
    [[]],
    {},
    {"node": 0},
    {"array": 0},
    {"shared": 0},
    {"float": "nan"},
]


def read_formula(text):
    x, v = variable("x"), (variable("a"), variable("b"))
    with contextlib.suppress(qm.InputError):
        graph = parse(text, {"x": x, "v": v})
        return evaluate(graph if isinstance(graph, tuple) else [graph], [x, *v], [np.ones(2)] * 3)
    return None


def test_any_text_is_a_formula_or_an_input_error():
    source = random.Random(ROUNDS)
    texts = ["".join(source.choices(PIECES, k=source.randint(1, 7))) for _ in range(4000 * ROUNDS)]
    assert sum(read_formula(text) is not None for text in texts) > 20


def damaged(path, source):
    """A file with one entry of its manifest replaced, and a seal that is right all the same."""
    with zipfile.ZipFile(path) as original:
        members = {name: original.read(name) for name in original.namelist()}
    manifest = place = json.loads(members["quietmc.json"])
    while True:
        key = source.choice(list(place) if isinstance(place, dict) else range(len(place)))
        if not (isinstance(place[key], dict | list) and place[key] and source.random() < 0.93):
            break
        place = place[key]
    place[key] = source.choice(ODD_VALUES)
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        for name, content in (members | {"quietmc.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)
        archive.comment = bytes(64)
    return sealed(out.getvalue())


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.stem)
def test_a_forged_model_loads_or_is_refused(path, tmp_path):
    source, refused = random.Random(ROUNDS), 0
    for _ in range(60 * ROUNDS):
        (tmp_path / "m.qmc").write_bytes(damaged(path, source))
        try:
            with warnings.catch_warnings(action="ignore"):
                qm.load(tmp_path / "m.qmc")
        except qm.Error:
            refused += 1
    assert refused > 10


def test_a_table_where_a_list_belongs_is_not_read_without_end():
    with pytest.raises(TypeError):
        iter(Table([1.0]))
