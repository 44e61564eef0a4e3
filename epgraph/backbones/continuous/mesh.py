"""Functions of time, such as Gaussian marginals, kept as a polynomial on each cell of a mesh.

A cell is sampled at its Lobatto nodes, both ends included, so a function may jump from one cell
to the next. The size of the last Legendre coefficient tells whether a cell is fine enough.
The last cell has no width: it holds what happens at the very end, such as an observation.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial import legendre

from epgraph.arrays import Array, Index, variances

NODES = 6  # more allow wider cells where all is smooth, and cost more at each observation
_POINTS = np.r_[-1.0, legendre.Legendre.basis(NODES - 1).deriv().roots(), 1.0]
POSITIONS = (_POINTS + 1) / 2
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_POINTS, NODES - 1))
_TO_POWERS = np.linalg.inv(np.vander(_POINTS))
# Functions are evaluated just inside a cell, so that a jump at its edge stays outside.
INSET = 1e-10
_NARROWEST = 1e-10  # of the whole span: at a jump, refinement would never end
_CUT_IN_FOUR = 2 ** (NODES - 1)  # halving a cell divides its last coefficient by about this
_OF_MEAN, _OF_SWING, _LEAST = 1e-3, 1e-2, 1e-9
"""Floors under the unit of error where a component has no sd: shares of its mean and of its range.
Smaller ones cost more cells on a path that is nearly known; `_LEAST` stays above rounding."""


def lagrange(position: Any) -> Any:
    """The weight of each node in the value at `position` (0 to 1), for NumPy or JAX."""
    x = 2 * position[..., None] - 1
    weights = _TO_POWERS[0]
    for row in _TO_POWERS[1:]:
        weights = x * weights + row
    return weights


def tail(values: Array) -> Array:
    """The last Legendre coefficient on each cell, of values shaped (cells, nodes, ...)."""
    return np.einsum("n,kn...->k...", _TO_LEGENDRE[-1], values - values[:, :1])


class TimeMesh:
    """Cells that start at `edges`, in time since the start of the model."""

    def __init__(self, edges: Array) -> None:
        self.edges = edges
        self.widths = np.diff(edges, append=edges[-1])

    @classmethod
    def through(cls, times: Array, cells: int) -> "TimeMesh":
        """A mesh with an edge at each time, and no cell wider than a `cells`-th of the whole."""
        mesh = cls(np.unique(times))
        # The small allowance keeps rounding from adding a piece.
        return mesh.split(np.ceil(cells * mesh.widths / mesh.widths.sum() - 1e-9))

    def __len__(self) -> int:
        return len(self.edges)

    @property
    def times(self) -> Array:
        """The times of the nodes, shaped (cells, nodes)."""
        rounding = np.minimum(8 * np.spacing(self.edges + self.widths), self.widths / 4)
        inset = np.maximum(INSET * self.widths, rounding)[:, None]
        return self.edges[:, None] + inset + (self.widths[:, None] - 2 * inset) * POSITIONS

    @property
    def weights(self) -> Array:
        """The quadrature weights of the nodes."""
        return self.widths[:, None] * _TO_LEGENDRE[0]

    def split(self, pieces: Array) -> "TimeMesh":
        """Each cell cut into that many equal pieces."""
        pieces = np.maximum(pieces, 1).astype(int)
        parent = np.repeat(np.arange(len(self)), pieces)
        rank = np.arange(len(parent)) - (np.cumsum(pieces) - pieces)[parent]
        return TimeMesh(np.unique(self.edges[parent] + rank * (self.widths / pieces)[parent]))

    def refined(self, excess: Array) -> "TimeMesh":
        """Cells cut where the error is `excess` > 1 times too large; itself if there are none."""
        cut = (excess > 1) & (self.widths > _NARROWEST * self.edges[-1])
        pieces = np.where(excess > _CUT_IN_FOUR, 4, 2)
        return self.split(np.where(cut, pieces, 1)) if cut.any() else self

    def cell(self, times: Array) -> Array:
        """The cell that holds each time; an edge belongs to the cell that it starts."""
        return np.maximum(np.searchsorted(self.edges, times, side="right") - 1, 0)

    def position(self, cell: Array, times: Array) -> Array:
        """How far along their cells these times are, from 0 to 1."""
        widths = self.widths[cell]
        return (times - self.edges[cell]) / np.where(widths > 0, widths, 1.0)

    def interpolate(self, values: Array, times: Array, cell: Array | None = None) -> Array:
        """The function with these `values` at the nodes, at other times."""
        cell = self.cell(times) if cell is None else cell
        weights = lagrange(self.position(cell, times))
        result = values[cell, 0]
        first = result.copy()
        for node in range(1, NODES):
            weight = weights[..., node].reshape(times.shape + (1,) * (values.ndim - 2))
            result += weight * (values[cell, node] - first)
        return result

    def transfer(self, values: Array, finer: "TimeMesh", cells: Index = slice(None)) -> Array:
        """The same function at the nodes of a mesh that refines this one, or of its `cells`."""
        if finer is self:
            return values
        own = np.repeat(self.cell(finer.edges[cells])[:, None], NODES, axis=1)
        return self.interpolate(values, finer.times[cells], own)


class PathMoments(NamedTuple):
    """Means shaped (cells, nodes, dim), and covariances shaped (cells, nodes, dim, dim)."""

    mesh: TimeMesh
    mean: Array
    cov: Array

    @classmethod
    def constant(cls, mesh: TimeMesh, mean: Array, cov: Array) -> Self:
        nodes = len(mesh), NODES
        return cls(mesh, np.tile(mean, (*nodes, 1)), np.tile(cov, (*nodes, 1, 1)))

    def on(self, finer: TimeMesh) -> "PathMoments":
        return PathMoments(finer, *(self.mesh.transfer(values, finer) for values in self[1:]))

    def at(self, times: Array) -> tuple[Array, Array]:
        return self.mesh.interpolate(self.mean, times), self.mesh.interpolate(self.cov, times)

    def unit(self) -> Array:
        """The size that errors are measured in, for each cell and component.

        That is the sd. Where there is next to none, it is a small share of the mean.
        """
        sd, size = np.sqrt(np.abs(variances(self.cov)).max(1)), np.abs(self.mean).max(1)
        swing = np.ptp(self.mean, axis=(0, 1)) + sd.max(0)
        unit = np.maximum(sd, np.minimum(_OF_MEAN * size, _OF_SWING * swing)) + _LEAST * swing
        unit = np.maximum(unit, _LEAST * size)
        return np.where(unit > 0, unit, unit.max() or 1.0)

    def roughness(self) -> Array:
        """For each cell, about how far its polynomials are from the truth, in `unit`s."""
        unit = self.unit()
        of_cov = np.abs(tail(self.cov)) / (unit[:, :, None] * unit[:, None, :])
        return np.maximum((np.abs(tail(self.mean)) / unit).max(1), of_cov.max((1, 2)))
