"""Gaussian draws that depend on the covariance alone, and not on which root of it is at hand.

If L Lᵀ = Σ, so does L Q for any rotation Q. Which of these roots a pivoted or spectral
factorisation returns is decided by rounding, so draws L z would differ between BLAS libraries.
Take a fixed random matrix G, and the rotation that makes G L Q lower triangular with a positive
diagonal. That triangle is the Cholesky factor C of G Σ Gᵀ, so

    L Q = Σ Gᵀ C⁻ᵀ,

which is a continuous function of Σ. Without G this would be the Cholesky factor of Σ, which is not
continuous where Σ is singular. With it the columns shrink in order, so those that the numerical
rank may add or drop come last and are negligible. For L of size n × r the cost is O(n r²).
"""

import numpy as np

from epgraph.arrays import Array

# Rows are scaled to unit length, so that units do not matter. One below this share of the longest
# may be the rounding error of an entry that is fixed exactly, and is not scaled up all the way.
_SHORTEST_ROW = 1e-6


def canonical_root(root: Array) -> Array:
    """L Q, for one root L or for a stack of them."""
    size, rank = root.shape[-2:]
    sd = np.linalg.norm(root, axis=-1, keepdims=True)
    sd = np.maximum(sd, _SHORTEST_ROW * sd.max(axis=-2, keepdims=True, initial=0.0))
    sketch = np.random.default_rng(0).standard_normal((rank, size))
    rotation, upper = np.linalg.qr((sketch @ (root / np.where(sd > 0, sd, 1.0))).swapaxes(-1, -2))
    return root @ rotation * np.copysign(1.0, upper.diagonal(0, -2, -1))[..., None, :]


def draws_from(root: Array, n: int, rng: np.random.Generator) -> Array:
    """`n` columns L z. Neither the leading z nor the later state of `rng` depends on the rank."""
    *stack, _, rank = root.shape
    noise = np.random.default_rng(rng.integers(2**63)).standard_normal((rank, *stack, n))
    return root @ np.moveaxis(noise, 0, -2)
