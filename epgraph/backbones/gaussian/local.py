"""A small dense Gaussian that takes one site at a time, by Potter's square-root update."""

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import Improper


class LocalGaussian:
    """N(mean, root rootᵀ)."""

    def __init__(self, mean: Array, root: Array) -> None:
        self.mean, self.root = mean, root

    def project(self, matrix: Array) -> tuple[Array, Array]:
        """The mean and covariance of `matrix @ x`."""
        root = matrix @ self.root
        return matrix @ self.mean, root @ root.T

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
        slope = (shift - precision @ (matrix @ self.mean)) @ matrix
        self.mean, self.root = self.mean + root @ (slope @ root), root
