"""Cholesky factors of one pattern, packed for many small solves.

Through BLAS a few right-hand sides cost almost as much as sixty. Here a factor keeps only its
entries that are not zero, column by column, and sixteen right-hand sides go through it at once.
Single precision halves the time again, and is enough for most preconditioners.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import in_parallel, short_row_kernel
from epgraph.linalg.cholesky import Analysis, Cholesky
from epgraph.linalg.lanes import WIDTH, load, plus_scaled, scaled, store

_NEGLIGIBLE = 1e-25  # of the pivot; products with smaller entries would be subnormal, and slow
_ALIGNMENT = 64  # bytes in a line of the cache


class PackedFactors:
    def __init__(self, factors: Sequence[Cholesky], dtype: Any) -> None:
        self._order = factors[0].analysis.order
        self._starts, self._rows, places, pivots = _structure(factors[0].analysis)
        self._values = np.empty((len(factors), len(places)), dtype)
        self._inverses = np.array([1 / factor.panels[pivots] for factor in factors], dtype)
        for factor, values in zip(factors, self._values, strict=True):
            _pack(self._starts, places, pivots, factor.panels, values)

    def substitute(self, x: Array, which: Array, forward: bool = True) -> None:
        """In place, on a stack of shape (k, n, m) whose column j belongs to the factor `which[j]`.

        It solves with the matrix; or without `forward`, turns white noise into draws. Columns with
        a negative factor are left alone.
        """
        count, n, width = x.shape
        tasks = []
        for factor in np.unique(which[which >= 0]):
            offsets = np.add.outer(n * width * np.arange(count), np.flatnonzero(which == factor))
            tasks += [
                (factor, own) for own in np.array_split(offsets.ravel(), -(-offsets.size // WIDTH))
            ]

        def run(task: tuple[int, Array]) -> None:
            room = np.zeros((n + 1) * WIDTH, x.dtype)
            skipped = -room.ctypes.data % _ALIGNMENT // x.itemsize
            rows = room[skipped : skipped + n * WIDTH].reshape(n, WIDTH)
            factor = self._starts, self._rows, self._values[task[0]], self._inverses[task[0]]
            _substitute(*factor, self._order, x.reshape(-1), width, task[1], rows, forward)

        in_parallel(run, tasks)


@functools.lru_cache(maxsize=2)
def _structure(analysis: Analysis) -> tuple[Array, Array, Array, Array]:
    """Below the diagonal: where each column starts, its rows and their places; and the pivots'."""
    # Nothing cancels in the factor of a graph's Laplacian, so its zeros are the pattern's own.
    pattern, fronts = analysis.pattern, analysis.fronts
    own = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    values = np.where(own == pattern.indices, np.diff(pattern.indptr)[own] - 0.999, -1.0)
    panels, rows, places, pivots, counts = analysis.factor(values, "builtin").panels, [], [], [], []
    for node, (width, below) in enumerate(zip(fronts.width, fronts.below, strict=True)):
        start, size = fronts.panel_start[node], width + below
        kept = np.triu(panels[start : start + width * size].reshape(width, size) != 0, 1)
        under = fronts.rows[fronts.row_start[node] : fronts.row_start[node + 1]]
        rows.append(np.r_[fronts.column_start[node] + np.arange(width), under][kept.nonzero()[1]])
        places.append(start + np.flatnonzero(kept))
        pivots.append(start + np.arange(width) * (size + 1))
        counts.append(kept.sum(axis=1))
    starts = np.r_[0, np.cumsum(np.concatenate(counts))].astype(np.uint64)
    below_pivots = np.concatenate(rows).astype(np.uint32)
    return starts, below_pivots, np.concatenate(places), np.concatenate(pivots)


@short_row_kernel
def _pack(starts: Array, places: Array, pivots: Array, panels: Array, values: Array) -> None:
    """Each entry over its column's pivot, and negated."""
    for j in range(len(pivots)):
        scale = -1 / panels[pivots[j]]
        for p in range(starts[j], starts[j + 1]):
            value = scale * panels[places[p]]
            values[p] = value if abs(value) > _NEGLIGIBLE else 0.0


@short_row_kernel
def _substitute(
    starts: Array,
    rows: Array,
    values: Array,
    inverses: Array,
    order: Array,
    flat: Array,
    stride: int,
    offsets: Array,
    x: Array,
    forward: bool,
) -> None:
    n, one = len(order), np.uint64(1)
    for j in range(n):
        for lane in range(len(offsets)):
            x[j, lane] = flat[order[j] * stride + offsets[lane]]
    if forward:
        for j in range(n):
            own = load(x, j)
            for p in range(starts[j], starts[j + 1]):
                store(x, rows[p], plus_scaled(load(x, rows[p]), values[p], own))
            store(x, j, scaled(inverses[j], own))
    for j in range(n - 1, -1, -1):
        # Two sums, so that one need not wait for the other.
        even, odd = scaled(inverses[j], load(x, j)), scaled(0.0, load(x, j))
        p, stop = starts[j], starts[j + 1]
        while p + one < stop:
            even = plus_scaled(even, values[p], load(x, rows[p]))
            odd = plus_scaled(odd, values[p + one], load(x, rows[p + one]))
            p += one + one
        if p < stop:
            even = plus_scaled(even, values[p], load(x, rows[p]))
        store(x, j, plus_scaled(even, 1.0, odd))
    for j in range(n):
        for lane in range(len(offsets)):
            flat[order[j] * stride + offsets[lane]] = x[j, lane]
