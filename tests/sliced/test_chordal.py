import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from epgraph.linalg.chordal import ORDERINGS, ChordalPattern


def as_graph(pattern):
    graph = nx.Graph(zip(pattern.entries.rows, pattern.entries.columns, strict=True))
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    return graph


@given(st.integers(1, 30), st.floats(0, 0.5), st.sampled_from(list(ORDERINGS)), st.integers(0, 99))
def test_completion_is_chordal_and_matches_the_covariance(n, density, ordering, seed):
    rng = np.random.default_rng(seed)
    graph = sparse.random_array((n, n), density=density, rng=rng)
    pattern = ChordalPattern.completing(graph, ordering)
    entries = pattern.entries
    assert nx.is_chordal(as_graph(pattern))
    assert entries.matrix(np.ones(len(entries))).toarray()[graph.row, graph.col].all()

    root = rng.normal(size=(n, n + 2))
    given_values = (root @ root.T)[entries.rows, entries.columns]
    precision = entries.matrix(pattern.precision(given_values)).toarray()
    # Zero off the pattern and the right inverse on it: together these define the completion.
    matched = np.linalg.inv(precision)[entries.rows, entries.columns]
    np.testing.assert_allclose(matched, given_values, atol=1e-8)


@given(st.integers(2, 25), st.floats(0.05, 0.6), st.integers(0, 99))
def test_spanning_tree_has_the_greatest_weight_and_no_fill(n, density, seed):
    upper = sparse.triu(sparse.random_array((n, n), density=density, rng=seed), 1)
    weights = (upper + upper.T).toarray()
    tree = as_graph(ChordalPattern.spanning_tree(sparse.csr_array(weights)))
    best = nx.maximum_spanning_tree(nx.from_numpy_array(weights))
    assert nx.is_forest(tree)
    assert sum(weights[edge] for edge in tree.edges) == pytest.approx(best.size("weight"))


def test_fill_reducing_orderings_beat_a_band_on_a_grid():
    grid = nx.to_scipy_sparse_array(nx.grid_2d_graph(30, 30))
    sizes = {name: len(ChordalPattern.completing(grid, name).entries) for name in ORDERINGS}
    assert max(sizes["amd"], sizes["nd"]) < 0.7 * sizes["rcm"] < 0.7 * sizes["none"]


def test_a_covariance_that_no_gaussian_has_is_refused():
    pattern = ChordalPattern.completing(sparse.csr_array(np.ones((2, 2))), "none")
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        pattern.precision(np.array([1.0, 2.0, 1.0]))
