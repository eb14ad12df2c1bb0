"""Tabulated products and their posterior, against the textbook formulas in NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from quietmc.kit import Products


@given(st.integers(1, 40), st.integers(1, 30), st.integers(0, 10**6))
def test_the_posterior_on_more_terms_than_rows_and_on_fewer(rows, size, seed):
    rng = np.random.default_rng(seed)
    factors, terms = rng.normal(size=(6, rows)), rng.integers(-1, 6, (size, 3))
    design = np.vstack([factors, np.ones(rows)])[terms].prod(axis=1)
    targets, variances = rng.normal(size=(2, rows)), rng.exponential(size=size)
    inverse = np.linalg.inv((design.T * variances) @ design + 0.1 * np.eye(rows))
    products = Products(factors, terms)
    found = products.regression(targets)(variances, 0.1)
    assert found.projections == pytest.approx(targets @ inverse @ design.T, abs=1e-7)
    assert found.norms == pytest.approx(np.diag(design @ inverse @ design.T), abs=1e-7)
    assert found.duals == pytest.approx(targets @ inverse, abs=1e-6)
    assert found.trace == pytest.approx(np.trace(inverse))
    explained = ((targets @ design.T) ** 2).max(axis=0) / (design**2).sum(axis=1)
    assert products.explained(targets) == pytest.approx(explained)


def test_a_missing_factor_is_an_error_and_no_panic():
    with pytest.raises(ValueError, match="factor is missing"):
        Products(np.ones((1, 2)), np.array([[1]])).sums(np.ones((1, 1)))
