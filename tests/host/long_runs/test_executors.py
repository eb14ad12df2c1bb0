import json
import math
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
from quietmc._base.deadline import Deadline, under
from quietmc._cli import main
from support import call_price, heston, merton

# Dask leaves sockets for the collector to close.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


class Cluster:
    """A real scheduler and worker processes on loopback."""

    def __init__(self, folder, workers=2):
        self.folder, self.processes = folder, []
        # The scheduler is never given quietmc.
        self.start("scheduler", "--port=0", package="raise ImportError('it is not installed')")
        for _ in range(workers):
            self.add_worker()
        self.client = Client(
            scheduler_file=str(folder / "scheduler.json"), timeout=60, set_as_default=False
        )
        if workers:
            self.client.wait_for_workers(workers, timeout=60)

    def start(self, *arguments, package=None):
        """Start a process. `package` is the source of what it finds as quietmc."""
        (home := self.folder / str(len(self.processes))).mkdir()
        if package:
            (home / "quietmc.py").write_text(package)
        command = [
            sys.executable,
            "-m",
            "dask",
            *arguments,
            "--host=127.0.0.1",
            "--no-dashboard",
            "--dashboard-address=127.0.0.1:0",
            f"--scheduler-file={self.folder / 'scheduler.json'}",
        ]
        self.processes.append(
            subprocess.Popen(
                command, cwd=home, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
        )

    def add_worker(self, package=None):
        self.start("worker", "--nthreads=1", "--no-nanny", package=package)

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

    def is_sampling(self, arguments):
        return b"_same" not in arguments[2][:100]

    def submit(self, *arguments, **options):
        future = self.client.submit(*arguments, **options)
        if self.victim and self.is_sampling(arguments):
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


@pytest.fixture
def empty(tmp_path):
    started = Cluster(tmp_path, workers=0)
    yield started
    started.close()


def on(client, f=lambda x: x, **options):
    return qm.integrate(qm.blackbox(f), "uniform(0, 1)", budget=64, executor=client, **options)


def test_with_no_workers_or_a_silent_scheduler_the_time_is_kept_and_the_cause_named(empty):
    with pytest.raises(qm.Error, match="has no workers"), pytest.warns(match="Start some"):
        on(empty.client, max_seconds=0.5)
    empty.processes[0].send_signal(signal.SIGSTOP)
    try:
        with pytest.raises(qm.Error, match="does not answer"), pytest.warns(match="scheduler"):
            on(empty.client, max_seconds=0.5)
    finally:
        empty.processes[0].send_signal(signal.SIGCONT)
    empty.client.close()
    with pytest.raises(qm.Error, match="client is closed"):
        on(empty.client)


@pytest.mark.parametrize(
    ("package", "message"),
    [("import absent", "cannot import quietmc"), ("__version__ = '0.0.9'", "has quietmc 0.0.9")],
)
def test_a_worker_without_this_quietmc_says_so(empty, package, message):
    empty.add_worker(package)
    empty.client.wait_for_workers(1, timeout=60)
    with pytest.raises(qm.Error, match=message):
        on(empty.client)


def test_a_worker_without_the_users_module_says_so(cluster):
    with pytest.raises(qm.Error, match=r"cannot load your function .*'support'"):
        on(cluster.client, lambda x: call_price(100 + x))


def test_a_cluster_with_no_workers_yet_is_shown_all_the_work(empty):
    def slow(x):
        time.sleep(0.2)
        return x

    def count_when_all_have_come():
        deadline = time.monotonic() + 60
        while len(empty.client.futures) < 32 and time.monotonic() < deadline:
            time.sleep(0.05)
        counts.append(len(empty.client.futures))
        empty.client.close()

    counts = []
    (watcher := threading.Thread(target=count_when_all_have_come)).start()
    with pytest.raises(qm.Error, match="client is closed"):
        on(empty.client, slow, algorithm="plain")
    watcher.join()
    assert counts[0] >= 32


@pytest.mark.parametrize(
    "sde", [heston(), merton().with_events([qm.event(dates=[0.31], stop="s < 90")])]
)
def test_paths_are_the_same_from_an_executor(cluster, sde):
    watched = Counted(cluster.client)
    there = qm.simulate(sde, 20, 50_001, rng=1, executor=watched)
    assert np.array_equal(there, qm.simulate(sde, 20, 50_001, rng=1))
    assert watched.tasks > 1


class Counted(Watched):
    def __init__(self, client):
        super().__init__(client, None)
        self.tasks = 0

    def submit(self, *arguments, **options):
        self.tasks += 1
        return super().submit(*arguments, **options)


@pytest.mark.parametrize("kind", ["sobol", "callback", "approximate"])
def test_process_pools_take_lambdas(kind):
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        assert SOLVE[kind](rng=5, executor=pool) == SOLVE[kind](rng=5)


@pytest.mark.parametrize("kind", ["plain", "arguments", "message", "lock", "library"])
def test_a_black_boxs_own_exception_comes_back_with_its_point(kind):
    class SolverError(Exception):
        pass

    class CodedError(Exception):
        def __init__(self, code, *, stage):
            super().__init__(f"code {code}")
            self.stage = stage

    class WordedError(Exception):
        def __init__(self, code):
            super().__init__(f"code {code}")

    def made():
        locked = SolverError("held")
        locked.lock = threading.Lock()
        return {
            "plain": SolverError("diverged", 3),
            "arguments": CodedError(3, stage="mesh"),
            "message": WordedError(3),
            "lock": locked,
            "library": json.JSONDecodeError("no number", "{", 1),
        }[kind]

    def f(x):
        if (os.getpid(), threading.get_ident()) != driver:
            raise made()
        return x

    driver = os.getpid(), threading.get_ident()
    for pool in ProcessPoolExecutor(1, multiprocessing.get_context("fork")), ThreadPoolExecutor(1):
        with pool:
            with pytest.raises(type(made())) as caught:
                on(pool, f)
            assert str(caught.value) == str(made())
            assert vars(caught.value).keys() == {*vars(made()), "__notes__"}
            assert caught.value.__notes__[0].startswith("It was raised by f at x = 0.")
            assert on(pool, rng=1).interval == on(None, rng=1).interval


@pytest.mark.parametrize("seconds", [1e10, 1e300])
def test_a_cap_on_time_may_be_too_long_for_the_system_to_wait(seconds):
    def slow(x):
        time.sleep(1e-4)
        return x

    with ThreadPoolExecutor(1) as pool:
        assert on(pool, slow, max_seconds=seconds, rng=1).value == pytest.approx(0.5, abs=0.01)


def test_a_forked_worker_does_not_keep_the_deadline_of_the_run_that_started_it():
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        with under(Deadline(-math.inf)):
            pool.submit(int).result()
        assert on(pool, rng=1).interval == on(None, rng=1).interval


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
