"""Cover a window with well-shaped triangles.

Nodes are spaced along an outline and laid on a hexagonal lattice inside it. Where larger
triangles are wanted the lattice is thinned evenly, along a Hilbert curve. Each node then moves
to the centre of the triangles around it, and constrained Delaunay refinement (Ruppert, 1995)
removes what sharp triangles are left. All of it happens in a unit box, on rounded coordinates,
so that the window's unit, origin and winding do not change the mesh.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pythoncdt as cdt
import shapely
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from epgraph.arrays import Array
from epgraph.errors import DataError, ModelError
from epgraph.lgcp.geometry.locate import signed_areas
from epgraph.lgcp.geometry.window import Window
from epgraph.limits import MAX_NODES, require_at_most, require_memory

Triangulation = tuple[Array, Array]

_DIGITS = 8  # kept in the unit box: few enough to hide the rounding of a change of unit or origin
_RESOLUTION = 10.0**-_DIGITS
_SMALLEST_ANGLE = np.radians(25)  # larger gives better triangles, but refinement adds more nodes
_GRADING = 8.0  # longest edge over shortest under a density: more makes the stiffness uneven
_MARGIN_GROWTH = 3.0  # edges grow by this factor in the margin, where no detail is needed
_HEXAGON = np.sqrt(3) / 2  # the area for each node of a lattice with unit edges
_COUNT_TRIES, _COUNT_TOLERANCE, _COUNT_EXPONENT, _MOST_EXCESS = 8, 0.002, 0.55, 1.02
"""The search for the edge that gives a number of nodes. Inner nodes go as edge⁻² and those on the
outline as edge⁻¹, so the exponent that corrects the edge is a little over a half. The search is
made again if refinement takes the count past `_MOST_EXCESS` times the aim."""
_DETAIL, _CLEARANCE, _SHORTEST_REFINED = 0.3, 0.55, 0.4
"""In edges: the outline's finest detail, the gap from it to inner nodes, and the shortest edge that
refinement splits. Less of each follows the window more closely, with smaller, stiffer triangles."""
_UNIFORM_ROUNDS, _GRADED_ROUNDS, _MOVES_PER_ROUND = 2, 8, 3
"""Of smoothing. A round triangulates anew; a whole lattice needs fewer than a thinned one."""


class Mesher:
    """Triangulates one window. Lengths inside are shares of the window's extent."""

    def __init__(
        self, window: Window, margin: float, density: Callable[[Array], ArrayLike] | None
    ) -> None:
        if density is not None and not callable(density):
            raise ModelError("density must be a function of an (N, 2) array of points")
        self.window = window
        self.origin = np.array(window.planar.bounds[:2])
        self.margin = round(margin / window.extent, _DIGITS)
        shape = shapely.transform(window.planar, self._in_the_box)
        shape = shape if shape.is_valid else shape.buffer(0)
        self.shape = shapely.normalize(shapely.normalize(shape).simplify(_RESOLUTION))
        self.density = density
        self._require_resolved(np.sqrt(self.shape.area))
        self.margin_area = 0.0
        if self.margin > 0:
            rough = self.shape.simplify(self.margin / 10)
            self.margin_area = max(rough.buffer(self.margin).area - self.shape.area, 0)
        # The area that a uniform mesh with as many nodes, and the shortest edges, would cover.
        self.effective_area = self.shape.area
        if density is not None:
            probes = _lattice(self.shape, np.sqrt(self.shape.area) / 100)
            self.peak = self._density_at(probes).max(initial=0)
            if not self.peak > 0:
                raise DataError("the mesh's density is zero all over the window")
            self.effective_area *= np.mean(self._grading(probes) ** -2)

    def with_edge(self, edge: float) -> Triangulation:
        """Planar points and triangles, with the shortest edges about `edge` long."""
        edge = float(f"{edge / self.window.extent:.{_DIGITS}g}")
        area = self.effective_area + self.margin_area / _MARGIN_GROWTH**2
        require_at_most(area / _HEXAGON / edge / edge, MAX_NODES, "nodes", "use a longer edge")
        return self._in_the_plane(*self._relaxed(*self._seeds(edge), edge))

    def with_nodes(self, nodes: int) -> Triangulation:
        """Planar points and triangles, with about `nodes` points."""
        mesh = self._seeded_with(nodes)
        if len(mesh[0]) > _MOST_EXCESS * nodes:  # refinement added many: leave room for them
            again = self._seeded_with(nodes**2 / len(mesh[0]))
            mesh = min(mesh, again, key=lambda attempt: abs(len(attempt[0]) - nodes))
        return self._in_the_plane(*mesh)

    def _seeded_with(self, nodes: float) -> Triangulation:
        area = max(self.effective_area, self.margin_area / _MARGIN_GROWTH**2)
        edge = np.sqrt(area / _HEXAGON / nodes)
        tried = []
        for _ in range(_COUNT_TRIES):
            outline, rings, inner = self._seeds(edge)
            count = sum(map(len, rings)) + len(inner)
            tried.append((abs(count - nodes), (outline, rings, inner, edge)))
            if abs(count - nodes) <= _COUNT_TOLERANCE * nodes:
                break
            edge *= (count / nodes) ** _COUNT_EXPONENT
        return self._relaxed(*min(tried, key=lambda attempt: attempt[0])[1])

    def _seeds(self, edge: float) -> tuple[shapely.Geometry, list[Array], Array]:
        """The outline, the nodes around each of its rings, and the nodes inside."""
        self._require_resolved(edge)
        outline = self._outline(edge)
        borders = shapely.get_rings(shapely.get_parts(outline))
        rings = [self._along(shapely.get_coordinates(ring), edge) for ring in borders]
        inner = _lattice(outline, edge)
        size = self._size(inner, edge)
        if np.any(size > edge):
            kept = _thinned(inner, (edge / size) ** 2)
            inner, size = inner[kept], size[kept]
        return outline, rings, inner[_distance_to(outline, inner, edge) > _CLEARANCE * size]

    def _require_resolved(self, length: float) -> None:
        if not length > 5 * _RESOLUTION:
            raise DataError(
                f"the window spans {self.window.extent:g} but has an area of only "
                f"{self.window.area:g}, too little to mesh so finely: check for a stray part, "
                "or move distant plots closer together"
            )

    def _outline(self, edge: float) -> shapely.Geometry:
        """A polygon that covers the window and its margin, with no detail finer than `edge`."""
        if self.margin == 0 and shapely.minimum_clearance(self.shape) > 0.5 * edge:
            return self.shape
        detail = _DETAIL * edge * float(self._growth(self.margin, edge))
        offset = max(self.margin, 1.2 * detail)  # simplifying may cut in by `detail`
        rough = self.shape.simplify(0.1 * detail)
        while True:
            # Growing and then shrinking closes the gaps that are too narrow for a triangle.
            parts = shapely.get_parts(rough.buffer(offset + 2 * detail).buffer(-2 * detail))
            outline = shapely.multipolygons([_coarsened(part, detail) for part in parts])
            if outline.is_valid and outline.covers(self.shape):
                return outline
            offset += 0.25 * detail

    def _along(self, ring: Array, edge: float) -> Array:
        """A closed ring's vertices, with nodes between them at the local size."""
        distance = np.append(0, np.cumsum(np.hypot(*np.diff(ring, axis=0).T)))

        def at(distances: Array) -> Array:
            return np.column_stack([np.interp(distances, distance, axis) for axis in ring.T])

        fine = np.union1d(distance, np.arange(0, distance[-1], edge / 2))
        increments = np.diff(fine) / self._size(at((fine[1:] + fine[:-1]) / 2), edge)
        steps = np.append(0, np.cumsum(increments))
        corners = np.interp(distance, fine, steps)
        marks = [
            np.linspace(a, b, max(1, round(b - a + 1e-6)), endpoint=False)  # no tie at a half
            for a, b in itertools.pairwise(corners)
        ]
        return at(np.interp(np.concatenate(marks), steps, fine))

    def _relaxed(
        self, outline: shapely.Geometry, rings: list[Array], inner: Array, edge: float
    ) -> Triangulation:
        fixed = sum(map(len, rings))
        uniform = self.density is None and self.margin == 0
        for _ in range(_UNIFORM_ROUNDS if uniform else _GRADED_ROUNDS):
            points, triangles = _triangulate(rings, inner)
            node_density = self._size(points[triangles].mean(axis=1), edge) ** -2
            for _ in range(_MOVES_PER_ROUND):
                points[fixed:] = _patch_centres(points, triangles, node_density)[fixed:]
            stays_in = shapely.contains_xy(outline, *points[fixed:].T)
            inner = np.where(stays_in[:, None], points[fixed:], inner)
        return _triangulate(rings, inner, refine_to=edge)

    def _size(self, points: Array, edge: float) -> Array:
        """The length of edge that is wanted at each point."""
        size = np.full(len(points), edge)
        outside = ~shapely.intersects_xy(self.shape, *points.T)
        if self.density is not None:
            probes = points.copy()
            rim = _rim(self.shape, edge)
            probes[outside] = rim.data[rim.query(points[outside])[1]]
            size *= self._grading(probes)
        if self.margin > 0:
            gap = _distance_to(self.shape, points[outside], edge)
            size[outside] *= self._growth(gap, size[outside])
        return size

    @staticmethod
    def _growth(gap: ArrayLike, size: ArrayLike) -> Array:
        return np.clip(0.5 + 0.5 * np.divide(gap, size), 1, _MARGIN_GROWTH)

    def _grading(self, points: Array) -> Array:
        share = (self._density_at(points) / self.peak).round(_DIGITS - 2)
        return share.clip(_GRADING**-2, 1) ** -0.5

    def _density_at(self, points: Array) -> Array:
        assert self.density is not None
        xy = self.window.unproject(self.origin + self.window.extent * points)
        values = np.asarray(self.density(xy), dtype=float)
        if values.shape != (len(xy),) or not np.all(np.isfinite(values) & (values >= 0)):
            raise DataError(
                "the mesh's density must give one finite, non-negative number for each row of "
                "an (N, 2) array of points in the window"
            )
        return values

    def _in_the_box(self, planar: Array) -> Array:
        return ((planar - self.origin) / self.window.extent).round(_DIGITS)

    def _in_the_plane(self, points: Array, triangles: Array) -> Triangulation:
        """Undo the scaling, and the rounding of nodes that lie on the window's boundary."""
        planar = self.origin + self.window.extent * points
        boundary = self.window.planar.boundary
        rim = boundary.buffer(3 * _RESOLUTION * self.window.extent, quad_segs=1)
        on_it = shapely.intersects_xy(rim, *planar.T)
        lines = shapely.shortest_line(boundary, shapely.points(planar[on_it]))
        planar[on_it] = shapely.get_coordinates(lines)[::2]
        vertices = shapely.get_coordinates(boundary)
        gap, nearest = KDTree(vertices).query(planar[on_it])
        at_vertex = gap < 3 * _RESOLUTION * self.window.extent
        planar[np.flatnonzero(on_it)[at_vertex]] = vertices[nearest[at_vertex]]
        return planar, triangles


def _coarsened(polygon: shapely.Polygon, detail: float) -> shapely.Polygon:
    """Simplify, and merge the ends of short sides, which would force tiny, stiff triangles."""
    rings = []
    for ring in shapely.get_rings(polygon.simplify(detail)):
        points = shapely.get_coordinates(ring)[:-1]
        while len(points) > 3:
            ahead = np.roll(points, -1, axis=0)
            lengths = np.hypot(*(ahead - points).T)
            side = np.argmin(lengths.round(_DIGITS))
            if lengths[side] > 2 * detail:
                break
            points[side] = (points[side] + ahead[side]) / 2
            points = np.delete(points, (side + 1) % len(points), axis=0)
        rings.append(points)
    holes = [ring for ring in rings[1:] if shapely.Polygon(ring).area > (3 * detail) ** 2]
    return shapely.Polygon(rings[0], holes)


def _lattice(shape: shapely.Geometry, edge: float) -> Array:
    """The points of a hexagonal lattice that fall in `shape`; each island has its own."""
    if shape.geom_type != "Polygon":
        return np.concatenate([_lattice(part, edge) for part in shapely.get_parts(shape)])
    low, high = np.reshape(shape.bounds, (2, 2))
    pitch = np.array([edge, _HEXAGON * edge])
    counts = np.ceil((high - low) / pitch) + 1
    require_memory(80 * counts.prod(), "meshing this window", "ask for fewer nodes")
    column, row = np.indices(counts.astype(int)).reshape(2, -1)
    # The odd offset keeps the lattice from mirroring a symmetric window, which would leave ties.
    index = np.column_stack([column + (row % 2) / 2, row]) - (counts - 1) / 2 - (0.23, 0.02)
    points = (low + high) / 2 + index * pitch
    return points[shapely.contains_xy(shape, *points.T)]


def _rim(shape: shapely.Geometry, edge: float) -> KDTree:
    return KDTree(shapely.get_coordinates(shapely.segmentize(shape, edge / 4)))


def _distance_to(shape: shapely.Geometry, points: Array, edge: float) -> Array:
    """Distances to the boundary, good to a fraction of `edge`, and infinite when far."""
    return _rim(shape, edge).query(points, distance_upper_bound=6 * _GRADING * edge)[0]


def _thinned(points: Array, chance: Array) -> Array:
    """Keep each point with its own chance, by systematic sampling along a Hilbert curve."""
    bits = 16
    x, y = ((points - points.min()) / np.ptp(points) * (2**bits - 1)).astype(np.int64).T
    place = np.zeros(len(points), dtype=np.int64)
    for level in reversed(range(bits)):
        right, up = (x >> level) & 1, (y >> level) & 1
        place = 4 * place + ((3 * right) ^ up)
        mirror = -(right & (1 - up))
        x, y = np.where(up, x, y ^ mirror), np.where(up, y, x ^ mirror)
    order = np.argsort(place, kind="stable")
    return order[np.diff(np.floor(np.cumsum(chance[order]) + 0.5), prepend=0) > 0]


def _patch_centres(points: Array, triangles: Array, node_density: Array) -> Array:
    corners = points[triangles]
    weight = np.abs(signed_areas(corners)) * node_density
    total, x, y = (
        np.bincount(triangles.ravel(), np.repeat(weight * value, 3), len(points))
        for value in (1.0, *corners.mean(axis=1).T)
    )
    return np.column_stack([x, y]) / total[:, None]


def _triangulate(rings: list[Array], inner: Array, refine_to: float | None = None) -> Triangulation:
    """The Delaunay triangles inside the rings; refined, down to a share of that edge, if asked."""
    points = np.concatenate([*rings, inner])
    ends = np.cumsum([len(ring) for ring in rings])
    following = np.arange(ends[-1]) + 1
    following[ends - 1] = np.append(0, ends[:-1])
    mesh: Any = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.NOT_ALLOWED, 0.0
    )
    mesh.insert_vertices(points)
    mesh.insert_edges(np.column_stack([np.arange(ends[-1]), following]).astype(np.uint32))
    outside = mesh.collect_outer_triangles_and_holes()
    if refine_to is not None:
        most_added, criterion = len(points) + 100, cdt.RefinementCriterion.SMALLEST_ANGLE
        shortest = _SHORTEST_REFINED * refine_to
        mesh.refine_triangles(most_added, criterion, _SMALLEST_ANGLE, outside, shortest)
    mesh.finalize_triangulation(outside)
    vertices = mesh.vertices_array()
    triangles = mesh.triangles_array()["vertices"].astype(np.int64)
    return np.column_stack([vertices["x"], vertices["y"]]), triangles
