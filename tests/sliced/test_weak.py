import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from epgraph.backbones.sliced.precision import StepPrecision
from epgraph.backbones.sliced.weak_coupling import WeakCoupling


def ring(rng, n, strength):
    """Signed couplings between neighbours; a few nodes have no memory of their own."""
    offsets = (-2, -1, 1, 3)
    own = rng.uniform(0.5, 1, n) * (rng.random(n) > 0.03)
    others = sum(np.roll(np.diag(rng.normal(0, strength, n)), k, axis=1) for k in offsets)
    return StepPrecision(np.diag(own) + others, sparse.diags_array(rng.lognormal(0, 0.5, n)))


def dense_pair(step, left, right):
    precision = step.joint.toarray() + np.diag(np.r_[left, right])
    return np.diag(np.linalg.inv(precision)).reshape(2, -1), np.linalg.slogdet(precision)[1]


@settings(max_examples=150)
@given(st.floats(-3, -0.7), st.floats(-8, -2), st.integers(0, 999))
def test_an_answer_is_always_within_its_tolerance(log_strength, log_tol, seed):
    rng = np.random.default_rng(seed)
    step, tol = ring(rng, 40, 10**log_strength), 10**log_tol
    left, right = rng.lognormal(0, 1, (2, 40))
    pair = WeakCoupling(step).pair(left, right, tol)
    # It may give up only where the error of fourth order in the coupling nears the tolerance.
    assert pair is not None or log_tol < 4 * log_strength + 3
    if pair is not None:
        exact, _ = dense_pair(step, left, right)
        assert np.abs(np.sqrt(pair.variances / exact) - 1).max() <= 1.02 * tol
        rows = sparse.random_array((5, 80), density=0.1, rng=rng, data_sampler=rng.standard_normal)
        rows = sparse.csr_array(rows + sparse.eye_array(5, 80))
        precision = step.joint.toarray() + np.diag(np.r_[left, right])
        exact = np.diag(rows @ np.linalg.solve(precision, rows.T.toarray()))
        found = pair.variances_of(rows)
        assert found is not None
        assert np.abs(np.sqrt(found / exact) - 1).max() <= 1.02 * tol


def test_a_few_strong_nodes_do_not_stop_it_but_many_do():
    rng = np.random.default_rng(0)
    step = ring(rng, 200, 0.005)
    A = step.A.toarray()
    A[7, 8], A[8, 7] = 0.3, 0.3
    step, (left, right) = StepPrecision(A, step.Q), rng.lognormal(0, 0.5, (2, 200))
    pair = WeakCoupling(step).pair(left, right, 1e-4)
    variances, logdet = dense_pair(step, left, right)
    np.testing.assert_allclose(pair.variances, variances, rtol=2e-4)
    assert abs(pair.logdet - logdet) < 0.01
    assert WeakCoupling(ring(rng, 200, 0.5)).pair(left, right, 1e-4) is None
