"""What a call costs before any real work, and where deterministic rules win."""

import functools
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy import integrate

import quietmc as qm
from benchmarks.measuring import at_least, cpu_timed, race, require_agreement, unrated

COLUMNS = ["Work", "quietmc", "Beside", "Ratio", "Target"]
ONE_LINER = [
    "integrate",
    "exp(x)*y",
    "-i",
    "x=normal(0,1)",
    "-i",
    "y=uniform(0,1)",
    "--rtol",
    "1e-6",
]


def _within_target(mine: float, peer: float) -> list[str]:
    """Return the cells for a call that may take 3 ms, or twice the peer's time."""
    return at_least(peer / mine, min(peer / 3e-3, 0.5))


def _in_turn(*contenders: Callable[[], object], rounds: int) -> list[float]:
    """Return each one's median CPU time."""
    seconds = [[cpu_timed(contender)[1] for contender in contenders] for _ in range(rounds)]
    return list(np.median(seconds, axis=0))


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    command = str(Path(sys.executable).with_name("quietmc"))
    starts = [[sys.executable, "-c", "import numpy"], [command, "--help"], [command, *ONE_LINER]]
    numpy, helped, solved = race(
        *(functools.partial(subprocess.check_output, own) for own in starts), rounds=9
    )
    yield [
        "`quietmc --help`",
        f"{helped:.2f} s",
        f"importing NumPy {numpy:.2f} s",
        *at_least(numpy / helped, 0.5),
    ]
    yield [
        "`quietmc integrate` on two inputs, to 1e-6",
        f"{solved:.2f} s",
        f"importing NumPy {numpy:.2f} s",
        *at_least(numpy / solved, 0.2),
    ]
    for formula, f in [("x^2", lambda x: x[0] ** 2), ("exp(x)", lambda x: np.exp(x[0]))]:
        ours = functools.partial(qm.integrate, formula, "uniform(0, 1)", workers=1)
        theirs = functools.partial(integrate.qmc_quad, f, [0], [1])
        require_agreement(ours().value, theirs().integral, 1e-3)
        mine, peer = _in_turn(ours, theirs, rounds=21)
        yield [
            f"`{formula}` at the defaults",
            f"{1e3 * mine:.1f} ms",
            f"`qmc_quad` {1e3 * peer:.1f} ms",
            *_within_target(mine, peer),
        ]
    for d in (1, 2, 3, 5):
        ours = functools.partial(
            qm.integrate, "cos(sum(x))", qm.iid("uniform(0, 1)", d), rtol=1e-8, rng=1, workers=1
        )
        theirs = functools.partial(
            integrate.cubature,
            lambda x: np.cos(x.sum(axis=1)),
            [0] * d,
            [1] * d,
            rtol=1e-8,
            rule="gk15",
        )
        require_agreement(ours().value, theirs().estimate, 1e-7)
        mine, peer = _in_turn(ours, theirs, rounds=21 if d <= 3 else 3)
        yield [
            f"cos Σx to 1e-8, {d} input(s)",
            f"{1e3 * mine:.1f} ms",
            f"`cubature` {1e3 * peer:.1f} ms",
            *(_within_target(mine, peer) if d <= 3 else unrated(peer / mine)),
        ]
