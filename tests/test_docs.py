"""Every block and command of the manual runs and prints what is shown, and its names are real."""

import functools
import re
import runpy
import shlex

import numpy as np
import pytest
from click.testing import CliRunner

import quietmc as qm
from manual import BLOCK, PAGES, PICTURE, ROOT, rerun, shell
from quietmc import _core
from quietmc._cli import main
from quietmc._graph.reading.vocabulary import ELEMENTWISE, REDUCTIONS
from quietmc._parts.registry import registry
from support import call_price

MANUAL = "".join(page.read_text(encoding="utf-8") for page in PAGES)
NUMBER = r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?"
FIGURE = re.compile(rf"\(?({NUMBER})(?: ± ({NUMBER})(?:\)(e-?\d+))?)?")


def figures(text):
    """Return an output's words without its time, and each number with any half-width."""
    text = " ".join(re.sub(rf" in {NUMBER} s$", "", text, flags=re.MULTILINE).split())
    return FIGURE.sub("#", text).replace(" ", ""), [
        [float(own.replace(",", "") + power) if own else None for own in (value, error)]
        for value, error, power in FIGURE.findall(text)
    ]


def is_alike(shown, printed, *, rounds_alike=True):
    """A CPU that rounds otherwise can change a run's choices, and keeps only its estimates."""
    (words, before), (now, after) = figures(shown), figures(printed)
    if words != now:
        return False
    pairs = list(zip(before, after, strict=True))
    # A run that made other choices is another estimate, and has an error of its own.
    estimates = all(
        abs(a - b) <= 2 * (own if rounds_alike else own + other)
        for (a, own), (b, other) in pairs
        if own
    )
    sizes = [(a, b) if own is None else (own, other) for (a, own), (b, other) in pairs]
    others = all(a == pytest.approx(b, rel=0.1, abs=1e-9) for a, b in sizes)
    return estimates and (others or not rounds_alike)


def test_a_wrong_output_is_noticed():
    shown = "14.1040 ± 0.0012 (95% confidence)\n4,096 evaluations in 0.05 s"
    assert is_alike(shown, shown.replace("0.05", "3").replace("1040", "1041"))
    for old, new in [("1040", "1070"), ("0012", "0120"), ("4,096", "8,192"), ("conf", "diff")]:
        assert not is_alike(shown, shown.replace(old, new))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_blocks_print_and_draw_what_is_shown(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    for shown, now in zip(BLOCK.findall(text), BLOCK.findall(rerun(page, tmp_path)), strict=True):
        is_kept = is_alike(shown[-1], now[-1], rounds_alike=_core.simd_level().startswith("avx"))
        assert is_kept, f"It now prints:\n{now[-1]}Run `make outputs`."
    for picture in PICTURE.findall(text):
        assert (tmp_path / picture.rpartition("/")[2]).exists(), picture


@pytest.mark.parametrize("line", sorted(set(re.findall(r"`((?:quietmc|make) [^`]+)`", MANUAL))))
def test_commands_within_sentences_run(line, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    program, *words = shlex.split(line.replace("NAME", "salt").replace("KIND", "expect"))
    if program == "make":
        assert shell(line, tmp_path)
    else:
        # A command that is only named has no arguments. The papers' own tests run `reproduce`.
        is_named = words[0] == "reproduce" or (len(words) == 1 and words[0] != "plugins")
        done = CliRunner().invoke(main, [*words, "--help"] if is_named else words)
        assert done.exit_code == 0, done.output


def test_the_reference_has_every_name_and_topic():
    listed = set(re.findall(r"^::: quietmc\.(\S+)", MANUAL, re.MULTILINE))
    topics = {f"kit.{own.stem}" for own in (ROOT / "pyframework/quietmc/kit").glob("[a-z]*.py")}
    assert {*qm.__all__, *topics} <= listed | {own.rpartition(".")[2] for own in listed}


def test_the_manual_names_every_part_and_no_unknown_function():
    assert [
        entry.part.name
        for entry in registry().entries
        if not re.search(f'[`"]{entry.part.name}[`(]', MANUAL)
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
        (ROOT / "benchmarks/README.md").read_text(encoding="utf-8").split("<!-- ablations -->")[1]
    )
    assert cited == set(re.findall(r"^\|  \| ([^|]+) \|", table, re.MULTILINE)) != set()


def test_the_intervals_of_the_example_book_hold():
    example = runpy.run_path(ROOT / "examples" / "book.py")
    prices, vols = example["prices"], example["parameters"]["vol"]
    assert len((ROOT / "examples" / "book.py").read_text().splitlines()) < 30
    assert prices.converged
    misses = []
    for name, trades in example["book"].items():
        i, k, b, t = trades.data.values()
        vol, discount = vols[i], np.exp(-0.03 * t)
        call = functools.partial(call_price, strike=k, rate=0.03, vol=vol, horizon=t)
        # The mean of a logarithm has half its drift and a third of its variance.
        geometric = 100 * np.exp(-0.015 * t - vol**2 * t / 12)
        truth = {
            "calls": call(100),
            "puts": call(100) - 100 + k * discount,
            "digitals": 10 * (call(100, strike=k - 1e-4) - call(100, strike=k + 1e-4)) / 2e-4,
            "knock-outs": call(100) - (b / 100) ** (0.06 / vol**2 - 1) * call(b**2 / 100),
            "Asians": call(geometric, vol=vol / 3**0.5),
        }[name]
        low, high = prices[name].interval
        misses += list(np.abs(low + high - 2 * truth) / (high - low + 1e-8))
    # On eight scrambles, one exact interval in 500 is off by two half-widths. Trades miss together.
    assert np.mean(np.array(misses) > 1) < 0.07
    assert np.mean(np.array(misses) > 2) < 0.01
