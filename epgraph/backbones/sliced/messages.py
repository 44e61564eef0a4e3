"""The precisions that neighbouring slices send each other.

Slice t receives `forward[t]` from the past and `backward[t]` from the future. Pair t, the Gaussian
over (x[t], x[t+1]), has the precision

    step + blockdiag(forward[t] + W[t], backward[t+1] + W[t+1]).

A visit to the pair projects its marginal on one slice into the messages' family, and divides out
that slice's other terms (Cseke, Zammit-Mangion, Heskes and Sanguinetti, 2016):

    forward[t+1] = project(precision of x[t+1] under pair t) − backward[t+1] − W[t+1].

The diagonal of W[t] enters both pairs of slice t. Its couplings, which the messages may be
unable to carry, belong to the slice's *owner*: pair t − 1, or pair 0 for the first slice.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.backbones.sliced.pairs import Pair, PairPattern
from epgraph.backbones.sliced.precision import Indices, SlicedPrecision
from epgraph.backbones.sliced.weak_coupling import WeakPair
from epgraph.linalg.entries import Entries

LEFT, RIGHT = 0, 1


class Pivot(Protocol):
    """The factored precision of one slice."""

    def solve(self, rhs: Array, /) -> Array: ...

    def sample(self, noise: Array, /) -> Array: ...


class PairUpdate(NamedTuple):
    """What a visit found: the variances of both slices, and the change in the mean of x[t+1]."""

    variances: Array
    shift: Array | None
    pair: Pair | None = None


class Messages(ABC):
    """Messages on `entries`, and the covariances that they lead to.

    `covariance` is aligned with the precision's `local`; `variance` is its (T, n) head.
    """

    exact = False

    def __init__(self, precision: SlicedPrecision, entries: Entries) -> None:
        length, n = precision.shape
        self.precision, self.entries = precision, entries
        self.pairs = length - 1
        self.forward = np.zeros((length, len(entries)))
        self.backward = np.zeros((length, len(entries)))
        self.covariance = np.zeros(len(precision.local))
        self.variance = self.covariance[: length * n].reshape(length, n)

    @abstractmethod
    def slice_precision(self, t: int) -> Array:
        """Slice t's precision, on `entries`."""

    def slice_matrix(self, t: int) -> sparse.csr_array:
        """The whole precision of slice t."""
        return self.entries.matrix(self.slice_precision(t))

    @abstractmethod
    def events(self) -> Counter[str]:
        """How often each kind of slice update and repair has happened."""

    def pivots(self) -> Sequence[Pivot] | None:
        """Factored blocks for `SliceSweeps`, where that is likely to pay."""
        return None


class PairMessages(Messages):
    """Messages that come from the marginals of pairs."""

    tol = 0.0

    def __init__(self, precision: SlicedPrecision, entries: Entries) -> None:
        super().__init__(precision, entries)
        # By pair, so that threads on different pairs never count in one place.
        self._events: list[Counter[str]] = [Counter() for _ in range(self.pairs)]
        self.set_transition()

    def set_transition(self) -> None:
        """Note that the precision has a new transition."""
        self._patterns: dict[str, PairPattern] = {}

    def restart(self) -> None:
        """Start from what each node's own chain would send, which is proper if J is."""
        step, local = self.precision.transition, self.precision.diagonal
        q, outgoing, link = step.Q.diagonal(), step.AtQA.diagonal(), step.QA.diagonal() ** 2
        self.forward[1:], self.backward[:-1] = 0.0, 0.0
        forward = backward = np.zeros(step.n)
        for t in range(1, self.pairs + 1):
            pivot = forward + np.maximum(local[t - 1], 0) + outgoing
            forward = q - link / np.where(pivot > 0, pivot, 1.0)
            backward = outgoing - link / (backward + np.maximum(local[-t], 0) + q)
            self.forward[t, self.entries.diagonal] = forward
            self.backward[-t - 1, self.entries.diagonal] = backward

    def blocks(self) -> int:
        """How many runs of slices are worth passing messages in at the same time."""
        return 1

    def events(self) -> Counter[str]:
        return sum(self._events, Counter())

    def with_local(self, message: Array, t: int) -> Array:
        """A message to slice t, times the diagonal of W[t]."""
        if len(message) == self.entries.n:
            return message + self.precision.diagonal[t]
        total = message.copy()
        total[self.entries.diagonal] += self.precision.diagonal[t]
        return total

    def incoming(self, t: int, side: int) -> Array:
        """What pair t takes on one side: the message from beyond, times the diagonal of W."""
        return self.with_local((self.forward, self.backward)[side][t + side], t + side)

    def slice_precision(self, t: int) -> Array:
        return self.with_local(self.forward[t] + self.backward[t], t)

    def owned(self, t: int) -> tuple[slice, Indices, Indices]:
        """Pair t's couplings: which, and their rows and columns among its 2n states."""
        precision = self.precision
        second = precision.coupled(t + 1)
        own = slice(second.start if t else 0, second.stop)
        shift = precision.shape[1] * (np.arange(own.start, own.stop) >= second.start)
        return own, precision.rows[own] + shift, precision.columns[own] + shift

    def pair(self, t: int, pattern: PairPattern) -> Pair:
        """Pair t exactly, on a pattern that holds its couplings."""
        own, rows, columns = self.owned(t)
        values = pattern.step_values.copy()
        for side, places in enumerate(pattern.sides):
            values[places] += self.incoming(t, side)
        values[pattern.entries.find(rows, columns)] += self.precision.couplings[own]
        return Pair(pattern, values)

    def exact_pair(self, t: int) -> Pair:
        """Pair t exactly. Three patterns serve all pairs, so each is analysed once."""
        precision, step, extra = self.precision, self.precision.transition, self.owned(t)[1:]
        kind = "plain" if not len(extra[0]) else "later" if t else "first"
        if kind not in self._patterns:
            if kind == "later":  # the couplings of all later slices together
                later = slice(precision.coupled(1).start, None)
                extra = precision.rows[later] + step.n, precision.columns[later] + step.n
            key = self.entries, np.asarray(extra).tobytes()
            pattern = step.remembered(key, lambda: PairPattern(step, self.entries, *extra))
            self._patterns[kind] = pattern
        return self.pair(t, self._patterns[kind])

    def shortcut(self, t: int) -> WeakPair | None:
        """Pair t by the weak-coupling expansion, if that has an error bound within `tol`."""
        return None

    @abstractmethod
    def visit(self, t: int, sides: Sequence[int], gradient: Array | None = None) -> PairUpdate:
        """Update pair t, and send to the slices on `sides`.

        `gradient` is a change to the linear term of x[t], whose effect on x[t+1] is wanted.
        """

    @abstractmethod
    def logdet(self) -> float:
        """log |J|, as the pairs' over the slices'. Every pair must be up to date."""
