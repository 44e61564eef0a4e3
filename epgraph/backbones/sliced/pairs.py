"""Exact two-slice marginals: a sparse Cholesky factor, and the inverse on its pattern.

The precision of (x[t], x[t+1]) is [[AᵀQA + left, −AᵀQ], [−QA, Q + right]], where `left` and `right`
are the messages and sites of the two slices. All pairs share a pattern, and so one analysis.
"""

import functools

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.backbones.sliced.precision import Indices, StepPrecision
from epgraph.linalg.cholesky import analyse
from epgraph.linalg.entries import Entries


class PairPattern:
    """What the pairs of slices share: the step, the messages' entries, and any others."""

    def __init__(
        self, transition: StepPrecision, message: Entries, rows: Indices, columns: Indices
    ) -> None:
        n, step = transition.n, transition.entries
        self.entries = Entries(
            2 * n,
            np.concatenate([step.rows, message.rows, message.rows + n, rows]),
            np.concatenate([step.columns, message.columns, message.columns + n, columns]),
        )
        self.sides = [self.entries.find(message.rows + s, message.columns + s) for s in (0, n)]
        self.step, self.step_values = step, self.entries.values(transition.joint)
        self.analysis = analyse(self.entries.matrix(np.ones(len(self.entries))))


class Pair:
    """The Gaussian over (x[t], x[t+1]), known by its precision."""

    def __init__(self, pattern: PairPattern, values: Array) -> None:
        self._pattern, self._entries, self._values = pattern, pattern.entries, values
        self.factor = pattern.analysis.factor(values[self._entries.layout.data])
        self.logdet: float = self.factor.logdet

    @property
    def precision(self) -> sparse.csr_array:
        return self._entries.matrix(self._values)

    @functools.cached_property
    def _inverse(self) -> Array:
        return self.factor.selected_inverse()[self._entries.in_layout]

    @property
    def variances(self) -> Array:
        return self._inverse[self._entries.diagonal].reshape(2, -1)

    def covariance(self, side: int) -> Array:
        """The covariance of one slice, on the messages' entries."""
        return self._inverse[self._pattern.sides[side]]

    def covariance_at(self, rows: Indices, columns: Indices) -> Array:
        return self._inverse[self._entries.find(rows, columns)]

    def step_covariance(self) -> Array:
        """The covariance wherever the step's precision has an entry."""
        return self.covariance_at(self._pattern.step.rows, self._pattern.step.columns)

    def shift(self, gradient: Array) -> Array:
        """The change in the mean of x[t+1], when `gradient` is added to the linear term of x[t]."""
        return self.factor.solve(np.pad(gradient, (0, len(gradient))))[len(gradient) :]
