"""A regular lattice of cells, on each of which the field is constant.

A cell's mass is its area. The stiffness is the five-point Laplacian with no flow across the edge:
neighbours are coupled by the length of their common side over the distance between their centres.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import require_count
from epgraph.errors import ModelError
from epgraph.lgcp.geometry.locate import SLACK
from epgraph.lgcp.geometry.space import Space
from epgraph.lgcp.geometry.window import Window, WindowLike, as_window
from epgraph.limits import MAX_NODES, positive, require_at_most

_ON_THE_EDGE = 1e-7  # of a cell's width: a point this near an edge is on it, but for rounding


class Grid(Space):
    """Cells over the window's bounding box, each weighted by its area inside the window.

    Args:
        window: a `Window`, or anything that makes one.
        cells: the number of square cells along the box's longer side, or a pair (nx, ny).
        margin: a distance; further cells are added this far out on every side.
        crs: see `Window`.

    Attributes:
        shape: (nx, ny), margin included. Nodes are ordered with x slowest, so that
            `values.reshape(grid.shape)` is indexed [x, y].
        edges: the cells' boundaries along x and along y, in the window's plane.
    """

    def __init__(
        self,
        window: WindowLike,
        cells: int | tuple[int, int] = 64,
        margin: float = 0.0,
        crs: Any = None,
    ) -> None:
        window = as_window(window, crs)
        low, high = np.reshape(window.planar.bounds, (2, 2))
        counts, self._width = _cells_and_width(cells, high - low)
        margin = positive(margin, "margin", or_zero=True)
        counts = counts + 2 * np.ceil(margin / self._width - _ON_THE_EDGE)
        require_at_most(counts.prod(), MAX_NODES, "cells", "use fewer cells or a smaller margin")
        origin = (low + high - counts * self._width) / 2
        self._assemble(window, origin, self._width, (int(counts[0]), int(counts[1])))

    def _assemble(
        self, window: Window, origin: np.ndarray, width: np.ndarray, shape: tuple[int, int]
    ) -> None:
        self._origin, self._width, self.shape = origin, width, shape
        lines = zip(self._origin, self._width, self.shape, strict=True)
        self.edges = tuple(origin + width * np.arange(count + 1) for origin, width, count in lines)
        centres = self._origin + (np.indices(self.shape).reshape(2, -1).T + 0.5) * self._width
        aspect = self._width[1] / self._width[0]
        along_x, along_y = map(_path_laplacian, self.shape)
        stiffness = sp.csr_array(sp.kronsum(along_y / aspect, along_x * aspect))
        stiffness.eliminate_zeros()
        super().__init__(window, centres, np.full(len(centres), self._width.prod()), stiffness)

    def scatter(self, nodes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A uniform planar point in each of the cells `nodes`."""
        return self.planar[nodes] + rng.uniform(-0.5, 0.5, (len(nodes), 2)) * self._width

    def _log_smoother(self, kappa2: float) -> float:
        """A lattice's eigenvectors are cosine waves, so there is nothing to factorise."""
        along_x, along_y = (
            (2 * np.sin(np.pi * np.arange(count) / (2 * count)) / width) ** 2
            for count, width in zip(self.shape, self._width, strict=True)
        )
        return np.log1p(np.add.outer(along_x, along_y) / kappa2).sum()

    def _corners(self) -> np.ndarray:
        index = np.indices(self.shape).reshape(2, -1, 1)
        x, y = self.edges
        return np.stack([x[index[0] + [0, 1, 1, 0]], y[index[1] + [0, 0, 1, 1]]], axis=-1)

    def _values_in(self, elements: np.ndarray, planar: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return elements[:, None], np.ones((len(elements), 1))

    def _locate(self, planar: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        position = (planar - self._origin) / self._width
        found = ((position >= -SLACK) & (position <= np.add(self.shape, SLACK))).all(axis=1)
        position[~found] = 0
        # A point on an edge belongs to the upper cell, unless only the lower is in the window.
        cells = self._cell_at(position + _ON_THE_EDGE)
        for nudge in SLACK * np.array([(-1, 1), (1, -1), (-1, -1), (1, 1)]):
            stray = np.flatnonzero(self.weights[cells] == 0)
            other = self._cell_at(position[stray] + nudge)
            cells[stray] = np.where(self.weights[other] > 0, other, cells[stray])
        return *self._values_in(cells, planar), found

    def _cell_at(self, position: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(np.floor(position).astype(int).T), self.shape, "clip")

    def __repr__(self) -> str:
        return f"Grid({self.shape[0]} x {self.shape[1]} cells, {self.window!r})"


def _cells_and_width(cells: Any, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if np.ndim(cells) == 0:
        width = sides.max() / require_count(cells, "cells")
        return np.maximum(np.ceil(sides / width - _ON_THE_EDGE), 1), np.array([width, width])
    if np.shape(cells) != (2,):
        raise ModelError(f"cells must be a whole number or a pair (nx, ny), not {cells!r}")
    counts = np.array([require_count(count, "cells") for count in cells], dtype=float)
    return counts, sides / counts


def _path_laplacian(size: int) -> sp.csr_array:
    difference = sp.eye_array(size - 1, size, k=1) - sp.eye_array(size - 1, size)
    return sp.csr_array(difference.T @ difference)
