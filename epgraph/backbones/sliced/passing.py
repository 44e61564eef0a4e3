"""The order in which pairs of slices are visited, and their message residuals.

A message's residual is max |v − v'| / (v + v') over the variances of a slice under its two pairs.
To first order that is the relative change in an sd, and it is zero at a fixed point.
"""

from collections.abc import Sequence

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.sliced.messages import LEFT, RIGHT, PairMessages, PairUpdate
from epgraph.compiling.kernels import in_parallel, kernel, single_threaded_blas

BOTH = (LEFT, RIGHT)
# A greedy sweep leaves residuals under this share of its largest: the sites will move again.
_GREEDY_REDUCTION = 0.3


class Passing:
    """Visits to pairs, with the residual of each.

    `residuals[t]` is how far, in sds, a visit to pair t could move the sds of its slices: the
    update that its last visit did not send, plus the change in its inputs since.
    """

    def __init__(self, messages: PairMessages) -> None:
        self.messages = messages
        self.residuals = np.full(messages.pairs, np.inf)
        self._sent = np.ones(messages.precision.shape)  # the variances last sent to each slice
        self._turns = 0

    def visit(self, t: int, sides: Sequence[int], gradient: Array | None = None) -> PairUpdate:
        visit = self.messages.visit(t, sides, gradient)
        self.residuals[t] = 0.0
        for side, neighbour in ((LEFT, t - 1), (RIGHT, t + 1)):
            gap = _largest_gap(visit.variances[side], self._sent[t + side])
            if side in sides:
                self._sent[t + side] = visit.variances[side]
            if 0 <= neighbour < len(self.residuals):
                self.residuals[neighbour if side in sides else t] += gap
        return visit

    def run(self, pairs: range) -> None:
        """Visit the pairs in this order, each sending onward."""
        for t in pairs:
            self.visit(t, (RIGHT,) if pairs.step > 0 else (LEFT,))

    def there_and_back(self) -> None:
        """One pass each way, in blocks of slices that run at the same time.

        Neighbouring blocks run in opposite directions, so two of them meet in the middle and
        lose nothing against a single pass. The pairs between blocks are visited between those runs.
        """
        pairs, blocks = self.messages.pairs, self.messages.blocks()
        if blocks == 1:
            self.run(range(pairs - 1))
            self.visit(pairs - 1, BOTH)
            self.run(range(pairs - 2, -1, -1))
            return
        runs, between = _blocks(pairs, blocks, 0)
        with single_threaded_blas():
            for joints in (between[::2], between[1::2]):
                in_parallel(self.run, runs)
                for t in joints:
                    self.visit(t, BOTH)
                runs = [run[::-1] for run in runs]
        self.visit(0, BOTH)
        self.visit(pairs - 1, BOTH)

    def one_way(self, gather: bool = False) -> Array:
        """One visit to each pair, sending both ways; each call runs against the last one.

        With `gather`, returns the sum of the pairs' covariances on the step's entries. That is all
        that a sweep needs while the dynamics are being learned, since they move again.
        """
        self._turns += 1
        runs, between = _blocks(self.messages.pairs, self.messages.blocks(), self._turns)

        def total(pairs: Sequence[int]) -> Array:
            summed = np.zeros(())
            for t in pairs:
                pair = self.visit(t, BOTH).pair
                if gather:
                    summed = summed + (pair or self.messages.exact_pair(t)).step_covariance()
            return summed

        with single_threaded_blas():
            return sum(in_parallel(total, runs)) + total(between)

    def greedily(self, before: Array, tol: float) -> None:
        """After the precision's `local` has changed from `before`: largest residual first.

        It makes no more visits than there are pairs.
        """
        self._add_residuals(before)
        floor = max(0.5 * tol, _GREEDY_REDUCTION * min(self.residuals.max(), 1.0))
        for _ in range(len(self.residuals)):
            t = int(self.residuals.argmax())
            if self.residuals[t] <= floor:
                return
            self.visit(t, BOTH)

    def _add_residuals(self, before: Array) -> None:
        """Update each variance for its own precision, and add the change to the residuals."""
        precision, variance = self.messages.precision, self.messages.variance
        change = precision.local - before
        growth = 1 + change[: variance.size].reshape(variance.shape) * variance
        # A slice's sds move by `sizes`; its messages, and so its neighbours, move by less.
        sizes = np.where(growth > 0, np.abs(growth - 1) / (np.abs(growth) + 1), np.inf).max(axis=1)
        slices = precision.keys // precision.shape[1] ** 2
        sds = np.sqrt(variance[slices, precision.rows] * variance[slices, precision.columns])
        np.maximum.at(sizes, slices, np.abs(change[variance.size :]) * sds)
        for followed in (variance, self._sent):
            followed /= np.where(growth > 0, growth, 1.0)
        self.residuals += np.maximum(sizes[:-1], sizes[1:])

    def catch_up(self) -> None:
        """Bring every pair up to date with the messages to its slices, as log |J| needs."""
        if self.messages.exact:
            self.run(range(self.messages.pairs))
            return
        for t in np.flatnonzero(self.residuals):
            self.messages.visit(int(t), ())


def _blocks(pairs: int, count: int, turn: int) -> tuple[list[range], list[int]]:
    """Runs of pairs in alternating directions, and the single pairs that keep them apart."""
    edges = [-1, *(pairs * k // count for k in range(1, count)), pairs]
    runs = [range(edges[k] + 1, edges[k + 1]) for k in range(count)]
    return [run[::-1] if (k + turn) % 2 else run for k, run in enumerate(runs)], edges[1:-1]


@kernel
def _largest_gap(variance: Array, other: Array) -> float:
    gap = 0.0
    for i in range(len(variance)):
        gap = max(gap, abs(variance[i] - other[i]) / (variance[i] + other[i]))
    return gap
