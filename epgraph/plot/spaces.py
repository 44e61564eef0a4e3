"""Maps of grids, meshes and their fields, sampled on pixels in the user's own coordinates."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from numpy.typing import ArrayLike

from epgraph.errors import DataError
from epgraph.plot.axes import BLUE, FAINT, INK, axes_or_new, literal

MAP_PIXELS = 600  # along a map's longer side: about its size on a screen


class Drawable(Protocol):
    """What a picture needs of `lgcp.Grid` and `lgcp.Mesh`."""

    window: Any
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
        self.aspect = _aspect(window)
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
        self._basis = sp.eye_array(weights.size, format="csr")[cells[self.inside]]

    def image(self, values: ArrayLike) -> np.ndarray:
        """Values at the nodes as an array [x, y], NaN outside the window."""
        nodes = self._basis.shape[1]
        if np.size(values) != nodes:
            raise DataError(
                f"a field needs one value for each of the {nodes:,} nodes, not the shape "
                f"{np.shape(values)}: of a space-time field, pass one step"
            )
        image = np.full(self.shape, np.nan)
        image[self.inside] = self._basis @ np.asarray(values, dtype=float).ravel()
        return image


def _aspect(window: Any) -> float:
    """A degree of longitude shrinks with the cosine of the latitude."""
    _, south, _, north = window.geometry.bounds
    return float(1 / np.cos(np.radians((south + north) / 2))) if window.geographic else 1.0


def field(
    space: Drawable,
    values: ArrayLike,
    *,
    events: ArrayLike | None = None,
    log: bool = False,
    label: str | None = None,
    colorbar: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Map values at the nodes of an `lgcp.Grid` or `lgcp.Mesh`, inside its window.

    Args:
        space: The grid or mesh.
        values: One for each node.
        events: Locations to mark, of shape (n, 2).
        log: Whether the colours follow the logarithm of the values.
        label: The colour bar's label.
        colorbar: Whether to draw a colour bar.
        ax: The axes to draw on.
        **style: For `imshow`: `cmap`, `vmin`, `vmax` and so on.
    """
    pixels = Pixels(space, MAP_PIXELS)
    image = pixels.image(values)
    if log:
        if (image <= 0).any():
            raise DataError("log=True needs positive values: is this field a logarithm already?")
        with np.errstate(divide="ignore", invalid="ignore"):  # at nodes outside the window
            image = np.exp(pixels.image(np.log(values)))
    ax = axes_or_new(ax, (6.0, 5.0))
    left, bottom, right, top = pixels.bounds
    style = {"cmap": "magma", "norm": "log" if log else None, "interpolation": "nearest", **style}
    picture = ax.imshow(image.T, origin="lower", extent=(left, right, bottom, top), **style)
    picture.set_clip_path(_draw_window(space, ax, INK))
    if events is not None:
        x, y = np.asarray(events, dtype=float).T
        size = np.clip(3000 / max(len(x), 1), 0.3, 9)
        ax.scatter(x, y, s=size, c="white", edgecolors=INK, linewidths=size / 20)
    ax.set(xlim=(left, right), ylim=(bottom, top))
    if colorbar:
        beside = ax.inset_axes((1.03, 0, 0.04, 1))
        ax.figure.colorbar(picture, cax=beside, label=literal(label or ""))
    return ax


def mesh(space: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw a mesh's triangles or a grid's cells, and the window. `style` is for the lines."""
    ax = axes_or_new(ax, (6.0, 5.0))
    style = {"color": FAINT, "linewidth": 0.4, **style}
    if hasattr(space, "triangles"):
        ax.triplot(*space.points.T, space.triangles, **style)
    else:
        planar = np.stack(np.meshgrid(*space.edges), axis=-1)
        corners = space.window.unproject(planar.reshape(-1, 2)).reshape(planar.shape)
        ax.add_collection(LineCollection([*corners, *corners.swapaxes(0, 1)], **style))
    _draw_window(space, ax, BLUE)
    ax.autoscale_view()
    return ax


def _draw_window(space: Drawable, ax: Axes, colour: str) -> PathPatch:
    """The boundary as one path, wound so that holes stay empty when it clips."""
    rings = shapely.get_rings(shapely.get_parts(shapely.normalize(space.window.geometry)))
    paths = [Path(shapely.get_coordinates(ring), closed=True) for ring in rings]
    boundary = PathPatch(Path.make_compound_path(*paths), fill=False, edgecolor=colour, zorder=3)
    ax.add_patch(boundary)
    ax.set_aspect(_aspect(space.window))
    if space.window.geographic:
        ax.set(xlabel="longitude", ylabel="latitude")
    return boundary
