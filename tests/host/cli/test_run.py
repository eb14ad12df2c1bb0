import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from quietmc._cli import main

EXAMPLES = Path(__file__).parents[3] / "examples"
ARCTAN = (EXAMPLES / "arctangent.toml").read_text(encoding="utf-8")

pytestmark = pytest.mark.filterwarnings("default::quietmc.AccuracyWarning")


@pytest.fixture
def run(tmp_path):
    def run(text, *flags, encoding="utf-8"):
        (tmp_path / "p.toml").write_bytes(text.encode(encoding))
        return CliRunner().invoke(main, ["run", str(tmp_path / "p.toml"), *flags])

    return run


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.name)
def test_every_example_runs(path):
    result = CliRunner().invoke(main, ["run", str(path)])
    assert (result.exit_code, result.stderr) == (0, "")


def test_json_is_one_object_with_the_fields(run):
    result = json.loads(run(ARCTAN, "--json").stdout)
    assert abs(result["value"] - 0.78964 - 8.5e-4) < 4.5 * result["stderr"]
    assert (result["evaluations"], result["seed"], result["bias"]) == (37616, 1, None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_windows_files_give_the_same_result(run, encoding):
    windows = run(ARCTAN.replace("\n", "\r\n"), "--json", encoding=encoding)
    assert json.loads(windows.stdout)["value"] == json.loads(run(ARCTAN, "--json").stdout)["value"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizn", "Did you mean 'horizon'"),
        ("steps = 12", "steps = 'many'", "steps"),
        ("[sde]", "[sde", "not valid TOML"),
        ("3*sin", "3sin", "operator is missing"),
    ],
)
def test_bad_input_names_the_file_and_exits_with_2(run, old, new, message):
    result = run(ARCTAN.replace(old, new))
    assert (result.exit_code, result.stdout) == (2, "")
    assert "p.toml" in result.stderr
    assert message in result.stderr


def test_a_missed_tolerance_exits_with_3(run):
    result = run(ARCTAN + "atol = 1e-9\n", "--json")
    assert result.exit_code == 3
    assert json.loads(result.stdout)["converged"] is False
    assert "tolerance was not met" in result.stderr


def test_plugins_lists_the_parts():
    listing = CliRunner().invoke(main, ["plugins"]).stdout
    groups = {own.partition("\n")[0]: own for own in listing.split("\n\n")}
    assert "\n  towering " in groups["Algorithms for expect"]
    assert "\n  weak-taylor2 " in groups["Schemes"]
    assert "\n  polynomial " in groups["Bases"]
    assert max(map(len, listing.splitlines())) <= 80


def test_greeks_are_a_labelled_table_and_their_buckets_are_drawn(run, tmp_path):
    text = (EXAMPLES / "greeks.toml").read_text(encoding="utf-8")
    lines = run(text, "--report", str(tmp_path / "page.html")).stdout.splitlines()
    assert [line.split("  ")[0] for line in lines[:4]] == [
        "by s",
        "by s, s",
        "by vol(0)",
        "by vol(0.25)",
    ]
    assert "By each entry of vol" in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert json.loads(run(text, "--json").stdout)["labels"][-1] == "vol(2)"
