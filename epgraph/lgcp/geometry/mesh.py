"""A triangulation, on which the field is linear between nodes.

Node i has the basis function φᵢ that is 1 there and 0 at the other nodes. A triangle of area a,
with side eᵢ opposite corner i, adds a / 3 to each corner's lumped mass and eᵢ·eⱼ / 4a to the
stiffness Kᵢⱼ (Lindgren, Rue and Lindström, 2011).
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import shapely
from numpy.typing import ArrayLike

from epgraph.arrays import Array, require_count
from epgraph.errors import DataError, ModelError
from epgraph.lgcp.geometry.locate import TriangleIndex, barycentric, signed_areas
from epgraph.lgcp.geometry.mesher import Mesher
from epgraph.lgcp.geometry.space import Space
from epgraph.lgcp.geometry.window import Window, WindowLike, as_points, as_window
from epgraph.limits import MAX_NODES, positive, require_at_most

_DEFAULT_NODES = 2000  # about 45 across: a smooth map that still factorises at once
_AREA_ROUNDING = 1e-6  # the share of overlap or gap that rounding of given vertices may explain
_FLATTEST = 1e-4  # area over longest side²: a flatter triangle is as stiff as one this flat


class Mesh(Space):
    """Well-shaped triangles over any window, with integration weights clipped to it.

    A window with detail finer than the triangles gets a simpler outline that covers it.

    Args:
        window: a `Window`, or anything that makes one.
        nodes: about how many nodes, margin included (2,000 unless `edge` is given).
        edge: instead of `nodes`, the length of the edges; with a density, of the shortest.
        margin: a distance; the mesh goes on this far outside the window, and coarsens there.
        density: a function of an (N, 2) array of points, to which the number of nodes per unit
            area is made proportional. No edge is made more than 8 times the shortest.
        crs: see `Window`.

    Attributes:
        triangles: three node numbers each, anticlockwise.
    """

    def __init__(
        self,
        window: WindowLike,
        nodes: int | None = None,
        edge: float | None = None,
        margin: float = 0.0,
        density: Callable[[Array], ArrayLike] | None = None,
        crs: Any = None,
    ) -> None:
        if nodes is not None and edge is not None:
            raise ModelError("give a mesh either nodes or edge, not both")
        window = as_window(window, crs)
        mesher = Mesher(window, positive(margin, "margin", or_zero=True), density)
        if edge is None:
            nodes = require_count(_DEFAULT_NODES if nodes is None else nodes, "nodes", least=3)
            require_at_most(nodes, MAX_NODES, "nodes", "ask for fewer")
            self._assemble(window, *mesher.with_nodes(nodes))
        else:
            self._assemble(window, *mesher.with_edge(positive(edge, "edge")))

    @classmethod
    def from_triangles(
        cls,
        points: ArrayLike,
        triangles: ArrayLike,
        window: WindowLike | None = None,
        crs: Any = None,
    ) -> "Mesh":
        """A mesh of your own. The window is all of it unless given, and must lie within it."""
        points = as_points(points)
        triangles = _checked_triangles(triangles, points)
        cells = shapely.polygons(points[triangles])
        cover = shapely.union_all(cells[shapely.area(cells) > 0])
        if shapely.area(cells).sum() > (1 + _AREA_ROUNDING) * cover.area:
            raise DataError("some triangles overlap or are listed twice: each place needs one")
        window = as_window(cover if window is None else window, crs)
        missed = (window.geometry - cover).area / window.geometry.area
        if missed > _AREA_ROUNDING:
            raise DataError(
                f"the triangles leave {100 * missed:.3g}% of the window uncovered: "
                "extend the mesh, or clip the window to it"
            )
        mesh = cls.__new__(cls)
        mesh._assemble(window, window.project(points).copy(), triangles)
        return mesh

    def _assemble(self, window: Window, planar: Array, triangles: Array) -> None:
        clockwise = signed_areas(planar[triangles]) < 0
        self.triangles = np.where(clockwise[:, None], triangles[:, ::-1], triangles)
        super().__init__(window, planar, *_mass_and_stiffness(planar, self.triangles))

    def cells(self) -> "DualCells":
        """The same nodes, with the field constant around each, so that events are not shared.

        Sharing an event among three nodes smooths the counts, and a range learned from them comes
        out too long unless the mesh is fine. Whole counts in cells are Poisson at any resolution.
        """
        return DualCells(self)

    def scatter(self, nodes: Array, rng: np.random.Generator) -> Array:
        """A planar point drawn from the basis function of each of `nodes`."""
        triangle, corner = self._around(nodes, rng)
        # A density that is linear on a triangle is Dirichlet(2, 1, 1) in barycentric terms.
        shares = rng.gamma(1 + (np.arange(3) == corner[:, None]))
        shares /= shares.sum(axis=1, keepdims=True)
        return np.einsum("ij,ijk->ik", shares, self.planar[self.triangles[triangle]])

    def _around(self, nodes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """A triangle at each node, drawn by area, and which of its corners the node is."""
        order = np.argsort(self.triangles.ravel(), kind="stable")
        totals = np.append(0, np.cumsum(np.repeat(signed_areas(self._corners()), 3)[order]))
        first = np.searchsorted(self.triangles.ravel()[order], np.arange(self.size + 1))
        low, high = first[nodes], first[nodes + 1]
        slot = np.searchsorted(totals, rng.uniform(totals[low], totals[high]), "right") - 1
        return np.divmod(order[slot.clip(low, high - 1)], 3)

    @functools.cached_property
    def _index(self) -> TriangleIndex:
        return TriangleIndex(self._corners())

    def _corners(self) -> Array:
        return self.planar[self.triangles]

    def _values_in(self, elements: Array, planar: Array) -> tuple[Array, Array]:
        nodes = self.triangles[elements]
        return nodes, barycentric(self.planar[nodes], planar)

    def _locate(self, planar: Array) -> tuple[Array, Array, Array]:
        planar = np.where(np.isfinite(planar), planar, np.nan)
        elements = self._index.find(planar)
        return *self._values_in(elements, planar), elements >= 0

    def __repr__(self) -> str:
        return f"Mesh({self.size:,} nodes, {len(self.triangles):,} triangles, {self.window!r})"


class DualCells(Space):
    """A mesh's nodes and operators, with the field constant on the cell around each node.

    A triangle is cut in three at its centroid, and each corner's node gets one piece.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.triangles = mesh, mesh.triangles
        super().__init__(mesh.window, mesh.planar, mesh.mass, mesh.stiffness)

    def scatter(self, nodes: Array, rng: np.random.Generator) -> Array:
        """A uniform planar point in the cell of each of `nodes`."""
        triangle, corner = self.mesh._around(nodes, rng)
        shares = rng.dirichlet(np.ones(3), len(nodes))
        # Turn the corners so that the largest share falls to the node.
        turned = (np.arange(3) + (corner - shares.argmax(axis=1))[:, None]) % 3
        corners = self.planar[np.take_along_axis(self.triangles[triangle], turned, axis=1)]
        return np.einsum("ij,ijk->ik", shares, corners)

    def _corners(self) -> Array:
        own = self.mesh._corners()
        ahead, behind = own[:, [1, 2, 0]], own[:, [2, 0, 1]]
        pieces = [own, (own + ahead) / 2, (own + ahead + behind) / 3, (own + behind) / 2]
        return np.stack(pieces, axis=2).reshape(-1, 4, 2)

    def _values_in(self, elements: Array, planar: Array) -> tuple[Array, Array]:
        return self.triangles.reshape(-1, 1)[elements], np.ones((len(elements), 1))

    def _locate(self, planar: Array) -> tuple[Array, Array, Array]:
        nodes, shares, found = self.mesh._locate(planar)
        # On a border between cells, take one that is in the window.
        nearest = np.argmax(shares.round(7) + 1e-3 * (self.weights[nodes] > 0), axis=1)
        return np.take_along_axis(nodes, nearest[:, None], axis=1), np.ones((len(nodes), 1)), found

    def __repr__(self) -> str:
        return f"{self.mesh!r}.cells()"


def _mass_and_stiffness(points: Array, triangles: Array) -> tuple[Array, sp.csr_array]:
    corners = points[triangles]
    sides = corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]]
    area = np.abs(signed_areas(corners))
    floor = _FLATTEST * (sides**2).sum(axis=2).max(axis=1)
    local = sides @ sides.transpose(0, 2, 1) / (4 * np.maximum(area, floor))[:, None, None]
    rows, columns = np.repeat(triangles, 3, axis=1), np.tile(triangles, 3)
    stiffness = sp.csr_array((local.ravel(), (rows.ravel(), columns.ravel())))
    stiffness.data[np.abs(stiffness.data) < 1e-12] = 0  # opposite right angles, but for rounding
    stiffness.eliminate_zeros()
    mass, least = (np.bincount(triangles.ravel(), np.repeat(a / 3, 3)) for a in (area, floor))
    return np.maximum(mass, least), stiffness


def _checked_triangles(triangles: ArrayLike, points: Array) -> Array:
    require_at_most(len(points), MAX_NODES, "nodes", "use a coarser mesh")
    for row in np.flatnonzero(~np.isfinite(points).all(axis=1))[:1]:
        raise DataError(f"point {row} of the mesh has a missing or infinite coordinate")
    given = np.asarray(triangles)
    if given.ndim != 2 or given.shape[1] != 3 or given.size == 0:
        raise DataError(f"triangles must have shape (N, 3), not {given.shape}")
    for row in np.flatnonzero(~np.isin(given, np.arange(len(points))).all(axis=1))[:1]:
        raise DataError(
            f"triangle {row} is {given[row].tolist()}, but the points are numbered "
            f"0 to {len(points) - 1}"
        )
    numbers = given.astype(np.int64)
    pinched = (points[numbers] == points[numbers[:, [1, 2, 0]]]).all(axis=2).any(axis=1)
    if pinched.any():
        raise DataError(f"triangle {np.argmax(pinched)} has two corners at one place: remove it")
    unused = np.setdiff1d(np.arange(len(points)), numbers)
    if unused.size:
        raise DataError(
            f"{unused.size} points belong to no triangle (the first is {unused[0]}): remove them"
        )
    return numbers
