"""Runs the blocks of the manual's pages. As a script, it writes their outputs and pictures."""

import contextlib
import io
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import tomllib
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import quietmc as qm

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("benchmarks/*.md"), *ROOT.glob("docs/**/*.md")])
#: A block of code, and any block of its output below it.
BLOCK = re.compile(r"^(```(\w*)\n(.*?)^```\n)(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)
PICTURE = re.compile(r"!\[[^]]*\]\(([^)]+)\)")


def shell(script, folder):
    """Return what a script prints to its standard output."""
    # Running make for real would start these tests again.
    script = re.sub(r"^make ", f"make --dry-run -C '{ROOT}' ", script, flags=re.MULTILINE)
    script = script.replace("source .venv/bin/activate", "")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with (folder / "out").open("w") as out, (folder / "log").open("w") as log:
        child = subprocess.Popen(
            ["bash", "-ec", script],
            cwd=folder,
            env=os.environ | {"PATH": path},
            stdout=out,
            stderr=log,
            start_new_session=True,
        )
        try:
            status = child.wait(timeout=120)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
    assert status == 0, script + (folder / "log").read_text()
    return (folder / "out").read_text(encoding="utf-8")


def rerun(page, folder):
    """Return a page with the outputs that it gives now. A shell's is kept only where one stands."""
    for name in ("examples", "tests"):
        (folder / name).symlink_to(ROOT / name)
    names = {"__name__": __name__}

    def with_output(block):
        whole, language, code, shown = block.groups()
        if language == "diagram":
            return block[0]
        printed = _run(language, code, names, folder)
        is_shown = bool(printed) if language == "python" else shown is not None
        return f"{whole}\n```text\n{printed}```\n" if is_shown else whole

    with (
        contextlib.chdir(folder),
        warnings.catch_warnings(action="ignore", category=qm.AccuracyWarning),
    ):
        text = BLOCK.sub(with_output, page.read_text(encoding="utf-8"))
    plt.close("all")
    return text


def _run(language, code, names, folder):
    if language == "python":
        with contextlib.redirect_stdout(io.StringIO()) as out:
            exec(code, names)
        return out.getvalue()
    if language == "toml":
        (folder / (name := code.partition("\n")[0].removeprefix("# "))).write_text(code)
        return "" if "project" in tomllib.loads(code) else shell(f"quietmc run {name}", folder)
    assert language == "sh", f"a block of {language or 'no language'} cannot be run"
    return shell(code, folder)


if __name__ == "__main__":
    for page in [Path(own).resolve() for own in sys.argv[1:]] or PAGES:
        with tempfile.TemporaryDirectory() as scratch:
            page.write_text(text := rerun(page, Path(scratch)), encoding="utf-8")
            for picture in PICTURE.findall(text):
                shutil.copyfile(Path(scratch, Path(picture).name), page.parent / picture)
