"""The sites averaged over time, and what a lasting field adds to the variances.

The sites are close to a product: W[t] ≈ g[t] W̄, with g the steps' weights. Were that exact, they
would speak of the lasting field u only through the weighted average ȳ of the states. So the
posterior of (ȳ, u) is a Gaussian on two slices, and ȳ responds to u by some matrix R.

A state that the data hold tightly responds less than ȳ does, and one that they leave free follows
u wholly. Each state's response is therefore taken as α R + β I, with α and β set by how much of its
variance is left. That is exact for sites that do not change, and at both extremes.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from epgraph.arrays import Array
from epgraph.backbones.sliced.precision import Indefinite
from epgraph.backbones.sliced.separable.prior import SeparablePrior
from epgraph.backbones.sliced.separable.slices import SlicePattern
from epgraph.linalg.cholesky import NotPositiveDefinite
from epgraph.posterior.beliefs.sparse import SparseBelief

_LIGHTEST = 0.02  # the least weight of a step, of the mean weight
_NEAR_ENDS = 1e-9  # shares stay this far from 0 and 1, where their logs would fail


class TimeAverage:
    """`weights` is g, which averages 1, and `local` is W̄."""

    def __init__(self, prior: SeparablePrior, pattern: SlicePattern, local: Array) -> None:
        self._prior, self._pattern = prior, pattern
        diagonal = local if pattern.is_diagonal else local[:, pattern.entries.diagonal]
        # By roots, so that a few busy nodes do not speak for all.
        roots = np.sqrt(np.maximum(diagonal, 0.0))
        weights = roots.sum(axis=1) ** 2
        weights = weights + (_LIGHTEST * weights.mean() or 1.0)
        self.weights: Array = weights / weights.mean()
        self.local: Array = local.mean(axis=0)
        self._typical = (roots.sum(axis=0) / np.sqrt(self.weights).sum()) ** 2

    def typical(self) -> Array:
        """W̄ with less weight on a node's busiest steps."""
        mean = self.local[self._pattern.entries.diagonal]
        shares = np.divide(self._typical, mean, out=np.zeros(len(mean)), where=mean > 0)
        return self._pattern.scaled(self.local, np.minimum(shares, 1.0))

    @cached_property
    def stiffness(self) -> float:
        """The weighted average of the changing field has the prior precision Q times this."""
        diagonal, beside = self._prior.in_time
        bands = np.array([diagonal, np.r_[beside, 0.0]])
        shares = self.weights / len(self.weights)
        return float(1 / (shares @ linalg.solveh_banded(bands, shares, lower=True)))

    @cached_property
    def posteriors(self) -> tuple[SparseBelief, SparseBelief]:
        """Of (ȳ, u), and of ȳ given u."""
        prior, pattern = self._prior, self._pattern
        given = pattern.matrix(self.stiffness, len(self.weights) * self.local)
        link = pattern.matrix(-self.stiffness, np.zeros(len(self.local)))
        # Stored zeros keep the local entries in the selected inverse.
        parts = [sparse.coo_array(part) for part in (-link, prior.lasting)]
        data, rows, columns = (
            np.concatenate(c) for c in zip(*((p.data, p.row, p.col) for p in parts), strict=True)
        )
        lasting = sparse.coo_array((data, (rows, columns)), link.shape).tocsr()
        joint = sparse.block_array([[given, link], [link, lasting]], format="csr")
        try:
            return SparseBelief.of_precision(joint), SparseBelief.of_precision(given)
        except NotPositiveDefinite:
            raise Indefinite from None

    @cached_property
    def _covariances(self) -> tuple[Array, Array, Array, Array]:
        """On the local entries: of R u; between R u and u, either way round; and of u."""
        joint, given = (part.selected_inverse for part in self.posteriors)
        entries = self._pattern.entries
        i, j, n = entries.rows, entries.columns, entries.n
        return joint[i, j] - given[i, j], joint[i, j + n], joint[i + n, j], joint[i + n, j + n]

    def responses(self, unknown: Array) -> tuple[Array, Array]:
        """α and β, from the share of each state's prior variance that is left, given u."""
        diagonal = self._pattern.entries.diagonal
        unknown = np.clip(unknown, _NEAR_ENDS, 1 - _NEAR_ENDS)
        _, between, _, lasting = (part[diagonal] for part in self._covariances)
        typical = np.clip(between / lasting, _NEAR_ENDS, 1 - _NEAR_ENDS)
        learned = 1 / unknown - 1
        at_average = np.einsum("tn,tn->n", learned, unknown) / learned.sum(axis=0)
        response = unknown ** (np.log(typical) / np.log(at_average))
        wholly = np.maximum(response - typical, 0.0) / (1 - typical)
        return np.minimum(response / typical, 1.0) - wholly, wholly

    def added(self, alpha: Array, beta: Array) -> Array:
        """What the lasting field adds to each slice's covariance, on the local entries."""
        entries, total = self._pattern.entries, np.zeros((len(alpha), len(self.local)))
        pairs = (alpha, alpha), (alpha, beta), (beta, alpha), (beta, beta)
        for (left, right), covariance in zip(pairs, self._covariances, strict=True):
            if not self._pattern.is_diagonal:
                left, right = left[:, entries.rows], right[:, entries.columns]
            total += left * right * covariance
        return total
