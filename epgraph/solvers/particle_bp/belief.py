"""The result of particle belief propagation: weighted points, and a table of each density."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix
from epgraph.graph import Layout
from epgraph.limits import require_memory
from epgraph.numerics.weights import moments, resample
from epgraph.posterior.beliefs.tabulated import TabulatedBelief
from epgraph.solvers.particle_bp.placement import Placement


class ParticleBelief(TabulatedBelief):
    """Moments and draws come from the points. A node's table is made when it is first needed."""

    kind = "particle_bp"

    def __init__(
        self,
        layout: Layout,
        mean: Array,
        covariance: Matrix,
        knots: Array,
        density: Array,
        entries: Array,
        points: Array,
        weights: Array,
    ) -> None:
        super().__init__(layout, mean, covariance, knots, density)
        self.entries, self.points, self.weights = entries, points, weights
        self._pending: tuple[Placement, Array] | None = None

    @classmethod
    def of(cls, placement: Placement) -> Self:
        messages, size = placement.messages, placement.knots
        layout, entries = placement.field.layout, placement.field.entries
        mean, cov = moments(messages.points, np.arange(len(entries)), messages.weights)
        rows, columns = np.broadcast_arrays(entries[:, :, None], entries[:, None, :])
        real = (rows >= 0) & (columns >= 0)
        covariance = sp.csr_array((cov[real], (rows[real], columns[real])))
        require_memory(16.0 * layout.size * size, "the beliefs' tables", "use a smaller graph")
        knots, density = np.zeros((2, layout.size, size))  # memory is taken only once written
        particles = entries, messages.points, messages.weights
        belief = cls(layout, mean[entries >= 0], covariance, knots, density, *particles)
        belief._pending = placement, np.ones(len(entries), dtype=bool)
        return belief

    def tables(self, entries: Array) -> tuple[Array, Array]:
        if self._pending is not None:
            placement, missing = self._pending
            nodes = np.unique(np.searchsorted(self.entries[:, 0], entries, side="right") - 1)
            for block in placement.field.blocks(nodes[missing[nodes]], placement.knots):
                rows = self.entries[block.nodes, : block.dimension]
                self.knots[rows], self.density[rows] = placement.table(block)
            missing[nodes] = False
            if not missing.any():
                self._pending = None  # lets go of the messages
        return super().tables(entries)

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        """Draws from each node's belief, independently of the other nodes."""
        chosen = rng.permuted(resample(self.weights, n, rng), axis=1)
        draws = self.points[np.arange(len(chosen)), :, chosen.T]
        return self.layout.split(draws[:, self.entries >= 0])

    def to_arrays(self) -> dict[str, Any]:
        particles = {"entries": self.entries, "points": self.points, "weights": self.weights}
        return super().to_arrays() | particles

    def __getstate__(self) -> dict[str, Any]:
        self.tables(np.arange(self.layout.size))  # compiled potentials cannot be pickled
        return vars(self)
