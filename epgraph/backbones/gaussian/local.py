"""Sequential EP: a small dense Gaussian that takes one site at a time.

A site of precision τ on u = b·x turns the root L into L − (L a) aᵀ τ / (s + √s), where a = Lᵀ b and
s = 1 + τ a·a. This is Potter's square-root update, which keeps the covariance positive.
"""

from typing import NamedTuple

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.base import Patch
from epgraph.errors import Improper
from epgraph.families import GaussianMoments, GaussianNatural
from epgraph.sites.base import GaussianSites


class LocalGaussian:
    """N(mean, root rootᵀ)."""

    def __init__(self, mean: Array, root: Array) -> None:
        self.mean, self.root = mean, root

    def absorb(self, matrix: Array, precision: Array, shift: Array) -> None:
        """Multiply by exp(shift·u − u·precision·u / 2), for u = matrix @ x."""
        weights, directions = precision[0], matrix
        if len(matrix) > 1:
            weights, vectors = np.linalg.eigh(precision)
            directions = vectors.T @ matrix
        root = self.root
        # The largest first, so that only the whole product need be proper.
        for weight, direction in zip(weights[::-1], directions[::-1], strict=True):
            seen = direction @ root
            shrink = 1 + weight * (seen @ seen)
            if not shrink > 0:
                raise Improper("a site's own view")
            root = root - np.outer(root @ seen, seen * (weight / (shrink + np.sqrt(shrink))))
        gradient = (shift - precision @ (matrix @ self.mean)) @ matrix
        self.mean, self.root = self.mean + root @ (gradient @ root), root


class Visit(NamedTuple):
    """One site, whose view is `matrix @ x + offset` in a small Gaussian."""

    patch: Patch
    local: LocalGaussian
    matrix: Array
    offset: Array

    def marginal(self, group: GaussianSites) -> GaussianMoments:
        root = self.matrix @ self.local.root
        return group.moments(self.matrix @ self.local.mean + self.offset, (root @ root.T)[None])

    def replace(self, sites: GaussianNatural, new: GaussianNatural) -> GaussianNatural:
        """Put a new site in the Gaussian and among its group's `sites`. Returns the change."""
        change = new - sites[self.patch.index]
        precision = change.precision.reshape(len(self.matrix), -1)
        self.local.absorb(self.matrix, precision, change.shift.ravel() - precision @ self.offset)
        sites[self.patch.index] = new
        return change
