"""The elimination tree of a sparse symmetric matrix, and its columns grouped into supernodes.

All of it takes time nearly linear in the matrix, however large the factor would be, so a factor
that cannot fit is known before it is built. The tree is Liu's (1986), the column counts are
Gilbert, Ng and Peyton's (1994), and the relaxed supernodes are Ashcraft and Grimes's (1989).

`order[j]` is the row eliminated j-th, and `rank` is its inverse. A root's parent is -1.
"""

import numpy as np
from numba.extending import register_jitable

from epgraph.arrays import Array
from epgraph.compiling.kernels import kernel

_Ordered = tuple[Array, Array, Array, Array]  # a CSR pattern's indptr and indices; order and rank
_PANEL_COST, _REMAINDER_COST, _CALL_COST = 150.0, 30.0, 40_000.0
"""In floating-point operations: for an entry of a panel, for one that passes to the parent, and
for the BLAS calls of one front. Higher prices merge more supernodes, which store more zeros."""


def inverse_permutation(order: Array) -> Array:
    """Where each item stands in `order`."""
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return rank


def relabelled(parent: Array, order: Array) -> Array:
    """The same tree, with node `order[j]` renamed j."""
    return np.append(inverse_permutation(order), -1)[parent[order]]


def elimination_tree(indptr: Array, indices: Array, order: Array) -> tuple[Array, Array, Array]:
    """An order with the same fill in which subtrees are contiguous; in that order, each column's
    parent, and its number of entries below the factor's diagonal."""
    size = len(order)
    parent = np.full(size, -1)
    _link((indptr, indices, order, inverse_permutation(order)), parent, np.full(size, -1))
    visit = postorder(parent)
    order, parent = order[visit], relabelled(parent, visit)
    first = np.arange(size) + 1 - subtree_sums(parent, np.ones(size)).astype(np.int64)
    counts, last_seen = np.zeros(size), np.full(size, -1)
    matrix = indptr, indices, order, inverse_permutation(order)
    _mark_rows(matrix, parent, first, np.arange(size), last_seen, counts)
    return order, parent, subtree_sums(parent, counts).astype(np.int64)


def subtree_sums(parent: Array, values: Array) -> Array:
    """The total of `values` over each node's subtree. Children come before their parents."""
    totals = values.astype(float)
    _accumulate(parent, totals)
    return totals


def postorder(parent: Array) -> Array:
    """The nodes, each straight after its descendants. Children come before their parents."""
    place = subtree_sums(parent, np.ones(len(parent))).astype(np.int64)
    _place(parent, place, np.empty_like(place))
    return inverse_permutation(place)


def supernodes(parent: Array, below: Array) -> Array:
    """For each column, the last column of its supernode."""
    last = np.arange(len(parent))
    _merge(parent, below, np.ones_like(last), last)
    return last


@register_jitable
def front_cost(width: Array, below: Array) -> Array:
    """Roughly the time to factorise and invert one front, in floating-point operations.

    Calls and moved entries have a price too, which is what makes a few stored zeros pay.
    """
    arithmetic = width * (width * (width + 4.0 * below) + 3.0 * below * below)
    moves = _PANEL_COST * width * (width + below) + _REMAINDER_COST * below * below
    return arithmetic + moves + _CALL_COST


@kernel
def _link(matrix: _Ordered, parent: Array, shortcut: Array) -> None:
    indptr, indices, order, rank = matrix
    for row in range(len(order)):
        for entry in range(indptr[order[row]], indptr[order[row] + 1]):
            node = rank[indices[entry]]
            while 0 <= node < row:
                above = shortcut[node]
                shortcut[node] = row
                if above < 0:
                    parent[node] = row
                node = above


@kernel
def _accumulate(parent: Array, totals: Array) -> None:
    for node in range(len(parent)):
        if parent[node] >= 0:
            totals[parent[node]] += totals[node]


@kernel
def _place(parent: Array, place: Array, free_end: Array) -> None:
    """Turn subtree sizes into positions, by handing out each node's range from its end."""
    roots_end = len(parent)
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] < 0:
            end = roots_end
            roots_end -= place[node]
        else:
            end = free_end[parent[node]]
            free_end[parent[node]] -= place[node]
        place[node] = free_end[node] = end - 1


@kernel
def _mark_rows(
    matrix: _Ordered, parent: Array, first: Array, merged: Array, last_seen: Array, marks: Array
) -> None:
    """Leave marks whose subtree sums count the rows of the factor that reach each column.

    A row fills the paths from its entries up to its diagonal. So each entry gets +1, and -1 goes
    where its path joins that of the row's previous entry, or on the diagonal for the first.
    """
    indptr, indices, order, rank = matrix
    for column in range(len(order)):
        for entry in range(indptr[order[column]], indptr[order[column] + 1]):
            row = rank[indices[entry]]
            if row <= column:
                continue
            join = last_seen[row]
            last_seen[row] = column
            if join < 0:
                join = row
            elif join >= first[column]:
                continue
            while merged[join] != join:
                merged[join] = merged[merged[join]]
                join = merged[join]
            marks[column] += 1
            marks[join] -= 1
        if parent[column] >= 0:
            merged[column] = parent[column]


@kernel
def _merge(parent: Array, below: Array, width: Array, last: Array) -> None:
    size = len(parent)
    for node in range(size):  # first the merges that store no zeros
        above = parent[node]
        if above >= 0 and width[above] == 1 and below[node] == below[above] + 1:
            width[above] += width[node]
            last[node] = above
    for node in range(size - 1, -1, -1):
        last[node] = last[last[node]]
    for node in range(size):  # then those that save time
        if last[node] == node and parent[node] >= 0:
            above = last[parent[node]]
            apart = front_cost(width[node], below[node]) + front_cost(width[above], below[above])
            if front_cost(width[node] + width[above], below[above]) < apart:
                width[above] += width[node]
                last[node] = above
    for node in range(size - 1, -1, -1):
        last[node] = last[last[node]]
