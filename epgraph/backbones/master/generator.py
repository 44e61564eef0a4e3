"""The master equation at constant rates, solved forward or backward over a span of time.

The series of `uniformisation.py` takes a step for each firing of the fastest state. A stiff network
on few states is quicker by squaring a dense matrix, which has no negative terms either.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.backbones.master import uniformisation as series
from epgraph.backbones.master.space import NEGATIVE, TooLarge
from epgraph.compiling.kernels import chunks
from epgraph.errors import InferenceError
from epgraph.runtime.progress import counted

Step = TypeVar("Step")

_MOST_DENSE = 3000  # states
_DENSE_SPEED = 10  # operations of a matrix product, in the time of one of the series
_MOST_WORK, _MOST_TICKS = 5e11, 5e7  # about ten minutes; and the series' weights in memory
_WORK_AT_ONCE = 1e8  # between two signs of progress
_NUMBERS_HELD = 2e7  # of vectors that are kept, and not computed again
_LEAST_SURVIVING = 1e-4  # under a path loss, before the vector is scaled up again
_HOPELESS = 1e-2  # of the mass; once so much has left, the rest of the span is not worth solving


class Flow(NamedTuple):
    """A `vector` that sums to one, the log of what it was divided by, and what it has lost."""

    vector: Array
    log_scale: float
    leaks: Array
    """By each face of the box, and lastly by cutting the series short; as shares of the vector."""

    def then(self, later: "Flow") -> "Flow":
        return Flow(later.vector, self.log_scale + later.log_scale, self.leaks + later.leaks)


class Leaking(Exception):
    """The box is far too small. The one argument is the `leaks` so far."""


class Generator:
    """`rates` has a column for each reaction, and may have one more for the path loss."""

    def __init__(self, targets: Array, rates: Array, faces: int, tail: float) -> None:
        self.targets, self.rates, self.faces, self.tail = targets, rates, faces, tail
        reactions = targets.shape[1]
        self._out = np.einsum("ir->i", rates[:, :reactions])
        self._least_loss, self._kills = 0.0, rates.shape[1] > reactions
        if self._kills:
            self._least_loss = float(rates[:, -1].min())
            self._out += rates[:, -1] - self._least_loss
        self.clock = max(float(self._out.max()), 1e-200)
        self._edge, reaction = (np.ascontiguousarray(a) for a in np.nonzero(targets < NEGATIVE))
        self._face = -2 - targets[self._edge, reaction]
        self._leaving = rates[self._edge, reaction] / self.clock
        self._matrices: dict[bool, tuple[Array, Array, Array]] = {}
        self._dense: dict[float, Array] = {}
        self._spent: Counter[float] = Counter()

    def _matrix(self, backward: bool) -> tuple[Array, Array, Array]:
        if backward not in self._matrices:
            rows = series.rows_of(self.targets, self.rates, self.clock, backward)
            self._matrices[backward] = 1 - self._out / self.clock, *rows
        return self._matrices[backward]

    def advance(
        self, vector: Array, span: float, backward: bool = False, watched: Array | None = None
    ) -> Flow:
        """Raises `Leaking` if much of the mass leaves by the `watched` faces."""
        size = len(vector)
        if (matrix := self._transitions(span)) is None:
            total, leaks = self._by_series(vector, span, backward, watched)
        elif backward:
            total, leaks = vector @ matrix[:size], np.zeros(self.faces + 1)
        else:
            total, leaks = matrix[:size] @ vector, np.append(matrix[size:-1] @ vector, 0.0)
        mass = total.sum()
        if self._kills and mass + leaks.sum() < _LEAST_SURVIVING and self.clock * span > 10:
            count = int(np.clip(-math.log(max(mass, series.TINY)) / 4, 2, 100))
            flow = Flow(vector, 0.0, np.zeros(self.faces + 1))
            for _ in counted(range(count), "parts of a span"):
                flow = flow.then(self.advance(flow.vector, span / count, backward, watched))
            return flow
        if not mass > 0:
            if leaks.any():
                raise Leaking(leaks)
            raise InferenceError("the data are too improbable for the master equation's numbers")
        return Flow(total / mass, math.log(mass) - self._least_loss * span, leaks / mass)

    def _by_series(
        self, vector: Array, span: float, backward: bool, watched: Array | None
    ) -> tuple[Array, Array]:
        if (ticks := self.clock * span) > _MOST_TICKS or ticks * self._work > _MOST_WORK:
            raise TooLarge(f"{ticks:.2g} steps on each of {len(vector):,} states")
        weights, more = series.poisson(ticks, self.tail)
        edge = self._edge[:0] if backward else self._edge
        vector, total, visits = vector.copy(), np.zeros(len(vector)), np.zeros(len(edge))
        matrix, leaks = self._matrix(backward), np.zeros(self.faces + 1)
        for some in counted(chunks(len(weights), 1 + int(_WORK_AT_ONCE / self._work)), "jumps"):
            if watched is not None and leaks[watched].sum() > _HOPELESS:
                raise Leaking(leaks)
            vector = series.add_terms(
                vector, total, matrix, weights[some], more[some], edge, visits
            )
            if len(edge):
                leaks[:] = np.bincount(self._face, visits * self._leaving, self.faces + 1)
        leaks[-1] = more[-1] * vector.sum() if more[-1] > series.TINY else 0.0
        return total, leaks

    @property
    def _work(self) -> int:
        """Of one tick."""
        return len(self.targets) * (self.targets.shape[1] + 2)

    def _transitions(self, span: float) -> Array | None:
        """The dense exp(Q span) above rows for the faces and the loss, once it would have paid."""
        size, ticks = len(self.targets), self.clock * span
        if size > _MOST_DENSE or ticks < 200:
            return None
        key, squarings = float(f"{span:.12g}"), math.ceil(math.log2(ticks))
        if key not in self._dense:
            self._spent[key] += int(ticks * self._work)
            if (
                self._spent[key]
                < 1e6 + 100 * size * self._work + squarings * size**3 / _DENSE_SPEED
            ):
                return None
            self._dense = dict([*self._dense.items()][-1:])
            self._dense[key] = self._squared(ticks / 2**squarings, squarings)
        return self._dense[key]

    @cached_property
    def _tick_with_sinks(self) -> sp.csr_array:
        size, reactions = self.targets.shape
        whole = size + self.faces + 1
        rows = np.where(self.targets >= 0, self.targets, size - 2 - self.targets)
        columns = np.repeat(np.arange(size), reactions)
        entries = self.rates[:, :reactions].ravel() / self.clock, (rows.ravel(), columns)
        matrix = sp.csr_array(entries, (whole, whole))
        matrix += sp.diags_array(np.r_[self._matrix(False)[0], np.ones(whole - size)])
        if self._kills:
            lost = (self.rates[:, -1] - self._least_loss) / self.clock
            matrix += sp.csr_array(
                (lost, (np.full(size, whole - 1), np.arange(size))), matrix.shape
            )
        return matrix

    def _squared(self, ticks: float, squarings: int) -> Array:
        tick = self._tick_with_sinks
        power, matrix = np.eye(tick.shape[0]), np.zeros(tick.shape)
        for weight in series.poisson(ticks, 1e-40)[0]:
            matrix += weight * power
            power = tick @ power
        for _ in counted(range(squarings), "squarings"):
            matrix[matrix < series.TINY] = 0.0
            matrix = matrix @ matrix
            matrix /= matrix.sum(axis=0)  # or each squaring would double the rounding error
        return matrix[:, : len(self.targets)]

    def draw_back(self, vector: Array, span: float, ends: Array, rng: np.random.Generator) -> Array:
        """The states a `span` before `ends`, of paths that then had the distribution `vector`."""
        if (matrix := self._transitions(span)) is not None and not self._kills:
            starts = np.empty_like(ends)
            for end in np.unique(ends):
                chances, own = matrix[end] * vector, np.flatnonzero(ends == end)
                starts[own] = rng.choice(len(vector), len(own), p=chances / chances.sum())
            return starts
        count = 1 + int(self.clock * span / np.clip(_NUMBERS_HELD / len(vector) / 2, 8, 150))
        weights, tick = series.poisson(self.clock * span / count, self.tail)[0], self._matrix(False)
        parts = in_reverse(vector, [span / count] * count, lambda v, h: self.advance(v, h).vector)
        for _, before in parts:
            powers = series.powers_of(before, tick, len(weights))
            ends = series.walk_back(ends, powers, weights, tick, rng)
        return ends


def in_reverse(
    first: Array, steps: Sequence[Step], advance: Callable[[Array, Step], Array]
) -> Iterator[tuple[Step, Array]]:
    """Each step with the vector before it, last first. What memory cannot hold is made twice."""
    fits = len(steps) * len(first) <= _NUMBERS_HELD or len(steps) < 32
    blocks = chunks(len(steps), 1 if fits else math.isqrt(len(steps)))
    vectors = [first]
    for block in counted(blocks[:-1], "steps forward"):
        vectors.append(vectors[-1])
        for step in steps[block]:
            vectors[-1] = advance(vectors[-1], step)
    for block in counted(blocks[::-1], "steps back"):
        vector = vectors.pop()
        yield from (
            [(steps[block.start], vector)] if fits else in_reverse(vector, steps[block], advance)
        )
