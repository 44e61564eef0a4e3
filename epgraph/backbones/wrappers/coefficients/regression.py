"""The dynamics as a regression of x[t+1] on z[t] = (x[t], inputs[t]), with weights W = [A B].

Its energy is Σₜ rᵀQr, for the residual r = x[t+1] − W z[t]. Averaged over the states that is a
quadratic in the unknown weights, and averaged over the weights it is a quadratic in the states.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix
from epgraph.compiling.kernels import chunks
from epgraph.factors.transition import Transition
from epgraph.graph import Layout, SparseVariable, View
from epgraph.graph.view import picking
from epgraph.limits import require_memory

_VALUES_AT_ONCE = 2**17  # 1 MB, which stays in the cache
_BYTES_A_PAIR = 300  # its indices and values, in the quadratic and in its factorisation


class Weights(NamedTuple):
    """The means of the unknown weights, and their covariances at `Regression.pairs`."""

    mean: Array
    covariance: Array


class Step(NamedTuple):
    """The energy averaged over the weights, as the states see it.

    It is Σₜ rᵀQr + x[t]ᵀ spread x[t] − 2 shift[t]·x[t], plus `constant`, where now
    r = x[t+1] − A x[t] − drive[t]. So AᵀQA + spread is E[AᵀQA].
    """

    A: Matrix
    drive: Array
    Q: Matrix
    spread: Matrix
    shift: Array
    constant: float


class Regression:
    """W is `known`, plus unknown weights `matrix @ coefficients` at (`rows`, `columns`).

    `pairs` are the pairs of unknown weights that the noise ties together, sorted.
    """

    def __init__(self, dynamics: Transition, coefficients: Layout) -> None:
        self.n, self.transitions = dynamics.dim, dynamics.steps - 1
        blocks = [_entries(dynamics.A, coefficients, 0)]
        if "B" in dynamics.unknown:
            blocks.append(_entries(dynamics.B, coefficients, self.n))
            self.inputs: Any = dynamics.inputs
        else:
            self.inputs = np.empty((self.transitions, 0))
        self.drive = dynamics.drive
        self.shape = (self.n, self.n + self.inputs.shape[1])
        rows, columns, values = (np.concatenate([block[k] for block in blocks]) for k in range(3))
        matrix = sp.vstack([block[3] for block in blocks], format="csr")
        self.known = sp.coo_array((values, (rows, columns)), self.shape)
        self.known.eliminate_zeros()
        unknown = np.flatnonzero(np.diff(matrix.indptr))
        unknown = unknown[np.argsort(rows[unknown], kind="stable")]
        self.rows, self.columns, self.matrix = rows[unknown], columns[unknown], matrix[unknown]

        self.independent_noise = "noise_precision" in dynamics.unknown or dynamics.noise.is_diagonal
        ties = sp.eye_array(self.n) if self.independent_noise else dynamics.noise.precision != 0
        ties, counts = sp.csr_array(ties, dtype=float), np.bincount(self.rows, minlength=self.n)
        require_memory(
            _BYTES_A_PAIR * counts @ (ties @ counts),
            f"learning the {len(unknown):,} weights of {dynamics.label}",
            "make A a sparse_variable with fewer entries, or make the noise diagonal",
        )
        in_row = picking(self.rows, self.n)
        tied = sp.csr_array(in_row @ ties @ in_row.T)
        tied.sort_indices()
        self.pairs: tuple[Array, Array] = tied.nonzero()
        self.own_pairs = np.flatnonzero(self.pairs[0] == self.pairs[1])

    def W(self, weights: Any = 0.0) -> Matrix:
        """The whole matrix. An unknown weight keeps its place even where it is zero."""
        known = self.known
        values = np.concatenate([known.data, np.broadcast_to(weights, len(self.rows))])
        places = np.concatenate([known.row, self.rows]), np.concatenate([known.col, self.columns])
        return sp.csr_array((values, places), self.shape)

    def noise_at_pairs(self, Q: Matrix) -> Array:
        return at(Q, *(self.rows[side] for side in self.pairs))

    def step(self, weights: Weights, Q: Matrix) -> Step:
        W, n, inputs = self.W(weights.mean), self.n, self.inputs
        places = tuple(self.columns[side] for side in self.pairs)
        values = self.noise_at_pairs(Q) * weights.covariance
        spread = sp.csr_array((values, places), (self.shape[1],) * 2)
        return Step(
            A=W[:, :n],
            drive=self.drive + inputs @ W[:, n:].T,
            Q=Q,
            spread=spread[:n, :n],
            shift=-(inputs @ spread[n:, :n]),
            constant=float(np.vdot(inputs, inputs @ spread[n:, n:])),
        )


class Statistics:
    """What the states say about the regression.

    `covariance` is Σₜ Cov(x[t], x[t+1]), and need be right only where the energy has a term.
    """

    def __init__(self, regression: Regression, means: Array, covariance: Matrix) -> None:
        self._regression = regression
        n, size = regression.shape
        self._z = np.vstack([means[:-1].T, regression.inputs.T])
        self._targets = (means[1:] - regression.drive).T
        covariance, pad = sp.csr_array(covariance), sp.eye_array(n, size, format="csr")
        self._zz, self._xz = pad.T @ covariance[:n, :n] @ pad, covariance[n:, :n] @ pad
        self._xx = covariance[n:, n:]
        left, right = (regression.columns[side].astype(np.int64) for side in regression.pairs)
        keys = np.minimum(left, right) * size + np.maximum(left, right)
        distinct, which = np.unique(keys, return_inverse=True)
        self.mean_products = _dots(self._z, self._z, *np.divmod(distinct, size))[which]
        self.products = self.mean_products + at(self._zz, left, right)
        """Σₜ E[z zᵀ], at the columns of each pair of weights."""

    def quadratic(self, Q: Matrix) -> tuple[Array, Array]:
        """K at the pairs, and g: half the energy is wᵀKw/2 − gᵀw in the unknown weights."""
        regression = self._regression
        W, places = regression.W(), (regression.rows, regression.columns)
        linear = _dots(Q @ (self._targets - W @ self._z), self._z, *places)
        linear += at(Q @ (self._xz - W @ self._zz), *places)
        return regression.noise_at_pairs(Q) * self.products, linear

    def energies(self, weights: Weights, Q: Matrix) -> tuple[Array, Array]:
        """Σₜ E[rᵢ (Qr)ᵢ] for each i, in two parts. The second is due to the states' covariance."""
        regression = self._regression
        W = regression.W(weights.mean)
        residuals, QW = self._targets - W @ self._z, Q @ W
        spreads = regression.noise_at_pairs(Q) * weights.covariance * self.products
        of_means = np.einsum("it,it->i", residuals, Q @ residuals)
        of_means += np.bincount(regression.rows[regression.pairs[0]], spreads, regression.n)
        of_spread = (Q * self._xx).sum(axis=1) + (QW * (W @ self._zz - 2 * self._xz)).sum(axis=1)
        return of_means, of_spread


def at(matrix: Matrix, rows: Array, columns: Array) -> Array:
    """Entries of a sparse matrix."""
    return np.asarray(sp.csr_array(matrix)[rows, columns]) if len(rows) else np.zeros(0)


def _dots(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    """Entries of `left @ right.T`."""
    out = np.empty(len(rows))
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
    for part in chunks(len(rows), max(1, _VALUES_AT_ONCE // left.shape[1])):
        out[part] = np.einsum("kt,kt->k", left[rows[part]], right[columns[part]])
    return out


def _entries(value: Any, layout: Layout, first_column: int) -> tuple[Array, Array, Array, Matrix]:
    """Rows, columns and known values of a matrix's entries, and how they depend on `layout`."""
    if not isinstance(value, View):
        known = sp.coo_array(value)
        fixed = sp.csr_array((known.nnz, layout.size))
        return known.row, first_column + known.col, known.data, fixed
    is_sparse = isinstance(value, SparseVariable)
    rows, columns = (value.pattern if is_sparse else np.ones(value.shape)).nonzero()  # type: ignore[attr-defined]
    matrix = sp.csr_array(layout.matrix(value), copy=True)
    matrix.eliminate_zeros()
    return rows, first_column + columns, value.offset, matrix
