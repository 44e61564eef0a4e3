"""Gaussian marginals along a mesh, and how well the mesh holds them."""

from typing import NamedTuple

import numpy as np

from epgraph.arrays import Array, variances
from epgraph.backbones.continuous.mesh import NODES, Mesh, tail


class Path(NamedTuple):
    """Means shaped (cells, nodes, dim), and covariances shaped (cells, nodes, dim, dim)."""

    mesh: Mesh
    mean: Array
    cov: Array

    @classmethod
    def constant(cls, mesh: Mesh, mean: Array, cov: Array) -> "Path":
        return cls(
            mesh, np.tile(mean, (len(mesh), NODES, 1)), np.tile(cov, (len(mesh), NODES, 1, 1))
        )

    def on(self, finer: Mesh) -> "Path":
        return Path(finer, *(self.mesh.transfer(values, finer) for values in self[1:]))

    def at(self, times: Array, cell: Array | None = None) -> tuple[Array, Array]:
        mean, cov = (self.mesh.interpolate(values, times, cell) for values in self[1:])
        return mean, cov

    def unit(self) -> Array:
        """The size that errors are measured in, for each cell and component.

        That is the sd. Where there is next to none, it is a small share of the mean.
        """
        sd, size = np.sqrt(np.abs(variances(self.cov)).max(1)), np.abs(self.mean).max(1)
        swing = np.ptp(self.mean, axis=(0, 1)) + sd.max(0)
        unit = np.maximum(sd, np.minimum(1e-3 * size, 1e-2 * swing)) + 1e-9 * swing
        unit = np.maximum(unit, 1e-9 * size)
        return np.where(unit > 0, unit, unit.max() or 1.0)

    def roughness(self) -> Array:
        """For each cell, about how far its polynomials are from the truth, in `unit`s."""
        unit = self.unit()
        of_cov = np.abs(tail(self.cov)) / (unit[:, :, None] * unit[:, None, :])
        return np.maximum((np.abs(tail(self.mean)) / unit).max(1), of_cov.max((1, 2)))


def roots(covs: Array) -> Array:
    """A square root of each covariance. Scaling first keeps the digits of small components."""
    sd = np.sqrt(np.maximum(variances(covs), 0))
    safe = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covs / (safe[..., :, None] * safe[..., None, :]))
    return sd[..., None] * vectors * np.sqrt(np.where(values > 1e-14, values, 0))[..., None, :]
