import json
import math
import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import pytest
from click.testing import CliRunner

import quietmc as qm
from problems import models
from quietmc._cli import main
from quietmc._parts.registry import registry

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("default::quietmc.AccuracyWarning")


@pytest.fixture
def quietmc(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return lambda *arguments: CliRunner().invoke(main, arguments)


@pytest.mark.parametrize("kind", [call.name for call in registry().calls])
def test_each_new_file_runs_and_reports(quietmc, tmp_path, kind):
    (tmp_path / "scenarios.csv").write_text(
        "rate,loss\n" + "".join(f"{k},{k * k + k % 3}\n" for k in range(30))
    )
    assert quietmc("new", kind, "p.toml").exit_code == 0
    assert "exists" in quietmc("new", kind, "p.toml").stderr
    result = quietmc("run", "p.toml", "--json", "--seed", "1", "--report", "out.html")
    assert (result.exit_code, result.stderr) == (0, "")
    assert json.loads(result.stdout)["converged"]
    page = (tmp_path / "out.html").read_text(encoding="utf-8")
    assert "data:image/svg" in page
    assert "http" not in page.replace("base64", "").split("<img")[0]


def test_the_one_liner(quietmc):
    result = quietmc(
        "integrate",
        "-exp(x)*y",
        "y",
        "-i",
        "x=normal(0,1)",
        "-i",
        "y = uniform(0,1)",
        "--rtol",
        "1e-6",
        "--seed",
        "1",
        "--json",
    )
    assert json.loads(result.stdout)["value"] == pytest.approx([-math.exp(0.5) / 2, 0.5], rel=3e-6)


def test_set_reaches_any_key(quietmc):
    settings = [
        "payoff=s",
        "sde.parameters.r=0.5",
        "algorithm=mlmc",
        "algorithm.sobol=true",
        "expect.atol=0.5",
    ]
    result = json.loads(
        quietmc(
            "run", "call", "--json", "--seed", "1", *(f"--set={text}" for text in settings)
        ).stdout
    )
    assert result["value"] == pytest.approx(100 * math.exp(0.5), abs=1.5)
    assert result["details"]["sampling"].startswith("Sobol")
    assert qm.testing.case("call").tables["sde"]["parameters"]["r"] == 0.05


def test_python_functions_by_reference(quietmc, tmp_path):
    (tmp_path / "my_model.py").write_text(
        "def square(x):\n    return x * x\n\ndef broken(x):\n    raise KeyError('oops')\n"
    )
    flags = ["-i", "x=normal(0,1)", "--json"]
    assert json.loads(quietmc("integrate", "my_model:square", *flags).stdout)[
        "value"
    ] == pytest.approx(1, abs=1e-4)
    assert "Did you mean 'square'" in quietmc("integrate", "my_model:sqare", *flags).stderr
    assert (
        quietmc("integrate", "my_model:broken", *flags).stderr
        == "Error: KeyError: 'oops'. Add --debug to see where.\n"
    )
    assert isinstance(
        quietmc("integrate", "my_model:broken", *flags, "--debug").exception, KeyError
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "heston-cal"], "Did you mean 'heston-call'"),
        (["run", "call", "--set", "atoll=1"], "expect.atoll is not known. Did you mean 'atol'"),
        (["run", "call", "--set", "atol"], "key=value"),
        (["run", "ishigami", "--save", "m.qmc"], "[approximate]"),
        (["run", "call", "--report", "nowhere/out.html"], "no folder"),
        (["integrate", "x", "-i", "normal(0,1)"], "name of its own"),
        (["integrate", "x", "-i", "x=normal(0,1)", "--rtoll", "1"], "Did you mean '--rtol'"),
        (["plugins", "sobel"], "Did you mean 'sobol'"),
        (["eval", "missing.qmc", "missing.csv"], "cannot be read"),
    ],
)
def test_errors_are_one_line(quietmc, arguments, message):
    result = quietmc(*arguments)
    assert (result.exit_code, len(result.stderr.splitlines())) == (2, 1)
    assert message in result.stderr


def test_compare_ranks_every_algorithm(quietmc):
    rows = json.loads(quietmc("compare", "ishigami", "--set", "budget=4096", "--json").stdout)
    assert {row["algorithm"] for row in rows} >= {"auto", "least-squares", "plain", "salt", "sobol"}
    assert all(abs(row["value"] - 3.5) <= 3 * row["error"] for row in rows)
    assert (
        "needs a scheme"
        in quietmc("compare", "call", "--set", "budget=2048", "--set", "scheme=euler").stdout
    )


def test_plugins_shows_a_parts_options_with_those_it_inherits(quietmc):
    text = quietmc("plugins", "shmc").stdout
    assert "gamma=0.9" in text
    assert "trial_size : int" in text
    assert "put-36" in quietmc("problems").stdout


def test_saved_families_and_policies_answer_a_table(quietmc, tmp_path):
    (tmp_path / "points.csv").write_text("mu;t;s\n1,5;0,5;30\n")
    for problem, column, expected in [("moving-trapezoid", "value", 0.3), ("put-36", "stop", 1)]:
        quietmc("run", problem, "--set", "atol=0.01", "--seed", "1", "--save", "m.qmc")
        header, row = quietmc("eval", "m.qmc", "points.csv").stdout.splitlines()
        assert float(
            row.split(",")[header.split(",").index(column) - len(header.split(","))]
        ) == pytest.approx(expected, abs=0.02)


def test_users_text_is_escaped(quietmc, tmp_path):
    (tmp_path / "<i>.csv").write_text(
        "<script>$\\x$,y\n" + "".join(f"{k},{k % 3}\n" for k in range(30))
    )
    assert (
        quietmc(
            "regress", "<i>.csv", "--x", "<script>$\\x$", "--y", "y", "--report", "out.html"
        ).exit_code
        == 0
    )
    (tmp_path / "p.toml").write_text(
        '# </pre><script>\n[integrate]\nf = "x<1"\ninputs = "normal(0,1)"'
    )
    assert quietmc("run", "p.toml", "--report", "page.html").exit_code == 0
    assert "&lt;/pre&gt;&lt;script&gt;" in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert not any(
        "<script" in (tmp_path / name).read_text(encoding="utf-8")
        for name in ("out.html", "page.html")
    )


def test_every_result_plots_and_shows_in_a_notebook():
    fitted = [model for model, _ in models().values()]
    for result in [
        *fitted,
        fitted[2](mu=[1.0, 2.0]),
        qm.integrate("1", "normal(0, 1)"),
        qm.testing.case("max-call-100").solve(atol=0.5, rng=1),
    ]:
        figure = result.plot()
        figure.canvas.draw()
        assert figure.axes
        assert result._repr_html_().startswith("<table>")
        plt.close(figure)


def test_a_reproduction_draws_its_figures(quietmc, tmp_path):
    result = quietmc("reproduce", "regression-cv", "--runs", "2", "--report", "out.html")
    assert "-1.35" in result.stdout
    assert (tmp_path / "out.html").read_text(encoding="utf-8").count("<img") == 6


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"numpy"}),
        (["integrate", "x", "-i", "x=normal(0,1)"], {"scipy", "pydantic", "rich", "matplotlib"}),
    ],
)
def test_starting_loads_nothing_heavy(arguments, unwanted):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "quietmc", *arguments],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & unwanted


def test_no_command_writes_over_what_it_reads(quietmc, tmp_path):
    data = "rate,loss\n" + "".join(f"{k},{k * k + k % 3}\n" for k in range(30))
    (tmp_path / "scenarios.csv").write_text(data)
    quietmc("new", "regress", "p.toml")
    for arguments in [
        "regress scenarios.csv --x rate --y loss --save scenarios.csv",
        "run p.toml --report ./scenarios.csv",
        "run p.toml --save p.toml",
        "run p.toml --save a --report a",
        "eval p.toml scenarios.csv -o scenarios.csv",
    ]:
        assert "would be overwritten" in quietmc(*arguments.split()).stderr
    assert (tmp_path / "scenarios.csv").read_text() == data


def test_columns_may_be_repeated_flags_and_have_commas(quietmc, tmp_path):
    rows = "".join(f"{k},{k * k % 7},{k % 3}\n" for k in range(30))
    (tmp_path / "d.csv").write_text('a,b,"Loss, net"\n' + rows)
    result = quietmc("regress", "d.csv", "--x", "a", "--x", "b", "--y", '"Loss, net"', "--json")
    assert json.loads(result.stdout)["variables"] == ["a", "b"]


def test_a_setting_is_read_as_meant_or_refused(quietmc):
    quietmc("new", "expect", "p.toml")
    assert quietmc("run", "p.toml", "--set", "atol=.01").exit_code == 0
    assert "no formula uses" in quietmc("run", "p.toml", "--set", "sde.parameters.sigma=1").stderr


@pytest.mark.parametrize("table", ["runs.csv", "runs.xlsx"])
def test_a_design_is_filled_in_extended_and_read_back(quietmc, tmp_path, table):
    laws = ["-i", "a=triangular(0, 1, 3)", "-i", "b=lognormal(mean=2, sd=0.2)"]
    assert quietmc("design", *laws, "-n", "24", "-o", "first.csv").exit_code == 0
    assert "may hold results" in quietmc("design", *laws, "-n", "9", "-o", "first.csv").stderr
    header, *rows = (tmp_path / "first.csv").read_text().splitlines()
    filled = [f"{row}{math.prod(map(float, row.split(',')[:2]))},by hand" for row in rows]
    (tmp_path / "first.csv").write_text("\n".join([f"{header},note", *filled]))
    assert quietmc("design", *laws, "-n", "2", "--extend", "first.csv", "-o", table).exit_code == 0
    assert "--y" in quietmc("approximate", table, *laws).stderr
    result = quietmc("approximate", table, *laws, "--y", "y", "--json", "--report", "out.html")
    assert (result.exit_code, "2 of 26 runs failed" in result.stderr) == (3, True)
    assert json.loads(result.stdout)["mean"] == pytest.approx(8 / 3, rel=1e-3)


def test_a_problem_file_finds_its_data_and_its_controls(quietmc, tmp_path):
    (folder := tmp_path / "study").mkdir()
    (folder / "loads.csv").write_text("load\n1\n2\n6\n")
    (folder / "p.toml").write_text(
        '[integrate]\nf = "k*a*exp(b)"\ncontrols = [{ f = "a*(1 + b)", mean = 4.5 }]\n'
        'inputs = { a = "data(loads.csv)", b = "uniform(0, 1)", k = 2 }\n'
    )
    answer = json.loads(quietmc("run", "study/p.toml", "--json", "--seed", "1").stdout)
    assert answer["value"] == pytest.approx(6 * (math.e - 1), abs=4.5 * answer["stderr"] + 1e-12)
