"""`max_seconds`. Evaluations are counted, and how long a run took is left to the benchmarks."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from scipy import stats

import quietmc as qm
from quietmc.kit import Budget
from support import brownian

pytestmark = pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")


class Slow:
    """A black box of 20 ms, so that 1.2 s hold at most 60 calls."""

    calls = 0

    def __call__(self, x, k=0.0):
        self.calls += 1
        time.sleep(0.02)
        return abs(x - k)


@pytest.mark.parametrize("aim", [{}, {"atol": 1e-9}])
@pytest.mark.parametrize(
    "solve",
    [
        lambda f, **options: qm.integrate(f, "normal(0, 1)", **options),
        lambda f, **options: qm.integrate(f, "normal(0, 1)", algorithm="salt", **options),
        lambda f, **options: qm.approximate(f, "normal(0, 1)", **options),
        lambda f, **options: qm.expect(brownian(), f, **options),
    ],
)
def test_a_slow_black_box_gives_a_result_on_the_calls_that_fit(solve, aim):
    box = Slow()
    result = solve(qm.blackbox(box), max_seconds=1, rng=1, **aim)
    assert box.calls <= 60
    assert result.evaluations >= 2
    assert not (aim and result.converged)


def test_work_that_can_give_no_result_in_time_says_what_it_was_doing():
    box = Slow()
    with pytest.raises(qm.InputError, match="max_seconds ran out while"):
        qm.optimal_stopping(brownian(), qm.blackbox(box), dates=50, max_seconds=1)
    assert box.calls <= 60
    with pytest.raises(qm.InputError, match=r"ran out while tabulating studentized_range\(3, 10\)"):
        qm.integrate("x", stats.studentized_range(3, 10), max_seconds=0.1)
    with pytest.raises(qm.InputError, match="ran out while sampling"):
        qm.expect(brownian(), "x", steps=10**7, algorithm="plain", max_seconds=0.1)


def test_an_executor_that_never_gets_to_the_work_is_not_waited_for():
    with ThreadPoolExecutor(1) as busy:
        other_work = busy.submit(time.sleep, 1.5)
        with pytest.raises(qm.InputError, match="ran out while waiting for the executor"):
            qm.integrate(qm.blackbox(abs), "normal(0, 1)", executor=busy, max_seconds=0.1)
        assert other_work.running()


def test_a_call_inside_a_black_box_has_its_own_time():
    def nested(x):
        time.sleep(0.1)
        inner = qm.integrate(qm.blackbox(abs), "normal(0, 1)", algorithm="plain", budget=64, rng=1)
        counts.append(inner.evaluations)
        return x

    counts = []
    qm.integrate(qm.blackbox(nested), "normal(0, 1)", algorithm="plain", max_seconds=1, rng=1)
    assert set(counts) == {64}


@pytest.mark.parametrize("algorithm", ["auto", "longstaff-schwartz"])
@pytest.mark.parametrize("dates_learned", [2, 30])
def test_a_policy_that_was_cut_short_is_worth_the_european(algorithm, dates_learned, monkeypatch):
    asked = itertools.count()
    monkeypatch.setattr(Budget, "may_learn", property(lambda _: next(asked) < dates_learned))
    heston = qm.model(
        "heston", spot=100, variance=0.04, kappa=2, theta=0.04, xi=0.3, rho=-0.7, rate=0.05
    )
    put = qm.optimal_stopping(
        heston, "max(100 - s, 0)", dates=73, rate="r", algorithm=algorithm, rng=1
    )
    assert put.lower > 5.517 - 4.5 * put.lower_stderr
    assert "before the early dates were learned" in put.warnings[0]
