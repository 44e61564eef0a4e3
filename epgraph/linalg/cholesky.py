"""Sparse Cholesky factorisation: solves, log-determinant, draws and the selected inverse.

The work that depends only on where the entries are is done once, by `analyse`. Each new set of
values then costs one numeric factorisation:

    analysis = analyse(Q)
    factor = analysis.factor(values)          # aligned with analysis.pattern.data
    factor.solve(b), factor.logdet, factor.selected_inverse()
"""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from epgraph.arrays import Matrix
from epgraph.compiling.kernels import chunks, cores, in_parallel, single_threaded_blas
from epgraph.errors import ModelError
from epgraph.linalg.cholmod import cholmod_panels
from epgraph.linalg.multifrontal import factorisation as multifrontal
from epgraph.linalg.multifrontal import substitution
from epgraph.linalg.multifrontal.fronts import find_fronts, numbered, require_factor_memory
from epgraph.linalg.multifrontal.tasks import plan_tasks
from epgraph.runtime.progress import counted

_ASYMMETRY = 1e-10  # of √(Qᵢᵢ Qⱼⱼ): far above the rounding of a product such as Aᵀ Q A
_LEAST_COLUMNS, _MOST_COLUMNS = 8, 64
"""Right-hand sides in one task: fewer waste BLAS, and more fall out of the cache."""


class NotPositiveDefinite(np.linalg.LinAlgError):
    """The factorisation broke down at row `index`; the cause may lie in rows coupled to it."""

    def __init__(self, index: int) -> None:
        super().__init__(int(index))
        self.index = int(index)

    def __str__(self) -> str:
        return f"the matrix is not positive definite: its factorisation fails at row {self.index}"


class Analysis:
    """All that follows from a symmetric pattern. It never changes, so threads may share it.

    `pattern` is the canonical CSR form, filled with ones. `order` lists the rows as they are
    eliminated. `size` is how many numbers a factor stores.
    """

    def __init__(self, pattern: sparse.csr_array, threads: int) -> None:
        self.pattern = pattern
        self.mirror = _mirror(pattern)
        self.order, self.fronts = find_fronts(pattern)
        self.plan = plan_tasks(self.fronts, threads)
        self.size = int(self.fronts.panel_start[-1])

        width, below = self.fronts.width, self.fronts.below
        self.most_below, self.largest_side = int(below.max()), int((width * below).max())
        self.memory = 8 * (self.size + self.plan.workspace + threads * self.largest_side)
        owner = np.repeat(np.arange(len(width)), width)
        within = np.arange(len(owner)) - self.fronts.column_start[owner]
        self._pivots = self.fronts.panel_start[owner] + within * (width + below + 1)[owner]
        self._diagonal = numbered(pattern).diagonal()[self.order]
        # A pivot takes rounding error from every column under it. Below that it counts as zero.
        under = np.arange(len(owner)) - self.fronts.column_start[self.plan.placement.first[owner]]
        self._rounding = np.sqrt(np.finfo(float).eps * (8 + under))
        require_factor_memory(self.memory / 8, len(self.order))

    def factor(self, values: ArrayLike, factoriser: str | None = None) -> "Cholesky":
        """Factorise the symmetric matrix with these values at the entries of `pattern`.

        `factoriser` is "builtin" or "cholmod"; the default is EPGRAPH_FACTORISER, else "builtin".
        """
        values = np.require(values, float, ["C", "W"])
        if values.shape != (self.pattern.nnz,):
            raise ValueError(f"the pattern has {self.pattern.nnz} entries, not {values.shape}")
        name = factoriser or os.environ.get("EPGRAPH_FACTORISER") or "builtin"
        if name not in ("builtin", "cholmod"):
            raise ModelError(f"no factoriser is called {name!r}: choose 'builtin' or 'cholmod'")
        panels = self._multifrontal(values) if name == "builtin" else self._cholmod(values)
        pivots = panels[self._pivots]
        kept = pivots / np.sqrt(np.minimum(values[self._diagonal], np.finfo(float).max))
        lost = ~((kept > self._rounding) & np.isfinite(kept))
        if lost.any():
            raise NotPositiveDefinite(self.order[lost.argmax()])
        return Cholesky(self, panels, 2.0 * float(np.log(pivots).sum()), float(kept.min() ** 2))

    def _multifrontal(self, values: np.ndarray) -> np.ndarray:
        plan, work, panels = self.plan, np.empty(self.plan.workspace), np.empty(self.size)
        shared = (self.fronts, plan.placement, values, work, panels)

        def factorise(task: np.ndarray) -> int:
            for piece in counted(plan.pieces(task), "pieces of a factorisation"):
                if (failed := multifrontal.factorise(piece, *shared)) >= 0:
                    break
            return failed

        with single_threaded_blas():
            for stage in plan.stages:
                failed = max(in_parallel(factorise, stage))
                if failed >= 0:
                    raise NotPositiveDefinite(self.order[failed])
        return panels

    def _cholmod(self, values: np.ndarray) -> np.ndarray:
        # CHOLMOD's factor, its export and the index arithmetic of the copy are all held at once.
        require_factor_memory(12 * self.size, len(self.order))
        matrix = self.pattern.copy()
        matrix.data = values
        panels = cholmod_panels(matrix[self.order][:, self.order], self.fronts)
        # Where it fails, our own factoriser names the row.
        return self._multifrontal(values) if panels is None else panels


@dataclass(frozen=True, eq=False)
class Cholesky:
    """The factor of a sparse positive definite matrix Q.

    `weakest_pivot` is the smallest share of its diagonal entry that elimination left any row:
    results have lost about -log10 of it in digits.
    """

    analysis: Analysis = field(repr=False)
    panels: np.ndarray = field(repr=False)
    logdet: float
    weakest_pivot: float

    def solve(self, b: ArrayLike) -> np.ndarray:
        """Q⁻¹ b, for a vector or for columns."""
        return self._substitute(b, substitution.forward, substitution.backward)

    def sample(self, z: ArrayLike) -> np.ndarray:
        """Turn standard normal numbers (a vector, or columns) into draws with covariance Q⁻¹."""
        return self._substitute(z, substitution.backward)

    def whiten(self, b: ArrayLike) -> np.ndarray:
        """Half a solve: numbers whose sum of squares is bᵀ Q⁻¹ b."""
        return self._substitute(b, substitution.forward)

    def selected_inverse(self) -> np.ndarray:
        """The values of Q⁻¹ at the entries of `analysis.pattern`."""
        analysis, plan = self.analysis, self.analysis.plan
        work, inverse = np.empty(plan.workspace), np.empty(analysis.pattern.nnz)
        shared = (analysis.fronts, plan.placement.slot, self.panels, analysis.mirror, work)

        def invert(task: np.ndarray) -> None:
            scratch = np.empty(analysis.largest_side)
            for piece in counted(plan.pieces(task)[::-1], "pieces of an inverse"):
                multifrontal.invert(piece, *shared, scratch, inverse)

        with single_threaded_blas():
            for stage in reversed(plan.stages):
                in_parallel(invert, stage)
        return inverse

    def _substitute(self, b: ArrayLike, *passes: Callable[..., None]) -> np.ndarray:
        b, order = np.asarray(b, dtype=float), self.analysis.order
        if b.ndim not in (1, 2) or len(b) != len(order):
            raise ValueError(f"expected a vector or columns of length {len(order)}, not {b.shape}")
        result = np.empty(b.shape)
        source, target = b.reshape(len(b), -1), result.reshape(len(b), -1)

        def run(columns: slice) -> None:
            x = np.ascontiguousarray(source[order, columns])
            scratch = np.empty(self.analysis.most_below * x.shape[1])
            for one_pass in passes:
                one_pass(self.analysis.fronts, self.panels, x, scratch)
            target[order, columns] = x

        count = source.shape[1]
        if count == 1:  # no BLAS and no threads, whose set-up would outlast a small solve
            run(slice(None))
        else:
            each = min(_MOST_COLUMNS, max(_LEAST_COLUMNS, -(-count // cores())))
            with single_threaded_blas():
                in_parallel(run, chunks(count, each))
        return result


def analyse(pattern: Matrix) -> Analysis:
    """Order and analyse a symmetric SciPy sparse pattern, in which stored zeros count.

    The last few patterns are remembered, so asking again costs little.
    """
    matrix = _canonical(pattern)
    index = np.int32 if matrix.nnz < 2**31 else np.int64
    indptr, indices = (np.asarray(a, index).tobytes() for a in (matrix.indptr, matrix.indices))
    analysis = _analyse(indptr, indices, index, cores())  # a remembered one may no longer fit
    require_factor_memory(analysis.memory / 8, matrix.shape[0])
    return analysis


def cholesky(matrix: Matrix, factoriser: str | None = None) -> Cholesky:
    """Analyse and factorise a symmetric positive definite SciPy sparse matrix."""
    matrix = _canonical(matrix)
    if not _same_pattern(matrix, matrix.tocsc()):
        # Stored zeros make the pattern symmetric where rounding cancelled one of a pair.
        entries = matrix.tocoo()
        rows, columns = np.r_[entries.row, entries.col], np.r_[entries.col, entries.row]
        values = np.r_[entries.data, np.zeros(entries.nnz)]
        matrix = _canonical(sparse.coo_array((values, (rows, columns)), entries.shape))
    analysis = analyse(matrix)
    _require_symmetric(matrix, analysis.mirror)
    return analysis.factor(matrix.data, factoriser)


@functools.lru_cache(maxsize=8)
def _analyse(indptr: bytes, indices: bytes, index: type[np.integer], threads: int) -> Analysis:
    starts, columns = np.frombuffer(indptr, index).copy(), np.frombuffer(indices, index).copy()
    shape = (len(starts) - 1,) * 2
    return Analysis(sparse.csr_array((np.ones(len(columns)), columns, starts), shape), threads)


def _canonical(matrix: Matrix) -> sparse.csr_array:
    matrix = sparse.csr_array(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ModelError(f"a matrix to factorise must be square and not empty: got {matrix.shape}")
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _same_pattern(left: Matrix, right: Matrix) -> bool:
    return np.array_equal(left.indptr, right.indptr) and np.array_equal(left.indices, right.indices)


def _mirror(pattern: sparse.csr_array) -> np.ndarray:
    """For each stored entry (i, j), the position of (j, i)."""
    transposed = numbered(pattern).tocsc()
    if not _same_pattern(pattern, transposed):
        rows, columns = (pattern > pattern.T).nonzero()
        raise ModelError(
            f"the pattern is not symmetric: it stores entry ({rows[0]}, {columns[0]}) but not "
            f"({columns[0]}, {rows[0]}); give both triangles"
        )
    return transposed.data


def _require_symmetric(matrix: sparse.csr_array, mirror: np.ndarray) -> None:
    if np.array_equal(matrix.data, matrix.data[mirror]):
        return
    entries, scale = matrix.tocoo(), np.sqrt(np.abs(matrix.diagonal()))
    with np.errstate(invalid="ignore"):  # the factorisation reports what is not finite
        gap = np.abs(entries.data - entries.data[mirror])
        differs = gap > _ASYMMETRY * scale[entries.row] * scale[entries.col]
    if differs.any():
        row, column = entries.row[differs.argmax()], entries.col[differs.argmax()]
        raise ModelError(
            f"the matrix is not symmetric: entry ({row}, {column}) is {matrix[row, column]:g} "
            f"but ({column}, {row}) is {matrix[column, row]:g}"
        )
