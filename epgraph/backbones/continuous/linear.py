"""A linear diffusion with Gaussian sites: the form that every posterior here is kept in.

Its coefficients are piecewise polynomials, so it needs none of the user's code. Cut at any times,
it is exactly a discrete chain, which the chain backbone's smoother solves.
"""

from typing import Any, NamedTuple, Self

import jax
import numpy as np

from epgraph.arrays import Array, variances
from epgraph.backbones.continuous.mesh import NODES, POSITIONS, PathMoments, TimeMesh, tail
from epgraph.backbones.continuous.system import Cells, Site, System, at_nodes
from epgraph.backbones.continuous.transitions import LinearSDE, Propagator, Spans, transitions
from epgraph.errors import Improper
from epgraph.linalg import kalman

_ROUNDING = 1e-14  # an eigenvalue of a correlation matrix that cannot be told from zero


def roots(covs: Array) -> Array:
    """A square root of each covariance. Scaling first keeps the digits of small components."""
    sd = np.sqrt(np.maximum(variances(covs), 0))
    safe = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covs / (safe[..., :, None] * safe[..., None, :]))
    return sd[..., None] * vectors * np.sqrt(np.where(values > _ROUNDING, values, 0))[..., None, :]


def linearise(system: System, point: PathMoments) -> LinearSDE:
    """The system linearised about `point`, anchored at the mean where each cell starts."""
    drift, jacobian, noise = at_nodes(System.linearise, system, point.mesh.times, *point[1:])
    drift -= np.einsum("knij,knj->kni", jacobian, point.mean - point.mean[:, :1])
    return LinearSDE(drift, jacobian, noise, None)


def misfit(coefficients: LinearSDE, point: PathMoments) -> Array:
    """For each cell, about how far the error of its polynomials moves the marginals, in sds."""
    drift, jacobian, noise = (tail(values) for values in coefficients[:3])
    unit, centre = point.unit(), point.mean.mean(1) - point.mean[:, 0]
    widths = point.mesh.widths[:, None]
    memory = widths / (1 + widths * np.abs(variances(coefficients.jacobian)).min(1))
    velocity = np.abs(drift + np.einsum("kij,kj->ki", jacobian, centre))
    velocity += np.einsum("kij,kj->ki", np.abs(jacobian), unit)
    return (memory * (velocity / unit + np.abs(variances(noise)) / unit**2)).max(1)


class Links(NamedTuple):
    """The chain between consecutive knots, and each link's weight on the knot that it leaves."""

    cell: Array
    gain: Array
    drive: Array
    root: Array
    inside: Array
    """The links that lie within a cell; the others cross an edge."""
    within: Propagator


class LinearDiffusion(NamedTuple):
    """`cells` holds the events and the sites; the discrete ones are taken about zero."""

    mesh: TimeMesh
    start: tuple[Array, Array]
    cells: Cells
    coefficients: LinearSDE
    unit: Array

    def links(self, cell: Array, position: Array) -> Links:
        """Between knots that are in order, and include both ends of every cell."""
        inside = np.flatnonzero(cell[1:] == cell[:-1])
        own, cells = cell[inside], self.cells
        left, right = position[inside], position[inside + 1]
        spans = Spans(own, cells.start[own], cells.width[own], left, right, self.unit[own])
        within = transitions(self.coefficients._replace(site=cells.running), spans)
        gain, drive = cells.matrix[cell[1:]], cells.offset[cell[1:]]
        root, anchor = np.zeros_like(gain), cells.anchor[own]
        gain[inside], root[inside] = within.gain, roots(within.noise)
        drive[inside] = anchor - np.einsum("nij,nj->ni", within.gain, anchor) + within.offset
        return Links(cell, gain, drive, root, inside, within)

    def node_links(self) -> Links:
        count = len(self.mesh)
        return self.links(np.repeat(np.arange(count), NODES), np.tile(POSITIONS, count))

    def smooth(self, links: Links, backward: bool = False) -> kalman.Smoothed:
        """The posterior at the knots. Its normaliser scales discrete sites to 1 at the mean."""
        cells, dim = self.cells, self.unit.shape[1]
        shift, precision = np.zeros((len(links.cell), dim)), np.zeros((len(links.cell), dim, dim))
        firsts = np.searchsorted(links.cell, np.arange(len(self.mesh)))
        shift[firsts], precision[firsts] = cells.site
        weight, anchor = links.within.site, cells.anchor[links.cell[links.inside]]
        if weight is not None:
            shift[links.inside] += weight.about(-anchor).shift
            precision[links.inside] += weight.precision
        event = cells.matrix[0]
        first = event @ self.start[0] + cells.offset[0], event @ roots(self.start[1])
        try:
            result = kalman.smooth(
                links.gain, links.drive, links.root, precision, shift, first, 0, backward
            )
        except kalman.ImproperChain:
            raise Improper("the path") from None
        if weight is None:
            return result
        log_sites = links.within.log_scale + weight.log_value(result.means[links.inside] - anchor)
        return result._replace(log_normaliser=result.log_normaliser + log_sites.sum())

    def adjoint(self, smoothed: kalman.Smoothed) -> list[Array]:
        """The gradient at the mean, and the Hessian, of the log backward message at each node."""
        found = smoothed.means, *smoothed.adjoints()
        mean, gradient, hessian = (a.reshape(len(self.mesh), NODES, *a.shape[1:]) for a in found)
        # Within a cell, the site at its start already lies in the past.
        gradient[:, 0] -= self.cells.site.about(mean[:, 0]).shift
        hessian[:, 0] += self.cells.site.precision
        return [gradient, hessian]

    def at(self, times: Array) -> tuple[kalman.Smoothed, Array]:
        """The posterior on a chain that has knots at these distinct, sorted times; and which."""
        count, own = len(self.mesh), self.mesh.cell(times)
        cell = np.r_[np.arange(count), own, np.arange(count)]
        position = np.r_[np.zeros(count), self.mesh.position(own, times), np.ones(count)]
        order = np.argsort(cell, kind="stable")
        places = np.argsort(order)[count : count + len(times)]
        return self.smooth(self.links(cell[order], position[order])), places

    def to_arrays(self) -> dict[str, Any]:
        return {
            "start": self.start,
            "cells": tuple(self.cells),
            "coefficients": tuple(self.coefficients[:3]),
            "unit": self.unit,
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> Self:
        *plain, site, running = arrays["cells"]
        cells = Cells._make([*plain, Site(*site), running and Site(*running)])
        coefficients = LinearSDE._make([*arrays["coefficients"], None])
        count, dim = arrays["unit"].shape
        for array in jax.tree.leaves((cells, coefficients)):
            if len(array) != count or (array.ndim > 1 and array.shape[-1] != dim):
                raise ValueError("the diffusion's arrays do not match")
        return cls(TimeMesh(cells.start), arrays["start"], cells, coefficients, arrays["unit"])
