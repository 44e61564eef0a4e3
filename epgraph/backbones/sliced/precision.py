"""The precision J of all slices together: never assembled, only multiplied by.

With x[t+1] = A x[t] + noise of precision Q, J is block tridiagonal. Its blocks are −QA below the
diagonal and Q + AᵀQA + W[t] on it, where W[t] gathers the factors and sites within slice t.
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from epgraph.arrays import Array, Matrix
from epgraph.compiling.kernels import chunks, cores, in_parallel, short_row_kernel
from epgraph.linalg.entries import Entries
from epgraph.linalg.lanes import TILE, WIDTH, row_times, store

Indices = NDArray[np.int64]
Built = TypeVar("Built")

_WORTH_THREADS = 100_000  # states: below this, handing work to threads costs more than it saves
_MOST_REMEMBERED = 16  # patterns and analyses for one step; a bound on their memory
_NEARLY_FULL = 0.1  # the share of nonzeros from which BLAS is taken in place of a sparse product


@dataclass(eq=False)
class Indefinite(ArithmeticError):
    """J is not positive definite; `t` and `node` say where that showed, if known."""

    t: int | None = None
    node: int | None = None
    statics: bool = False


def shares(length: int, work: int) -> list[slice]:
    """`range(length)` in one piece a core, or whole if the work is small."""
    return chunks(length, -(-length // (cores() if work >= _WORTH_THREADS else 1)))


def unsigned(matrix: sparse.csr_array) -> tuple[NDArray, NDArray, Array]:
    """CSR arrays for a kernel, which checks signed indices for wrapping at every use."""
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data


class StepPrecision:
    """One step of the dynamics: the matrix A and the noise precision Q.

    Where A is uncertain, `spread` is E[AᵀQA] less its value at the mean. Zeros that A stores
    keep their place in every pattern.
    """

    def __init__(self, A: Matrix, Q: Matrix, spread: Matrix | None = None) -> None:
        self.A, self.Q = (sparse.csr_array(M, dtype=float, copy=True) for M in (A, Q))
        self.A.sum_duplicates()
        self.Q.sum_duplicates()
        self.Q.eliminate_zeros()
        self.n: int = self.A.shape[0]
        self.spread = None if spread is None else sparse.csr_array(spread)
        self._built: dict[Hashable, Any] = {}
        self.independent_noise: bool = self.Q.nnz == self.n
        self.QA = product(self.Q, self.A)
        self.AtQA = product(self.A.T, self.QA)
        if self.spread is not None:
            self.AtQA = self.AtQA + self.spread

    def remembered(self, key: Hashable, build: Callable[[], Built]) -> Built:
        """What `build` makes from this step, made once however many models share the step."""
        if key not in self._built:
            if len(self._built) >= _MOST_REMEMBERED:
                self._built.clear()
            self._built[key] = built = build()
            return built
        return self._built[key]

    @functools.cached_property
    def joint(self) -> sparse.csr_array:
        """The precision that the step puts on (x[t], x[t+1])."""
        return sparse.block_array([[self.AtQA, -self.QA.T], [-self.QA, self.Q]], format="csr")

    @functools.cached_property
    def entries(self) -> Entries:
        """Where `joint` can be other than zero."""
        residual = sparse.hstack([ones(self.A), sparse.eye_array(self.n)], format="csr")
        return Entries.of(product(residual.T, product(ones(self.Q), residual)) + abs(self.joint))

    def strengths(self) -> sparse.csr_array:
        """How strongly the step ties each pair of nodes, whatever their units."""
        scale = sparse.diags_array(self.Q.diagonal() ** -0.5)
        return scale @ (abs(self.QA) + abs(self.QA.T) + abs(self.Q)) @ scale


def ones(matrix: sparse.csr_array) -> sparse.csr_array:
    """One at every stored entry."""
    return sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)


def product(left: Matrix, right: Matrix) -> sparse.csr_array:
    """A sparse product, through BLAS where both factors are nearly full."""
    if min(left.nnz, right.nnz) > _NEARLY_FULL * np.prod(left.shape):
        return sparse.csr_array(left.toarray() @ right.toarray())
    return sparse.csr_array(left @ right)


class SlicedPrecision:
    """J, for `length` slices.

    `local` holds every W[t]: first all the diagonals, then the *couplings*, which are the
    off-diagonal entries that `keys` names as (t·n + row)·n + column, sorted, with row > column.
    """

    def __init__(self, transition: StepPrecision, length: int, keys: Indices) -> None:
        self.set_transition(transition)
        self._lay_out((length, transition.n), keys)

    def _lay_out(self, shape: tuple[int, int], keys: Indices) -> None:
        self.shape = length, n = shape
        self.keys = np.asarray(keys, np.int64)
        self.local = np.zeros(length * n + len(self.keys))
        self.diagonal = self.local[: length * n].reshape(length, n)
        self.couplings = self.local[length * n :]
        self._states, self.columns = np.divmod(self.keys, n)
        self.rows = self._states % n
        self._starts = np.searchsorted(self._states, n * np.arange(length + 1))

    def set_transition(self, transition: StepPrecision) -> None:
        self.transition = transition
        A, Q = transition.A, transition.Q
        self._steps = unsigned(A), unsigned(Q), unsigned(A.T.tocsr())

    def coupled(self, t: int) -> slice:
        """Which couplings lie in slice t."""
        return slice(self._starts[t], self._starts[t + 1])

    def coupling_matrix(self, t: int) -> sparse.csr_array:
        """W[t] without its diagonal."""
        own, n = self.coupled(t), self.shape[1]
        lower = sparse.csr_array((self.couplings[own], (self.rows[own], self.columns[own])), (n, n))
        return lower + lower.T

    def block(self, t: int) -> sparse.csr_array:
        """J's diagonal block at slice t."""
        block = self.coupling_matrix(t) + sparse.diags_array(self.diagonal[t])
        if t > 0:
            block = block + self.transition.Q
        return block + self.transition.AtQA if t < self.shape[0] - 1 else block

    def multiply(self, x: Array, out: Array | None = None) -> Array:
        """J x, for a stack x of shape (k, T, n)."""
        y = np.empty_like(x) if out is None else out
        self._times_uncoupled(x, y)
        return self._add_coupled(x, y)

    def times_local(self, x: Array) -> Array:
        """W x."""
        return self._add_coupled(x, self.diagonal * x)

    def _add_coupled(self, x: Array, y: Array) -> Array:
        if len(self.keys):
            partners = self._states - self.rows + self.columns
            flat = (len(x), -1)
            _couple(self._states, partners, self.couplings, x.reshape(flat), y.reshape(flat))
        return y

    def _times_uncoupled(self, x: Array, y: Array) -> None:
        in_parallel(
            lambda part: _multiply(*self._steps, self.diagonal, x, y, part.start, part.stop),
            shares(self.shape[0], x.size),
        )
        if self.transition.spread is not None:
            for given, image in zip(x, y, strict=True):
                image[:-1] += given[:-1] @ self.transition.spread


@short_row_kernel
def _multiply(
    A: tuple, Q: tuple, At: tuple, diagonal: Array, x: Array, y: Array, first: int, stop: int
) -> None:
    """Slices first..stop of y = Jx: each step's weighted residual enters both of its slices.

    A lane holds a slice, so that many share the cost of indexing a short row.
    """
    length, n = diagonal.shape
    one, other = np.zeros((n, WIDTH)), np.empty((n, WIDTH))
    exists, tile = np.empty(WIDTH), np.empty((TILE, WIDTH))
    for k in range(len(x)):
        for start in range(first - 1, stop - 1, WIDTH - 2):
            for lane in range(WIDTH):
                exists[lane] = 0 <= start + lane < length - 1
            for low in range(0, n, TILE):
                for lane in range(WIDTH):
                    given = x[k, min(max(start + lane, 0), length - 1), low : low + TILE]
                    for i in range(len(given)):
                        one[low + i, lane] = given[i]
            for i in range(n):
                store(other, i, row_times(A, i, one))
                for lane in range(WIDTH - 1):
                    other[i, lane] = exists[lane] * (one[i, lane + 1] - other[i, lane])
            for i in range(n):
                store(one, i, row_times(Q, i, other))
            for low in range(0, n, TILE):
                for i in range(low, min(low + TILE, n)):
                    store(tile, i - low, row_times(At, i, one))
                for lane in range(1, min(WIDTH - 1, stop - start)):
                    t, nodes = start + lane, slice(low, low + TILE)
                    own, given, out, before = (
                        diagonal[t, nodes],
                        x[k, t, nodes],
                        y[k, t, nodes],
                        one[nodes],
                    )
                    for i in range(len(out)):
                        out[i] = own[i] * given[i] + before[i, lane - 1] - tile[i, lane]


@short_row_kernel
def _couple(states: NDArray, partners: NDArray, values: Array, x: Array, y: Array) -> None:
    for k in range(len(x)):
        for p in range(len(values)):
            y[k, states[p]] += values[p] * x[k, partners[p]]
            y[k, partners[p]] += values[p] * x[k, states[p]]
