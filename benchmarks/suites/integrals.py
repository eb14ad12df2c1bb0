"""`integrate` beside QMCPy on smooth functions, and beside Sobol points on rough ones."""

import functools
from collections.abc import Iterator

import numpy as np

from benchmarks.measuring import at_least, at_most, race, require_agreement
from benchmarks.peers.qmcpy_integrals import INTEGRANDS
from quietmc.testing import case

COLUMNS = ["Work", "quietmc", "Beside", "Ratio", "Target"]


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    for name, peer in INTEGRANDS.items():
        ours = functools.partial(case(name).solve, atol=peer.atol, rng=1)
        theirs, their_count = peer.solve()
        runs = [ours(f=peer.as_callback(), rng=seed) for seed in range(5)]
        require_agreement(runs[0].value, theirs, 4 * peer.atol)
        count = np.median([run.evaluations for run in runs])
        yield [
            f"{name} to {peer.atol:g} as a callback, evaluations",
            f"{count:,.0f}",
            f"QMCPy {their_count:,}",
            *at_least(their_count / count, 8),
        ]
        mine, other = race(ours, peer.solve, rounds=3)
        yield [
            f"{name} to {peer.atol:g} as a formula",
            f"{mine:.3f} s",
            f"QMCPy {other:.3f} s",
            *at_least(other / mine, 10 if name == "keister-5" else 1),
        ]
    for name in ("ramp", "basket-10", "keister-25"):
        auto, sobol = (_rmse(name, algorithm) for algorithm in ("auto", "sobol"))
        yield [
            f"{name}, RMSE at 65536 evaluations",
            f"{auto:.2g}",
            f"`sobol` {sobol:.2g}",
            *at_most(auto / sobol, 2),
        ]


def _rmse(name: str, algorithm: str) -> float:
    problem = case(name)
    runs = [problem.solve(algorithm=algorithm, budget=65536, rng=seed) for seed in range(50)]
    return float(np.sqrt(np.mean([(run.value - problem.reference) ** 2 for run in runs])))
