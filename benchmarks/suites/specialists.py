"""Hand-written SDEs beside what a specialist would write for each, in CPU time on one thread."""

import time
from collections.abc import Iterator

import numpy as np

from benchmarks.kinked import solved
from benchmarks.measuring import at_least, pool, require_agreement, unrated
from benchmarks.peers import specialists

COLUMNS = ["Work", "quietmc", "Beside", "Ratio", "Target"]
SEEDS = range(20)
#: The specialist, the tolerance and the true value.
_WORK = {
    "heston": ("The Heston call", specialists.heston_call, 1e-3, 14.103987768),
    "asian": ("The Asian call", specialists.asian_call, 1e-5, 0.24641569),
    "basket": ("The basket call", specialists.basket_call, 1e-3, 28.00736954),
}
_ROUGH = {"name": "auto", "smoothing": False}


def _beside_specialist(name: str) -> list[list[str]]:
    work, peer, atol, truth = _WORK[name]
    ours, theirs = [], []
    peer(atol, 0)
    for seed in SEEDS:
        ours += solved(name, [seed], atol=atol)
        started = time.process_time()
        value, half_width, _ = peer(atol, seed)
        theirs.append((time.process_time() - started, value, half_width))
        require_agreement(ours[-1][1], value, 4 * atol)
    mine, other = np.array(ours), np.array(theirs)
    held = [np.sum(np.abs(own[:, 1] - truth) <= own[:, 2]) for own in (mine, other)]
    rough = np.median([own[0] for own in solved(name, range(3), algorithm=_ROUGH, atol=atol)])
    middle, worst = ([pick(own[:, 0]) for own in (mine, other)] for pick in (np.median, np.max))
    return [
        [
            f"{work} to {atol:g}",
            f"{middle[0]:.3f} s",
            f"the specialist {middle[1]:.3f} s",
            *at_least(middle[1] / middle[0], 1),
        ],
        [
            "The same, on each one's worst seed",
            f"{worst[0]:.3f} s",
            f"the specialist {worst[1]:.3f} s",
            *at_least(worst[1] / worst[0], 1),
        ],
        [
            "The same, intervals that held the truth",
            f"{held[0]} of {len(SEEDS)}",
            f"the specialist {held[1]}",
            "",
            "",
        ],
        [
            "The same",
            f"{middle[0]:.3f} s",
            f"`smoothing=False` {rough:.2f} s",
            *unrated(rough / middle[0]),
        ],
    ]


def rows() -> Iterator[list[str]]:
    """Yield the table. The pool's processes have one thread for BLAS."""
    for name in _WORK:
        yield from pool().submit(_beside_specialist, name).result()
