"""A view must do to a variable what NumPy does to an array."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import epgraph as ep
from epgraph.factors import Normal, Poisson


def operations(rng, shape):
    constant = rng.normal(size=shape[-1:])
    found = [
        lambda v: 2 * v - 1,
        lambda v: constant - v / 3,
        lambda v: v * constant + v,
        lambda v: v.sum(),
        lambda v: v.reshape(-1),
        lambda v: v.T,
        lambda v: v[None] + np.zeros((2, *[1] * len(shape))),
    ]
    if shape:
        left, right = (
            rng.normal(size=(3, shape[max(len(shape) - 2, 0)])),
            rng.normal(size=(shape[-1], 2)),
        )
        picks, mask = rng.integers(0, shape[0], 4), np.arange(shape[0]) % 2 == 0
        found += [
            lambda v: left @ v,
            lambda v: left[0] @ v,
            lambda v: v @ right,
            lambda v: v @ right[:, 0],
            lambda v: v[::-1] - v,
            lambda v: v[picks],
            lambda v: v[mask],
            lambda v: v[..., -1],
            lambda v: v.sum(axis=-1),
            lambda v: v.mean(axis=0, keepdims=True),
        ]
    if len(shape) in (1, 2):
        found += [lambda v: sp.csr_array(left) @ v, lambda v: v @ sp.csc_matrix(right)]
    return found


@settings(max_examples=150)
@given(seed=st.integers(0, 10**6), shape=st.lists(st.integers(1, 4), max_size=3).map(tuple))
def test_views_follow_numpy(seed, shape):
    rng, g = np.random.default_rng(seed), ep.FactorGraph()
    values = {"x": rng.normal(size=shape), "y": rng.normal(size=())}
    view, array = g.variable("x", shape), values["x"]
    for step in range(4):
        operation = rng.choice(operations(rng, array.shape))
        view, array = operation(view), np.asarray(operation(array))
        if step == 1 and seed % 2:
            view, array = view - g.variable("y"), np.asarray(array - values["y"])
        assert view.shape == array.shape
        assert_allclose(view.evaluate(values), array, atol=1e-9)
    joined = ep.concatenate([view, g["x"]]).evaluate(values)
    assert_allclose(joined, np.append(array, values["x"]), atol=1e-9)


def test_ordinary_input_of_any_type_gives_one_answer():
    import jax.numpy as jnp

    def fit(convert):
        g = ep.FactorGraph()
        w = g.variable("w", 2)
        g.add(Normal(w, convert([0, 1]), sd=convert([2, 2])))
        g.add(
            Poisson(convert([[1, 0], [1, 1], [0, 1]]) @ w + convert([0, 0, 1]), convert([1, 0, 4]))
        )
        return ep.infer(g)["w"].mean

    def table(values):
        return (
            pd.Series(values, dtype="Int64")
            if np.ndim(values) == 1
            else pd.DataFrame(values).to_numpy()
        )

    for convert in (list, np.float32, np.uint8, jnp.array, table):
        assert_allclose(fit(convert), fit(np.float64), atol=1e-12)
        assert fit(convert).dtype == np.float64


def test_the_graph_describes_itself():
    g = ep.FactorGraph()
    x = g.variable("x<", 3, labels=["a", "b", ("c", 1)])
    for k in range(3):
        g.add(Normal(x[k], k, sd=1.0))
    assert "Normal(x<) × 3" in repr(g) and "x&lt;" in g._repr_html_()
    assert sorted(g.to_networkx()["x<"]) == [f"Normal#{k}(x<)" for k in range(3)]
    post = ep.infer(g)
    assert post["x<", ("c", 1)].mean == pytest.approx(2.0)
    assert "converged" in repr(post) and "x&lt;" in post._repr_html_()
    assert post["x<"].quantile([[0.5], [0.8413447461]]) == pytest.approx(
        np.array([[0, 1, 2], [1, 2, 3]])
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda v: np.dot(np.arange(8.0).reshape(4, 2), v),
        lambda v: np.dot(v, [1.0, 2.0, 3.0]) + np.dot(2.0, v[:, 0]),
        lambda v: np.diff(v, 2) + np.diff(v, axis=0),
        lambda v: np.sum(v, axis=0) - np.mean(+v),
        lambda v: np.roll(v, 1, axis=1) - np.flip(v),
        lambda v: np.tile(np.transpose(v), 2).flatten(),
        lambda v: np.stack([v[0, 1], 2 * v[1, 2], 5.0]),
        lambda v: np.concatenate([v, np.ones((2, 1)), v + 1], axis=1),
        lambda v: np.vstack([v[0], np.repeat(v[1, :1], 3)]),
    ],
)
def test_numpys_affine_functions_give_views(function):
    value = np.random.default_rng(0).normal(size=(2, 3))
    view = function(ep.FactorGraph().variable("x", (2, 3)))
    assert np.shape(view) == function(value).shape
    assert_allclose(view.evaluate({"x": value}), function(value))


def test_a_star_that_could_mean_either_product_is_refused():
    x = ep.FactorGraph().variable("x", 3)
    with pytest.raises(ep.ModelError, match="write @"):
        sp.csr_matrix(np.eye(3)) * x
    with pytest.raises(ep.ModelError, match="write @"):
        x * sp.csr_matrix(np.eye(3))
