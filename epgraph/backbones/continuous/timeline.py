"""Laying a model's events and sites out on a mesh."""

from functools import cached_property

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.continuous.breaks import resolving
from epgraph.backbones.continuous.known_path import fitted
from epgraph.backbones.continuous.mesh import NODES, PathMoments, TimeMesh
from epgraph.backbones.continuous.model import DiffusionModel
from epgraph.backbones.continuous.path_sites import PathSites
from epgraph.backbones.continuous.state import Readings
from epgraph.backbones.continuous.system import Cells, Site
from epgraph.errors import InferenceError
from epgraph.families import GaussianNatural
from epgraph.limits import require_memory

_FEWEST_CELLS = 32  # to start from, so that refinement can see a brief feature
_MOST_REFINED, _EXTRA_CELLS = 16, 20_000
"""A path that needs this many times the first cells, plus this many, has a mistake of units."""


class Timeline:
    """The groups of sites: first those at `readings`, and then the `paths`."""

    def __init__(self, model: DiffusionModel) -> None:
        self.model = model
        self.discrete = model.groups
        self.readings = [model.readings(g.factor, g.view, g.width) for g in self.discrete]
        times = [readings.time for readings in (model.residuals, *self.readings)]
        times += [np.array(model.state.span(law.process)) for law in model.dynamics]
        times += [model.window(loss) for loss in model.losses]
        times += [model.state.clock(law.process, law.breaks) for law in model.dynamics]
        edges = TimeMesh.through(np.concatenate([*times, list(model.events)]), _FEWEST_CELLS).edges
        self.paths = [PathSites(factor, model, edges) for factor in model.losses]
        mesh = TimeMesh(np.unique(np.concatenate([edges, *(p.mesh.edges for p in self.paths)])))
        self.mesh = resolving(mesh, [model.system.drift, model.system.noise])
        """The coarsest mesh. Every other one refines it."""
        self._require_room(self.mesh)

    def _require_room(self, mesh: TimeMesh) -> None:
        dim = self.model.state.dim
        require_memory(
            160.0 * len(mesh) * NODES * dim * (dim + 1),
            f"a path of {dim} components on {len(mesh):,} cells of time",
            "use a shorter span, or fewer distinct times",
        )

    @cached_property
    def rate_path(self) -> PathMoments | None:
        """The solution of a lone network's rate equations, with the first covariance throughout."""
        model, (law, *others) = self.model, self.model.dynamics
        if others or not law.equations:
            return None
        own, t0, (start, cov, _) = (
            model.state.columns[law.process.name],
            law.process.t0,
            model.initial,
        )
        try:
            path = law.equations.path(t0, law.process.t1, start[own])
        except InferenceError:  # data may yet keep a filter on course
            return None
        mesh, values = fitted(lambda times: path(times + t0), self.mesh, path.steps - t0)
        self._require_room(mesh)
        point = PathMoments.constant(mesh, start, cov)
        point.mean[..., own] = values
        return point

    def refined(self, mesh: TimeMesh, excess: Array) -> TimeMesh:
        finer = mesh.refined(excess)
        if len(finer) > _MOST_REFINED * len(self.mesh) + _EXTRA_CELLS:
            time = self.model.state.describe(mesh.edges[excess.argmax()])
            raise InferenceError(
                f"the path changes too quickly to follow on {len(finer):,} cells of time, most of "
                f"all near t = {time}: check the rates and their units, or use a shorter span"
            )
        self._require_room(finer)
        return finer

    def cells(self, mesh: TimeMesh, sites: list[GaussianNatural], anchor: Array) -> Cells:
        """The discrete sites are taken about zero, and the continuous one about `anchor`."""
        count, dim = anchor.shape
        matrix, offset = np.tile(np.eye(dim), (count, 1, 1)), np.zeros((count, dim))
        for time, event in self.model.events.items():
            cell = mesh.cell(np.array(time))
            matrix[cell], offset[cell] = event
        site = Site(np.zeros((count, dim)), np.zeros((count, dim, dim)))
        standard = np.ones(len(self.model.residuals.time))
        add_sites(site, mesh, self.model.residuals, standard, 0 * standard)
        for readings, natural in zip(self.readings, sites, strict=False):
            add_sites(site, mesh, readings, natural.precision, natural.shift)
        running = None
        if self.paths:
            running = Site(np.zeros((count, NODES, dim)), np.zeros((count, NODES, dim, dim)))
            for group, natural in zip(self.paths, sites[len(self.discrete) :], strict=True):
                for total, part in zip(running, group.rate(natural, mesh), strict=True):
                    total[group.cells(mesh)] += part
            running = running.about(anchor[:, None])
        return Cells(mesh.edges, mesh.widths, matrix, offset, anchor, site, running)


def add_sites(
    total: Site, mesh: TimeMesh, readings: Readings, precision: Array, shift: Array
) -> None:
    """Add sites on `readings` to those of the cells that they start."""
    count, width = readings.offset.shape
    own = Site(shift.reshape(count, width), precision.reshape(count, width, width))
    cell, matrix = mesh.cell(readings.time), readings.matrix
    np.add.at(total.shift, cell, np.einsum("nk,nkd->nd", own.about(readings.offset).shift, matrix))
    np.add.at(total.precision, cell, matrix.swapaxes(1, 2) @ own.precision @ matrix)
