import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from epgraph.linalg.cholesky import cholesky
from epgraph.linalg.packed_factors import PackedFactors


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-11)])
@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 90), st.integers(1, 40), st.integers(1, 3), st.integers(0, 999))
def test_each_column_is_solved_with_its_own_factor(dtype, tolerance, n, width, count, seed):
    rng = np.random.default_rng(seed)
    root = sparse.csr_array(rng.normal(size=(n, n)) * (rng.random((n, n)) < 1.5 / n))
    matrices = [root.T @ root + shift * sparse.eye_array(n) for shift in (0.5, 3.0)]
    factors, which = list(map(cholesky, matrices)), rng.integers(-1, 2, width)
    rhs = rng.normal(size=(count, n, width)).astype(dtype)
    solved, drawn, packed = rhs.copy(), rhs.copy(), PackedFactors(factors, dtype)
    packed.substitute(solved, which)
    packed.substitute(drawn, which, forward=False)
    for j, k in enumerate(which):
        own = rhs[:, :, j].T
        exact = own if k < 0 else np.linalg.solve(matrices[k].toarray(), own)
        np.testing.assert_allclose(solved[:, :, j].T, exact, atol=tolerance)
        np.testing.assert_allclose(
            drawn[:, :, j].T, own if k < 0 else factors[k].sample(own), atol=tolerance
        )
