import contextlib
import errno
import math
import multiprocessing
import os
import random
import shutil
import signal
import struct
import sys
import time
import types
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import quietmc as qm
from problems import SOLVE
from quietmc._runtime import runner
from quietmc._runtime.journal import Journal
from quietmc._runtime.paid_runs import PaidRuns
from support import black_scholes

FORK = multiprocessing.get_context("fork")


class Counted:
    """A black box that counts its calls, and can fail on one of them."""

    def __init__(self, fails_at=math.inf, error=ZeroDivisionError):
        self.calls, self.fails_at, self.error = 0, fails_at, error

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.fails_at:
            raise self.error
        return abs(x - 0.3)

    def solve(self, **options):
        return qm.integrate(
            qm.blackbox(self), "uniform(0, 1)", **{"algorithm": "plain", "budget": 20_000} | options
        )


@pytest.mark.parametrize("kind", SOLVE)
def test_a_checkpoint_cut_anywhere_resumes_to_the_same_bits(kind, tmp_path):
    path, unbroken = tmp_path / "run", SOLVE[kind](rng=5)
    assert SOLVE[kind](rng=5, checkpoint=path) == unbroken
    path.write_bytes(path.read_bytes()[: max(path.stat().st_size * 3 // 4, 600)])
    assert SOLVE[kind](checkpoint=path) == unbroken


def test_a_finished_run_does_no_chunk_again(tmp_path, monkeypatch):
    first = SOLVE["expect"](checkpoint=tmp_path / "run")
    monkeypatch.setattr(runner, "_moments", lambda job: pytest.fail("a chunk was repeated"))
    runner._moments.__name__ = "_moments"
    assert SOLVE["expect"](checkpoint=tmp_path / "run") == first


def test_twenty_kills_change_no_bit_and_repeat_only_what_was_in_flight(tmp_path):
    log = os.open(tmp_path / "calls", os.O_WRONLY | os.O_CREAT | os.O_APPEND)

    def solve(pause=0.0, **options):
        def f(a, b):
            os.write(log, b".")
            time.sleep(pause)
            return abs(a - b)

        return qm.integrate(qm.blackbox(f), ["normal(0, 1)"] * 2, budget=12_000, rng=3, **options)

    def calls():
        return (tmp_path / "calls").stat().st_size

    source = random.Random(0)
    for _ in range(20):
        goal = calls() + source.randint(1, 500)
        child = FORK.Process(target=solve, args=(2e-4,), kwargs={"checkpoint": tmp_path / "run"})
        child.start()
        while calls() < goal and child.is_alive():
            time.sleep(0.001)
        child.kill()
        child.join()
        assert child.exitcode == -signal.SIGKILL
    resumed, spent = solve(checkpoint=tmp_path / "run"), calls()
    assert resumed.interval == solve().interval
    # A batch of these is at most 256 points, and each start probes f a few times.
    assert spent - resumed.evaluations <= 20 * (256 + 9)
    os.close(log)


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_a_failure_in_f_loses_no_finished_batch(error, tmp_path):
    with pytest.raises(error) as caught:
        Counted(15_000, error).solve(checkpoint=tmp_path / "run", rng=1)
    if error is KeyboardInterrupt:
        assert caught.value.__notes__[0].startswith("So far: 0.2")
    again = Counted()
    assert again.solve(checkpoint=tmp_path / "run").interval == Counted().solve(rng=1).interval
    assert again.calls <= 5000 + 256 + 3


@pytest.mark.parametrize("algorithm", ["plain", "sobol", "auto"])
def test_a_tighter_tolerance_reuses_what_was_paid_for(algorithm, tmp_path):
    options = {"algorithm": algorithm, "budget": None, "checkpoint": tmp_path / "run"}
    atol, again = 4e-3 if algorithm == "plain" else 2e-5, Counted()
    loose = Counted().solve(atol=atol, rng=1, **options)
    tight = again.solve(atol=atol / 3, **options)
    assert (
        again.calls
        <= tight.evaluations - (0.3 if algorithm == "auto" else 0.99) * loose.evaluations
    )


def test_a_random_simulator_keeps_each_of_its_results(tmp_path):
    source = random.Random(0)
    f = qm.blackbox(lambda x: x + source.random())
    first, second = (
        qm.integrate(f, "poisson(1)", algorithm="plain", budget=500, checkpoint=tmp_path / "run")
        for _ in range(2)
    )
    assert first.interval == second.interval


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": qm.blackbox(lambda x: abs(x - 0.4))}, "another problem"),
        ({"f": "abs(x - 0.3)"}, "another problem"),
        ({"inputs": "uniform(0, 2)"}, "another problem"),
        ({"algorithm": "sobol"}, "another problem or algorithm"),
        ({"rng": 2}, "the seed 1"),
    ],
)
def test_another_problems_checkpoint_is_refused_and_untouched(changes, message, tmp_path):
    options = {
        "f": qm.blackbox(Counted()),
        "inputs": "uniform(0, 1)",
        "algorithm": "plain",
        "budget": 100,
        "rng": 1,
        "checkpoint": tmp_path / "run",
    }
    qm.integrate(**options)
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(qm.InputError, match=message):
        qm.integrate(**options | changes)
    assert (tmp_path / "run").read_bytes() == before


@pytest.mark.parametrize(
    ("content", "message"),
    [("my notes", "not a quietmc checkpoint"), ("quietmc checkpoint 2\n...", "newer")],
)
def test_other_files_are_refused_and_untouched(content, message, tmp_path):
    (tmp_path / "run").write_text(content)
    with pytest.raises(qm.InputError, match=message):
        Counted().solve(checkpoint=tmp_path / "run")
    assert (tmp_path / "run").read_text() == content


def test_a_checkpoint_in_use_is_refused_here_and_in_another_process(tmp_path):
    def intrude():
        with pytest.raises(qm.InputError, match="in use"):
            Counted().solve(checkpoint=tmp_path / "run")

    def meanwhile(_):
        intrude()
        (child := FORK.Process(target=intrude)).start()
        child.join()
        outcomes.append(child.exitcode)

    outcomes = []
    Counted().solve(checkpoint=tmp_path / "run", budget=100, progress=meanwhile)
    assert set(outcomes) == {0}


def test_a_checkpoint_stays_locked_when_its_own_process_copies_it(tmp_path):
    def intrude():
        with pytest.raises(qm.InputError, match="in use"):
            Counted().solve(checkpoint=tmp_path / "link")

    with contextlib.closing(Journal(tmp_path / "run")):
        shutil.copy(tmp_path / "run", tmp_path / "backup")
        (tmp_path / "link").hardlink_to(tmp_path / "run")
        intrude()
        (child := FORK.Process(target=intrude)).start()
        child.join()
    assert child.exitcode == 0


def test_a_forked_worker_does_not_hold_the_lock_of_a_run_that_was_killed(tmp_path):
    (started, starts), (ended, ends) = os.pipe(), os.pipe()

    def run():
        journal = Journal(tmp_path / "run")
        if not os.fork():
            os.close(ends)
            journal.close()
            os.write(starts, b".")
            os.read(ended, 1)
            os._exit(0)
        signal.pause()

    (child := FORK.Process(target=run)).start()
    try:
        os.read(started, 1)
        with pytest.raises(qm.InputError, match="in use"):
            Journal(tmp_path / "run")
        child.kill()
        child.join()
        assert Counted().solve(checkpoint=tmp_path / "run", budget=100).evaluations == 100
    finally:
        child.kill()
        for descriptor in (started, starts, ended, ends):
            os.close(descriptor)


def test_on_windows_the_lock_is_on_no_byte_that_a_copy_would_read(tmp_path, monkeypatch):
    def locking(descriptor, mode, count):
        place = os.lseek(descriptor, 0, os.SEEK_CUR)
        if mode == "lock" and place in locked:
            raise OSError(errno.EACCES, "Permission denied")
        (locked.add if mode == "lock" else locked.remove)(place)

    locked, msvcrt = set(), types.SimpleNamespace(locking=locking, LK_NBLCK="lock", LK_UNLCK="")
    written(tmp_path / "run")
    monkeypatch.setitem(sys.modules, "msvcrt", msvcrt)
    monkeypatch.setattr(sys, "platform", "win32")
    with contextlib.closing(Journal(tmp_path / "run")) as journal:
        assert len(journal.records()) == 3
        assert min(locked) > (tmp_path / "run").stat().st_size
        with pytest.raises(qm.InputError, match="in use"):
            Journal(tmp_path / "run")
    assert not locked


LABELS = [{"problem": "p", "seed": 7}, {"chunk": "a"}, {"chunk": "b"}]


def written(path):
    """Write a small checkpoint, and return its bytes."""
    with contextlib.closing(Journal(path)) as journal:
        journal.records()
        for number, label in enumerate(LABELS):
            journal.append(label, [np.array([number + 0.1])])
    return path.read_bytes()


def record_ends(content):
    ends = [content.index(b"\n") + 1]
    while ends[-1] < len(content):
        ends.append(ends[-1] + 12 + struct.unpack_from("<Q", content, ends[-1])[0])
    return ends


def numbers_after_adding_one(path):
    """Return the number in each record, and add a record with 9."""
    with contextlib.closing(Journal(path)) as journal:
        numbers = [arrays[0].item() for _, arrays in journal.records()]
        journal.append({"chunk": "c"}, [np.array([9.0])])
    return numbers


def flipped(content, bit):
    content = bytearray(content)
    content[bit // 8] ^= 1 << bit % 8
    return bytes(content)


def test_any_flipped_bit_warns_and_loses_at_most_its_own_record(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    ends = record_ends(whole := written(path := tmp_path / "run"))
    for bit in range(0, 8 * len(whole), 3):
        path.write_bytes(damaged := flipped(whole, bit))
        if bit // 8 == ends[0] - 2 and damaged[bit // 8 : ends[0] - 1].isdigit():
            with pytest.raises(qm.InputError, match="newer"):
                numbers_after_adding_one(path)
            continue
        kept = [0.1] + [k + 0.1 for k in (1, 2) if not ends[k] <= bit // 8 < ends[k + 1]]
        for expected in (kept, [*kept, 9]):
            with pytest.warns(qm.CheckpointWarning, match="damaged in 1 place"):
                assert numbers_after_adding_one(path) == expected
        assert path.read_bytes().startswith(damaged)


def test_any_torn_tail_is_dropped_quietly(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    ends = record_ends(whole := written(path := tmp_path / "run"))
    for torn in [whole + bytes(100), *(whole[:size] for size in range(len(whole)))]:
        path.write_bytes(torn)
        kept = [k + 0.1 for k in range(3) if ends[k + 1] <= len(torn)]
        assert numbers_after_adding_one(path) == kept
        assert numbers_after_adding_one(path) == [*kept, 9]


@pytest.mark.parametrize("record", [0, 2, -2])
def test_a_damaged_checkpoint_repeats_only_the_runs_of_one_record(tmp_path, record):
    first = Counted().solve(checkpoint=(path := tmp_path / "run"), budget=1000)
    start = record_ends(path.read_bytes())[record]
    path.write_bytes(flipped(path.read_bytes(), 8 * (start + 30)))
    for most_calls in (256 * bool(record), 0):
        with pytest.warns(qm.CheckpointWarning):
            resumed = (again := Counted()).solve(checkpoint=path, budget=1000)
        assert resumed.interval == first.interval
        assert again.calls <= most_calls + 4


@pytest.mark.filterwarnings("ignore::quietmc.CheckpointWarning")
def test_a_checkpoint_whose_first_record_is_ruined_resumes_with_its_seed(tmp_path):
    options = {"checkpoint": (path := tmp_path / "run"), "budget": 1000}
    first = Counted().solve(rng=3, **options)
    path.write_bytes(ruined := path.read_bytes().replace(b'"seed": 3', bytes(9)))
    with pytest.raises(qm.InputError, match="Give the seed"):
        Counted().solve(**options)
    with pytest.raises(qm.InputError, match="another problem"):
        qm.integrate(qm.blackbox(lambda x: x), "uniform(0, 1)", rng=3, **options)
    assert path.read_bytes() == ruined
    # The record is written again, with the results at 8 probes.
    for seed, calls in ((3, 4 + 8), (None, 4)):
        assert (again := Counted()).solve(rng=seed, **options).interval == first.interval
        assert again.calls == calls


def test_a_full_disk_warns_and_catches_up(tmp_path):
    import resource

    def solve():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        _, most = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, most))
        with pytest.warns(qm.CheckpointWarning):
            Counted().solve(
                checkpoint=tmp_path / "run",
                rng=1,
                progress=lambda _: resource.setrlimit(resource.RLIMIT_FSIZE, (most, most)),
            )

    (child := FORK.Process(target=solve)).start()
    child.join()
    again = Counted()
    assert again.solve(checkpoint=tmp_path / "run").interval == Counted().solve(rng=1).interval
    assert (child.exitcode, again.calls) == (0, 4)


def test_a_checkpoint_of_format_1_still_opens(tmp_path):
    shutil.copy(
        Path(__file__).parents[2] / "fixtures" / "format-1" / "checkpoint", tmp_path / "run"
    )
    again = Counted()
    assert np.isfinite(again.solve(checkpoint=tmp_path / "run", budget=64).value)
    assert again.calls == 4


def test_an_edit_that_only_shows_in_the_tail_is_noticed(tmp_path):
    def solve(cap):
        f = qm.blackbox(lambda x: min(x, cap))
        return qm.integrate(f, "normal(0, 1)", budget=8192, rng=1, checkpoint=tmp_path / "run")

    solve(3)
    with pytest.raises(qm.InputError, match="another problem"):
        solve(5)


@pytest.mark.parametrize(
    ("first", "second", "is_same"),
    [
        ({"f": "2*x"}, {"f": "x * 2"}, True),
        ({"f": "2*x"}, {"f": lambda x: 2 * x}, True),
        ({"f": "2*x"}, {"f": "3*x"}, False),
        ({"f": lambda x: 2 * x}, {"f": lambda x: 3 * x}, False),
        ({"inputs": stats.beta(2, 5)}, {"inputs": stats.beta(2, 6)}, False),
        ({"algorithm": "salt"}, {"algorithm": {"name": "salt", "gamma": 0.05}}, True),
        ({"algorithm": "salt"}, {"algorithm": {"name": "salt", "basis": "cosine"}}, False),
    ],
)
def test_a_problem_is_known_however_it_is_written(first, second, is_same, tmp_path):
    usual = {"f": "x", "inputs": "uniform(0, 1)", "budget": 200, "checkpoint": tmp_path / "run"}
    seed = qm.integrate(**usual | first, rng=7).seed
    with contextlib.nullcontext() if is_same else pytest.raises(qm.InputError, match="another"):
        assert qm.integrate(**usual | second).seed == seed


def _digital(strike, wrap, **options):
    return qm.expect(black_scholes(), wrap(lambda s: np.asarray(s > strike, float)), **options)


def _local_vol(height, **options):
    def vol(t, s):
        return np.interp(np.asarray(s, float), [60, 80, 90, 95], [0.3, 0.25, height, 0.2]) * s

    return qm.expect(qm.SDE({"s": 100.0}, 0, vol, 1.0), "max(s - 100, 0)", steps=4, **options)


EDITS = {
    "a box's strike, up": lambda k, **options: _digital(110 + k, qm.blackbox, **options),
    "a box's strike, down": lambda k, **options: _digital(110 - k, qm.blackbox, **options),
    "a callback's strike": lambda k, **options: _digital(
        110 + k, lambda f: lambda s: f(np.asarray(s, float)), **options
    ),
    "one knot of a curve": lambda k, **options: _local_vol(0.22 + k / 100, **options),
    "beside a large constant": lambda k, **options: qm.integrate(
        qm.blackbox(lambda x: 1e9 + x ** (1 + k)), "uniform(0, 1)", **options
    ),
}


@pytest.mark.parametrize("edit", EDITS)
def test_a_small_edit_to_a_function_is_noticed(edit, tmp_path):
    options = {"budget": 2048, "algorithm": "plain", "rng": 1, "checkpoint": tmp_path / "run"}
    first = EDITS[edit](0, **options)
    with pytest.raises(qm.InputError, match="another problem"):
        EDITS[edit](1, **options)
    assert EDITS[edit](0, **options).interval == first.interval


def test_a_random_callback_is_taken_on_trust(tmp_path):
    source = np.random.default_rng(0)
    first, second = (
        qm.integrate(
            lambda x: x + source.random(len(x)),
            "uniform(0, 1)",
            algorithm="plain",
            budget=500,
            checkpoint=tmp_path / "run",
        )
        for _ in range(2)
    )
    assert first.interval == second.interval


def test_a_passing_nan_is_asked_for_again_and_nothing_else_is(tmp_path):
    class Flaky(Counted):
        def __call__(self, x):
            value = super().__call__(x)
            return math.nan if self.calls == 150 else value

    with pytest.raises(qm.InputError, match="must be finite"):
        Flaky().solve(budget=200, rng=1, checkpoint=tmp_path / "run")
    again = Counted()
    resumed = again.solve(budget=200, checkpoint=tmp_path / "run")
    assert resumed.interval == Counted().solve(budget=200, rng=1).interval
    assert again.calls == 4 + 1


def test_every_call_of_a_box_in_a_policys_regression_is_kept(tmp_path):
    def calls():
        box = Counted()
        options = {"algorithm": "longstaff-schwartz", "budget": 400, "checkpoint": tmp_path / "run"}
        qm.optimal_stopping(black_scholes(), qm.blackbox(box), dates=3, rate=0, **options)
        return box.calls

    assert (calls() > 1000, calls()) == (True, 4)


def test_a_point_that_another_processor_rounded_otherwise_is_paid_for_once():
    points = np.random.default_rng(1).lognormal(0, 10, (500, 3))
    runs = PaidRuns(points, np.arange(500.0)[:, np.newaxis])
    rounded = points * (1 + np.random.default_rng(2).integers(-8, 9, points.shape) * 2.0**-52)
    assert np.array_equal(np.ravel(runs.take(rounded)), np.arange(500))
    assert runs.take(points) == [None] * 500


@pytest.mark.parametrize(
    ("stored", "other"),
    [([1e-30, 1.0], 1e-20), ([1e9, 1e9 + 1e-3], 1e9 + 1e-5), ([1, 2], 1 + 1e-9), ([1, 2], np.nan)],
)
def test_a_point_that_is_only_near_a_paid_one_gets_none_of_its_result(stored, other):
    runs = PaidRuns(np.c_[stored].astype(float), np.ones((2, 1)))
    assert runs.take(np.array([[other]])) == [None]
