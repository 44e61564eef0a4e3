"""The parts under the closures, each against brute force."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm

from epgraph.backbones.continuous.mesh import TimeMesh, tail
from epgraph.compiling.traced_function import trace
from epgraph.compiling.tracing import float64
from epgraph.numerics.gaussian_averages import average, expand


@pytest.mark.parametrize(
    ("function", "degree"),
    [
        (lambda t, x: jnp.sin(t) * jnp.ones(2), 0),
        (lambda t, x: jnp.where(t > 1, np.eye(2) @ x, x[::-1] / 3), 1),
        (lambda t, x: jnp.array([x[0] * x[1], jnp.exp(t) * x[0]]), 2),
        (lambda t, x: x.at[0].set(x.prod()) * x**2, 4),
        (lambda t, x: 1 / x, math.inf),
        (lambda t, x: jnp.where(x > 0, x, 0), math.inf),
        (lambda t, x: x.astype(int) * 1.0, math.inf),
    ],
)
def test_polynomials_are_recognised(function, degree):
    assert trace(function, 0.0, np.ones(2)).degree == degree


def test_traced_functions_share_a_form_only_if_their_numbers_are_inputs():
    def traced(function):
        return trace(function, 0.0, np.ones(2))

    def rates(k):
        return traced(lambda t, x: jax.nn.softplus(k * x) + np.full(2, k))

    assert rates(2.0).form == rates(3.0).form
    with float64():
        assert_allclose(jax.jit(lambda f: f(0.0, np.ones(2)))(rates(3.0)), np.logaddexp(0, 3) + 3)
    sealed = [traced(jax.checkpoint(lambda t, x, k=k: k * x)) for k in (2.0, 2.0 + 1e-15)]
    assert sealed[0].form != sealed[1].form
    assert traced(lambda t, x: x - t).form != traced(lambda t, x: t - x).form


@pytest.mark.parametrize("degree", [4, math.inf])
def test_a_quartic_s_averages_follow_isserlis_even_when_the_covariance_is_singular(degree):
    mean, direction = np.r_[1.0, -2.0, np.zeros(4)], np.arange(1.0, 7)
    with float64():
        averaged = jax.jit(lambda m, c: average(lambda x: (x[0] * x[1]) ** 2, degree, m, c))
        found = averaged(mean, np.outer(direction, direction))
    assert found == pytest.approx(4 * (1 - 2 + 3), rel=1e-6)  # 4 E[(z² − 1)²]


def test_cubature_sees_the_curvature_of_a_kink():
    with float64():
        expanded = jax.jit(lambda m, c: expand(lambda x: jnp.abs(x[0]), math.inf, m, c))
        _, slope, curvature = expanded(np.array([0.5]), np.eye(1))
    assert slope[0] == pytest.approx(2 * norm.cdf(0.5) - 1, rel=0.02)
    assert curvature[0, 0] == pytest.approx(2 * norm.pdf(0.5), rel=0.02)


@given(st.lists(st.integers(0, 1000), min_size=2, unique=True), st.integers(0, 1000))
def test_a_mesh_holds_polynomials_exactly(edges, seed):
    rng = np.random.default_rng(seed)
    mesh, quartic = (
        TimeMesh.through(np.array(edges) / 1000, 4),
        np.polynomial.Polynomial(rng.normal(size=5)),
    )
    finer = mesh.split(rng.integers(1, 4, len(mesh)))
    values = mesh.transfer(quartic(mesh.times), finer)
    assert_allclose(values, quartic(finer.times), atol=1e-8)
    assert_allclose(tail(values), 0, atol=1e-10)
    area = np.diff(quartic.integ()(mesh.edges[[0, -1]]))[0]
    assert (finer.weights * values).sum() == pytest.approx(area, abs=1e-8)
