"""Points that cover a distribution more evenly than random ones, and are always the same."""

import functools

import numpy as np
from scipy.special import ndtri

from epgraph.arrays import Array


@functools.lru_cache(8)
def _sobol(bits: int, size: int) -> Array:
    from scipy.stats import qmc

    points = qmc.Sobol(size, seed=0).random_base2(bits) + 2.0**-31  # off the cube's faces
    points.flags.writeable = False
    return points


def uniform_points(count: int, size: int, skip: int = 0) -> Array:
    """Rows of a scrambled Sobol sequence in the unit cube."""
    return _sobol(max(13, int(np.ceil(np.log2(skip + count)))), size)[skip : skip + count]


def normal_points(count: int, size: int, skip: int = 0) -> Array:
    return ndtri(uniform_points(count, size, skip))
