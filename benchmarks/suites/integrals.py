"""`integrate` beside QMCPy on smooth functions, and beside Sobol points on rough ones."""

import functools
from collections.abc import Iterator

import numpy as np

from benchmarks.measuring import at_least, race, require_agreement, unrated
from benchmarks.peers.qmcpy_integrals import INTEGRANDS
from quietmc.testing import case

COLUMNS = ["Work", "quietmc", "Beside", "Ratio", "Target"]
SEEDS = 30


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    for name, peer in INTEGRANDS.items():
        ours = functools.partial(case(name).solve, atol=peer.atol, rng=1)
        theirs, their_count = peer.solve()
        runs = [ours(f=peer.as_callback(), rng=seed) for seed in range(SEEDS)]
        require_agreement(runs[0].value, theirs, 4 * peer.atol)
        counts, work = [run.evaluations for run in runs], f"{name} to {peer.atol:g}"
        median, plain = np.median(counts), ours(algorithm="sobol").evaluations
        counted = f"{work} as a callback, evaluations"
        beside = f"QMCPy {their_count:,}"
        yield [counted, f"{median:,.0f}", beside, *at_least(their_count / median, 8)]
        worst = f"The same, on the worst of {SEEDS} seeds"
        yield [worst, f"{max(counts):,}", beside, *unrated(their_count / max(counts))]
        yield [
            "The same, with no control",
            f"{median:,.0f}",
            f"`sobol` {plain:,}",
            *unrated(plain / median),
        ]
        alone, uncontrolled = (
            functools.partial(ours, **own) for own in ({"workers": 1}, {"algorithm": "sobol"})
        )
        mine, one_thread, sobol, other = race(ours, alone, uncontrolled, peer.solve, rounds=3)
        beside, target = f"QMCPy {other:.3f} s", 10 if name == "keister-5" else 1
        yield [f"{work} as a formula", f"{mine:.3f} s", beside, *at_least(other / mine, target)]
        yield [
            "The same, on one thread",
            f"{one_thread:.3f} s",
            beside,
            *unrated(other / one_thread),
        ]
        yield [
            "The same, with no control",
            f"{mine:.3f} s",
            f"`sobol` {sobol:.3f} s",
            *unrated(sobol / mine),
        ]
    for name in ("ramp", "basket-10", "keister-25"):
        auto, sobol = (_rmse(name, algorithm) for algorithm in ("auto", "sobol"))
        yield [
            f"{name}, RMSE at 65536 evaluations",
            f"{auto:.2g}",
            f"`sobol` {sobol:.2g}",
            *at_least(sobol / auto, 0.5),
        ]


def _rmse(name: str, algorithm: str) -> float:
    problem = case(name)
    runs = [problem.solve(algorithm=algorithm, budget=65536, rng=seed) for seed in range(50)]
    return float(np.sqrt(np.mean([(run.value - problem.reference) ** 2 for run in runs])))
