import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from epgraph.errors import ModelError
from epgraph.linalg.cholesky import NotPositiveDefinite, analyse, cholesky


def laplacian(side):
    step = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    return sparse.csr_array(sparse.kronsum(step.T @ step, step.T @ step))


def field(side):
    root = laplacian(side) + 0.3 * sparse.eye_array(side**2)
    return sparse.csr_array(root @ root)


def random_precision(size, per_row, dense_rows, seed):
    rng = np.random.default_rng(seed)
    links = rng.normal(size=(size, size)) * (rng.random((size, size)) < per_row / size)
    links[rng.integers(size, size=dense_rows)] = rng.normal(size=(dense_rows, size))
    links += links.T
    return sparse.csr_array(links + np.diag(2 * np.abs(links).sum(1) + 0.1))


def assert_matches_dense(matrix, factor):
    dense = matrix.toarray()
    inverse, b = np.linalg.inv(dense), np.random.default_rng(0).normal(size=(len(dense), 11))
    assert_allclose(factor.logdet, np.linalg.slogdet(dense)[1], rtol=1e-11, atol=1e-11)
    assert_allclose(factor.solve(b), inverse @ b, atol=1e-10)
    assert_allclose(factor.solve(b[:, 0]), inverse @ b[:, 0], atol=1e-10)
    assert_allclose(
        factor.selected_inverse(), inverse[factor.analysis.pattern.nonzero()], atol=1e-11
    )
    root = factor.sample(np.eye(len(dense)))
    assert_allclose(root @ root.T, inverse, atol=1e-10)
    assert_allclose(factor.sample(b[:, 0]), root @ b[:, 0], atol=1e-10)


precisions = st.builds(
    random_precision,
    st.integers(1, 300),
    st.sampled_from([0, 0.3, 1, 2, 5, 300]),
    st.integers(0, 3),
    st.integers(0, 1000),
)


@settings(max_examples=100)
@given(precisions)
def test_any_pattern_matches_dense_algebra(matrix):
    assert_matches_dense(matrix, cholesky(matrix))


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("copies", [1, 3])
def test_subtrees_on_threads_match_dense_algebra(monkeypatch, threads, copies):
    monkeypatch.setenv("EPGRAPH_THREADS", str(threads))
    monkeypatch.setattr("epgraph.linalg.multifrontal.tasks._STAGE_COST", 0)
    matrix = sparse.block_diag([field(31 // copies + k) for k in range(copies)], format="csr")
    factor = cholesky(matrix)
    assert (len(factor.analysis.plan.stages[0]) > 1) == (threads > 1)
    assert_matches_dense(matrix, factor)


def test_an_analysis_is_reused_and_shared_between_threads():
    matrix = field(20).sorted_indices()
    analysis = analyse(matrix)
    assert analyse(sparse.coo_array(3 * matrix)) is analysis
    scales = np.arange(1.0, 9.0)
    with ThreadPoolExecutor(4) as pool:
        logdets = list(pool.map(lambda s: analysis.factor(s * matrix.data).logdet, scales))
    assert_allclose(logdets, np.linalg.slogdet(matrix.toarray())[1] + 400 * np.log(scales))


def test_stored_zeros_select_entries_of_the_inverse():
    dense = np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]])
    factor = analyse(sparse.csr_array(np.ones((3, 3)))).factor(dense.ravel())
    assert_allclose(factor.selected_inverse(), np.linalg.inv(dense).ravel())


def test_dense_rows_go_last_and_add_only_their_own_fill():
    effects = np.full((3, 1600), 1e-3)
    matrix = sparse.block_array([[np.eye(3), effects], [effects.T, field(40)]])
    analysis = analyse(matrix)
    assert set(analysis.order[-3:]) == {0, 1, 2}
    assert analysis.size < 1.2 * analyse(field(40)).size


def test_many_leaves_under_dense_rows_need_little_workspace():
    effects = np.full((30, 5000), 1e-3)
    matrix = sparse.block_array([[np.eye(30), effects], [effects.T, sparse.eye_array(5000)]])
    assert analyse(matrix).plan.workspace < 50_000


def test_badly_scaled_rows_keep_their_digits():
    scale = 10.0 ** np.random.default_rng(0).uniform(-60, 60, 144)
    factor = cholesky(sparse.diags_array(scale) @ field(12) @ sparse.diags_array(scale))
    rows, columns = factor.analysis.pattern.nonzero()
    expected = np.linalg.inv(field(12).toarray())[rows, columns]
    assert_allclose(factor.selected_inverse() * scale[rows] * scale[columns], expected, rtol=1e-10)


@pytest.mark.parametrize("value", [-1.0, 0.0, np.nan, np.inf])
def test_a_bad_pivot_is_named_in_the_callers_order(value):
    matrix = field(12).tolil()
    matrix[77, 77] = value
    with pytest.raises(NotPositiveDefinite, match="row 77") as caught:
        cholesky(matrix)
    assert pickle.loads(pickle.dumps(caught.value)).index == 77


@pytest.mark.parametrize("side", [2, 3, 7, 12, 30, 64])
def test_a_singular_matrix_is_not_passed_by_rounding(side):
    with pytest.raises(NotPositiveDefinite):
        cholesky(0.7 * laplacian(side))


def test_malformed_matrices_are_refused():
    lopsided = sparse.csr_array([[2.0, 1.0], [0.0, 2.0]])
    with pytest.raises(ModelError, match=r"stores entry \(0, 1\) but not"):
        analyse(lopsided)
    with pytest.raises(ModelError, match=r"entry \(0, 1\) is 1 but"):
        cholesky(lopsided)
    with pytest.raises(ModelError, match="square"):
        analyse(sparse.csr_array((2, 3)))
    with pytest.raises(NotPositiveDefinite):
        cholesky(sparse.csr_array((3, 3)))
    with pytest.raises(ValueError, match="length 9"):
        cholesky(field(3)).solve(np.ones(8))
    with pytest.raises(ValueError, match="entries"):
        analyse(field(3)).factor(np.ones(2))
    with pytest.raises(ModelError, match="'builtin' or 'cholmod'"):
        cholesky(field(3), "pardiso")


def test_a_factor_too_large_is_refused(monkeypatch):
    monkeypatch.setenv("EPGRAPH_MEMORY_GB", "0.0001")
    with pytest.raises(ModelError, match="Cholesky factor of 1,089 unknowns"):
        analyse(field(33))
