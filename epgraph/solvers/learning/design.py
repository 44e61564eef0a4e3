"""Points and weights that integrate against a standard normal, for a mixture over parameters.

One or two dimensions get a Gauss-Hermite grid. More get a central composite design, as in INLA
(Rue, Martino and Chopin, 2009, section 6.5).
"""

import itertools

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

_GRID_POINTS = {0: 1, 1: 9, 2: 5}  # on each axis, by dimension: every point is a run of the solver


def design(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Points as rows, and weights that sum to one. Exact for polynomials of degree three."""
    if dimension in _GRID_POINTS:
        nodes, weights = hermegauss(_GRID_POINTS[dimension])
        picks = np.array(list(itertools.product(range(len(nodes)), repeat=dimension)), dtype=int)
        return nodes[picks], (weights / weights.sum())[picks].prod(axis=1)
    axes, corners = np.eye(dimension), _corners(dimension) / np.sqrt(dimension)
    # On this sphere, and with these weights, each axis has the right fourth moment too.
    points = np.sqrt(dimension + 2) * np.vstack([np.zeros(dimension), axes, -axes, corners])
    on_corners = (dimension / (dimension + 2)) ** 2 / len(corners)
    counts = [1, 2 * dimension, len(corners)]
    return points, np.repeat([2 / (dimension + 2), (dimension + 2) ** -2.0, on_corners], counts)


def _corners(dimension: int) -> np.ndarray:
    """A fraction of the cube's corners in which any three coordinates are independent."""
    bits = dimension if dimension <= 4 else int(np.ceil(np.log2(dimension))) + 1
    signs = np.array(list(itertools.product((1.0, -1.0), repeat=bits)))
    odd = (c for k in range(1, bits + 1, 2) for c in itertools.combinations(range(bits), k))
    return np.column_stack([signs[:, c].prod(axis=1) for c in itertools.islice(odd, dimension)])
