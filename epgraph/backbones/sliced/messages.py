"""The precisions that neighbouring slices send each other.

Slice t hears `forward[t]` from the past and `backward[t]` from the future. Pair t, the Gaussian
over (x[t], x[t+1]), is the step between them times all that its two slices hear from elsewhere.
A visit to the pair projects its marginal on one slice into the messages' family, and sends
what that slice had not heard yet (Cseke, Zammit-Mangion, Heskes and Sanguinetti, 2016).

The diagonal of W[t] is seen by both pairs of slice t. Its couplings, which the messages may be
unable to carry, belong to the slice's *owner*: pair t − 1, or pair 0 for the first slice.
"""

import functools
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from epgraph.backbones.sliced.iterative import Indefinite
from epgraph.backbones.sliced.pairs import Pair, PairPattern
from epgraph.backbones.sliced.precision import Array, Indices, SlicedPrecision
from epgraph.backbones.sliced.weak import WeakCoupling, WeakPair
from epgraph.limits import memory_budget
from epgraph.linalg.cholesky import cholesky
from epgraph.linalg.chordal import ChordalPattern
from epgraph.linalg.entries import Entries

LEFT, RIGHT = 0, 1


def owner(t: int) -> int:
    """The pair that holds slice t's couplings, and answers for its covariances."""
    return max(t - 1, 0)


class Messages(ABC):
    """Messages on `entries`, and the covariances that they lead to.

    `covariance` is aligned with the precision's `local`; `variance` is its (T, n) head.
    """

    def __init__(self, precision: SlicedPrecision, entries: Entries) -> None:
        length, n = precision.shape
        self.precision, self.entries = precision, entries
        self.pairs = length - 1
        self.forward = np.zeros((length, len(entries)))
        self.backward = np.zeros((length, len(entries)))
        self.covariance = np.zeros(len(precision.local))
        self.variance = self.covariance[: length * n].reshape(length, n)
        # By pair, so that threads on different pairs never count in one place.
        self._events: list[Counter[str]] = [Counter() for _ in range(self.pairs)]

    def restart(self) -> None:
        """Start from what each node's own chain would send, which is proper if J is."""
        step, local = self.precision.transition, self.precision.diagonal
        q, outgoing, link = step.Q.diagonal(), step.AtQA.diagonal(), step.QA.diagonal() ** 2
        self.forward[1:], self.backward[:-1] = 0.0, 0.0
        ahead = behind = np.zeros(step.n)
        for t in range(1, self.pairs + 1):
            pivot = ahead + np.maximum(local[t - 1], 0) + outgoing
            ahead = q - link / np.where(pivot > 0, pivot, 1.0)
            behind = outgoing - link / (behind + np.maximum(local[-t], 0) + q)
            self.forward[t, self.entries.diagonal] = ahead
            self.backward[-t - 1, self.entries.diagonal] = behind

    def events(self) -> Counter[str]:
        """How often each kind of slice update and repair has happened."""
        return sum(self._events, Counter())

    def with_local(self, message: Array, t: int) -> Array:
        """A message to slice t, times the diagonal of W[t]."""
        if len(message) == self.entries.n:
            return message + self.precision.diagonal[t]
        total = message.copy()
        total[self.entries.diagonal] += self.precision.diagonal[t]
        return total

    def heard(self, t: int) -> Array:
        """Slice t's precision, within the messages' family."""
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
        left = self.with_local(self.forward[t], t)
        right = self.with_local(self.backward[t + 1], t + 1)
        return pattern.pair(left, right, rows, columns, self.precision.couplings[own])

    @abstractmethod
    def visit(self, t: int, sides: Sequence[int], pull: Array | None = None) -> "Visit":
        """Update pair t, and send to the slices on `sides`.

        `pull` is a change to the linear term of x[t], whose effect on x[t+1] is wanted.
        """

    @abstractmethod
    def logdet(self) -> float:
        """log |J|, as the pairs' over the slices'. Every pair must be up to date."""

    @abstractmethod
    def pivots(self) -> Sequence[Any] | None:
        """Factored blocks for `SliceSweeps`, where that is likely to pay."""

    @abstractmethod
    def set_transition(self) -> None:
        """Note that the precision has a new transition."""


class Visit:
    """What a visit found: the variances of the slices sent to, and how far x[t+1] was pulled."""

    def __init__(self, variances: Any, shift: Array | None) -> None:
        self.variances, self.shift = variances, shift


class RestrictedMessages(Messages):
    """Messages on a chordal pattern, or diagonal ones if there is none.

    Diagonal messages take the weak-coupling shortcut at every visit where its bound on the
    relative error of the sds is within `tol`.
    """

    _RETREATS = 12

    def __init__(
        self, precision: SlicedPrecision, pattern: ChordalPattern | None, tol: float
    ) -> None:
        n = precision.shape[1]
        super().__init__(precision, Entries(n) if pattern is None else pattern.entries)
        self._chordal, self._tol = pattern if len(self.entries) > n else None, tol
        self._logdets = np.zeros(self.pairs)
        self.set_transition()

    def set_transition(self) -> None:
        transition = self.precision.transition
        suited = self._chordal is None and WeakCoupling.suits(transition)
        self._weak = WeakCoupling(transition) if suited else None
        self._pattern = functools.cache(self._new_pattern)

    def _new_pattern(self, kind: str) -> PairPattern:
        precision, n = self.precision, self.entries.n
        later = slice(precision.coupled(1).start, None)
        rows, columns = {
            "plain": lambda: ((), ()),
            "first": lambda: self.owned(0)[1:],
            "later": lambda: (precision.rows[later] + n, precision.columns[later] + n),
        }[kind]()
        return PairPattern(precision.transition, self.entries, rows, columns)

    def exact_pair(self, t: int) -> Pair:
        kind = "plain" if not len(self.owned(t)[1]) else "later" if t else "first"
        return self.pair(t, self._pattern(kind))

    def _shortcut(self, t: int) -> WeakPair | None:
        coupled = self.precision.coupled(t + 1)
        if self._weak is None or coupled.stop > (coupled.start if t else 0):
            return None
        left = self.with_local(self.forward[t], t)
        return self._weak.pair(left, self.with_local(self.backward[t + 1], t + 1), self._tol)

    def _proper_pair(self, t: int) -> Pair:
        """The exact pair. Chordal messages, being differences, can make it improper for a while."""
        for retreat in range(self._RETREATS + 1):
            try:
                return self.exact_pair(t)
            except np.linalg.LinAlgError as error:
                if self._chordal is None or retreat == self._RETREATS:
                    side, node = divmod(getattr(error, "index", 0), self.entries.n)
                    raise Indefinite(t + side, node) from None
            self._events[t]["shortened messages"] += 1
            for message in (self.forward[t], self.backward[t + 1]):
                diagonal = np.abs(message[self.entries.diagonal])
                message *= 1 - 2.0 ** (retreat + 1 - self._RETREATS)
                message[self.entries.diagonal] = diagonal
        raise AssertionError("the last retreat returns or raises")

    def visit(self, t: int, sides: Sequence[int], pull: Array | None = None) -> Visit:
        pair: Pair | WeakPair = self._shortcut(t) or self._proper_pair(t)
        self._events[t]["exact" if isinstance(pair, Pair) else "shortcut"] += 1
        self._logdets[t] = pair.logdet
        variances = pair.variances
        self.variance[t + 1] = variances[RIGHT]
        if t == 0:
            self.variance[0] = variances[LEFT]
        if isinstance(pair, Pair):
            own, rows, columns = self.owned(t)
            self.covariance[self.variance.size :][own] = pair.covariance_at(rows, columns)
        if RIGHT in sides:
            known = self.with_local(self.backward[t + 1], t + 1)
            np.subtract(self._project(pair, RIGHT, t), known, out=self.forward[t + 1])
        if LEFT in sides:
            known = self.with_local(self.forward[t], t)
            np.subtract(self._project(pair, LEFT, t), known, out=self.backward[t])
        shift = None if pull is None else pair.solve(np.stack([pull, np.zeros_like(pull)]))[RIGHT]
        return Visit(variances, shift)

    def _project(self, pair: Pair | WeakPair, side: int, t: int) -> Array:
        covariance = pair.covariance(side)
        try:
            return 1 / covariance if self._chordal is None else self._chordal.precision(covariance)
        except np.linalg.LinAlgError:
            raise Indefinite(t + side) from None

    def logdet(self) -> float:
        def slice_logdet(t: int) -> float:
            if self._chordal is None:
                return float(np.log(self.heard(t)).sum())
            return cholesky(self.entries.matrix(self.heard(t))).logdet

        return self._logdets.sum() - sum(slice_logdet(t) for t in range(1, self.pairs))

    def pivots(self) -> Sequence[Any] | None:
        precision = self.precision
        if precision.transition.independent_noise and not len(precision.keys):
            return None  # the slices' own blocks are close to diagonal, and add little
        size = cholesky(precision.block(self.pairs // 2)).analysis.size
        if 8.0 * size * (self.pairs + 1) > memory_budget() / 2:
            return None
        return [cholesky(precision.block(t)) for t in range(self.pairs + 1)]
