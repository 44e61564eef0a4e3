"""The grid or mesh that a fit gets if it is given only a window, and whether one is fine enough."""

import numpy as np

from epgraph.lgcp.fitting.pair_correlation import minimum_contrast
from epgraph.lgcp.geometry.grid import Grid
from epgraph.lgcp.geometry.mesh import Mesh
from epgraph.lgcp.geometry.space import Space
from epgraph.lgcp.geometry.window import Window
from epgraph.lgcp.models.events import Binned

_CELLS = 64  # along the side of a square window: detail against a search of seconds
_MARGIN = 0.1  # of the root of the window's area: less inflates the edge's variance, more is slower
_WIDEST_MARGIN = 0.5  # likewise; between the two, a mesh in time goes on for one range
_FEWEST_NODES, _MOST_NODES, _MOST_STATES = 400, 10_000, 3_000_000
"""Of a default mesh in time. The largest is learned in minutes."""
_NODES_AN_EVENT = 2  # more would have nothing to resolve
_SPACINGS, FEWEST_SPACINGS = 5.0, 3.0
"""In a range: what a default mesh aims at, and below which the field is too rough for its nodes."""
ADDED_BY_CELLS = 1.75
"""Spacings by which a learned range exceeds that of a field of smoothness 1 on a far finer grid.

It was 1.5 to 2.4, for 3 to 12 spacings in a range.
"""
_WORTH_REFINING = 1.5  # times the nodes


def default_margin(window: Window) -> float:
    """How far a grid or a mesh goes on outside the window, unless the user says."""
    return _MARGIN * np.sqrt(window.area)


def piecewise_constant(space: Space) -> Space:
    return space.cells() if isinstance(space, Mesh) else space


def first_space(window: Window, timed: bool) -> Space:
    """In time this only serves to bin the events, for `following_the_data`."""
    margin = default_margin(window)
    if timed:  # nodes are costly, and a mesh spends none on the corners of a box
        return Mesh(window, _FEWEST_NODES, margin=margin).cells()
    if window.area < window.planar.envelope.area / 4:  # most of a grid would miss the window
        return Mesh(window, _CELLS**2, margin=margin).cells()
    longer_side = _CELLS * window.extent / np.sqrt(window.planar.envelope.area)
    return Grid(window, round(min(longer_side, _CELLS**2)), margin=margin)


def following_the_data(binned: Binned, smoothness: int) -> Space:
    """A mesh for the range at which the events cluster."""
    finest = np.sqrt(binned.space.window.area / _most_nodes(binned))
    return _mesh_for(binned, minimum_contrast(binned, smoothness, finest)[1])


def refined(binned: Binned, range: float) -> Space | None:
    """A mesh for this range, if the present one is too coarse and a much finer one affordable."""
    too_coarse = range < FEWEST_SPACINGS * binned.space.spacing
    if too_coarse and _most_nodes(binned) >= _WORTH_REFINING * binned.space.size:
        return _mesh_for(binned, range)
    return None


def _most_nodes(binned: Binned) -> int:
    most = min(
        _MOST_NODES, _MOST_STATES // len(binned.counts), _NODES_AN_EVENT * binned.events.used
    )
    return max(most, _FEWEST_NODES)


def _mesh_for(binned: Binned, range: float) -> Space:
    window = binned.space.window
    margin = float(np.clip(range, default_margin(window), _WIDEST_MARGIN * np.sqrt(window.area)))
    # The mesh coarsens outward, so its margin holds about as many nodes as a strip one range wide.
    area = window.area + window.planar.convex_hull.length * min(margin, range) / 2
    nodes = np.clip(area * (_SPACINGS / range) ** 2, _FEWEST_NODES, _most_nodes(binned))
    return Mesh(window, int(nodes), margin=margin).cells()
