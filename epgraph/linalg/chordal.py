"""Chordal patterns, and the Gaussian that matches a covariance on one.

Among all Gaussians whose covariance takes given values on a pattern, the one of greatest entropy
has a precision that is zero off the pattern. When the pattern is chordal that precision has a
closed form: the inverses of the cliques' covariances, less those of the separators (Dahl,
Vandenberghe and Roychowdhury, 2008). Any pattern becomes chordal by the fill of an elimination.

The orderings of that elimination are "amd" (SuperLU's multiple minimum degree, despite the name),
"nd" (nested dissection), "rcm" (reverse Cuthill-McKee) and "none".
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from epgraph.arrays import Array, Matrix
from epgraph.compiling.kernels import kernel
from epgraph.linalg.entries import Entries
from epgraph.linalg.multifrontal.ordering import fill_reducing_order

Indices = NDArray[np.int64]
Reserve = Callable[[float], None]
_BYTES_PER_ENTRY = 64.0  # of a clique: about eight index arrays are held while the pattern is built


def _minimum_degree(graph: sparse.csr_array) -> Indices:
    """SuperLU's multiple minimum degree, which is spelled "amd" but is not the approximate kind.

    SciPy offers it only as part of an LU factorisation, so it is given a matrix that has one.
    """
    dominant = sparse.csc_array(graph + sparse.diags_array(graph.sum(axis=1) + 1))
    options = {"SymmetricMode": True}
    return np.argsort(splu(dominant, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).perm_c)


ORDERINGS: dict[str, Callable[[sparse.csr_array], Indices]] = {
    "amd": _minimum_degree,
    "rcm": lambda graph: csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True),
    "nd": fill_reducing_order,
    "none": lambda graph: np.arange(graph.shape[0]),
}


class ChordalPattern:
    """The fill of eliminating a graph's nodes in `order`.

    `reserve` is told how many bytes the cliques have taken so far, and may raise.
    """

    def __init__(self, graph: Matrix, order: Indices, reserve: Reserve = lambda size: None) -> None:
        order = np.asarray(order, np.int64)
        rows, columns, sizes, separators, total = [], [], [], [], 0
        for clique, separator in _cliques(_adjacency(graph)[order][:, order]):
            total += len(clique) * (len(clique) + 1) // 2
            reserve(_BYTES_PER_ENTRY * total)
            i, j = np.tril_indices(len(clique))
            rows.append(order[clique[i]])
            columns.append(order[clique[j]])
            sizes.append(len(clique))
            separators.append(separator)
        pairs = np.concatenate(rows), np.concatenate(columns)
        self.entries = Entries(len(order), *pairs)
        self.clique_sizes = np.array(sizes)
        self._separator_sizes = np.array(separators)
        self._places = self.entries.find(*pairs)

    @classmethod
    def completing(cls, graph: Matrix, ordering: str, **options: Reserve) -> "ChordalPattern":
        """The chordal completion of a graph under one of `ORDERINGS`."""
        graph = _adjacency(graph)
        return cls(graph, ORDERINGS[ordering if graph.nnz else "none"](graph), **options)

    @classmethod
    def spanning_tree(cls, weights: Matrix) -> "ChordalPattern":
        """The spanning forest of greatest total weight, for symmetric non-negative weights."""
        tree = _adjacency(csgraph.minimum_spanning_tree(-sparse.csr_array(sparse.triu(weights, 1))))
        # Breadth-first order, reversed, takes leaves first, which leaves no fill.
        return cls(tree, ORDERINGS["rcm"](tree))

    def precision(self, covariance: NDArray[np.float64]) -> NDArray[np.float64]:
        """The inverse of the maximum-determinant completion; both are given on `entries`."""
        precision = np.zeros(len(self.entries))
        sizes = self.clique_sizes
        work = np.empty((sizes.max(), sizes.max()))
        if not _complete(covariance, self._places, sizes, self._separator_sizes, work, precision):
            raise np.linalg.LinAlgError("the covariance of a clique is not positive definite")
        return precision


def _adjacency(graph: Matrix) -> sparse.csr_array:
    """Symmetric, with unit weights and no loops."""
    stored = sparse.coo_array(graph)
    off = stored.row != stored.col
    edges = sparse.csr_array((np.ones(off.sum()), (stored.row[off], stored.col[off])), stored.shape)
    return sparse.csr_array((edges + edges.T) > 0, dtype=float)


def _cliques(graph: sparse.csr_array) -> Iterator[tuple[Indices, int]]:
    """Cliques of the elimination in natural order: the nodes, separator first, and its size."""
    n = graph.shape[0]
    waiting: list[list[tuple[Indices, list[int]]]] = [[] for _ in range(n)]
    for node in range(n):
        neighbours = graph.indices[graph.indptr[node] : graph.indptr[node + 1]]
        children, waiting[node] = waiting[node], []
        later = np.unique(np.concatenate([neighbours, *(separator for separator, _ in children)]))
        later = later[later > node]
        own = [node]
        for separator, members in children:
            if len(own) == 1 and len(separator) == len(later) + 1:
                own += members  # the child's clique already holds this one
            else:
                yield np.concatenate([separator, members]), len(separator)
        if len(later):
            waiting[later[0]].append((later, own))
        else:
            yield np.array(own), 0


@kernel
def _complete(
    covariance: Array, places: Array, sizes: Array, separators: Array, L: Array, precision: Array
) -> bool:
    """Add kkᵀ for each row k of a clique's inverse Cholesky factor, past its separator."""
    row = np.empty(len(L))
    start = 0
    for clique in range(len(sizes)):
        size, place = sizes[clique], start
        for i in range(size):
            for j in range(i + 1):
                total = covariance[places[place]]
                place += 1
                for k in range(j):
                    total -= L[i, k] * L[j, k]
                if j == i and not total > 0:
                    return False
                L[i, j] = np.sqrt(total) if j == i else total / L[j, j]
        for last in range(separators[clique], size):
            for i in range(last):
                row[i] = 0.0
            row[last] = 1.0
            for i in range(last, -1, -1):
                value = row[i] / L[i, i]
                row[i] = value
                for j in range(i):
                    row[j] -= L[i, j] * value
            place = start
            for i in range(last + 1):
                for j in range(i + 1):
                    precision[places[place]] += row[i] * row[j]
                    place += 1
        start += size * (size + 1) // 2
    return True
