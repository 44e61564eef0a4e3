"""From sites to smoothed marginals, under each closure."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epgraph.arrays import Array, variances
from epgraph.backbones.continuous.correction import corrected
from epgraph.backbones.continuous.faults import require_valid_noise
from epgraph.backbones.continuous.linear import LinearDiffusion, Links, linearise, misfit
from epgraph.backbones.continuous.mesh import NODES, PathMoments
from epgraph.backbones.continuous.passes import Breakdown, Equations, Passes
from epgraph.backbones.continuous.system import Cells, Site, System, at_nodes
from epgraph.backbones.continuous.timeline import Timeline
from epgraph.backbones.linearisation import SHARES, Remainder, gaps
from epgraph.errors import Improper
from epgraph.families import GaussianNatural
from epgraph.numerics.fixed_point import Secant

# Bounds on the last Legendre coefficient, in sds. The errors themselves are 100 times smaller.
# A linear model has no error of closure, so there the mesh is held to more.
_ROUGHNESS, _LINEAR_ROUGHNESS = 1e-2, 2e-5
_FILTER_ROUGHNESS = 1e-3  # less, since the backward pass interpolates the filter
_STALE_UNIT = 10  # once the sds are this much smaller than the error control assumed, it is redone
_BLOWN_UP = 1e150  # its square is about to overflow
_NEGATIVE = 1e-4  # of the unit variance: more than the mesh's own error can explain


class Solution(NamedTuple):
    """In the normaliser, discrete sites are 1 at the mean; the continuous one is as in `cells`."""

    path: PathMoments
    cells: Cells
    log_normaliser: float
    adjoint: Sequence[Array] = ()
    """Under an expansion: its value and its Jacobian, at each node."""


class ClosedSmoother:
    """A forward and a backward pass of closed moment equations."""

    def __init__(self, timeline: Timeline, equations: Equations) -> None:
        self.timeline, self.model = timeline, timeline.model
        self.passes = Passes(equations, self.model.system)
        self.start = equations.start(*self.model.initial[:2])
        self.point = PathMoments.constant(timeline.mesh, *self.model.initial[:2])
        """The latest marginals, which give the mesh and the anchors."""
        self._roughness = _LINEAR_ROUGHNESS if self.model.system.is_linear else _FILTER_ROUGHNESS

    def solve(self, sites: list[GaussianNatural], adf: bool = False) -> Solution:
        """With `adf`, only the forward pass, in which the continuous site follows the filter."""
        point = self.point
        while True:
            cells = self.timeline.cells(point.mesh, sites, point.mean[:, 0])
            anchored = cells._replace(site=cells.site.about(cells.anchor))
            states = self.passes.forward(self.start, anchored, adf)
            path = _valid(PathMoments(point.mesh, *self.passes.equations.moments(states)))
            mesh = self.timeline.refined(path.mesh, path.roughness() / self._roughness)
            if not adf and mesh is path.mesh:
                path = _valid(PathMoments(mesh, *self.passes.smooth(states, anchored)))
                mesh = self.timeline.refined(mesh, path.roughness() / _ROUGHNESS)
            if mesh is path.mesh:
                self.point = self.point if adf else path
                log_sites = anchored.site.log_value(path.mean[:, 0] - cells.anchor)
                return Solution(path, cells, states[-1, -1, 0] - log_sites.sum())
            point = path.on(mesh)

    def linear(self, cells: Cells) -> LinearDiffusion:
        """A linear diffusion near the latest solution, to lend it correlations across time."""
        path = self.point
        running = cells.running and cells.running.about(path.mean[:, :1] - cells.anchor[:, None])
        cells = cells._replace(anchor=path.mean[:, 0], running=running)
        coefficients = linearise(self.model.system, path)
        require_valid_noise(self.model, path.mesh, coefficients.noise)
        return LinearDiffusion(path.mesh, self.model.initial[:2], cells, coefficients, path.unit())


class LinearisedSmoother:
    """Iterated posterior linearisation (Tronarp, García-Fernández and Särkkä, 2018).

    The drift is linearised about the smoothed marginals. They are narrower than the filter's, and
    they are where the path really is, so the linear model that results is a much closer one.
    """

    def __init__(
        self, timeline: Timeline, point: PathMoments, step: Secant, adjoint: Sequence[Array] = ()
    ) -> None:
        self.timeline, self.model, self.step = timeline, timeline.model, step
        system = self.model.system
        drift = replace(system.drift, taylor=self.model.expansion == "taylor")
        self._system = replace(system, drift=drift)
        self._expanded = bool(self.model.expansion) and not system.is_linear
        self._linearise(point, adjoint)

    def _linearise(self, point: PathMoments, adjoint: Sequence[Array] = ()) -> None:
        bound = _LINEAR_ROUGHNESS if self.model.system.is_linear else _ROUGHNESS
        while True:
            coefficients = linearise(self._system, point)
            broken = ~np.isfinite(coefficients.drift + variances(coefficients.noise))
            if broken.any():
                raise Breakdown.at_first(point.mesh, broken)
            mesh = self.timeline.refined(point.mesh, misfit(coefficients, point) / bound)
            if mesh is point.mesh:
                break
            point, adjoint = point.on(mesh), [point.mesh.transfer(part, mesh) for part in adjoint]
        require_valid_noise(self.model, mesh, coefficients.noise)
        self.point, self._coefficients, self._unit = point, coefficients, point.unit()
        self._links: Links | None = None
        self.adjoint, self._share = adjoint, 1.0
        self.remainder: Remainder | None = None
        if adjoint:
            arguments = mesh.times, point.mean, point.cov, tuple(adjoint)
            self.remainder = Remainder(*at_nodes(System.remainder, self._system, *arguments))
            self.remainder.require_finite_divergence(self.model.dynamics[0].label)

    def solve(self, sites: list[GaussianNatural]) -> Solution:
        mesh, centre = self.point.mesh, self.point.mean
        cells = self.timeline.cells(mesh, sites, centre[:, 0])
        if self.remainder:
            own = Site(*(self._share * part for part in self.remainder[1:3]))
            own = own.about(centre[:, :1] - centre)
            cells = cells._replace(running=Site(*map(np.add, own, cells.running or (0.0, 0.0))))
        linear = self.linear(cells)
        if self._links is None or cells.running is not None:
            self._links = linear.node_links()
        result = linear.smooth(self._links, self._expanded)
        mean, cov = (a.reshape(len(mesh), NODES, *a.shape[1:]) for a in (result.means, result.covs))
        adjoint = linear.adjoint(result) if self._expanded else []
        return Solution(_valid(PathMoments(mesh, mean, cov)), cells, result.log_normaliser, adjoint)

    def relinearise(
        self, solution: Solution, sites: list[GaussianNatural]
    ) -> tuple[Solution, float]:
        """The solution after one more step, and how far the linearisation was from its own."""
        old, path = self.point, solution.path
        unit = path.unit()
        if self.model.system.is_linear:  # only the scale of the error control can be out of date
            if (self._unit > _STALE_UNIT * unit).any():
                self._linearise(path)
                return self.solve(sites), 0.0
            return solution, 0.0
        gap = gaps(old[1:], path[1:], unit[:, None])
        self.step.adapt(gap)
        residual = np.inf if solution.adjoint and not self.adjoint else float(np.abs(gap).max())
        point = *old[1:], *(self.adjoint or solution.adjoint)
        while True:
            mean, cov, *adjoint = self.step.next(point, (*path[1:], *solution.adjoint))
            try:
                self._linearise(PathMoments(old.mesh, mean, cov), adjoint)
                return self._solve_damped(sites), max(residual, float(self._share < 1))
            except (Breakdown, Improper):
                if not self.step.shorten():
                    raise

    def corrected(self, solution: Solution) -> tuple[LinearDiffusion, float]:
        """For the latest solution, as in `correction`."""
        assert self._links
        return corrected(self.model.system, self.linear(solution.cells), self._links, solution.path)

    def _solve_damped(self, sites: list[GaussianNatural]) -> Solution:
        for self._share in SHARES[:-1] if self.remainder else ():  # noqa: B020
            with contextlib.suppress(Breakdown, Improper):
                return self.solve(sites)
        self._share = 0.0 if self.remainder else 1.0
        return self.solve(sites)

    def linear(self, cells: Cells) -> LinearDiffusion:
        start = self.model.initial[:2]
        return LinearDiffusion(self.point.mesh, start, cells, self._coefficients, self._unit)


def _valid(path: PathMoments) -> PathMoments:
    variance: Array = variances(path.cov)
    broken = ~(np.abs(path.mean) + np.abs(variance) < _BLOWN_UP)
    if not broken.any():
        broken = variance < -_NEGATIVE * path.unit()[:, None] ** 2
    if broken.any():
        raise Breakdown.at_first(path.mesh, broken)
    return path
