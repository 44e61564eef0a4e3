"""Labels that each have a row in two tables, as a word has its document's and its own.

Labels with the same two rows are alike, so only the sparse matrix of their numbers matters. The
expected counts are then products with that matrix (Lee and Seung, 2001), and need neither an
exponential for each label nor an array of them all.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix
from epgraph.compiling.kernels import chunks, in_parallel
from epgraph.linalg.row_products import product_means
from epgraph.structure.labels import Labels, Tables

_LEAST_LOG = -300.0  # of an entry, relative to its row: two such can be multiplied
_SHARES, _WORTH_SHARING = 2, 100_000  # fixed, so that sums do not depend on the number of cores


def co_occurrences(first: Tables, second: Tables, size: int) -> Matrix:
    """How many of `size` labels have each row of one table with each row of another."""
    return first.uses(size) @ second.uses(size).T


class CoOccurrences:
    def __init__(self, matrix: Matrix) -> None:
        length, shares = matrix.shape[0], _SHARES if matrix.nnz > _WORTH_SHARING else 1
        self._totals = matrix.sum(axis=1), matrix.sum(axis=0)
        self._blocks: list[Any] = []
        for rows in chunks(length, -(-length // shares)):
            block = matrix[rows].sorted_indices()
            self._blocks.append((rows, block, *(own.astype(int) for own in block.tocoo().coords)))

    @classmethod
    def of(cls, labels: Labels) -> "CoOccurrences | None":
        """If the two tables are all that is said of these labels."""
        every = np.arange(labels.layout.size)
        if labels.pairs or labels.branches or len(labels.singles) != 2:
            return None
        if not all(np.array_equal(own.nodes[0], every) for own in labels.singles):
            return None
        return cls(co_occurrences(labels.singles[0], labels.singles[1], labels.size))

    def summed(self, *log_tables: Array) -> tuple[float, list[Array]]:
        """The log of the sum over all labels, and the expected uses of each table's entries."""
        tops = [own.max(axis=1) for own in log_tables]
        left, right = (
            np.exp(np.maximum(own - top[:, None], _LEAST_LOG))
            for own, top in zip(log_tables, tops, strict=True)
        )

        def of_block(item: tuple[slice, Matrix, Array, Array]) -> tuple[float, Array, Array]:
            rows, block, i, j = item
            sums = product_means(left[rows], right, i, j)
            ratios = sp.csr_array((block.data / sums, block.indices, block.indptr), block.shape)
            return (block.data * np.log(sums)).sum(), ratios @ right, ratios.T @ left[rows]

        logs, lefts, rights = zip(*in_parallel(of_block, self._blocks), strict=True)
        log_z = sum(logs) + sum(map(np.dot, self._totals, tops))
        return float(log_z), [left * np.vstack(lefts), right * sum(rights)]
