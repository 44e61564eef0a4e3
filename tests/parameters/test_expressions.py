"""Expressions compute what NumPy would, however their values come."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import epgraph as ep
from epgraph.arrays import dense
from epgraph.factors import Normal, Table
from epgraph.graph.domains import transform_of
from epgraph.graph.unknown import Assignment

Q = sp.csr_array(np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]]))
# Each is applied to views, and to their values.
FORMULAS = {
    "product": lambda x, s, z: x * s + 1,
    "inverse": lambda x, s, z: 1 / s - s**-2,
    "exp": lambda x, s, z: np.exp(x)[::-1] / s,
    "power": lambda x, s, z: 2.0**x * np.sqrt(s),
    "special": lambda x, s, z: special.expit(x) + special.gammaln(s) + special.j0(x),
    "sparse": lambda x, s, z: s * Q + Q / s**2,
    "chosen": lambda x, s, z: x[z] * s,
    "rows": lambda x, s, z: np.outer(x, x)[z],
    "sum": lambda x, s, z: (s * x).sum() + np.mean(x**2),
    "matrices": lambda x, s, z: np.ones((2, 3)) @ (s * x) + x @ x,
    "stack": lambda x, s, z: np.stack([s, s**2, x[0]]).reshape(1, 3).T,
    "where": lambda x, s, z: np.where(x > 0, abs(x), -s),
    "clip": lambda x, s, z: np.clip(x, None, s) + np.clip(x, -0.1, 0.2),
    "cumsum": lambda x, s, z: np.cumsum(s * x),
    "algebra": lambda x, s, z: np.linalg.inv(np.diag(x**2 + s)),
}


def variables():
    g = ep.FactorGraph()
    return g.variable("x", 3), g.variable("s", domain="positive"), g.variable("z", 4, domain=3)


@pytest.mark.parametrize("name", FORMULAS)
@given(st.integers(0, 2**32))
def test_every_way_of_evaluating_agrees_with_numpy(name, seed):
    rng, expression = np.random.default_rng(seed), FORMULAS[name](*variables())
    points = {
        "x": rng.normal(size=(2, 3)),
        "s": rng.lognormal(size=2),
        "z": rng.integers(3, size=(2, 4)),
    }
    rows = [{key: values[k] for key, values in points.items()} for k in range(2)]
    expected = np.array([dense(FORMULAS[name](**row)) for row in rows])
    assert expression.shape == expected.shape[1:]
    assert_allclose(dense(expression.evaluate(rows[0])), expected[0])
    assert_allclose(expression.at_each(Assignment(points)), expected)
    partly = expression.given({"s": rows[0]["s"]})
    assert_allclose(
        dense(partly.given(rows[0]) if hasattr(partly, "given") else partly), expected[0]
    )


@pytest.mark.parametrize("name", FORMULAS)
def test_jax_differentiates_them(name):
    formula, z, x = FORMULAS[name], np.array([0, 2, 2, 1]), np.array([0.3, -1.0, 0.8])
    expression = pickle.loads(pickle.dumps(formula(*variables())))
    with jax.enable_x64(True):
        slope = jax.grad(lambda t: jnp.sum(expression.evaluate({"x": x * t, "s": t, "z": z}) ** 2))(
            1.5
        )
    ahead, behind = (np.sum(dense(formula(x * t, t, z)) ** 2) for t in (1.5 + 1e-6, 1.5 - 1e-6))
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


def test_what_is_affine_given_a_scale_becomes_a_view():
    x, s, _ = variables()
    expression = (x[0] + s * x)[[2, 2, 1]] / s**2
    assert expression.needs(frozenset()) == {s}
    assert isinstance(expression.given({"s": np.array(2.0)}), ep.View)
    assert np.exp(x).needs(frozenset()) == {x}


@pytest.mark.parametrize("wrap", [np.ma.array, pd.Series, jnp.array, np.array])
def test_other_arrays_hand_their_products_over(wrap):
    x, s, _ = variables()
    values = {"x": np.ones(3), "s": np.array(2.0)}
    assert isinstance(wrap([1.0, 2, 3]) * x, ep.View)
    assert_allclose((wrap([1.0, 2, 3]) / s).evaluate(values), [0.5, 1, 1.5])


def test_a_function_that_needs_numbers_is_sent_to_apply():
    x, s, _ = variables()
    for attempt in (lambda: float(s), lambda: bool(s > 0), lambda: np.array(x, float)):
        with pytest.raises(ep.ModelError, match=r"ep\.apply"):
            attempt()
    with pytest.raises(ep.ModelError, match="as many states"):
        x[s]


def test_the_posterior_of_an_expression():
    g = ep.FactorGraph()
    x, z = g.variable("x", 2), g.variable("z", domain=2)
    g.add(Normal(x, [0.5, -1.0], sd=[1.5, 0.5]))
    g.add(Table(np.log([0.25, 0.75]), z))
    post, exact = ep.infer(g), stats.lognorm([1.5, 0.5], scale=np.exp([0.5, -1.0]))
    marginal = post[np.exp(x)]
    assert_allclose([marginal.mean, marginal.sd], [exact.mean(), exact.std()], rtol=1e-6)
    assert_allclose(post[1 / np.exp(x)].quantile(0.1), 1 / exact.ppf(0.9))
    assert_allclose(marginal.pdf(0.7), exact.pdf(0.7), rtol=1e-2)
    assert post[x[0] > 0].mean == pytest.approx(stats.norm.cdf(1 / 3), abs=2e-3)
    square = stats.ncx2(1, 1 / 9, scale=2.25)
    assert post[x[0] ** 2].quantile(0.9) == pytest.approx(square.ppf(0.9), rel=5e-3)
    assert post[x[0] * x[1]].mean == pytest.approx(-0.5, abs=0.05)
    assert post[x[z]].mean == pytest.approx(0.25 * 0.5 - 0.75, abs=0.03)
    with pytest.raises(ep.ModelError, match="undefined on 37%"):
        _ = post[np.log(x[0])].mean


@pytest.mark.parametrize(
    ("domain", "shape", "free"),
    [
        ((-1.0, 3.0), (2,), lambda x: x),
        ((-np.inf, 3.0), (2,), lambda x: x),
        ("ordered", (2, 3), lambda x: x),
        ("simplex", (2, 3), lambda x: x[:, :-1]),
        ("covariance", (2, 3, 3), lambda x: x[:, *np.tril_indices(3)]),
    ],
)
@given(st.integers(0, 2**32))
def test_a_transform_has_its_inverse_and_its_jacobian(domain, shape, free, seed):
    transform = transform_of(domain, shape)
    u = np.random.default_rng(seed).normal(size=transform.size)
    x, log_jacobian = transform.constrain(u)
    assert_allclose(transform.unconstrain(x), u, atol=1e-7)
    steps = 1e-6 * np.eye(len(u))
    columns = [
        free(transform.constrain(u + h)[0] - transform.constrain(u - h)[0]).ravel() for h in steps
    ]
    assert log_jacobian == pytest.approx(np.linalg.slogdet(np.array(columns) / 2e-6)[1], abs=1e-4)
