"""A grid like that of Lienart, Teh and Doucet (2015), against belief propagation written here."""

import functools

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import epgraph as ep
from benchmarks import fields
from benchmarks.fields import MESH
from epgraph.solvers import EPBP, MeshBP
from tests.seeds import seeded

GRID = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4))
Y = np.random.default_rng(0).normal(5, 1, len(GRID))


def graph():
    return fields.field(np.array(GRID.edges), Y, fields.mixture(0.6, 2, 1.3), fields.laplace)


@functools.cache
def beliefs():
    """Densities over (mesh, node)."""
    noise = Y[:, None] - MESH
    own = 0.6 * stats.norm.pdf(noise, -2) + 0.4 * stats.gumbel_r.pdf(noise, 2, 1.3)
    edge = np.exp(-np.abs(MESH[:, None] - MESH) / 2)
    messages = dict.fromkeys(GRID.to_directed().edges, np.ones(len(MESH)))

    def product(node, without=None):
        return own[node] * np.prod([messages[k, node] for k in GRID[node] if k != without], axis=0)

    for source, to in 100 * list(messages):
        message = edge @ product(source, without=to)
        messages[source, to] = message / message.sum()
    found = np.transpose([product(node) for node in GRID])
    return found / (found.sum(axis=0) * (MESH[1] - MESH[0]))


def test_mesh_gives_the_fixed_point():
    post = ep.infer(graph(), MeshBP(MESH, sweeps=100))
    assert np.abs(post["x"].pdf(MESH[:, None]) - beliefs()).max() < 1e-6


@pytest.mark.parametrize("projection", ["moments", "likelihood"])
def test_epbp_is_close_to_it(projection):
    post = ep.infer(graph(), EPBP(100, seed=seeded(), projection=projection))
    assert fields.l1(post, beliefs()) <= 0.02
