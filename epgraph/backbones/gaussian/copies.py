"""Independent copies of a small Gaussian model, at several values of its parameters.

To the loop they are one model, so that a sweep's Python is paid once for them all.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky, lapack

from epgraph.arrays import LOG_2PI, Array
from epgraph.backbones.base import Backbone, Patch
from epgraph.factors.likelihood import Likelihood
from epgraph.families import GaussianMoments, GaussianNatural
from epgraph.posterior import Belief
from epgraph.posterior.beliefs.dense import DenseBelief
from epgraph.posterior.beliefs.sparse import SparseBelief
from epgraph.sites.scalar import ScalarSites
from epgraph.structure.copies import Copies, Numbers

_WEAKEST_PIVOT = 1e-9  # leaves seven digits
_LARGEST_DENSE = 128  # numbers, in a belief


class Unfit(ArithmeticError):
    """The copies marked in `which` need a backbone that loses fewer digits, or have no answer."""

    def __init__(self, which: Array) -> None:
        self.which = which


class _CopiedSites(ScalarSites):
    """Those of a batch, for one copy after another."""

    def __init__(self, batch: Likelihood, count: int, data: dict[str, Array]) -> None:
        self.factor = batch.take(np.tile(np.arange(batch.count), count))
        vars(self.factor).update({name: values.ravel() for name, values in data.items()})
        self.count, self.has_density = count * batch.count, batch.has_log_density
        if data and not (observed := self.factor.observed()).all():
            raise Unfit(observed.reshape(count, -1).min(axis=1) == 0)


class CopiesBackbone(Backbone[GaussianNatural, GaussianMoments]):
    """Raises `Unfit` where another would raise `Improper`: no copy waits for another."""

    name = "copies"
    groups: list[ScalarSites]
    starts_with_marginals = stationary = True

    def __init__(self, copies: Copies, numbers: Numbers) -> None:
        self._copies, self._numbers = copies, numbers
        self.count, self._exact = numbers.weights.shape
        self.groups = [
            _CopiedSites(batch, self.count, data)
            for batch, data in zip(copies.batches, numbers.data, strict=True)
        ]
        self._starts = np.cumsum([0, *(batch.count for batch in copies.batches)])

    def refresh(self, sites: list[GaussianNatural]) -> None:
        slopes, offsets, exact, *_ = self._numbers
        weights = np.hstack([exact, *(s.precision.reshape(self.count, -1) for s in sites)])
        shifts = np.hstack(
            [np.zeros(exact.shape), *(s.shift.reshape(self.count, -1) for s in sites)]
        )
        self.solved = self._copies.systems.solve(slopes, offsets, weights, shifts, self._starts[-1])
        if not (sound := self.solved.weakest_pivot > _WEAKEST_PIVOT).all():
            raise Unfit(~sound)
        means, variances = self.solved.row_means[:, self._exact :], self.solved.row_variances
        spans = map(slice, self._starts, self._starts[1:])
        self.sites, self._marginals = (
            sites,
            [
                group.moments(means[:, span].ravel(), variances[:, span].ravel())
                for group, span in zip(self.groups, spans, strict=True)
            ],
        )

    def marginal(self, patch: Patch) -> GaussianMoments:
        return self._marginals[patch.group][patch.index]

    def log_normalisers(self) -> Array:
        """Of each copy."""
        numbers, solved = self._numbers, self.solved
        squares = (numbers.weights * solved.row_means[:, : self._exact] ** 2).sum(axis=1)
        log_volumes = 0.5 * (solved.mean.shape[1] * LOG_2PI - solved.log_det)
        return numbers.log_constants - 0.5 * squares + log_volumes

    def log_normaliser(self) -> float:
        return float(self.log_normalisers().sum())

    def belief(self, copy: int = 0) -> Belief:
        """About one copy."""
        return self.deferred_belief(copy)()

    def deferred_belief(self, copy: int) -> Callable[[], Belief]:
        """It keeps nothing of the other copies."""
        mean, precision = self.solved.mean[copy].copy(), self.solved.precision[copy].copy()
        weights = self._numbers.weights[copy, self._copies.wide_rows]
        return partial(_belief, self._copies, mean, precision, weights)


def _belief(copies: Copies, mean: Array, precision: Array, weights: Array) -> Belief:
    pattern, size = copies.systems.pattern, len(mean)
    if size > _LARGEST_DENSE or len(weights):
        matrix = sp.csr_array((precision, pattern.indices, pattern.indptr), pattern.shape)
        return SparseBelief(copies.layout, mean, matrix, copies.wide, weights)
    matrix = np.zeros(pattern.shape)
    matrix[np.repeat(np.arange(size), np.diff(pattern.indptr)), pattern.indices] = precision
    root = lapack.dtrtri(cholesky(matrix, check_finite=False))[0]
    return DenseBelief(copies.layout, mean, np.ascontiguousarray(root))
