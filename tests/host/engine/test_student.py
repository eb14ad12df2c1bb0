import pytest
from scipy import stats

from quietmc.kit import critical_value


@pytest.mark.parametrize("freedom", [1, 2, 3, 7, 30, 300, 301, 10**9])
@pytest.mark.parametrize("confidence", [0.01, 0.5, 0.95, 0.999999])
def test_against_scipy(confidence, freedom):
    assert critical_value(confidence, freedom) == pytest.approx(
        stats.t(freedom).isf((1 - confidence) / 2), rel=1e-6
    )
