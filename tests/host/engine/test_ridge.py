import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from quietmc.kit import ridge


@given(st.integers(0, 2**32), st.integers(1, 8), st.floats(-150, 150))
def test_it_is_least_squares_with_a_row_for_each_penalty_at_any_scale(seed, count, power):
    source = np.random.default_rng(seed)
    columns, target = source.standard_normal((count, 40)), source.standard_normal(40)
    columns[-1] = columns[0]
    penalties = np.diag(1e-3 * np.linalg.norm(columns, axis=1))
    expected = np.linalg.lstsq(
        np.hstack([columns, penalties]).T, np.append(target, np.zeros(count))
    )[0]
    scales = 10.0 ** (power * source.uniform(-1, 1, count))
    np.testing.assert_allclose(
        ridge(columns * scales[:, np.newaxis], target) * scales, expected, atol=1e-8
    )
