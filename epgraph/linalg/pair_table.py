"""`row_pairs` for each row with itself, with the places in the pattern looked up once.

Searching the pattern is most of the cost where rows have several entries, as under crossed effects.
The last few tables are remembered, since an integral builds one structure many times.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix
from epgraph.compiling.kernels import short_row_kernel
from epgraph.linalg.cholesky import Analysis
from epgraph.linalg.row_pairs import Rows, as_rows, find

_FEWEST_PAIRS, _MOST_PAIRS = 2**14, 2**24  # fewer are found at once, and the most take 64 MB
_REMEMBERED = 4


class Structure(NamedTuple):
    """Where a CSR matrix has entries, in a form that can be a key."""

    starts: bytes
    columns: bytes
    width: int

    def ones(self) -> Matrix:
        starts, columns = (np.frombuffer(part, np.int64).copy() for part in self[:2])
        return sp.csr_array((np.ones(len(columns)), columns, starts), (len(starts) - 1, self.width))


def structure_of(matrix: Matrix) -> Structure | None:
    """None if a table would not pay."""
    lengths = np.diff(matrix.indptr).astype(float)
    if not max(_FEWEST_PAIRS, matrix.nnz) < lengths @ lengths < _MOST_PAIRS:
        return None
    starts, columns, _ = as_rows(matrix)
    return Structure(starts.tobytes(), columns.tobytes(), matrix.shape[1])


@functools.lru_cache(_REMEMBERED)
def products(structure: Structure) -> Matrix:
    """The pattern of BᵀB."""
    ones = structure.ones()
    return sp.csr_array(ones.T @ ones)


@functools.lru_cache(_REMEMBERED)
def places(structure: Structure, analysis: Analysis) -> Array:
    """Of each pair of each row, in the analysed pattern, which must hold the `products`."""
    return _places(as_rows(analysis.pattern), as_rows(structure.ones()))


@short_row_kernel
def _places(pattern: Rows, rows: Rows) -> Array:
    starts, columns, _ = rows
    lengths = starts[1:] - starts[:-1]
    out, at = np.empty((lengths * lengths).sum(), np.uint32), 0
    for i in range(len(lengths)):
        for p in range(starts[i], starts[i + 1]):
            for q in range(starts[i], starts[i + 1]):
                out[at] = find(pattern[0], pattern[1], columns[p], columns[q])
                at += 1
    return out


@short_row_kernel
def scatter(target: Array, table: Array, rows: Rows, weights: Array) -> None:
    """Add Bᵀ diag(weights) B to the values on the pattern."""
    starts, _, values = rows
    at = 0
    for i in range(len(weights)):
        for p in range(starts[i], starts[i + 1]):
            weighted = weights[i] * values[p]
            for q in range(starts[i], starts[i + 1]):
                target[table[at]] += weighted * values[q]
                at += 1


@short_row_kernel
def gather(source: Array, table: Array, rows: Rows) -> Array:
    """The diagonal of B Σ Bᵀ, from Σ on the pattern."""
    starts, _, values = rows
    out, at = np.zeros(len(starts) - 1), 0
    for i in range(len(out)):
        for p in range(starts[i], starts[i + 1]):
            total = 0.0
            for q in range(starts[i], starts[i + 1]):
                total += values[q] * source[table[at]]
                at += 1
            out[i] += values[p] * total
    return out
