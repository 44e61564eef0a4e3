"""A pairwise Markov random field: nodes, edges, and which potentials sit on them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.graph import Layout
from epgraph.numerics.colouring import members, passing_order
from epgraph.numerics.weights import sum_spans
from epgraph.solvers.particle_bp.potentials import Potentials

BOUNDS = {"real": (-np.inf, np.inf), "positive": (0.0, np.inf), "unit": (0.0, 1.0)}
DOMAINS = tuple(BOUNDS)
_VALUES_PER_BLOCK = 2**18  # 2 MB of messages, which stay in the cache between passes


class NodeLayout:
    """How the entries of a graph's variables are gathered into nodes, in the layout's order.

    A node is one entry, or a row along the last axis of one of the `vectors`.
    """

    def __init__(self, layout: Layout, vectors: set[str]) -> None:
        dimensions = [v.shape[-1] if v.name in vectors else 1 for v in layout.variables]
        counts = [v.size // d for v, d in zip(layout.variables, dimensions, strict=True)]
        self.layout, self._owner = layout, np.repeat(np.arange(len(counts)), counts)
        self.dimension = np.repeat(dimensions, counts)
        self.domain = np.repeat([DOMAINS.index(str(v.domain)) for v in layout.variables], counts)
        real = np.arange(max(dimensions)) < self.dimension[:, None]
        self.entries = np.where(real, real.cumsum().reshape(real.shape) - 1, -1)
        """(nodes, largest dimension): places in the layout, padded with -1."""

    def name(self, node: int) -> str:
        variable = self.layout.variables[self._owner[node]]
        shape = variable.shape[:-1] if self.dimension[node] > 1 else variable.shape
        skipped = self._owner.searchsorted(self._owner[node])
        index = [int(i) for i in np.unravel_index(node - skipped, shape)]
        if index and variable.labels is not None:
            index[0] = variable.labels[index[0]]
        return variable.name + (str(index) if index else "")


@dataclass(frozen=True)
class Block:
    """Nodes of one dimension and domain, which are updated together, and the messages into them."""

    nodes: Array
    dimension: int
    domain: str
    messages: Array  # sorted by the node that receives them
    receiver: Array  # each message's position in `nodes`
    starts: Array  # where each node's messages start

    def __len__(self) -> int:
        return len(self.nodes)

    def sum_by_node(self, values: Array) -> Array:
        """Add up rows that are given per message."""
        flat = values.reshape(len(values), math.prod(values.shape[1:]))
        sums = sum_spans(np.ascontiguousarray(flat), self.starts)
        return sums.reshape(len(self), *values.shape[1:])


class PairwiseField:
    """Every edge carries a message each way. Messages are numbered by the node they go to."""

    def __init__(
        self,
        nodes: NodeLayout,
        on_nodes: list[tuple[Potentials, Array]],
        on_edges: list[tuple[Potentials, Array]],
    ) -> None:
        """Each potential comes with its nodes (sorted), or with its pairs of nodes."""
        self.layout, self.entries, self.name = nodes.layout, nodes.entries, nodes.name
        self.dimension, self.domain = nodes.dimension, nodes.domain
        self.size, self.width = self.entries.shape
        self.on_nodes = on_nodes
        self.on_edges = [potentials for potentials, _ in on_edges]
        counts = np.array([len(pairs) for _, pairs in on_edges], dtype=int)
        self.edges = np.concatenate([np.empty((0, 2), int), *(pairs for _, pairs in on_edges)])

        order = np.argsort(self.edges.ravel(), kind="stable")
        self.edge, flipped = np.divmod(order, 2)
        self.target, self.source = self.edges.ravel()[order], self.edges.ravel()[order ^ 1]
        self.reverse = np.argsort(order)[order ^ 1]
        self.starts = np.searchsorted(self.target, np.arange(self.size + 1))
        self.kind = np.repeat(np.arange(len(counts)), counts)[self.edge]
        self.row = self.edge - (np.cumsum(counts) - counts)[self.kind] + flipped * counts[self.kind]
        self.informed = np.unique(np.concatenate([np.empty(0, int), *(n for _, n in on_nodes)]))
        """The nodes that have a potential of their own."""
        for node in np.setdiff1d(np.flatnonzero(np.diff(self.starts) == 0), self.informed)[:1]:
            raise self.unconstrained(node)

    @property
    def evaluations(self) -> int:
        """How many values of potentials have been computed."""
        return sum(p.evaluations for p in [*self.on_edges, *(p for p, _ in self.on_nodes)])

    @cached_property
    def pieces(self) -> Array:
        """Which connected part each node is in."""
        return csgraph.connected_components(self._adjacency, directed=False)[1]

    @property
    def is_forest(self) -> bool:
        return len(self.edges) == self.size - 1 - self.pieces.max()

    @property
    def depths(self) -> Array:
        """Each node's distance from the first node of its piece."""
        roots = np.unique(self.pieces, return_index=True)[1]
        return csgraph.dijkstra(self._adjacency, indices=roots, unweighted=True, min_only=True)

    @property
    def _adjacency(self) -> sparse.csr_array:
        links = (
            np.ones(len(self.source)),
            self.source.astype(np.int32),
            self.starts.astype(np.int32),
        )
        return sparse.csr_array(links, (self.size, self.size))

    def block(self, nodes: Array) -> Block:
        messages, receiver, starts = ranges(self.starts[nodes], self.starts[nodes + 1])
        dimension, domain = int(self.dimension[nodes[0]]), DOMAINS[self.domain[nodes[0]]]
        return Block(nodes, dimension, domain, messages, receiver, starts)

    def blocks(self, nodes: Array, points: int) -> list[Block]:
        """Split nodes into blocks whose messages, at so many points each, stay in the cache."""
        blocks = []
        for alike in members(self.dimension[nodes] * len(DOMAINS) + self.domain[nodes]):
            chosen = nodes[alike]
            load = np.cumsum(self.starts[chosen + 1] - self.starts[chosen] + 1) * points
            blocks += [self.block(chosen[part]) for part in members(load // _VALUES_PER_BLOCK)]
        return blocks

    def schedule(self, points: int) -> list[Block]:
        """The blocks of one sweep, in order."""
        shape = self.size, len(self.edges)
        incidence = sparse.csr_array((np.ones(len(self.edge)), self.edge, self.starts), shape)
        stages = passing_order(incidence).stages
        return [block for nodes in stages for block in self.blocks(nodes, points)]

    def unconstrained(self, node: int) -> ModelError:
        return ModelError(
            f"nothing constrains {self.name(node)}: give it a prior, such as a wide Normal"
        )

    def edge_name(self, message: int) -> str:
        first, second = self.edges[self.edge[message]]
        label = self.on_edges[self.kind[message]].label
        return f"{label} on the edge between {self.name(first)} and {self.name(second)}"


def ranges(first: Array, last: Array) -> tuple[Array, Array, Array]:
    """All of the ranges first[i]:last[i] in a row; the i of each; and where each range starts."""
    counts = last - first
    starts = np.concatenate([[0], np.cumsum(counts)])
    owner = np.repeat(np.arange(len(counts)), counts)
    return np.arange(starts[-1]) + (first - starts[:-1])[owner], owner, starts
