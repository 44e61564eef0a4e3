"""Find the triangle that holds each point, through a lattice of bins over the mesh.

There are about as many bins as triangles, and each lists those whose bounding boxes meet it. Of
these a point takes the one in which its least barycentric coordinate is greatest, so that a point
on an edge, or just outside one, is still found.
"""

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import kernel

SLACK = 1e-3  # of an element's size: a projected boundary bulges a little between its vertices


class TriangleIndex:
    """The triangles that may meet each bin, for `corners` of shape (triangles, 3, 2)."""

    def __init__(self, corners: Array) -> None:
        self.corners = np.ascontiguousarray(corners)
        low, high = corners.min(axis=1), corners.max(axis=1)
        pad = SLACK * (high - low).max(axis=1, keepdims=True)
        low, high = low - pad, high + pad
        self.origin = low.min(axis=0)
        sides = high.max(axis=0) - self.origin
        self.width = float(np.sqrt(sides.prod() / len(corners)))
        self.shape = (sides // self.width).astype(int) + 1
        first = ((low - self.origin) // self.width).astype(int)
        spans = ((high - self.origin) // self.width).astype(int) - first + 1
        covered = spans.prod(axis=1)
        triangle = np.repeat(np.arange(len(corners)), covered)
        rank = np.arange(len(triangle)) - (np.cumsum(covered) - covered)[triangle]
        cell = first[triangle] + np.column_stack(np.divmod(rank, spans[triangle, 1]))
        bins = np.ravel_multi_index(tuple(cell.T), self.shape, "clip")
        order = np.argsort(bins, kind="stable")
        self.members = triangle[order]
        self.starts = np.searchsorted(bins[order], np.arange(self.shape.prod() + 1))

    def find(self, points: Array) -> Array:
        """The triangle in which each point lies deepest, or −1 where there is none."""
        position = np.nan_to_num((points - self.origin) / self.width).clip(0, self.shape - 1)
        bins = np.ravel_multi_index(tuple(position.astype(int).T), self.shape)
        points = np.ascontiguousarray(points)
        return _deepest(points, bins, self.starts, self.members, self.corners)


def barycentric(corners: Array, points: Array) -> Array:
    """Each point's non-negative weights on the three corners of its own triangle."""
    spokes = corners - points[:, None]
    opposite = np.maximum(cross(spokes[:, [1, 2, 0]], spokes[:, [2, 0, 1]]), 0)
    opposite[opposite.sum(axis=1) == 0] = 1  # a triangle with no area at all
    return opposite / opposite.sum(axis=1, keepdims=True)


def cross(a: Array, b: Array) -> Array:
    """The cross product of plane vectors along the last axis."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def signed_areas(corners: Array) -> Array:
    """The triangles' areas, negative where the corners run clockwise."""
    return cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


@kernel
def _deepest(points: Array, bins: Array, starts: Array, members: Array, corners: Array) -> Array:
    found = np.full(len(points), -1)
    for i in range(len(points)):
        best = -SLACK
        for slot in range(starts[bins[i]], starts[bins[i] + 1]):
            t = members[slot]
            ax, ay = corners[t, 0, 0] - points[i, 0], corners[t, 0, 1] - points[i, 1]
            bx, by = corners[t, 1, 0] - points[i, 0], corners[t, 1, 1] - points[i, 1]
            cx, cy = corners[t, 2, 0] - points[i, 0], corners[t, 2, 1] - points[i, 1]
            a, b, c = bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx
            total = a + b + c
            if total > 0 and min(a, b, c) > best * total:
                found[i], best = t, min(a, b, c) / total
    return found
