"""A field on any grid or mesh, sampled on pixels in the user's own coordinates."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
import shapely
from matplotlib.path import Path
from numpy.typing import ArrayLike

from epgraph.errors import DataError

MAP_PIXELS = 600  # along a map's longer side: about its size on a screen


class Drawable(Protocol):
    """What a picture needs of `lgcp.Grid` and `lgcp.Mesh`."""

    window: Any
    points: np.ndarray
    weights: np.ndarray

    def basis(self, xy: ArrayLike) -> sp.csr_array: ...


class Pixels:
    """About `longest` pixels along the longer side of the window.

    Attributes:
        bounds: The outer edges: (xmin, ymin, xmax, ymax).
        shape: (nx, ny).
        aspect: The length of a unit of y over that of a unit of x; not 1 for degrees.
        inside: Which pixels show the field.
    """

    def __init__(self, space: Drawable, longest: int) -> None:
        window, edges = space.window, getattr(space, "edges", None)
        self.bounds: tuple[float, float, float, float] = window.geometry.bounds
        self.aspect = aspect(window)
        self._nodes = len(space.points)
        if edges is not None and not window.geographic:
            self._along_cells(edges, space.weights, longest)
            return
        left, bottom, right, top = self.bounds
        sides = np.array([right - left, (top - bottom) * self.aspect])
        nx, ny = np.maximum(np.round(longest * sides / sides.max()), 1).astype(int).tolist()
        self.shape = nx, ny
        fractions = (np.indices(self.shape).reshape(2, -1).T + 0.5) / self.shape
        centres = (left, bottom) + fractions * (right - left, top - bottom)
        self.inside = window.contains(centres).reshape(self.shape)
        self._basis = space.basis(centres[self.inside.ravel()])

    def _along_cells(self, edges: Sequence[np.ndarray], weights: np.ndarray, longest: int) -> None:
        """Pixels that split a grid's cells evenly, so that no cell is blurred or lost."""
        weights = weights.reshape(len(edges[0]) - 1, -1)
        x, y = (np.flatnonzero(weights.any(axis=axis)) for axis in (1, 0))
        x, y = np.arange(x[0], x[-1] + 1), np.arange(y[0], y[-1] + 1)
        self.bounds = (edges[0][x[0]], edges[1][y[0]], edges[0][x[-1] + 1], edges[1][y[-1] + 1])
        split = max(1, longest // max(len(x), len(y)))
        cells = np.repeat(x, split)[:, None] * weights.shape[1] + np.repeat(y, split)
        self.shape, self.inside = cells.shape, weights.ravel()[cells] > 0
        self._basis = sp.eye_array(self._nodes, format="csr")[cells[self.inside]]

    def image(self, values: ArrayLike) -> np.ndarray:
        """Values at the nodes as an array [x, y], NaN outside the window."""
        if np.size(values) != self._nodes:
            raise DataError(
                f"a field needs one value for each of the {self._nodes:,} nodes, not the shape "
                f"{np.shape(values)}: of a space-time field, pass one step"
            )
        image = np.full(self.shape, np.nan)
        image[self.inside] = self._basis @ np.asarray(values, dtype=float).ravel()
        return image


def aspect(window: Any) -> float:
    """A degree of longitude shrinks with the cosine of the latitude."""
    _, south, _, north = window.geometry.bounds
    return float(1 / np.cos(np.radians((south + north) / 2))) if window.geographic else 1.0


def outline(geometry: shapely.Geometry) -> Path:
    """The boundary as one path, wound so that holes stay empty when it is filled."""
    rings = shapely.get_rings(shapely.get_parts(shapely.normalize(geometry)))
    return Path.make_compound_path(*(Path(shapely.get_coordinates(r), closed=True) for r in rings))
