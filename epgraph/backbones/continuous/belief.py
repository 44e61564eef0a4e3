"""The posterior of a path, which answers at any times."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, variances
from epgraph.backbones.continuous.linear import LinearDiffusion
from epgraph.backbones.continuous.mesh import PathMoments, TimeMesh
from epgraph.backbones.continuous.passes import Breakdown
from epgraph.backbones.continuous.state import StateVector
from epgraph.errors import Improper, InferenceError, ModelError
from epgraph.graph import FactorGraph, Layout, View, concatenate
from epgraph.graph.process import Process
from epgraph.limits import require_memory
from epgraph.posterior import Belief
from epgraph.posterior.beliefs.chain import ChainBelief
from epgraph.posterior.marginal import GaussianMarginal

_SINGULAR = 1e-10  # an eigenvalue of a correlation matrix that is only the integration's error


class DiffusionBelief(Belief):
    """A linear diffusion, or marginals along a path, or both.

    Closed moment equations give only marginals. The linear diffusion then lends them its
    correlations across time. Filtered marginals have none.
    """

    kind = "diffusion"

    def __init__(
        self, state: StateVector, linear: LinearDiffusion | None, path: PathMoments | None
    ) -> None:
        self.state, self.linear, self.path = state, linear, path
        self._latest: _AtTimes | None = None

    def marginal(self, view: View | Process) -> GaussianMarginal:
        if isinstance(view, Process):
            marginal = self.marginal(view.at(view.grid))
            marginal.times = view.dates(view.grid)  # type: ignore[attr-defined]
            return marginal
        states, matrix = self._locate(view)
        mean = (matrix @ states.moments[0].reshape(-1) + view.offset).reshape(view.shape)

        def var() -> Array:
            alone = self.state.readings(view) is not None
            belief, rows = (states.separate, matrix) if alone else states.joint(matrix)
            return np.maximum(belief.variances(rows), 0.0)

        def cov() -> Array:
            require_memory(16.0 * view.size**2, f"the covariance of {view!r}", "ask for a part")
            alone = len(states.times) == 1
            belief, rows = (states.separate, matrix) if alone else states.joint(matrix)
            return belief.covariance(rows)

        return GaussianMarginal(mean, var, cov)

    def _locate(self, view: View) -> tuple["_AtTimes", Any]:
        """The states that a view reads, and its matrix on their stack."""
        row, time, column, value = self.state.entries(view)
        latest = np.nanmax(np.r_[time, 0.0])
        own = np.full(view.size, np.nan)  # a static is read when the rest of its row is
        np.fmax.at(own, row, time)
        asked = np.r_[np.nan_to_num(np.where(np.isnan(time), own[row], time), nan=latest), latest]
        times, which = np.unique(asked, return_inverse=True)
        if self._latest is None or not np.array_equal(self._latest.times, times):
            needed = 160.0 * len(times) * self.state.dim**2
            require_memory(needed, f"{len(times):,} times", "ask for fewer")
            self._latest = _AtTimes(self.linear, self.path, times)
        shape = view.size, len(times) * self.state.dim
        places = row, which[:-1] * self.state.dim + column
        return self._latest, sp.csr_array((value, places), shape)

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        views = {name: p.at(p.grid) for name, p in self.state.processes.items()}
        views |= self.state.variables
        states, matrix = self._locate(concatenate(list(views.values())))
        chain, rows = states.joint(matrix)
        require_memory(24.0 * n * chain.mean.size, f"{n:,} sample paths", "draw fewer")
        draws = matrix @ states.moments[0].reshape(-1) + chain.deviations(n, rng) @ rows.T
        parts = np.split(draws, np.cumsum([view.size for view in views.values()])[:-1], axis=1)
        return {k: part.reshape(n, *views[k].shape) for k, part in zip(views, parts, strict=True)}

    def to_arrays(self) -> dict[str, Any]:
        return {
            "variables": list(self.state.variables),
            "linear": self.linear and self.linear.to_arrays(),
            "path": self.path and (self.path.mesh.edges, self.path.mean, self.path.cov),
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        linear, path = arrays["linear"], arrays["path"]
        variables = [graph[name] for name in arrays.get("variables", graph.variables)]
        return cls(
            StateVector(graph.processes.values(), variables),
            linear and LinearDiffusion.from_arrays(linear),
            path and PathMoments(TimeMesh(path[0]), *path[1:]),
        )


@dataclass
class _AtTimes:
    """The posterior of the state at some distinct, sorted times."""

    linear: LinearDiffusion | None
    path: PathMoments | None
    times: Array

    @cached_property
    def _chain(self) -> tuple[ChainBelief, Array]:
        if self.linear is None:
            raise ModelError(
                "filtered marginals say nothing across times: use ADF(smooth=True) or EP()"
            )
        try:
            smoothed, places = self.linear.at(self.times)
        except (Breakdown, Improper):
            raise InferenceError(
                "this closure's marginals have no joint distribution across times that is "
                "proper: use closure='linearised'"
            ) from None
        return ChainBelief.of(Layout([]), smoothed), places

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        if self.path is not None:
            return self.path.at(self.times)
        chain, places = self._chain
        return chain.means[places], chain.covs[places]

    @cached_property
    def separate(self) -> ChainBelief:
        return ChainBelief(Layout([]), *self.moments, None, None)

    def joint(self, matrix: Any) -> tuple[ChainBelief, Any]:
        """A chain, and the matrix that gives the same deviations on it."""
        chain, places = self._chain
        blocks = np.tile(np.eye(chain.means.shape[1]), (len(places), 1, 1))
        if self.path is not None:
            blocks = _stretch(chain.covs[places], self.moments[1])
        arrays = blocks, places, np.arange(len(places) + 1)
        return chain, matrix @ sp.bsr_array(arrays, (matrix.shape[1], chain.mean.size)).tocsr()


def _stretch(old: Array, new: Array) -> Array:
    """For each pair of covariances, a map near the identity that turns one into the other."""
    sd = np.sqrt(np.maximum(variances(old), 0))
    sd = np.where(sd > 0, sd, 1.0)

    def power(cov: Array, exponent: float) -> Array:
        values, vectors = np.linalg.eigh(cov / (sd[:, :, None] * sd[:, None, :]))
        kept = values > _SINGULAR
        scaled = vectors * (kept * np.where(kept, values, 1.0) ** exponent)[:, None, :]
        return scaled @ vectors.swapaxes(1, 2)

    return sd[:, :, None] * (power(new, 0.5) @ power(old, -0.5)) / sd[:, None, :]
