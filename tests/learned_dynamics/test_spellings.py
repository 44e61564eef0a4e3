"""One model, however it is written or scheduled, has one posterior."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import epgraph as ep
from epgraph.factors import LinearDynamics, Normal
from epgraph.solvers import EP


def fit(declare, spell=lambda A: A, solver=None):
    g = ep.FactorGraph()
    x, A = g.variable("x", (30, 2)), declare(g)
    g.add(Normal(A, 0.0, sd=1.0))
    g.add(Normal(x[0], 0.0, sd=1.0))
    g.add(LinearDynamics(x, spell(A), noise_cov=1.0))
    g.add(Normal(x, np.random.default_rng(0).normal(size=(30, 2)).cumsum(axis=0), sd=0.3))
    return ep.infer(g, solver).log_evidence


def test_an_unknown_transition_may_be_a_diagonal_or_a_scalar():
    on_pattern = fit(lambda g: g.sparse_variable("A", sp.eye_array(2)))
    assert_allclose(fit(lambda g: g.variable("A", 2)), on_pattern, atol=1e-3)
    shared = fit(lambda g: g.variable("A"), lambda A: A * np.eye(2))
    assert_allclose(fit(lambda g: g.variable("A")), shared)


@pytest.mark.parametrize("schedule", ["static", "greedy"])
def test_a_small_chain_takes_the_schedules_of_a_large_one(schedule):
    found = [
        fit(lambda g: g.variable("A", (2, 2)), solver=s) for s in (EP(schedule=schedule), None)
    ]
    assert_allclose(*found, atol=1e-3)
