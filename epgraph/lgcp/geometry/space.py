"""What grids and meshes share: a field given by its values at nodes, and its operators.

With lumped mass M and stiffness K, the Laplacian is −M⁻¹K. The Matérn field solves
(κ² − Δ)^((ν+1)/2) x = white noise, which gives a sparse precision (Lindgren, Rue and
Lindström, 2011).
"""

import functools
import math
from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp
import shapely
from numpy.typing import ArrayLike

from epgraph.errors import DataError, ModelError
from epgraph.lgcp.geometry import transport
from epgraph.lgcp.geometry.window import Window, WindowLike, as_points, describe_bounds
from epgraph.limits import positive
from epgraph.linalg.cholesky import cholesky

Seed = int | np.random.Generator | None


class Space(ABC):
    """A discretised window; the base of `Grid` and `Mesh`.

    Attributes:
        window: the observation window.
        points: the nodes in the user's coordinates, shape (size, 2).
        planar: the nodes in the plane where lengths are measured.
        weights: the integral of each basis function over the window; they sum to its area.
        mass: the integral of each basis function over the whole space, margin included.
        stiffness: the integrals of ∇φᵢ·∇φⱼ, a sparse matrix.
    """

    def __init__(
        self, window: Window, planar: np.ndarray, mass: np.ndarray, stiffness: sp.csr_array
    ) -> None:
        self.window = window
        self.planar = planar
        self.points = window.unproject(planar)
        off_the_globe = ~np.isfinite(self.points).all(axis=1)
        self.points[off_the_globe] = window.unproject(window.nearest(planar[off_the_globe]))
        self.mass = mass
        self.stiffness = stiffness
        self.weights = self._clipped_weights(window.planar)
        self._powers_by_order: dict[int, tuple[sp.csr_array, list[np.ndarray]]] = {}

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.planar)

    @property
    def spacing(self) -> float:
        """The typical distance between neighbouring nodes in the window."""
        return float(np.sqrt(np.median(self.mass[self.weights > 0])))

    def basis(self, xy: ArrayLike) -> sp.csr_array:
        """The matrix that takes values at the nodes to values at `xy`, a row for each point."""
        points = as_points(xy)
        nodes, values, found = self._locate(self.window.project(points))
        if not found.all():
            first = int(np.argmin(found))
            raise DataError(
                f"{np.count_nonzero(~found):,} of {len(points):,} points lie outside the "
                f"{type(self).__name__.lower()}, whose window has "
                f"{describe_bounds(self.window.geometry.bounds)}; the first is row {first}, "
                f"({points[first, 0]:g}, {points[first, 1]:g}). Leave them out, or add a margin"
            )
        starts = np.arange(len(points) + 1) * nodes.shape[1]
        return sp.csr_array((values.ravel(), nodes.ravel(), starts), (len(points), self.size))

    def weights_in(self, region: WindowLike) -> np.ndarray:
        """Integration weights for the part of `region` (given as a window is) in the window."""
        overlap = self.window.project_geometry(region) & self.window.planar
        if not overlap.area > 0:
            raise DataError(f"the region does not overlap the {self.window!r}")
        parts = shapely.get_parts(overlap)
        return self._clipped_weights(shapely.multipolygons(parts[shapely.area(parts) > 0]))

    def matern(self, variance: float, range: float, smoothness: int = 1) -> sp.csr_array:
        """The sparse precision of a Matérn field at the nodes.

        `range` is √(8ν)/κ, the distance at which the correlation is about 0.14, and the
        `smoothness` ν is 1 or 2. Within a range of the space's edge the variance rises, to
        double at the edge itself: a margin moves that effect out of the window.
        """
        order, kappa2, scale = _matern_constants(variance, range, smoothness)
        if order not in self._powers_by_order:
            self._powers_by_order[order] = self._powers(order)
        pattern, terms = self._powers_by_order[order]
        values = sum(math.comb(order, k) / kappa2**k * term for k, term in enumerate(terms))
        return sp.csr_array((scale * values, pattern.indices.copy(), pattern.indptr.copy()))

    def matern_log_determinant(self, variance: float, range: float, smoothness: int = 1) -> float:
        """The log determinant of `matern`, which is scale × M (I + M⁻¹K / κ²)^(ν+1)."""
        order, kappa2, scale = _matern_constants(variance, range, smoothness)
        return float(np.log(scale * self.mass).sum() + order * self._log_smoother(kappa2))

    def _log_smoother(self, kappa2: float) -> float:
        """log det (I + M⁻¹K / κ²)."""
        factor = cholesky(sp.diags_array(self.mass) + self.stiffness / kappa2)
        return factor.logdet - np.log(self.mass).sum()

    def sample_matern(
        self, variance: float, range: float, smoothness: int = 1, seed: Seed = None
    ) -> np.ndarray:
        """One draw, at the nodes, of the zero-mean field whose precision is `matern`."""
        noise = np.random.default_rng(seed).standard_normal(self.size)
        return cholesky(self.matern(variance, range, smoothness)).sample(noise)

    def diffusion(self, D: float, velocity: ArrayLike | None = None) -> sp.csr_array:
        """The transition matrix of one step of ∂x/∂t = D Δx − velocity·∇x.

        `D` is in length² a step; `velocity` is in length a step, one vector or one for each
        node. Entries are non-negative and rows sum to one, so any `D` is stable and a constant
        field stays as it is. The matrix widens once a step reaches past the nearest nodes.
        """
        rates = transport.rates(self.planar, self.mass, self.stiffness, D, velocity)
        return transport.one_step(rates)

    @functools.cached_property
    def anchors(self) -> np.ndarray:
        """For each node of positive weight, the nearest point of the window."""
        return self.window.unproject(self.window.nearest(self.planar[self.weights > 0]))

    def _powers(self, order: int) -> tuple[sp.csr_array, list[np.ndarray]]:
        """M (M⁻¹K)ᵏ for k up to `order`, on one pattern that no parameter value changes."""
        laplacian = sp.diags_array(1 / self.mass) @ self.stiffness
        powers = [sp.diags_array(self.mass).tocsr()]
        for _ in range(order):
            power = powers[-1] @ laplacian
            powers.append((power + power.T) / 2)
        pattern = sp.csr_array(sum(abs(power) for power in powers))
        pattern.sort_indices()
        return pattern, [power.tocsr()[pattern.tocoo().coords] for power in powers]

    def _clipped_weights(self, region: shapely.Geometry) -> np.ndarray:
        shapely.prepare(region)
        cells = shapely.polygons(self._corners())
        elements = np.flatnonzero(shapely.intersects(region, cells))
        cells = cells[elements]
        whole_area = shapely.area(cells)
        cut = ~shapely.covers(region, cells)
        cells[cut] = shapely.intersection(cells[cut], region)
        area = shapely.area(cells)
        inside = area > 1e-9 * whole_area  # less is rounding along a shared edge
        # A basis function is linear on an element: its integral is area × value at the centroid.
        centres = shapely.get_coordinates(shapely.centroid(cells[inside]))
        nodes, values = self._values_in(elements[inside], centres)
        return np.bincount(nodes.ravel(), (values * area[inside, None]).ravel(), self.size)

    @abstractmethod
    def _corners(self) -> np.ndarray:
        """The planar corners of every element: a cell or a triangle."""

    @abstractmethod
    def _values_in(self, elements: np.ndarray, planar: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each element's nodes, and their basis functions at a point in it."""

    @abstractmethod
    def _locate(self, planar: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes around each point, their basis functions there, and whether it was found."""

    @abstractmethod
    def scatter(self, nodes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A planar point for each of `nodes`, drawn with density in proportion to its basis."""


def require_smoothness(smoothness: int) -> None:
    """Raise `ModelError` unless the Matérn field of this smoothness has a precision here."""
    if smoothness not in (1, 2):
        raise ModelError(f"smoothness must be 1 or 2, not {smoothness!r}")


def _matern_constants(variance: float, range: float, smoothness: int) -> tuple[int, float, float]:
    """The operator's power, κ², and the scale of the precision."""
    require_smoothness(smoothness)
    kappa2 = 8 * smoothness / positive(range, "range") ** 2
    scale = kappa2 / (4 * np.pi * smoothness * positive(variance, "variance"))
    return int(smoothness) + 1, kappa2, scale
