"""One model, however it is written or scheduled, has one posterior."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import epgraph as ep
from epgraph.factors import LinearDynamics, Normal, Poisson
from epgraph.solvers import EP, Banded
from tests.learned_dynamics.test_learned_dynamics import chain, reference, weights

pytestmark = pytest.mark.filterwarnings("ignore:the intervals of")


def fit(declare, spell=lambda A: A):
    g = ep.FactorGraph()
    x, A = g.variable("x", (30, 2)), declare(g)
    g.add(Normal(A, 0.0, sd=1.0))
    g.add(Normal(x[0], 0.0, sd=1.0))
    g.add(LinearDynamics(x, spell(A), noise_cov=1.0))
    g.add(Normal(x, np.random.default_rng(0).normal(size=(30, 2)).cumsum(axis=0), sd=0.3))
    return ep.infer(g).log_evidence


def test_an_unknown_transition_may_be_a_diagonal_or_a_scalar():
    on_pattern = fit(lambda g: g.sparse_variable("A", sp.eye_array(2)))
    assert_allclose(fit(lambda g: g.variable("A", 2)), on_pattern, atol=1e-3)
    shared = fit(lambda g: g.variable("A"), lambda A: A * np.eye(2))
    assert_allclose(fit(lambda g: g.variable("A")), shared)


@pytest.mark.parametrize("schedule", ["static", "greedy"])
def test_a_small_chain_takes_the_schedules_of_a_large_one(schedule):
    post, right = ep.infer(chain(), EP(schedule=schedule, tol=1e-7)), reference(0.4, False)
    assert_allclose(post["x"].mean, right["x"], atol=1e-5)
    assert_allclose(weights(post, "mean"), right["w"], atol=1e-5)
    assert_allclose(post.log_evidence, right["bound"], atol=1e-5)


@pytest.mark.slow
def test_over_slices_the_schedules_take_different_routes_to_the_chain_s_fixed_point():
    g = ep.FactorGraph()
    x, A = g.variable("x", (12, 2)), g.variable("A", (2, 2))
    g.add(Normal(A, 0.0, sd=1.0))
    g.add(Normal(x[0], 0.0, sd=1.0))
    g.add(LinearDynamics(x, A, noise_cov=1.0))
    g.add(Poisson(x, np.random.default_rng(0).poisson(4.0, x.shape)))
    right, work = ep.infer(g, EP(integrate=False, tol=1e-7)), set()
    for schedule in ("parallel", "static", "greedy"):
        # On two states a band of one is every entry, so the messages are exact.
        post = ep.infer(g, EP(integrate=False, messages=Banded(1), schedule=schedule, tol=1e-7))
        assert_allclose(post["A"].mean, right["A"].mean, atol=1e-5)
        assert_allclose(post["x"].sd, right["x"].sd, atol=1e-5)
        assert_allclose(post.log_evidence, right.log_evidence, atol=1e-5)
        work.add(post.diagnostics.slice_updates)
    assert len(work) == 3
