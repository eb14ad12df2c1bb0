import math

import pytest

import quietmc as qm
from quietmc.kit import Budget, IidTally, Program, Run, Stage, draw


def test_a_pilot_shrinks_with_the_budget_down_to_its_least():
    sizes = [Budget(n).share(16, most=128, least=4) for n in (None, 10**6, 160, 10)]
    assert sizes == [128, 128, 10, 4]


def test_evaluations_are_the_cap_if_there_is_one_and_otherwise_work():
    assert Budget(100).affords(100, work=1e30)
    assert not Budget(100).affords(101)
    assert Budget().affords(1e30, work=1e9, work_done=1e9)
    assert not Budget().affords(1, work=2e9, work_done=2e9)
    assert Budget(has_tolerance=True).affords(1, work=2e9, work_done=2e9)
    assert not Budget(100).affords(1, work=math.inf)


def test_a_step_is_forecast_at_the_pace_so_far(monkeypatch):
    monkeypatch.setattr(Budget, "elapsed", 4.0)
    limits = Budget(seconds=10)
    assert (limits.affords(1, 1e9, 1e9), limits.affords(1, 2e9, 1e9)) == (True, False)
    assert (limits.may_learn, limits.within(None, 0.5).may_learn) == (True, False)


def test_a_phase_spends_from_the_whole():
    whole = Budget(100)
    whole.within(30).spend(20)
    assert (whole.left, whole.within(30).left) == (80, 10)


def test_a_default_yields_to_the_user():
    budgets = [Budget(), Budget(5), Budget(has_tolerance=True)]
    for budget in budgets:
        budget.default_to(50)
    assert [budget.evaluations for budget in budgets] == [50, 5, None]


def test_a_tally_finds_its_outputs_by_name_in_any_order():
    u = draw("uniform")
    program = Program(Stage([], [3 * u, 7, u], [u]), names={"plain": 1, "weight": 1, "value": 1})
    tally = IidTally(Run(rng=1), program)
    tally.grow(1000, 1000)
    assert tally.plain_sd == pytest.approx(3 * tally.sd_of("value"))
    assert (tally.mean_of("weight"), tally.value) == (
        7,
        pytest.approx(0.5, abs=4.5 * tally.stderr[0]),
    )


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"value": 2}, "count the program's 3"),
        ({"mean": 3}, "named 'value'"),
        ({"value": 2, "plain": 1}, "for each"),
    ],
)
def test_names_that_do_not_fit_are_refused(names, message):
    with pytest.raises(qm.InputError, match=message):
        IidTally(Run(), Program(Stage([], [1, 2, 3]), names=names))
