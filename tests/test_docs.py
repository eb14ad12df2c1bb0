"""Every code block of the manual runs, in order, and its references match the code."""

import contextlib
import os
import re
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from quietmc._graph.vocabulary import ELEMENTWISE, REDUCTIONS
from quietmc._parts.registry import registry

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def shell(script, folder):
    # Running make for real would start these tests again.
    script = re.sub(r"^make ", f"make --dry-run -C '{ROOT}' ", script, flags=re.MULTILINE)
    script = script.replace("source .venv/bin/activate", "")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with (folder / "log").open("w+") as log:
        child = subprocess.Popen(
            ["bash", "-ec", script],
            cwd=folder,
            env=os.environ | {"PATH": path},
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            status = child.wait(timeout=120)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
    assert status == 0, (folder / "log").read_text()


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_blocks_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    text, names = page.read_text(encoding="utf-8"), {"__name__": __name__}
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path(name := code.partition("\n")[0].removeprefix("# ")).write_text(code)
            shell(f"quietmc run {name}", tmp_path)
        else:
            assert language == "sh"
            shell(code, tmp_path)
    for link in re.findall(r"\]\(([^)#]+)", BLOCK.sub("", text)):
        assert (page.parent / link).exists(), link


def test_the_reference_is_current():
    assert (ROOT / "docs/reference.md").read_text(encoding="utf-8") == runpy.run_path(
        ROOT / "docs/reference.py"
    )["page"]()


def test_the_manual_names_every_part_and_no_unknown_function():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [
        entry.part.name
        for entry in registry().entries
        if not re.search(f'[`"]{entry.part.name}[`(]', manual)
    ] == []
    table = (
        (ROOT / "docs/basics.md")
        .read_text(encoding="utf-8")
        .split("| Kind | Names |")[1]
        .split("\n\n")[0]
    )
    assert set(re.findall(r"`(\w+)`", table)) <= {*ELEMENTWISE, *REDUCTIONS}


@pytest.mark.parametrize(
    "name",
    ["demo.py", "heat.py", "autocallable.py", "ruin.py", "epidemic.py", "neuron.py", "swaption.py"],
)
def test_example_scripts_run(name, capsys):
    runpy.run_path(ROOT / "examples" / name, run_name="__main__")
    assert "95% confidence" in capsys.readouterr().out


def test_each_ablation_that_the_code_cites_is_published():
    sources = [*ROOT.glob("pyframework/quietmc/_*/**/*.py"), *ROOT.glob("plugins/*/*.py")]
    text = " ".join(re.sub(r"\n\s*#:", "", path.read_text(encoding="utf-8")) for path in sources)
    cited = set(re.findall(r"Ablation: ([^.]+)\.", text))
    table = (
        (ROOT / "docs/calibration.md").read_text(encoding="utf-8").split("<!-- ablations -->")[1]
    )
    assert cited == set(re.findall(r"^\|  \| ([^|]+) \|", table, re.MULTILINE)) != set()
