import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from click.testing import CliRunner
from distributed import Client

import quietmc as qm
from problems import SOLVE
from quietmc._cli import main

# Dask leaves sockets for the collector to close.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


class Cluster:
    """A real scheduler and worker processes on loopback."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self.start("scheduler", "--port=0", "--no-dashboard", "--dashboard-address=127.0.0.1:0")
        for _ in range(2):
            self.add_worker()
        self.client = Client(
            scheduler_file=str(folder / "scheduler.json"), timeout=60, set_as_default=False
        )
        self.client.wait_for_workers(2, timeout=60)

    def start(self, *arguments):
        command = [
            sys.executable,
            "-m",
            "dask",
            *arguments,
            "--host=127.0.0.1",
            f"--scheduler-file={self.folder / 'scheduler.json'}",
        ]
        self.processes.append(
            subprocess.Popen(
                command, cwd=self.folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
        )

    def add_worker(self):
        self.start(
            "worker",
            "--nthreads=1",
            "--no-nanny",
            "--no-dashboard",
            "--dashboard-address=127.0.0.1:0",
        )

    def close(self):
        self.client.close()
        for process in self.processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    started = Cluster(tmp_path_factory.mktemp("dask"))
    yield started
    started.close()


class Watched:
    """A client that kills a worker just after the first piece of sampling is handed out."""

    def __init__(self, client, victim):
        self.client, self.victim = client, victim

    def __getattr__(self, name):
        return getattr(self.client, name)

    def submit(self, *arguments, **options):
        future = self.client.submit(*arguments, **options)
        if self.victim and "retries" in options:
            time.sleep(0.01)
            os.kill(self.victim.pid, signal.SIGKILL)
            self.victim = None
        return future


def test_dask_gives_the_same_bits_even_when_a_worker_is_killed(cluster):
    for kind, solve in SOLVE.items():
        local = solve(rng=5, workers=1)
        cluster.client.wait_for_workers(2, timeout=60)
        assert solve(rng=5, executor=cluster.client) == local, kind
        watched = Watched(cluster.client, cluster.processes[-1])
        assert solve(rng=5, executor=watched) == local, kind
        assert cluster.processes[-1].wait(timeout=10) == -signal.SIGKILL, kind
        cluster.add_worker()
    flags = ["run", "heston-call", "--set", "atol=0.005", "--seed", "1", "--json"]
    there, here = (
        json.loads(CliRunner().invoke(main, flags + more).stdout)
        for more in (["--scheduler", cluster.client.scheduler.address], [])
    )
    assert there["interval"] == here["interval"]


@pytest.mark.parametrize("kind", ["sobol", "callback", "approximate"])
def test_process_pools_take_lambdas(kind):
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        assert SOLVE[kind](rng=5, executor=pool) == SOLVE[kind](rng=5)


def test_a_black_box_keeps_every_worker_busy():
    # Each call waits until eight are running, which a lack of batches would never allow.
    barrier, armed = threading.Barrier(8, timeout=20), threading.Event()

    def f(x):
        if threading.current_thread() is not threading.main_thread() and not armed.is_set():
            barrier.wait()
            armed.set()
        return x

    with ThreadPoolExecutor(8) as pool:
        qm.integrate(qm.blackbox(f), "uniform(0, 1)", algorithm="plain", budget=40, executor=pool)
    assert armed.is_set()


def test_tasks_in_flight_are_bounded():
    class Counting(ThreadPoolExecutor):
        def submit(self, *arguments):
            futures.append(super().submit(*arguments))
            waiting.append(sum(not future.done() for future in futures))
            return futures[-1]

    futures, waiting = [], []
    with Counting(2) as pool:
        qm.integrate(
            lambda x: np.asarray(x, float),
            "uniform(0, 1)",
            algorithm="plain",
            budget=10**6,
            executor=pool,
        )
    assert len(futures) > 100
    assert max(waiting) <= 6


def test_a_value_that_is_not_finite_is_explained_from_afar():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(qm.InputError, match="it is nan at x = -"),
    ):
        qm.integrate(
            "log(x + 4.5)", "normal(0, 1)", algorithm="plain", budget=10**8, executor=pool, rng=1
        )


def test_a_fork_after_a_run_can_run_and_so_can_two_threads():
    expected = SOLVE["expect"](rng=5)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(SOLVE["expect"](rng=5) != expected)
    )
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda _: SOLVE["expect"](rng=5), range(2))) == [expected] * 2
