import sys
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import sparse

from epgraph.linalg.cholesky import NotPositiveDefinite, cholesky
from epgraph.linalg.multifrontal import factorisation as multifrontal
from tests.linalg.test_cholesky import assert_matches_dense, field, precisions


@pytest.fixture(scope="module")
def cholmod():
    return pytest.importorskip("sksparse.cholmod")


@given(precisions)
def test_both_factorisers_agree(cholmod, matrix):
    ours, theirs = cholesky(matrix, "builtin"), cholesky(matrix, "cholmod")
    z = np.random.default_rng(0).normal(size=matrix.shape[0])
    assert_allclose(theirs.logdet, ours.logdet, atol=1e-10)
    assert_allclose(theirs.sample(z), ours.sample(z), atol=1e-11)
    assert_allclose(theirs.selected_inverse(), ours.selected_inverse(), atol=1e-11)


def test_the_environment_chooses_the_factoriser(cholmod, monkeypatch):
    monkeypatch.setenv("EPGRAPH_FACTORISER", "cholmod")
    monkeypatch.delattr(multifrontal, "factorise")
    assert_matches_dense(field(20), cholesky(field(20)))


def test_a_failure_names_its_row(cholmod):
    matrix = field(12).tolil()
    matrix[77, 77] = -1.0
    with pytest.raises(NotPositiveDefinite, match="row 77"):
        cholesky(matrix, "cholmod")


def test_the_calls_of_scikit_sparse_0_5(monkeypatch):
    class CholeskyFactor:
        def __init__(self, A, *, lower=True, order="default", supernodal_mode=None):
            assert order == "natural"

        def factorize(self, A):
            self.lower = sparse.csc_array(np.linalg.cholesky(A.toarray()))

        def get_factor(self, kind=None, lower=None):
            return self.lower

        def get_perm(self):
            return np.arange(self.lower.shape[0])

    module = SimpleNamespace(CholeskyFactor=CholeskyFactor)
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", module)
    assert_matches_dense(field(10), cholesky(field(10), "cholmod"))


def test_a_missing_extra_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    with pytest.raises(ImportError, match=r"\[cholmod\]"):
        cholesky(field(3), "cholmod")
