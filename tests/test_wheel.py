"""The built wheel and the example plugin, in an environment of their own."""

import json
import subprocess
import sys
import sysconfig
import tarfile
import venv
import zipfile

from scipy.stats import lognorm

import quietmc as qm
from manual import BLOCK, ROOT

USE = """
import inspect, quietmc as qm, quietmc_extras
from quietmc import testing

assert "site-packages" in qm.__file__
testing.check_distribution("logistic(1, 2)", mean=1, variance=4 * 3.141592653589793**2 / 3)
testing.check_basis("fourier")
testing.check_scheme("platen")
testing.check_algorithm("antithetic", "integrate")
testing.check_algorithm("antithetic", "expect", runs=30)
testing.check_call("ratio")
assert "antithetic pairs" in testing.case("asian").solve(budget=8192, rng=1).details["sampling"]
for name in ("call", "lookback"):
    known = testing.case(name)
    paired = known.solve(algorithm="antithetic", rtol=1e-2, rng=1)
    assert abs(paired.value - known.reference) < 4.5 * paired.stderr + paired.bias
# A pair of exp(W) and exp(-W) has the variance (e - 1)^2 / 2, and one alone has e (e - 1).
pairs = qm.expect(qm.SDE({"x": 0}, 0, 1, 1), "exp(x)", algorithm="antithetic", steps=2, rng=1)
assert abs(pairs.variance_reduction - 3.164) < 0.1
result = testing.case("arctangent").solve(scheme="platen", atol=1e-3, rng=1)
assert result.native and abs(result.value - 0.78964) < 3e-3
assert len(inspect.getsource(quietmc_extras.Platen).splitlines()) < 30
"""


def test_the_example_plugin_beside_the_wheel(tmp_path):
    def run(*command, cwd=tmp_path):
        done = subprocess.run(
            list(map(str, command)), cwd=cwd, capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    run(
        sys.executable,
        "-m",
        "maturin",
        "build",
        "--release",
        "--compatibility",
        "off",
        "--interpreter",
        sys.executable,
        "--out",
        tmp_path,
        cwd=ROOT,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        (notice,) = (name for name in wheel.namelist() if name.endswith("NOTICE"))
        assert b"Frances Y. Kuo and Stephen Joe" in wheel.read(notice)
    venv.create(tmp_path / "env")
    python, command = tmp_path / "env/bin/python", tmp_path / "env/bin/quietmc"
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--no-deps",
        *tmp_path.glob("*.whl"),
        ROOT / "examples/quietmc-extras",
    )
    # The dependencies are borrowed, to save fetching them again.
    next(tmp_path.glob("env/lib/*/site-packages")).joinpath("borrowed.pth").write_text(
        sysconfig.get_path("purelib")
    )
    run(python, "-c", USE)
    readme, tutorial = (
        BLOCK.findall((ROOT / page).read_text(encoding="utf-8"))
        for page in ("README.md", "docs/plugins.md")
    )
    code, shown = next(own[2:] for own in readme if own[1] == "python")
    assert run(python, "-c", code)[:5] == shown[:5]
    (folder := tmp_path / "corrected").mkdir()
    (folder / "pyproject.toml").write_text(next(own[2] for own in tutorial if own[1] == "toml"))
    (folder / "quietmc_corrected.py").write_text(tutorial[0][2] + tutorial[2][2])
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", folder)
    run(command, "run", "arctangent", "--set", "scheme=corrected", "--set", "atol=1e-2")
    listed = [line.split() for line in run(command, "plugins").splitlines()]
    assert {words[0] for words in listed if "[extras]" in words} == {
        "logistic",
        "fourier",
        "platen",
        "antithetic",
        "antithetic-pairs",
        "ratio",
    }
    assert "antithetic" in [
        row["algorithm"]
        for row in json.loads(run(command, "compare", "ishigami", "--set", "budget=2048", "--json"))
    ]
    run(command, "new", "ratio", "tail.toml")
    answer, law = json.loads(run(command, "run", "tail.toml", "--seed", 1, "--json")), lognorm(0.5)
    assert abs(answer["value"] - law.expect(lb=2, conditional=True)) < 4.5 * answer["stderr"]
    assert "hello" in run(command, "--help")
    assert "14.10" in run(command, "run", ROOT / "examples/heston.toml")


def test_the_sdist_has_the_plugins_the_crates_and_the_notice(tmp_path):
    command = [sys.executable, "-m", "maturin", "sdist", "--out", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as sdist:
        names = {own.name.partition("/")[2] for own in sdist if own.isfile()}
    plugins = {
        f"pyframework/quietmc/{own.relative_to(ROOT)}" for own in ROOT.glob("plugins/*/*.py")
    }
    assert {*plugins, "NOTICE", "rust/core/data/sobol.txt", "rust/tables/src/lib.rs"} <= names


def test_the_citation_is_for_this_version():
    assert f"\nversion: {qm.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
