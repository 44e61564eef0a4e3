"""Belief propagation on a fixed mesh: the reference that the particle methods are judged by."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from epgraph.arrays import Array, as_float, require_count
from epgraph.errors import ModelError
from epgraph.solvers.particle_bp.edge_beliefs import EdgeBeliefs
from epgraph.solvers.particle_bp.field import BOUNDS, Block, PairwiseField
from epgraph.solvers.particle_bp.messages import Mixtures
from epgraph.solvers.particle_bp.placement import Placement
from epgraph.solvers.particle_bp.propagation import Propagation

# A belief that is still this share of its peak at the end of the mesh has been cut off.
_CUT_OFF = 0.05
_FEWEST_POINTS = 1.5  # effective ones: with fewer, one cell holds most of the mass


@dataclass(frozen=True, eq=False)
class MeshBP(Propagation):
    """Loopy belief propagation with the same fixed points at every node.

    Each point stands for the cell that reaches halfway to its neighbours. On a tree the beliefs
    and the evidence are those of brute force on that mesh.

    Args:
        points: the locations, which need not be evenly spaced. Vector nodes take every
            combination of them; or give an array (count, dimension) of points from a grid.
        sweeps: at most this many; it stops sooner once nothing moves.
    """

    points: ArrayLike
    sweeps: int = 20

    def __post_init__(self) -> None:
        points = as_float(self.points, "MeshBP: points")
        if points.ndim not in (1, 2) or len(points) < 2:
            raise ModelError("MeshBP takes an array of locations, such as np.linspace(-5, 5, 200)")
        if len(np.unique(points, axis=0)) < len(points):
            raise ModelError("MeshBP: some of the points are repeated; pass them through np.unique")
        object.__setattr__(self, "points", np.sort(points) if points.ndim == 1 else points)
        require_count(self.sweeps, "sweeps")

    def placement(self, field: PairwiseField) -> Placement:
        return _Mesh(field, np.asarray(self.points))


class _Mesh(Placement):
    def __init__(self, field: PairwiseField, points: Array) -> None:
        width = field.width
        if (field.dimension != width).any() or points.shape[1:] not in ((), (width,)):
            raise ModelError(
                f"MeshBP needs one mesh to suit every node, but the points have shape "
                f"{points.shape} and the nodes have dimension {np.unique(field.dimension)}"
            )
        super().__init__(Mixtures(field, len(points) ** (width if points.ndim == 1 else 1)))
        if points.ndim == 1:
            points = points[np.indices((len(points),) * width).reshape(width, -1).T]
        self.points = np.ascontiguousarray(points.T)
        self.axes = [np.unique(axis, return_inverse=True) for axis in self.points]
        if min(len(values) for values, _ in self.axes) < 2:
            raise ModelError("MeshBP needs at least two distinct coordinates along each axis")
        self.log_cells = sum(np.log(np.gradient(values))[at] for values, at in self.axes)
        self.knots = max(len(values) for values, _ in self.axes) + 2

    def update(self, block: Block) -> None:
        self.messages.send(block, self.messages.evaluate(block, *self._placed(block)))

    def relay(self, whole: Block, order: Array) -> bool:
        found = self.messages.relay(whole, order, *self._placed(whole))
        if found.has_mass:
            self.messages.send(whole, found)
        return found.has_mass

    def _placed(self, block: Block) -> tuple[Array, Array]:
        """The points of each node, and their log volumes."""
        low, high = BOUNDS[block.domain]
        inside = ((self.points > low) & (self.points < high)).all(axis=0)
        if not inside.any():
            name = self.field.name(block.nodes[0])
            raise ModelError(f"MeshBP: no point is in the {block.domain} domain of {name}")
        # A point outside the domain has no volume, and is evaluated at one inside.
        points = np.where(inside, self.points, self.points[:, inside][:, :1])
        log_volume = np.tile(np.where(inside, self.log_cells, -np.inf), (len(block), 1))
        return np.tile(points, (len(block), 1, 1)), log_volume

    def table(self, block: Block) -> tuple[Array, Array]:
        knots, density = np.empty((2, len(block), block.dimension, self.knots))
        for axis, (values, at) in enumerate(self.axes):
            cells, margin = np.gradient(values), np.zeros((len(values), len(block)))
            np.add.at(margin, at, self.messages.weights[block.nodes].T)
            padding = 1, self.knots - len(values) - 1
            ends = values[0] - cells[0] / 2, values[-1] + cells[-1] / 2
            knots[:, axis] = np.pad(values, padding, constant_values=ends)
            density[:, axis] = np.pad(margin.T / cells, [(0, 0), padding], mode="edge")
        return knots, density

    def faults(
        self, effective_sizes: Array, edges: EdgeBeliefs, residuals: list[float]
    ) -> Iterator[str]:
        for block in self.field.blocks(np.arange(self.field.size), self.messages.count):
            knots, density = self.table(block)
            low, high = BOUNDS[block.domain]
            near = np.abs(knots[..., [2, -3]] - knots[..., [0, -1]])
            open_ended = np.abs(knots[..., [0, -1]] - [low, high]) > near
            high_there = density[..., [0, -1]] > _CUT_OFF * density.max(axis=2, keepdims=True)
            cut_off = (open_ended & high_there).any(axis=(1, 2))
            narrow = effective_sizes[block.nodes] < _FEWEST_POINTS
            faults = [(node, "runs off the mesh: widen it") for node in block.nodes[cut_off]]
            faults += [(node, "is narrower than a cell: refine it") for node in block.nodes[narrow]]
            for node, fault in faults:
                yield f"MeshBP: the belief of {self.field.name(node)} {fault}"
                return
