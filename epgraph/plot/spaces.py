"""Fields and meshes, drawn in the coordinates of their window."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import PathPatch
from numpy.typing import ArrayLike

from epgraph.errors import DataError
from epgraph.plot.axes import BLUE, FAINT, INK, axes_or_new, literal
from epgraph.plot.pixels import MAP_PIXELS, Drawable, Pixels, aspect, outline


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
    boundary = PathPatch(outline(space.window.geometry), fill=False, edgecolor=colour, zorder=3)
    ax.add_patch(boundary)
    ax.set_aspect(aspect(space.window))
    if space.window.geographic:
        ax.set(xlabel="longitude", ylabel="latitude")
    return boundary
