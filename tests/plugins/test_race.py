"""The race between ways to sample the levels."""

import numpy as np
import pytest

import quietmc as qm
from quietmc import kit
from quietmc._multilevel.race import LevelRace
from support import HESTON_CALL, heston


def started(rng, **options):
    """Return an estimator with coupled levels, and those of a race that has displaced others."""
    held = []

    class Holding(kit.Algorithm):
        name = "holding"

        def expect(self, problem, run):
            process = problem.process()
            samplers = [
                kit.LevelSampler(own, sobol=True, coupled=True)
                for own in (process, problem.smoothed(process, run))
            ]
            estimator, race = kit.MultilevelEstimator(problem, run, samplers[0]), LevelRace([])
            plain, smooth = ([estimator.started(own, k) for k in range(4)] for own in samplers)
            estimator.levels, race._displaced = plain, (samplers[1], smooth)
            held.extend([estimator, race])
            return problem.estimate(run, kit.Chain(process, 1))

    qm.expect(heston(), HESTON_CALL, algorithm=Holding(), rng=rng, **options)
    return held


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
def test_levels_that_were_displaced_by_luck_come_back():
    estimator, race = started(1, atol=1e-3, budget=10**5)
    assert race.advance(estimator, estimator.combined(estimator.levels))
    assert estimator.sampler.process.smoothing
    assert race.why.endswith("taken up again")


def test_under_a_budget_cheap_paths_do_not_displace_accurate_ones():
    vol = qm.table([[0, 1], [50, 100, 150]], [[0.35, 0.25, 0.22], [0.3, 0.24, 0.22]])
    events = [
        qm.event(dates=[0.4, 0.8], data={"d": [3, 3.5]}, set={"s": "max(s - d, 0)"}),
        qm.event(rate=0.5, draw={"j": "normal(-0.1, 0.15)"}, set={"s": "s*exp(j)"}),
        qm.event(when="s <= 60", stop=True),
    ]
    asset = qm.SDE({"s": 100}, "0.05*s", "vol(t, s)*s", 1, parameters={"vol": vol}, events=events)
    records = []

    def listen(record):
        records.append(record)
        assert len(records) < 500, "the run goes round without sampling"

    # On this seed two sets of levels can each look the cheaper by the other's goal.
    payoff, options = "exp(-0.05*t) * max(s - 100, 0)", {"budget": 10**5, "rng": 1036420863}
    result = qm.expect(asset, payoff, at=[0.5, 1], progress=listen, **options)
    assert np.all(np.subtract(result.interval[1], result.value) < 0.1)
