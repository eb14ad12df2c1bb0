"""Coverage over many problems, on enough seeds to fail intervals that are a quarter too narrow."""

import dataclasses
import math

import numpy as np
import pytest

from generated import drawn
from quietmc.testing import cases

SLOW = {"andersen", "stiff", "rare-event", "max-call-90", "max-call-110", "put-40", "put-44"}
SEEDS, NARROWED = 40, 0.75


def assert_coverage(misses, expected):
    """Check that intervals cover as expected, and that narrowed ones would have been caught."""
    least = expected - 4 * math.sqrt(expected * (1 - expected) / np.size(misses))
    assert np.mean(np.less_equal(misses, 1)) >= least
    assert np.mean(np.less_equal(misses, NARROWED)) < least


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
def test_intervals_cover_over_the_catalogue():
    misses, warned = {}, []
    for case in cases():
        if case.name not in SLOW:
            options = {"budget": 1024} if case.call == "conditional" else {"rtol": 1e-2}
            answers = [case.answer(rng=seed, workers=1, **options) for seed in range(SEEDS)]
            low, high = np.transpose([interval for _, interval, _ in answers])
            errors = np.abs((low + high) / 2 - case.reference) - case.uncertainty
            misses[case.name] = errors / np.maximum((high - low) / 2, 1e-300)
            warned += [not converged for *_, converged in answers]
    # An interval adds its bias to its noise, so over the catalogue 98% hold and not 95%.
    assert_coverage(list(misses.values()), 0.983)
    assert not [name for name, own in misses.items() if np.mean(own <= 1) < 0.8]
    assert np.mean(warned) < 0.02


def test_the_intervals_of_a_plain_mean_cover_just_as_they_say():
    outcomes = []
    for number in range(25):
        problem = dataclasses.replace(drawn("discontinuous", 0, number), options={"budget": 4000})
        seeds = range(SEEDS * number, SEEDS * (number + 1))
        outcomes += [problem.attempt(algorithm="plain", rng=seed, workers=1) for seed in seeds]
    assert_coverage([outcome.miss for outcome in outcomes if outcome.converged], 0.95)
