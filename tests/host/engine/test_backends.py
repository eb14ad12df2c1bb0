"""No result shows whether machine code was generated, or whether lanes were packed."""

import dataclasses
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import quietmc as qm
from quietmc.kit import Chain, Process, Program, Run, Stage, draw, fn, variable
from support import assert_covers

CALLS = """
import quietmc as qm

heston = qm.model("heston", spot=100, variance=0.09, kappa=2, theta=0.09, xi=0.3, rho=-0.5)
merton = qm.model("merton", spot=100, vol=0.2, intensity=2, jump_mean=-0.1, jump_sd=0.15)
book = qm.payoff("max(s - k, 0)", data={"k": range(60, 140, 2)}, at=[0.5, 1] * 20)
options = {"budget": 2**12, "rng": 1}
for result in [
    qm.expect(heston, book, **options),
    qm.expect(merton, "log(s)", **options),
    qm.sensitivities(heston, "s", ["v", "xi"], method="adjoint", steps=16, **options),
    qm.integrate("exp(-900*x) + log(x^40)/1000", "uniform(0.001, 1)", algorithm="sobol", **options),
]:
    print(result.value.tobytes().hex() if hasattr(result.value, "tobytes") else result.value.hex())
try:
    print([line for line in open("/proc/self/maps") if line.split()[1].startswith("rwx")])
except FileNotFoundError:
    print([])
"""


def test_generated_code_gives_the_interpreter_s_bits_and_is_never_writable():
    command = [sys.executable, "-W", "ignore", "-c", CALLS]
    never, always = (
        subprocess.check_output(command, env=os.environ | {"QUIETMC_JIT": policy}, text=True)
        for policy in ("off", "always")
    )
    assert always == never
    assert always.splitlines()[4:] == ["[]"]


def walking(*events):
    return qm.SDE({"x": 0, "n": 0}, {"x": 1}, {"x": 1}, horizon=8, events=events)


COUNTING = qm.event(rate="1 + x^2/4", draw={"y": "normal(0, 1)"}, set={"n": "n + y"})
IDLING = {
    "a wall": walking(qm.event(when="x > 1", stop=True)),
    "dates": walking(qm.event(dates=20, stop="x > 1")),
    "killing": walking(qm.event(rate=1, stop=True)),
    "jumps": walking(COUNTING),
    "jumps and a wall": walking(COUNTING, qm.event(when="x > 1", stop=True)),
}


@pytest.mark.parametrize("name", IDLING)
@pytest.mark.parametrize("count", [1, 129, 2048 + 700, "sobol"])
def test_packed_lanes_end_as_the_paths_that_are_recorded_in_step(name, count):
    chain = Chain(Process.of(IDLING[name], qm.scheme("euler")), 200 if count == "sobol" else 21)
    stream, program = Run(rng=1).stream(), chain.program(chain.state[:2])
    samples = stream.sobol(4096) if count == "sobol" else stream.take(count)
    assert bool(program.stages[1].stops) == (name != "jumps")
    frames = np.empty((chain.steps + 2, 2, samples.count))
    program.record(samples, frames)
    assert np.array_equal(program.values(samples), frames[-1])


def test_a_payoff_that_still_changes_after_a_stop_keeps_its_lanes_at_work():
    chain, clock = Chain(Process.of(IDLING["dates"], qm.scheme("euler")), 20), variable("clock")
    program = chain.program([clock], carry={clock: clock + 1})
    assert np.all(program.values(Run(rng=1).stream().take(4096)) == 20)


def test_paths_that_draw_their_own_numbers_draw_independent_ones_of_each_law():
    draws = [draw(law) for law in ("normal", "uniform", "normal", "normal", "two-point")]
    last = [variable("last") for _ in draws]
    steps = Stage(last, draws, draws, repeats=3, stops=[])
    frames = np.empty((4, len(draws), count := 2**15))
    Program(Stage([], [0] * len(draws)), steps).record(Run(rng=1).stream().take(count), frames)
    for place, law in enumerate(["norm", "uniform", "norm", "norm"]):
        assert stats.kstest(frames[1:, place].ravel(), law).pvalue > 1e-4
    rows = frames[1:].reshape(-1, count)
    rows = np.vstack(
        [rows, np.roll(rows, 1, axis=1), frames[1:, [0, 2, 3]].reshape(-1, count) ** 2]
    )
    # Squares have a kurtosis, but the correlation of independent ones is still 1/√n.
    assert np.abs(np.corrcoef(rows) - np.eye(len(rows))).max() < 5 / count**0.5


@pytest.mark.parametrize("algorithm", ["plain", "sobol"])
def test_paths_that_stop_early_have_wald_s_mean_time(algorithm):
    wall = qm.event(when="x > 1", stop=True)
    sde = qm.SDE({"x": 0, "clock": 0}, [1, 1], {"x": 0.5}, horizon=10, events=[wall])
    result = qm.expect(sde, "clock", steps=1000, algorithm=algorithm, budget=2**15, rng=1)
    assert_covers(result, 1, slack=0.002)


def test_a_failure_among_packed_lanes_names_its_step():
    x, flag, step, u = variable("x"), variable("flag"), variable("step"), draw("uniform")
    moves = [fn.where(flag, x, x + fn.log(abs(step - 7))), fn.maximum(flag, u < 0.3)]
    stage = Stage([x, flag], moves, [u], 30, step, lambda failure: f"step {failure.repeat}")
    program = Program(
        Stage([], [0, 0]), dataclasses.replace(stage, stops=[flag]), Stage([x, flag], [1])
    )
    with pytest.raises(qm.InputError, match="step 7"):
        program.moments(Run(rng=1).stream().take(4096))
