"""Triangular solves with a supernodal factor L, in place and in the order of elimination.

One vector is bound by memory, and goes through plain loops. Several columns go through BLAS, to
which a C-ordered (n, r) array is its own transpose.
"""

import numpy as np

from epgraph.compiling.kernels import kernel
from epgraph.linalg import blas
from epgraph.linalg.blas import LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, at
from epgraph.linalg.multifrontal.fronts import Fronts


@kernel
def forward(fronts: Fronts, panels: np.ndarray, x: np.ndarray, scratch: np.ndarray) -> None:
    """x ← L⁻¹ x."""
    r, rest = x.shape[1], at(scratch, 0)
    for node in range(len(fronts.parent)):
        k, m = fronts.width[node], fronts.below[node]
        panel, own = at(panels, fronts.panel_start[node]), at(x, fronts.column_start[node] * r)
        if r == 1:
            for i in range(m):
                rest[i] = 0.0
            for j in range(k):
                column = at(panel, j * (k + m))
                own[j] = value = own[j] / column[j]
                for i in range(j + 1, k):
                    own[i] -= column[i] * value
                for i in range(m):
                    rest[i] += column[k + i] * value
        else:
            blas.trsm(RIGHT, LOWER, TRANSPOSED, NON_UNIT, r, k, 1.0, panel, k + m, own, r)
            blas.gemm(PLAIN, TRANSPOSED, r, m, k, 1.0, own, r, at(panel, k), k + m, 0.0, rest, r)
        for i in range(m):
            row = at(x, fronts.rows[fronts.row_start[node] + i] * r)
            for c in range(r):
                row[c] -= rest[i * r + c]


@kernel
def backward(fronts: Fronts, panels: np.ndarray, x: np.ndarray, scratch: np.ndarray) -> None:
    """x ← L⁻ᵀ x."""
    r, rest = x.shape[1], at(scratch, 0)
    for node in range(len(fronts.parent) - 1, -1, -1):
        k, m = fronts.width[node], fronts.below[node]
        panel, own = at(panels, fronts.panel_start[node]), at(x, fronts.column_start[node] * r)
        for i in range(m):
            row = at(x, fronts.rows[fronts.row_start[node] + i] * r)
            for c in range(r):
                rest[i * r + c] = row[c]
        if r == 1:
            for j in range(k - 1, -1, -1):
                column, known = at(panel, j * (k + m)), 0.0
                for i in range(j + 1, k):
                    known += column[i] * own[i]
                for i in range(m):
                    known += column[k + i] * rest[i]
                own[j] = (own[j] - known) / column[j]
        else:
            blas.gemm(PLAIN, PLAIN, r, k, m, -1.0, rest, r, at(panel, k), k + m, 1.0, own, r)
            blas.trsm(RIGHT, LOWER, PLAIN, NON_UNIT, r, k, 1.0, panel, k + m, own, r)
