"""Messages whose precision is diagonal, or lies on a chordal pattern.

The projection matches the pair's covariance on the pattern. Its precision is the inverse of the
maximum-determinant completion of those entries, which on the diagonal is 1 / variance. Then

    log |J| ≈ Σ log |pair t| − Σ log |inner slice t|.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.backbones.sliced.messages import LEFT, RIGHT, PairMessages, PairUpdate, Pivot
from epgraph.backbones.sliced.pairs import Pair
from epgraph.backbones.sliced.precision import Indefinite, SlicedPrecision
from epgraph.backbones.sliced.weak_coupling import WeakCoupling, WeakPair
from epgraph.compiling.kernels import cores
from epgraph.limits import memory_budget
from epgraph.linalg.cholesky import NotPositiveDefinite, cholesky
from epgraph.linalg.entries import Entries

_THREADED_FROM = 300  # nodes: smaller slices spend their time in Python, which threads do not share
_SHORTEST_BLOCK = 8  # pairs: more blocks use more cores, but messages cross fewer in one pass
_SHRINKINGS = 12  # of a message's off-diagonal part, by a share that doubles from 2⁻¹¹ to 1


class RestrictedMessages(PairMessages):
    """Messages on a chordal pattern; `complete` turns a covariance on it into a precision.

    Diagonal messages take the weak-coupling shortcut at every visit where its bound on the
    relative error of the sds is within `tol`.
    """

    def __init__(
        self,
        precision: SlicedPrecision,
        entries: Entries,
        complete: Callable[[Array], Array] = np.reciprocal,
        tol: float = 0.0,
    ) -> None:
        self._complete, self.tol = complete, tol
        self._diagonal = len(entries) == entries.n
        super().__init__(precision, entries)
        self._logdets = np.zeros(self.pairs)

    def set_transition(self) -> None:
        super().set_transition()
        step = self.precision.transition
        suited = self._diagonal and self.tol > 0 and WeakCoupling.suits(step)
        self._weak = step.remembered(WeakCoupling, lambda: WeakCoupling(step)) if suited else None

    def blocks(self) -> int:
        threads = cores() if self.entries.n >= _THREADED_FROM else 1
        return max(1, min(threads, self.pairs // _SHORTEST_BLOCK))

    def shortcut(self, t: int) -> WeakPair | None:
        coupled = self.precision.coupled(t + 1)
        if self._weak is None or coupled.stop > (coupled.start if t else 0):
            return None
        return self._weak.pair(self.incoming(t, LEFT), self.incoming(t, RIGHT), self.tol)

    def _proper_pair(self, t: int) -> Pair:
        """The exact pair. Chordal messages, being differences, can make it improper for a while."""
        for attempt in range(_SHRINKINGS + 1):
            try:
                return self.exact_pair(t)
            except NotPositiveDefinite as error:
                if self._diagonal or attempt == _SHRINKINGS:
                    side, node = divmod(error.index, self.entries.n)
                    raise Indefinite(t + side, node) from None
            self._events[t]["shortened"] += 1
            for message in (self.forward[t], self.backward[t + 1]):
                diagonal = np.abs(message[self.entries.diagonal])
                message *= 1 - 2.0 ** (attempt + 1 - _SHRINKINGS)
                message[self.entries.diagonal] = diagonal
        raise AssertionError("the last attempt returns or raises")

    def visit(self, t: int, sides: Sequence[int], gradient: Array | None = None) -> PairUpdate:
        pair: Pair | WeakPair = self.shortcut(t) or self._proper_pair(t)
        self._events[t]["exact" if isinstance(pair, Pair) else "shortcut"] += 1
        self._logdets[t] = pair.logdet
        variances = pair.variances
        self.variance[t + 1] = variances[RIGHT]
        if t == 0:
            self.variance[0] = variances[LEFT]
        if isinstance(pair, Pair):
            own, rows, columns = self.owned(t)
            self.covariance[self.variance.size :][own] = pair.covariance_at(rows, columns)
        for side, outgoing in ((RIGHT, self.forward[t + 1]), (LEFT, self.backward[t])):
            if side in sides:
                try:
                    projected = self._complete(pair.covariance(side))
                except np.linalg.LinAlgError:
                    raise Indefinite(t + side) from None
                np.subtract(projected, self.incoming(t, side), out=outgoing)
        shift = None if gradient is None else pair.shift(gradient)
        return PairUpdate(variances, shift, pair if isinstance(pair, Pair) else None)

    def logdet(self) -> float:
        def slice_logdet(t: int) -> float:
            if self._diagonal:
                return float(np.log(self.slice_precision(t)).sum())
            return cholesky(self.entries.matrix(self.slice_precision(t))).logdet

        return self._logdets.sum() - sum(slice_logdet(t) for t in range(1, self.pairs))

    def pivots(self) -> Sequence[Pivot] | None:
        precision, step = self.precision, self.precision.transition
        if step.independent_noise and not len(precision.keys):
            return None  # the slices' own blocks are close to diagonal, and add little
        noise = sparse.coo_array(step.Q)
        # Messages that can carry the noise's precision are close to the exact ones.
        close = not self._diagonal and self.entries.holds(noise.row, noise.col)
        block = self._given_past if close else precision.block
        try:
            size = cholesky(block(self.pairs // 2)).analysis.size
            fits = 8.0 * size * (self.pairs + 1) <= memory_budget() / 2
            return [cholesky(block(t)) for t in range(self.pairs + 1)] if fits else None
        except np.linalg.LinAlgError:
            return None

    def _given_past(self, t: int) -> sparse.csr_array:
        """The precision of slice t, given the past and x[t+1]."""
        block = self.entries.matrix(self.incoming(t, LEFT))
        block = block if t else block + self.precision.coupling_matrix(0)
        return block + self.precision.transition.AtQA if t < self.pairs else block
