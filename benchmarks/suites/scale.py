"""Workers on a slow black box, the size of tasks, and growth at ten times the load."""

import functools
import json
import pickle
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import quietmc as qm
from benchmarks.measuring import at_least, at_most, in_new_process, timed, verdict
from quietmc.testing import case

COLUMNS = ["Work", "Measured", "Ratio", "Target"]
#: Each takes a multiple `n` of its usual load.
LOADS = {
    "samples": "case('keister-5').solve(algorithm='sobol', budget=n * 2**22, rng=1)",
    "steps": "case('heston-call').solve(steps=500 * n, budget=2**13, rng=1)",
    "queries": "case('call-surface').solve(atol=0.02, rng=1)(np.full(20_000 * n, 99), 0.2, 1)",
    "dates": "case('put-36').solve(dates=50 * n, steps=50 * n, budget=2**15, rng=1)",
}
_SCRIPT = """
import time, numpy as np
from quietmc.testing import case
for n in (1, {n}):
    started = time.perf_counter()
    {load}
peak = int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 1024
print([time.perf_counter() - started, peak])
"""


class _Metered(ThreadPoolExecutor):
    """One thread, which notes each task's seconds and the bytes of its result."""

    def __init__(self) -> None:
        super().__init__(1)
        self.tasks: list[tuple[float, int]] = []

    def submit(self, task: Any, /, *arguments: Any) -> Any:
        def metered() -> Any:
            result, seconds = timed(lambda: task(*arguments))
            self.tasks.append((seconds, len(pickle.dumps(result))))
            return result

        return super().submit(metered)


def _adaptive() -> Iterator[list[str]]:
    """Yield the times on clusters that start with no workers, as medians of three."""
    from distributed import Client, LocalCluster

    def slow(x: float) -> float:
        time.sleep(0.1)
        return abs(x - 0.3)

    def seconds(work: Callable[[Any], object]) -> float:
        with (
            LocalCluster(
                n_workers=0, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
            ) as cluster,
            Client(cluster) as client,
        ):
            cluster.adapt(minimum=0, maximum=8)
            return timed(lambda: work(client))[1]

    def ours(algorithm: str, client: Any) -> object:
        box, options = qm.blackbox(slow), {"algorithm": algorithm, "budget": 256, "rng": 1}
        return qm.integrate(box, "uniform(0, 1)", executor=client, **options)

    works = [
        lambda client: client.gather(client.map(slow, np.linspace(0, 1, 256))),
        *(functools.partial(ours, name) for name in ("auto", "plain")),
    ]
    mapped, *times = np.median([list(map(seconds, works)) for _ in range(3)], axis=0)
    for name, own in zip(("auto", "plain"), times, strict=True):
        yield [
            f"256 points of 0.1 s on an adaptive cluster of 0 to 8 workers, under `{name}`",
            f"{own:.1f} s, and {mapped:.1f} s by `client.map`",
            *at_least(mapped / own, 0.5),
        ]


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    from distributed import Client

    slow = qm.blackbox(lambda x: time.sleep(0.02) or abs(x - 0.3))

    def solve(**more: Any) -> float:
        return qm.integrate(
            slow, "uniform(0, 1)", algorithm="plain", budget=512, rng=1, **more
        ).seconds

    alone = solve()
    with (
        ThreadPoolExecutor(8) as threads,
        Client(n_workers=8, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as dask,
    ):
        solve(executor=dask)
        for label, executor in [("threads", threads), ("Dask workers", dask)]:
            shared = solve(executor=executor)
            yield [
                f"A box that sleeps 20 ms a point, on 8 {label}",
                f"{shared:.2f} s, and {alone:.1f} s on one",
                *at_least(alone / shared, 6),
            ]
        _, seconds = timed(lambda: dask.gather(dask.map(abs, range(2000))))
        yield ["An empty Dask task", f"{seconds / 2:.1f} ms", "", ""]
    yield from _adaptive()
    with _Metered() as metered:
        total = (
            case("heston-call")
            .solve(algorithm="plain", budget=2**23, rng=1, executor=metered)
            .seconds
        )
    seconds, sizes = np.transpose(metered.tasks)
    yield [
        "A task of Heston paths",
        f"{np.median(seconds):.2f} s, returning {np.median(sizes) / 1000:.1f} kB",
        "",
        "",
    ]
    yield [
        "The driver's own time a task",
        f"{1e3 * (total - seconds.sum()) / len(seconds):.2f} ms",
        "",
        "",
    ]
    for name, load in LOADS.items():
        (usual, less), (tenfold, more) = (
            json.loads(in_new_process(_SCRIPT.format(n=n, load=load))) for n in (1, 10)
        )
        yield [
            f"Ten times the {name}",
            f"{usual:.2f} to {tenfold:.2f} s; {less:.0f} to {more:.0f} MB",
            *verdict(at_most(tenfold / usual, 12)),
        ]
