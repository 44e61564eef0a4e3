"""Functions of time, kept as a polynomial on each cell of a mesh.

A cell is sampled at its Lobatto nodes, both ends included, so a function may jump from one cell
to the next. The size of the last Legendre coefficient tells whether a cell is fine enough.
The last cell has no width: it holds what happens at the very end, such as an observation.
"""

from typing import Any

import numpy as np
from numpy.polynomial import legendre

NODES = 6  # more allow wider cells where all is smooth, and cost more at each observation
_POINTS = np.r_[-1.0, legendre.Legendre.basis(NODES - 1).deriv().roots(), 1.0]
POSITIONS = (_POINTS + 1) / 2
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_POINTS, NODES - 1))
_TO_POWERS = np.linalg.inv(np.vander(_POINTS))
# Functions are evaluated just inside a cell, so that a jump at its edge stays outside.
INSET = 1e-10
_NARROWEST = 1e-10  # of the whole span: at a jump, refinement would never end
_CUT_IN_FOUR = 2 ** (NODES - 1)  # halving a cell divides its last coefficient by about this


def lagrange(position: Any) -> Any:
    """The weight of each node in the value at `position` (0 to 1), for NumPy or JAX."""
    x = 2 * position[..., None] - 1
    weights = _TO_POWERS[0]
    for row in _TO_POWERS[1:]:
        weights = x * weights + row
    return weights


def tail(values: np.ndarray) -> np.ndarray:
    """The last Legendre coefficient on each cell, of values shaped (cells, nodes, ...)."""
    return np.einsum("n,kn...->k...", _TO_LEGENDRE[-1], values - values[:, :1])


class Mesh:
    """Cells that start at `edges`, in time since the start of the model."""

    def __init__(self, edges: np.ndarray) -> None:
        self.edges = edges
        self.widths = np.diff(edges, append=edges[-1])

    @classmethod
    def through(cls, times: np.ndarray, cells: int) -> "Mesh":
        """A mesh with an edge at each time, and no cell wider than a `cells`-th of the whole."""
        mesh = cls(np.unique(times))
        # The small allowance keeps rounding from adding a piece.
        return mesh.split(np.ceil(cells * mesh.widths / mesh.widths.sum() - 1e-9))

    def __len__(self) -> int:
        return len(self.edges)

    @property
    def times(self) -> np.ndarray:
        """The times of the nodes, shaped (cells, nodes)."""
        return self.edges[:, None] + self.widths[:, None] * (INSET + (1 - 2 * INSET) * POSITIONS)

    @property
    def weights(self) -> np.ndarray:
        """The quadrature weights of the nodes."""
        return self.widths[:, None] * _TO_LEGENDRE[0]

    def split(self, pieces: np.ndarray) -> "Mesh":
        """Each cell cut into that many equal pieces."""
        pieces = np.maximum(pieces, 1).astype(int)
        parent = np.repeat(np.arange(len(self)), pieces)
        rank = np.arange(len(parent)) - (np.cumsum(pieces) - pieces)[parent]
        return Mesh(np.unique(self.edges[parent] + rank * (self.widths / pieces)[parent]))

    def refined(self, excess: np.ndarray) -> "Mesh":
        """Cells cut where the error is `excess` > 1 times too large; itself if there are none."""
        cut = (excess > 1) & (self.widths > _NARROWEST * self.edges[-1])
        return (
            self.split(np.where(cut, np.where(excess > _CUT_IN_FOUR, 4, 2), 1))
            if cut.any()
            else self
        )

    def cell(self, times: np.ndarray) -> np.ndarray:
        """The cell that holds each time; an edge belongs to the cell that it starts."""
        return np.maximum(np.searchsorted(self.edges, times, side="right") - 1, 0)

    def position(self, cell: np.ndarray, times: np.ndarray) -> np.ndarray:
        """How far along their cells these times are, from 0 to 1."""
        widths = self.widths[cell]
        return (times - self.edges[cell]) / np.where(widths > 0, widths, 1.0)

    def interpolate(
        self, values: np.ndarray, times: np.ndarray, cell: np.ndarray | None = None
    ) -> np.ndarray:
        """The function with these `values` at the nodes, at other times."""
        cell = self.cell(times) if cell is None else cell
        weights = lagrange(self.position(cell, times))
        result = values[cell, 0]
        first = result.copy()
        for node in range(1, NODES):
            weight = weights[..., node].reshape(times.shape + (1,) * (values.ndim - 2))
            result += weight * (values[cell, node] - first)
        return result

    def transfer(self, values: np.ndarray, finer: "Mesh") -> np.ndarray:
        """The same function at the nodes of a mesh that refines this one."""
        if len(finer) == len(self):
            return values
        cell = np.repeat(self.cell(finer.edges)[:, None], NODES, axis=1)
        return self.interpolate(values, finer.times, cell)
