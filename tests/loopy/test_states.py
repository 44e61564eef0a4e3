"""Belief propagation on states, against enumeration."""

import itertools

import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import epgraph as ep
from epgraph import mrf
from epgraph.factors import JointPotential, Normal, Potential, Table
from epgraph.solvers import EP, MeanParameter
from tests.seeds import seeded


def enumerated(states, tables):
    """Log evidence and marginals of the product of (log table, variables) pairs."""
    grid = np.indices(states)
    joint = sum(np.asarray(table)[tuple(grid[list(scope)])] for table, scope in tables)
    log_z, axes = logsumexp(joint), set(range(len(states)))
    return log_z, [np.exp(joint - log_z).sum(axis=tuple(axes - {k})) for k in range(len(states))]


def graph_of(states, tables):
    g = ep.FactorGraph()
    variables = [g.variable(f"s{k}", domain=count) for k, count in enumerate(states)]
    for table, scope in tables:
        g.add(Table(table, *(variables[k] for k in scope)))
    return g


def assert_exact(states, tables, solver=None):
    post = ep.infer(graph_of(states, tables), solver)
    log_z, marginals = enumerated(states, tables)
    assert post.log_evidence == pytest.approx(log_z, abs=1e-8)
    for k, marginal in enumerate(marginals):
        assert post[f"s{k}"].probabilities == pytest.approx(marginal, abs=1e-8)
    return post


@given(seed=st.integers(0, 10**6), size=st.integers(2, 7))
def test_random_forests_with_repeats_and_zeros_are_exact(seed, size):
    rng = np.random.default_rng(seed)
    states = rng.integers(1, 4, size).tolist()
    scopes, joined = [(k,) for k in range(size)], 1
    while joined < size:  # each factor brings one or two new variables, or starts a new tree
        new = list(range(joined, min(size, joined + rng.integers(1, 3))))
        scope = [int(rng.integers(joined))] * (rng.random() < 0.85) + new
        scopes += [tuple(rng.permutation(scope)) for _ in range(rng.integers(1, 3))]
        joined += len(new)
    tables = [(2 * rng.standard_normal([states[k] for k in scope]), scope) for scope in scopes]
    for table, _ in tables:
        table.reshape(-1)[1:][rng.random(table.size - 1) < 0.2] = -np.inf
    assert assert_exact(states, tables).diagnostics.sweeps <= 2


def test_a_table_may_be_given_one_entry_twice():
    rng = np.random.default_rng(0)
    assert_exact(
        [3, 2], [(rng.normal(size=(3, 2, 3)), (0, 1, 0)), (rng.normal(size=(2, 2)), (1, 1))]
    )


@pytest.mark.parametrize(
    "solver",
    [EP(MeanParameter(0.7), tol=1e-10), EP(schedule="parallel", tol=1e-10), EP(messages="diag")],
)
def test_other_rules_and_schedules_reach_the_same_answer(solver):
    rng = np.random.default_rng(1)
    assert_exact([3] * 4, [(rng.normal(size=(3, 3)), (k, k + 1)) for k in range(3)], solver)


def test_a_hub_whose_odds_overflow_a_float():
    edge, leaf = np.log([[0.9, 0.1], [0.2, 0.8]]), np.array([0.0, -5.0])
    g = mrf.star(2000, edge=edge, domain=2)
    g.add(Table(leaf, g.x[1:]))
    post = ep.infer(g)
    messages = logsumexp(edge + leaf, axis=1)
    assert post.log_evidence == pytest.approx(logsumexp(2000 * messages))
    assert post["x"].probabilities[1] == pytest.approx(np.exp(edge[0] + leaf - messages[0]))


def test_a_loopy_grid_reaches_the_fixed_point_of_plain_sum_product():
    rng = np.random.default_rng(2)
    node, edge = rng.normal(size=(9, 2)), 0.3 * np.array([[1.0, -1], [-1, 1]])
    g = mrf.grid((3, 3), node.reshape(3, 3, 2), edge, domain=2)
    messages = {(a, b): np.ones(2) for pair in g.edges for a, b in itertools.permutations(pair)}

    def belief(node_number, without=None):
        into = [m for (a, b), m in messages.items() if b == node_number and a != without]
        product = np.exp(node[node_number]) * np.prod(into, axis=0)
        return product / product.sum()

    for _, (a, b) in itertools.product(range(60), messages):
        messages[a, b] = belief(a, without=b) @ np.exp(edge)
    found = ep.infer(g, EP(tol=1e-10))["x"].probabilities
    assert found.reshape(9, 2) == pytest.approx(np.array([belief(k) for k in range(9)]), abs=1e-9)


def test_densities_on_states_are_tabulated():
    costs = np.array([0.3, -1.0, 0.5])
    g = ep.FactorGraph()
    s = g.variable("s", 3, domain=3)
    g.add(Potential(lambda a, b: jnp.asarray(costs)[a] * b, s[0], s[1]))
    g.add(JointPotential(lambda pair: -1.0 * (pair[0] == pair[1]), s[1:]))
    seen = g.add(Normal(2 * s[2] - 1, 0.5, sd=2.0))
    states = np.arange(3)
    normal = -0.5 * ((2 * states - 1.5) / 2) ** 2 - np.log(2 * np.sqrt(2 * np.pi))
    tables = [(np.outer(costs, states), (0, 1)), (-np.eye(3), (1, 2)), (normal, (2,))]
    log_z, marginals = enumerated([3] * 3, tables)
    post = ep.infer(g)
    assert post["s"].probabilities == pytest.approx(np.array(marginals))
    assert post.log_evidence == pytest.approx(log_z)
    assert post.loo(seen) == pytest.approx(log_z - enumerated([3] * 3, tables[:2])[0])
    assert post[2 * s[0]].mean == pytest.approx(2 * marginals[0] @ states)
    assert post[s[0]].pdf([1, 1.5]) == pytest.approx([marginals[0][1], 0])
    assert post[s[0]].quantile([0, 1]).tolist() == [0, 2]
    assert (post.sample(10_000, seeded())["s"] == 2).mean(0) == pytest.approx(
        np.array(marginals)[:, 2], abs=0.03
    )


def test_contradictions_and_nan_are_named():
    same = np.where(np.eye(2), 0, -np.inf)
    with pytest.raises(ep.InferenceError, match=r"Table#\d.*contradict"):
        ep.infer(graph_of([2, 2], [(same, (0, 1)), (same[0], (0,)), (same[1], (1,))]))
    g = mrf.chain(3, edge=lambda a, b, c: jnp.log(a - b + c), edge_data=([2, 0],), domain=2)
    with pytest.raises(ep.ModelError, match=r"entry 1 of Potential#0.*NaN"):
        ep.infer(g)


def test_networkx_labels_reach_the_result(tmp_path):
    network = nx.MultiGraph([("a", (1, 2), {"w": 0.5}), ((1, 2), "a", {"w": 0.25})])
    network.add_node("alone")
    nx.set_node_attributes(network, {"a": 1.0, (1, 2): 0.0, "alone": -1.0}, "h")
    g = mrf.from_networkx(
        network, lambda s, h: h * s, lambda a, b, w: w * (a == b),
        node_data=("h",), edge_data=("w",), domain=2,
    )  # fmt: skip
    ep.infer(g).save(tmp_path / "result.nc")
    post = ep.load(tmp_path / "result.nc")
    _, marginals = enumerated([2, 2], [([0, 1], (0,)), (0.75 * np.eye(2), (0, 1))])
    assert post["x", (1, 2)].probabilities == pytest.approx(marginals[1])
    assert post["x", "alone"].mean == pytest.approx(1 / (1 + np.e))
    with pytest.raises(ep.DataError, match="node 'a' has no attribute 'y'"):
        mrf.from_networkx(network, lambda s, y: s * y, node_data=("y",))


@pytest.mark.parametrize("periodic", [False, True])
def test_grids_have_the_edges_of_networkx(periodic):
    expected = nx.grid_2d_graph(3, 4, periodic).edges
    found = [
        frozenset(divmod(k, 4) for k in pair) for pair in mrf.grid((3, 4), periodic=periodic).edges
    ]
    assert len(found) == len(expected)
    assert set(found) == set(map(frozenset, expected))


def test_bad_fields_are_refused():
    with pytest.raises(ep.ModelError, match="positive integers"):
        mrf.grid((3, 0))
    with pytest.raises(ep.ModelError, match=r"edge 1 is \[1, 3\]"):
        mrf.MarkovField(3, [(0, 1), (1, 3)])
    with pytest.raises(ep.ModelError, match="tuple of arrays"):
        mrf.chain(3, lambda x, y: x * y, node_data=np.ones(3))
