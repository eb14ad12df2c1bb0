"""Plain Euler paths: speed, memory, and how soon Ctrl-C is heard."""

import functools
import os
import signal
import threading
import time
from collections.abc import Iterator

from benchmarks.measuring import at_least, at_most, peak_megabytes, race, require_agreement
from benchmarks.peers import numba_paths
from quietmc.testing import case

COLUMNS = ["Work", "quietmc", "Beside", "Ratio", "Target"]
PATHS, STEPS = 2**20, 64
EULER = {"algorithm": "plain", "scheme": "euler", "steps": STEPS, "rng": 1}


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    for name, kernel in [
        ("heston-call", numba_paths.heston),
        ("arctangent", numba_paths.arctangent),
    ]:
        ours = functools.partial(case(name).solve, budget=PATHS, **EULER)
        theirs = functools.partial(numba_paths.simulate, kernel, PATHS, STEPS)
        result = ours()
        require_agreement(result.value, theirs()[0], 6 * result.stderr)
        mine, peer = (1e9 * seconds / (PATHS * STEPS) for seconds in race(ours, theirs))
        yield [
            f"{name}, a path-step",
            f"{mine:.2f} ns",
            f"numba {peer:.2f} ns",
            *at_least(peer / mine, 2),
        ]

    script = "from quietmc.testing import case; case('heston-call').solve(budget={}, **{})"
    few, many = (peak_megabytes(script.format(n, EULER | {"steps": 8})) for n in (10**6, 10**8))
    yield [
        "Peak memory, 10⁸ paths",
        f"{many:.1f} MB",
        f"10⁶ paths {few:.1f} MB",
        *at_most(many / few, 1.02),
    ]
    delay = _interrupt_delay()
    yield ["Ctrl-C heard after", f"{1e3 * delay:.0f} ms", "one second", *at_most(delay, 1)]


def _interrupt_delay() -> float:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sent = time.perf_counter() + 1
    threading.Timer(1, os.kill, [os.getpid(), signal.SIGINT]).start()
    try:
        case("heston-call").solve(budget=10**10, **EULER)
    except KeyboardInterrupt:
        return time.perf_counter() - sent
    return float("inf")
