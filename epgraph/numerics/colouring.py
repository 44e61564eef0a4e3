"""Orders in which to pass messages, many at a time.

Items (factors, or nodes) clash when they share a link (a variable, or an edge). Items of one
colour never clash, so updating them together is the same as updating them one by one.
A forest has a better order: from the leaves to a root and back, which is exact at once.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from epgraph.arrays import Array
from epgraph.compiling.kernels import kernel

# A hub needs a colour for each of its factors. Past this many, some are updated in parallel.
_COLOURS = 32
# Each level of a tree is a stage with a fixed cost, so a deeper tree is faster coloured.
_DEEPEST_TREE = 1000


class Order(NamedTuple):
    """The items of each stage of one sweep."""

    stages: list[Array]
    is_forest: bool


def passing_order(incidence: sparse.csr_array, along_trees: bool = True) -> Order:
    """`incidence` has a row for each item, and a column for each link."""
    depth = _forest_depths(incidence) if along_trees else None
    if depth is None:
        starts, links = incidence.indptr.astype(np.int64), incidence.indices.astype(np.int64)
        return Order(members(_greedy(starts, links, incidence.shape[1], _COLOURS)), False)
    levels = members(depth)
    return Order(levels[:0:-1] + levels, True)


def members(labels: Array) -> list[Array]:
    """The positions of each distinct label, in the order of the labels."""
    if not len(labels):
        return []
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _forest_depths(incidence: sparse.csr_array) -> Array | None:
    """Each item's distance from a root, or None if there is a loop or the trees are too deep."""
    items, links = incidence.shape
    if not items or incidence.nnz >= items + links:
        return None
    graph = sparse.block_array([[None, incidence], [incidence.T, None]], format="csr")
    trees, tree = csgraph.connected_components(graph, directed=False)
    if incidence.nnz != items + links - trees:
        return None

    def distance_from_least(score: Array) -> Array:
        order = np.argsort(score, kind="stable")
        roots = order[np.unique(tree[order], return_index=True)[1]]
        steps = csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True)
        return steps[:items].astype(np.int64) // 2

    # A root halfway between the two ends of the longest path needs the fewest levels.
    one_end = distance_from_least(-distance_from_least(np.arange(items)))
    depth = distance_from_least(np.maximum(one_end, distance_from_least(-one_end)))
    return depth if depth.max() <= _DEEPEST_TREE else None


@kernel
def _greedy(starts: Array, links: Array, link_count: int, limit: int) -> Array:
    used = np.zeros(link_count, np.int64)  # a bit per colour
    colours = np.zeros(len(starts) - 1, np.int64)
    for item in range(len(colours)):
        taken = 0
        for k in range(starts[item], starts[item + 1]):
            taken |= used[links[k]]
        colour = 0
        while colour < limit and (taken >> colour) & 1:
            colour += 1
        if colour == limit:
            colour = item % limit
        colours[item] = colour
        for k in range(starts[item], starts[item + 1]):
            used[links[k]] |= 1 << colour
    return colours
