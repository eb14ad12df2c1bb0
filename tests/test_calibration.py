"""The quick part of the calibration benchmark: the whole catalogue, on a few seeds."""

import numpy as np
import pytest

from quietmc.testing import cases

SLOW = {"andersen", "stiff", "rare-event", "max-call-90", "max-call-110", "put-40", "put-44"}


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
def test_intervals_cover_over_the_catalogue():
    covered, warned = {}, []
    for case in cases():
        if case.name not in SLOW:
            options = {"budget": 1024} if case.call == "conditional" else {"rtol": 1e-2}
            answers = [case.answer(rng=seed, workers=1, **options) for seed in range(8)]
            covered[case.name] = np.mean(
                [
                    low - case.uncertainty <= case.reference <= high + case.uncertainty
                    for _, (low, high), _ in answers
                ]
            )
            warned += [not converged for *_, converged in answers]
    # Over 8 seeds of some 50 problems, 4 standard errors of a 95% coverage are 4.4 points.
    assert np.mean(list(covered.values())) >= 0.906
    assert min(covered.values()) >= 0.5, covered
    assert np.mean(warned) < 0.02
