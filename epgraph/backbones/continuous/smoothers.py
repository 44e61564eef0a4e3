"""From sites to smoothed marginals, under each closure."""

from typing import Any, NamedTuple

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.continuous.faults import require_valid_noise
from epgraph.backbones.continuous.linear import LinearDiffusion, Links, linearise, misfit
from epgraph.backbones.continuous.mesh import NODES
from epgraph.backbones.continuous.passes import Breakdown, Cells, Equations, Passes
from epgraph.backbones.continuous.path import Path
from epgraph.backbones.continuous.timeline import Timeline
from epgraph.backbones.relaxation import Relaxation, gaps, variances
from epgraph.errors import Improper

# Bounds on the last Legendre coefficient, in sds. The errors themselves are 100 times smaller.
# A linear model has no error of closure, so there the mesh is held to more.
_ROUGHNESS = 1e-2
_LINEAR_ROUGHNESS = 2e-5


class Solution(NamedTuple):
    """In the normaliser, discrete sites are 1 at the mean; the continuous one is as in `cells`."""

    path: Path
    cells: Cells
    log_normaliser: float


class ClosedSmoother:
    """A forward and a backward pass of closed moment equations."""

    def __init__(self, timeline: Timeline, equations: Equations) -> None:
        self.timeline, self.model = timeline, timeline.model
        self.passes = Passes(equations, self.model.system)
        self.start = equations.start(*self.model.initial[:2])
        self.point = Path.constant(timeline.mesh, *self.model.initial[:2])
        """The latest marginals, which give the mesh and the anchors."""
        self._roughness = _LINEAR_ROUGHNESS if self.model.system.is_linear else _ROUGHNESS / 10

    def filter(self, sites: list[Any], live: bool) -> Path:
        return self._resolved(sites, live, smooth=False).path

    def solve(self, sites: list[Any]) -> Solution:
        solution = self._resolved(sites, live=False, smooth=True)
        self.point = solution.path
        return solution

    def _resolved(self, sites: list[Any], live: bool, smooth: bool) -> Solution:
        point = self.point
        while True:
            cells = self.timeline.cells(point.mesh, sites, point.mean[:, 0])
            anchored = cells._replace(site=cells.site.about(cells.anchor))
            states = self.passes.forward(self.start, anchored, live)
            path = _valid(Path(point.mesh, *self.passes.equations.moments(states)))
            mesh = self.timeline.refined(path.mesh, path.roughness() / self._roughness)
            if smooth and mesh is path.mesh:
                path = _valid(Path(mesh, *self.passes.smooth(states, anchored)))
                mesh = self.timeline.refined(mesh, path.roughness() / _ROUGHNESS)
            if mesh is path.mesh:
                heights = anchored.site.log_value(path.mean[:, 0] - cells.anchor)
                return Solution(path, cells, states[-1, -1, 0] - heights.sum())
            point = path.on(mesh)

    def linear(self, solution: Solution) -> LinearDiffusion:
        """A linear diffusion near the solution, to lend it correlations across time."""
        path, cells = solution.path, solution.cells
        if cells.running is not None:
            cells = cells._replace(
                running=cells.running.about(path.mean[:, :1] - cells.anchor[:, None])
            )
        cells = cells._replace(anchor=path.mean[:, 0])
        coefficients = linearise(self.model.system, path)
        require_valid_noise(self.model, path.mesh, coefficients.noise)
        return LinearDiffusion(path.mesh, self.model.initial[:2], cells, coefficients, path.unit())


class LinearisedSmoother:
    """Iterated posterior linearisation (Tronarp, García-Fernández and Särkkä, 2018).

    The drift is linearised about the smoothed marginals. They are narrower than the filter's, and
    they are where the path really is, so the linear model that results is a much closer one.
    """

    def __init__(self, timeline: Timeline, point: Path, relaxation: Relaxation) -> None:
        self.timeline, self.model, self.relaxation = timeline, timeline.model, relaxation
        self._linearise(point)

    def _linearise(self, point: Path) -> None:
        bound = _LINEAR_ROUGHNESS if self.model.system.is_linear else _ROUGHNESS
        while True:
            coefficients = linearise(self.model.system, point)
            broken = ~np.isfinite(coefficients.drift + variances(coefficients.noise))
            if broken.any():
                raise Breakdown.at_first(point.mesh, broken)
            mesh = self.timeline.refined(point.mesh, misfit(coefficients, point) / bound)
            if mesh is point.mesh:
                break
            point = point.on(mesh)
        require_valid_noise(self.model, mesh, coefficients.noise)
        self.point, self._coefficients, self._unit = point, coefficients, point.unit()
        self._links: Links | None = None

    def solve(self, sites: list[Any]) -> Solution:
        mesh = self.point.mesh
        cells = self.timeline.cells(mesh, sites, self.point.mean[:, 0])
        linear = self._linear(cells)
        if self._links is None or cells.running is not None:
            self._links = linear.node_links()
        result = linear.smooth(self._links)
        mean, cov = (a.reshape(len(mesh), NODES, *a.shape[1:]) for a in (result.means, result.covs))
        return Solution(_valid(Path(mesh, mean, cov)), cells, result.log_normaliser)

    def relinearise(self, solution: Solution, sites: list[Any]) -> tuple[Solution, float]:
        """The solution after one more step, and how far the linearisation was from its own."""
        old, path = self.point, solution.path
        unit = path.unit()
        if self.model.system.is_linear:  # only the scale of the error control can be out of date
            if (self._unit > 10 * unit).any():
                self._linearise(path)
                return self.solve(sites), 0.0
            return solution, 0.0
        gap = gaps(old[1:], path[1:], unit[:, None])
        self.relaxation.adapt(gap)
        while True:
            try:
                self._linearise(Path(old.mesh, *self.relaxation.moved(old[1:], path[1:])))
                return self.solve(sites), float(np.abs(gap).max())
            except (Breakdown, Improper):
                if not self.relaxation.shorten():
                    raise

    def _linear(self, cells: Cells) -> LinearDiffusion:
        start = self.model.initial[:2]
        return LinearDiffusion(self.point.mesh, start, cells, self._coefficients, self._unit)

    def linear(self, solution: Solution) -> LinearDiffusion:
        return self._linear(solution.cells)


def _valid(path: Path) -> Path:
    variance: Array = variances(path.cov)
    broken = ~(np.abs(path.mean) + np.abs(variance) < 1e150)
    if not broken.any():
        broken = variance < -1e-4 * path.unit()[:, None] ** 2
    if broken.any():
        raise Breakdown.at_first(path.mesh, broken)
    return path
