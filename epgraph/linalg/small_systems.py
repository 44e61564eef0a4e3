"""Many small Gaussians of one sparse pattern, solved in one call.

Each has the log density Σᵣ hᵣ uᵣ − wᵣ uᵣ² / 2, on the rows of u = B x + c. Its precision is
factorised as L D Lᵀ, a column at a time, and inverted in place on the pattern of L (Takahashi,
Fagan and Chin, 1973). At this size, `cholesky` would spend its time in getting ready.

A wide row b would fill the matrix. It borders the rest instead, as [[Q, b], [bᵀ, −1 / w]], whose
inverse has (Q + w b bᵀ)⁻¹ as its first block.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix
from epgraph.compiling.kernels import inlined, short_row_kernel

Lists = tuple[Array, Array]
"""Where each row's columns start, and the columns, in rising order."""


class Solved(NamedTuple):
    """Each field has a row for each system."""

    mean: Array
    row_means: Array
    row_variances: Array
    precision: Array
    """At the entries of `SmallSystems.pattern`."""
    log_det: Array
    weakest_pivot: Array
    """As in `Cholesky`; not positive, or NaN, where the precision is not definite."""


class SmallSystems:
    """B is `shape`d, with entries at these `rows` and `columns`. Any that repeat are summed.

    The `wide` rows are not in the `pattern`. They need positive weights, and get no variance.
    """

    def __init__(self, rows: Array, columns: Array, shape: tuple[int, int], wide: Array) -> None:
        self._borders = np.full(shape[0], -1)
        self._borders[wide] = shape[1] + np.arange(len(wide))
        narrow, size = self._borders[rows] < 0, shape[1] + len(wide)
        ones = sp.csr_array((np.ones(narrow.sum()), (rows[narrow], columns[narrow])), shape)
        self.pattern: Matrix = sp.csr_array(ones.T @ ones).sorted_indices()
        degrees = np.diff(self.pattern.indptr)
        # What many rows share, such as an intercept, is eliminated last.
        self._rank = rank = np.argsort(np.argsort(degrees, kind="stable"))
        keys, self.places = np.unique(
            rows * np.int64(shape[1]) + rank[columns], return_inverse=True
        )
        """Of each given entry, among the `slopes` that `solve` takes."""
        self._rows = _lists(keys, shape)
        first, second = np.repeat(rank, degrees), rank[self.pattern.indices]
        self._entries = np.minimum(first, second), np.maximum(first, second)
        filled = np.zeros((size, size), bool)
        filled[rank[columns[~narrow]], self._borders[rows[~narrow]]] = True
        filled[self._entries] = first != second
        _fill(filled)
        self._factor = _lists(np.flatnonzero(filled), (size, size))
        lengths = np.append(np.diff(self._rows[0])[self._borders < 0], np.diff(self._factor[0]))
        self.work = int(lengths @ lengths)
        """Roughly, the multiplications for one system."""
        self._scratch = np.empty((size, size))

    def solve(
        self, slopes: Array, offsets: Array, weights: Array, shifts: Array, variances: int
    ) -> Solved:
        """For B, c, w and h of each system; one row of `slopes` serves all.

        Only the last so many rows get their `variances`.
        """
        count = len(weights)
        widths = len(self._rank), weights.shape[1], variances, self.pattern.nnz
        arrays = [np.empty((count, width)) for width in widths] + [np.empty(count), np.empty(count)]
        out = Solved(*arrays)
        numbers = tuple(
            np.require(a, float, ["C", "W"]) for a in (slopes, offsets, weights, shifts)
        )
        _solve(
            self._rows,
            self._borders,
            self._factor,
            self._entries,
            numbers,
            self._scratch,
            tuple(out),
        )
        return out._replace(mean=out.mean[:, self._rank])


def _lists(keys: Array, shape: tuple[int, int]) -> Lists:
    """From sorted flat positions."""
    starts = np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1])
    return starts, (keys % shape[1]).astype(np.uint32)


@short_row_kernel
def _fill(upper: Array) -> None:
    """Eliminating a row hands its entries on to the first row that it touches."""
    for j in range(len(upper)):
        parent = -1
        for i in range(j + 1, len(upper)):
            if upper[j, i] and parent < 0:
                parent = i
            elif upper[j, i]:
                upper[parent, i] = True


@short_row_kernel
def _solve(
    rows: Lists,
    borders: Array,
    factor: Lists,
    entries: tuple[Array, Array],
    numbers: tuple[Array, ...],
    A: Array,
    out: tuple[Array, ...],
) -> None:
    slopes, offsets, weights, shifts = numbers
    means, row_means, row_variances, precisions, log_dets, weakest = out
    first, second = np.empty(len(A)), np.empty(len(A))
    for k in range(len(weights)):
        B, x, u = slopes[min(k, len(slopes) - 1)], means[k], row_means[k]
        _assemble(rows, borders, factor, B, weights[k], A)
        for e in range(len(entries[0])):
            precisions[k, e] = A[entries[0][e], entries[1][e]]
        log_dets[k], weakest[k] = _factorise(factor, A, len(x), first)
        for r in range(len(u)):
            log_dets[k] += np.log(weights[k, r]) if borders[r] >= 0 else 0.0
        for j in range(len(x)):
            x[j] = 0.0
        for r in range(len(u)):
            u[r] = offsets[k, r]
        for _ in range(2):  # the second step is on residuals, so a large mean costs no digits
            _newton_step(rows, borders, factor, B, weights[k], shifts[k], A, first, x, u)
        if row_variances.shape[1]:
            _invert(factor, A, first, second)
            _variances(rows, B, A, row_variances[k])


@inlined
def _assemble(
    rows: Lists, borders: Array, factor: Lists, B: Array, weights: Array, A: Array
) -> None:
    starts, columns = factor
    for j in range(len(A)):
        A[j, j] = 0.0
        for p in range(starts[j], starts[j + 1]):
            A[j, columns[p]] = 0.0
    starts, columns = rows
    for r in range(len(weights)):
        if borders[r] >= 0:
            A[borders[r], borders[r]] = -1 / weights[r]
            for p in range(starts[r], starts[r + 1]):
                A[columns[p], borders[r]] = B[p]
            continue
        for p in range(starts[r], starts[r + 1]):
            weighted, i = weights[r] * B[p], columns[p]
            for q in range(p, starts[r + 1]):
                A[i, columns[q]] += weighted * B[q]


@inlined
def _factorise(factor: Lists, A: Array, size: int, diagonal: Array) -> tuple[float, float]:
    starts, columns = factor
    log_det, weakest = 0.0, 1.0
    for j in range(len(A)):
        diagonal[j] = abs(A[j, j])
    for j in range(len(A)):
        pivot = A[j, j] if j < size else -A[j, j]
        log_det, weakest = log_det + np.log(pivot), min(weakest, pivot / diagonal[j])
        for p in range(starts[j], starts[j + 1]):
            i = columns[p]
            multiple = A[j, i] / A[j, j]
            for q in range(p, starts[j + 1]):
                A[i, columns[q]] -= multiple * A[j, columns[q]]
            A[j, i] = multiple
    return log_det, weakest if np.isfinite(log_det) else np.nan


@inlined
def _newton_step(
    rows: Lists,
    borders: Array,
    factor: Lists,
    B: Array,
    weights: Array,
    shifts: Array,
    A: Array,
    step: Array,
    x: Array,
    u: Array,
) -> None:
    (row_starts, row_columns), (starts, columns) = rows, factor
    for j in range(len(A)):
        step[j] = 0.0
    for r in range(len(u)):
        pull = shifts[r] - weights[r] * u[r]
        if borders[r] >= 0:
            step[borders[r]] = pull / weights[r]
            continue
        for p in range(row_starts[r], row_starts[r + 1]):
            step[row_columns[p]] += pull * B[p]
    for j in range(len(A)):
        for p in range(starts[j], starts[j + 1]):
            step[columns[p]] -= A[j, columns[p]] * step[j]
    for j in range(len(A) - 1, -1, -1):
        total = step[j] / A[j, j]
        for p in range(starts[j], starts[j + 1]):
            total -= A[j, columns[p]] * step[columns[p]]
        step[j] = total
    for j in range(len(x)):
        x[j] += step[j]
    for r in range(len(u)):
        total = u[r]
        for p in range(row_starts[r], row_starts[r + 1]):
            total += B[p] * step[row_columns[p]]
        u[r] = total


@inlined
def _invert(factor: Lists, A: Array, multiples: Array, sums: Array) -> None:
    starts, columns = factor
    for j in range(len(A) - 1, -1, -1):
        below = columns[starts[j] : starts[j + 1]]
        for p in range(len(below)):
            multiples[p], sums[p] = A[j, below[p]], 0.0
        diagonal = 1 / A[j, j]
        for p in range(len(below)):
            i = below[p]
            total = sums[p] + A[i, i] * multiples[p]
            for q in range(p + 1, len(below)):
                total += A[i, below[q]] * multiples[q]
                sums[q] += A[i, below[q]] * multiples[p]
            A[j, i] = -total
            diagonal += total * multiples[p]
        A[j, j] = diagonal


@inlined
def _variances(rows: Lists, B: Array, A: Array, out: Array) -> None:
    starts, columns = rows
    for k in range(len(out)):
        r, total = len(starts) - 1 - len(out) + k, 0.0
        for p in range(starts[r], starts[r + 1]):
            i = columns[p]
            half = 0.5 * A[i, i] * B[p]
            for q in range(p + 1, starts[r + 1]):
                half += A[i, columns[q]] * B[q]
            total += 2 * half * B[p]
        out[k] = total
