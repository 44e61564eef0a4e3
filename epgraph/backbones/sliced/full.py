"""Full messages: the information form of the Kalman smoother, on dense matrices.

forward[t+1] = Q − QA (forward[t] + W[t] + AᵀQA)⁻¹ AᵀQ
backward[t] = AᵀQA − AᵀQ (backward[t+1] + W[t+1] + Q)⁻¹ QA
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from epgraph.arrays import Array
from epgraph.backbones.sliced.messages import LEFT, RIGHT, PairMessages, PairUpdate
from epgraph.backbones.sliced.precision import Indefinite, Indices, SlicedPrecision
from epgraph.linalg.entries import Entries

_DENSE_FROM = 0.03  # the share of nonzeros from which BLAS is taken in place of a sparse product
_SPARSE_FROM = 100  # nodes: below this, the overhead of a sparse product outweighs its saving


class DenseFactor:
    """The Cholesky factor of a block of slice t; only its upper triangle is read."""

    def __init__(self, block: Array, t: int) -> None:
        self._upper, failed = lapack.dpotrf(block)
        # A pivot within rounding of zero is a failure too.
        kept = np.diag(self._upper) ** 2 > 4 * np.finfo(float).eps * np.diag(block)
        if failed or not kept.all():
            raise Indefinite(t, failed - 1 if failed else int(kept.argmin()))
        self.logdet = 2 * float(np.log(np.diag(self._upper)).sum())

    def solve(self, rhs: Array) -> Array:
        return lapack.dpotrs(self._upper, rhs)[0]

    def sample(self, noise: Array) -> Array:
        return linalg.solve_triangular(self._upper, noise, check_finite=False)

    def inverse(self) -> Array:
        upper = lapack.dpotri(self._upper)[0]
        inverse = upper + upper.T
        np.fill_diagonal(inverse, np.diag(upper))
        return inverse


class FullMessages(PairMessages):
    """Nothing is projected away, so one pass each way is exact."""

    exact = True

    def __init__(self, precision: SlicedPrecision, entries: Entries) -> None:
        super().__init__(precision, entries)
        self._pivots: dict[int, DenseFactor] = {}

    def set_transition(self) -> None:
        super().set_transition()
        step = self.precision.transition
        self._Q, self._AtQA = step.Q.toarray(order="F"), step.AtQA.toarray(order="F")
        dense = step.QA.nnz > _DENSE_FROM * step.n**2 or step.n < _SPARSE_FROM
        self._link = step.QA.toarray() if dense else step.QA
        self._back = self._link.T if dense else sparse.csr_array(self._link.T)

    def with_local(self, message: Array, t: int) -> Array:
        """These messages can carry all of W[t], so no pair owns any couplings."""
        total, precision = super().with_local(message, t), self.precision
        own = precision.coupled(t)
        places = self.entries.find(precision.rows[own], precision.columns[own])
        total[places] += precision.couplings[own]
        return total

    def owned(self, t: int) -> tuple[slice, Indices, Indices]:
        return slice(0, 0), self.precision.rows[:0], self.precision.columns[:0]

    def _block(self, message: Array, t: int) -> Array:
        # Our lower triangle by rows is LAPACK's packed upper triangle.
        return lapack.dtpttr(self.entries.n, self.with_local(message, t))[0]

    def _pivot(self, t: int) -> DenseFactor:
        """Slice t given the past and x[t+1]."""
        block = self._block(self.forward[t], t)
        self._pivots[t] = DenseFactor(block + self._AtQA if t < self.pairs else block, t)
        return self._pivots[t]

    def _record(self, t: int) -> DenseFactor:
        last, message = t == self.pairs, self.forward[t] + self.backward[t]
        factor = self._pivot(t) if last else DenseFactor(self._block(message, t), t)
        covariance, precision, own = factor.inverse(), self.precision, self.precision.coupled(t)
        self.variance[t] = np.diag(covariance)
        couplings = covariance[precision.rows[own], precision.columns[own]]
        self.covariance[self.variance.size :][own] = couplings
        return factor

    def visit(self, t: int, sides: Sequence[int], gradient: Array | None = None) -> PairUpdate:
        self._events[t]["exact"] += 1
        shift, variances = None, self.variance[t : t + 2]
        if RIGHT in sides:
            inverse = self._pivot(t).inverse()
            message = self._Q.T - self._link @ (self._link @ inverse).T
            self.forward[t + 1] = lapack.dtrttp(message.T)[0]
            if gradient is not None:
                shift = self._record(t + 1).solve(self._link @ (inverse @ gradient))
            elif LEFT in sides or t + 1 == self.pairs:
                self._record(t + 1)
        if LEFT in sides:
            future = self._block(self.backward[t + 1], t + 1) + self._Q
            inverse = DenseFactor(future, t + 1).inverse()
            message = self._AtQA.T - self._back @ (self._back @ inverse).T
            self.backward[t] = lapack.dtrttp(message.T)[0]
            self._record(t)
        return PairUpdate(variances, shift)

    def logdet(self) -> float:
        return sum(pivot.logdet for pivot in self.pivots())

    def pivots(self) -> Sequence[DenseFactor]:
        return [self._pivots.get(t) or self._pivot(t) for t in range(self.pairs + 1)]
