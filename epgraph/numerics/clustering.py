"""k-means, from greedy k-means++ seeds (Arthur and Vassilvitskii, 2007), to start a mixture."""

import numpy as np
from scipy.cluster.vq import vq

from epgraph.arrays import Array

_MOST_POINTS, _POINTS_PER_CLUSTER = 3000, 100  # that the centres are fitted to
_LLOYD_STEPS = 20


def clustered(points: Array, count: int, rng: np.random.Generator, tries: int = 1) -> Array:
    """The number of each point's cluster, in the best of some `tries`."""
    most = max(_MOST_POINTS, _POINTS_PER_CLUSTER * count)
    some = points if len(points) <= most else points[rng.choice(len(points), most, replace=False)]
    fits = [_improved(some, _seeds(some, count, rng)) for _ in range(tries)]
    least = min(squares for squares, _ in fits)
    # The first that is as good, so that rounding does not choose among equal ones.
    return vq(points, next(centres for squares, centres in fits if squares <= least * (1 + 1e-9)))[
        0
    ]


def _seeds(points: Array, count: int, rng: np.random.Generator) -> Array:
    centres, squares = [], np.full(len(points), np.inf)
    for k in range(count):
        mass = np.cumsum(squares + 1e-300 if k else np.ones(len(points)))
        tried = points[
            np.searchsorted(mass, mass[-1] * rng.random(2 + int(2 * np.log(count)) if k else 1))
        ]
        left = np.minimum(squares, ((points - tried[:, None]) ** 2).sum(axis=2))
        best = left.sum(axis=1).argmin()
        centres.append(tried[best])
        squares = left[best]
    return np.array(centres)


def _improved(points: Array, centres: Array) -> tuple[float, Array]:
    squares = np.inf
    for _ in range(_LLOYD_STEPS):
        nearest, distances = vq(points, centres, check_finite=False)
        before, squares = squares, float(distances @ distances)
        if squares > (1 - 1e-4) * before:
            break
        sizes = np.bincount(nearest, minlength=len(centres))[:, None]
        sums = np.column_stack([np.bincount(nearest, own, len(centres)) for own in points.T])
        centres = np.where(sizes, sums / np.maximum(sizes, 1), centres)
    return squares, centres
