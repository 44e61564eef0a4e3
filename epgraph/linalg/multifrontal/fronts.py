"""Symbolic analysis: where every number of a multifrontal factorisation will live.

A supernode is a run of columns that share their rows. Its front is the dense symmetric matrix on
those columns and rows, and its panel is the front's first columns, which the factor keeps.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.compiling.kernels import kernel
from epgraph.limits import require_memory
from epgraph.linalg.multifrontal import elimination
from epgraph.linalg.multifrontal.ordering import fill_reducing_order


class Fronts(NamedTuple):
    """Supernodes in postorder. Supernode s owns items `x_start[s]` to `x_start[s + 1]` of x."""

    parent: Array
    width: Array  # how many columns the supernode has
    below: Array  # how many rows it has below them
    column_start: Array
    panel_start: Array
    row_start: Array
    rows: Array  # the rows below the supernode's own columns, ascending
    in_parent: Array  # where each of those rows stands in the parent's front
    entry_start: Array
    entries: Array  # the stored entries of the matrix that fall in the panel
    in_front: Array  # where each of those entries stands in it


def require_factor_memory(numbers: float, unknowns: int) -> None:
    """Refuse a factorisation that would hold this many numbers, if they cannot fit."""
    require_memory(
        8.0 * numbers,
        f"the sparse Cholesky factor of {unknowns:,} unknowns",
        "use fewer unknowns, or fewer couplings between distant ones",
    )


def find_fronts(pattern: sparse.csr_array) -> tuple[Array, Fronts]:
    """The order of elimination for a symmetric pattern, and its fronts in that order."""
    order, parent, width, below = _supernode_tree(pattern, fill_reducing_order(pattern))
    panel_start = _starts(width * (width + below))
    require_factor_memory(panel_start[-1] + 2 * below.sum(), len(order))

    # Column j of the reordered lower triangle, read from the matrix's row order[j].
    places = numbered(pattern)[order]
    row = elimination.inverse_permutation(order)[places.indices]
    column = np.repeat(np.arange(len(order)), np.diff(places.indptr))
    lower = row >= column
    row, column = row[lower], column[lower]

    column_start = _starts(width)
    fronts = Fronts(
        parent,
        width,
        below,
        column_start,
        panel_start,
        row_start=_starts(below),
        rows=np.empty(below.sum(), np.int64),
        in_parent=np.empty(below.sum(), np.int64),
        entry_start=np.searchsorted(column, column_start),
        entries=places.data[lower],
        in_front=np.empty(len(row), np.int64),
    )
    owner = np.repeat(np.arange(len(width)), width)
    by_row, filled = np.argsort(row, kind="stable"), fronts.row_start[:-1].copy()
    _fill_rows(fronts, by_row, row, column, owner, filled, np.full(len(width), -1))
    return order, fronts


def numbered(pattern: sparse.csr_array) -> sparse.csr_array:
    """The pattern, with each entry's position in storage as its value."""
    positions = np.arange(pattern.nnz)
    return sparse.csr_array((positions, pattern.indices, pattern.indptr), pattern.shape)


def _starts(lengths: Array) -> Array:
    return np.concatenate([[0], np.cumsum(lengths)])


def _supernode_tree(pattern: sparse.csr_array, order: Array) -> tuple[Array, Array, Array, Array]:
    """An order that keeps supernodes together; each one's parent, width and rows below."""
    indptr, indices = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
    order, parent, below = elimination.elimination_tree(indptr, indices, order)
    last, owner = np.unique(elimination.supernodes(parent, below), return_inverse=True)
    tree = np.append(owner, -1)[parent[last]]
    visit = elimination.postorder(tree)
    owner = elimination.inverse_permutation(visit)[owner]
    order = order[np.argsort(owner, kind="stable")]
    return order, elimination.relabelled(tree, visit), np.bincount(owner), below[last[visit]]


@kernel
def _fill_rows(
    fronts: Fronts,
    by_row: Array,
    rows: Array,
    columns: Array,
    owner: Array,
    filled: Array,
    latest: Array,
) -> None:
    """Carry each entry's row up the tree to its diagonal. Rows come in order, so end up sorted."""
    start = fronts.column_start
    for entry in by_row:
        row, node, child = rows[entry], owner[columns[entry]], -1
        while True:
            width = fronts.width[node]
            is_new = node != owner[row] and latest[node] != row
            if is_new:
                latest[node] = row
                fronts.rows[filled[node]] = row
                filled[node] += 1
            if node == owner[row]:
                place = row - start[node]
            else:
                place = width + filled[node] - 1 - fronts.row_start[node]
            if child < 0:
                size = width + fronts.below[node]
                fronts.in_front[entry] = place + size * (columns[entry] - start[node])
            else:
                fronts.in_parent[filled[child] - 1] = place
            if not is_new:
                break
            node, child = fronts.parent[node], node
