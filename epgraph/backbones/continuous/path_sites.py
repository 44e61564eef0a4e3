"""The continuous site of a path loss, as an ordinary group of sites.

In the limit of short time steps, EP's update for exp(−loss dt) becomes the variational one: the
site's rate λ(t) is minus the gradient of E[loss] in the marginal's mean parameters (Cseke,
Schnoerr, Opper and Sanguinetti, 2016, equation 22). Here λ is a piecewise polynomial, and each
node's share of it is one site, so the engine's rules and its test of convergence apply unchanged.
"""

import numpy as np

from epgraph.arrays import Array, Index
from epgraph.backbones.continuous.mesh import NODES, PathMoments, TimeMesh, tail
from epgraph.backbones.continuous.model import DiffusionModel
from epgraph.backbones.continuous.system import Site, at_nodes, loss_site
from epgraph.errors import InferenceError
from epgraph.factors.path_loss import PathLoss
from epgraph.families.gaussian import GaussianMoments, GaussianNatural, MultivariateGaussian
from epgraph.sites.base import SiteGroup, Tilted

_MOST_PIECES = 4096  # where refinement stops, as it must at a jump in the loss
_TAIL = 1e-7  # of the loss's size: the integrated error that a piece may leave
_PROBE = 0.01  # a variance, of each component's squared size, that no real marginal lacks
_HALVINGS = 30  # after which the target is the proper marginal, to nine digits


class PathSites(SiteGroup[GaussianNatural, GaussianMoments]):
    """`edges` are the times at which marginals may have a kink."""

    factor: PathLoss
    family: MultivariateGaussian
    _ideal: GaussianNatural | None

    def __init__(self, factor: PathLoss, model: DiffusionModel, edges: Array) -> None:
        self.factor, self._model, self._loss = factor, model, model.loss([factor])
        start, end = model.window(factor)
        inside = edges[(edges > start) & (edges < end)]
        self.mesh = self._resolved(TimeMesh.through(np.r_[start, inside, end], factor.pieces))
        self.family = MultivariateGaussian(model.state.dim)
        self._times, self._weights = self.mesh.times[:-1].ravel(), self.mesh.weights[:-1].ravel()
        self.count = len(self._times)

    def _resolved(self, mesh: TimeMesh) -> TimeMesh:
        """The mesh, cut wherever the loss itself changes quickly in time."""
        mean, cov, _ = self._model.initial
        while len(mesh) < _MOST_PIECES:
            probe = PathMoments.constant(mesh, mean, cov + _PROBE * np.diag(mean**2 + 1))
            value, site = self._expected(mesh.times, probe.mean, probe.cov, checked=False)
            values = np.nan_to_num(np.dstack([value, site.shift]), posinf=0, neginf=0)[:-1]
            rough = (np.abs(tail(values)) / (np.abs(values).max((0, 1)) + 1e-300)).max(1)
            finer = mesh.refined(np.r_[rough, 0] / _TAIL * mesh.widths / mesh.widths.sum())
            if finer is mesh:
                break
            mesh = finer
        return mesh

    def _expected(
        self, times: Array, mean: Array, cov: Array, checked: bool = True
    ) -> tuple[Array, Site]:
        """E[loss], and the rate of its site, anchored at the mean."""
        value, site = at_nodes(loss_site, self._loss, times, mean, cov, axes=times.ndim)
        broken = ~np.isfinite(value + site.shift.sum(-1))
        if checked and broken.any():
            raise InferenceError(
                f"{self.factor.label} is not finite at t = "
                f"{self._model.state.describe(times[broken][0])}: a loss must be finite for every "
                "state, so write a hard constraint as a steep penalty"
            )
        return value, site

    def ideal(self, path: PathMoments) -> GaussianNatural:
        """The sites that these marginals call for."""
        mean, cov = path.at(self._times)
        rate = self._expected(self._times, mean, cov)[1].about(-mean)
        return GaussianNatural(rate.precision, rate.shift) * self._weights

    def marginals(self, path: PathMoments, sites: GaussianNatural) -> GaussianMoments:
        """The marginals that mismatches are measured in, adjusted so that cavities are proper.

        `tilt` does not read the cavity's shape, so the fixed point does not depend on this.
        """
        self._path, self._ideal = path, None
        mean, cov = path.at(self._times)
        unit = path.unit()[path.mesh.cell(self._times)]
        cov += _PROBE * unit[:, :, None] ** 2 * np.eye(unit.shape[1])
        values, vectors = np.linalg.eigh(sites.precision)
        positive = (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2)
        return GaussianMoments.of(mean, np.linalg.inv(np.linalg.inv(cov) + positive))

    def tilt(
        self, index: Index, cavity: GaussianNatural, marginal: GaussianMoments, power: float
    ) -> Tilted:
        ideal = self._ideal = self._ideal or self.ideal(self._path)
        target, current = cavity + power * ideal[index], self.family.to_natural(marginal)
        for _ in range(_HALVINGS):
            proper = self.family.is_proper(target)
            if proper.all():
                break
            target = target.where(proper, (target + current) / 2)
        # The backbone integrates this factor's share of the evidence on its own, finer mesh.
        return Tilted(self.family.to_mean(target), np.zeros(len(target)))

    def cells(self, mesh: TimeMesh) -> Array:
        """The cells of a finer mesh that lie in the window."""
        return np.arange(*np.searchsorted(mesh.edges, self.mesh.edges[[0, -1]]))

    def rate(self, sites: GaussianNatural, mesh: TimeMesh) -> Site:
        """λ at the nodes of those cells, about zero."""
        cells, rate = self.cells(mesh), sites / self._weights
        parts = (part.reshape(-1, NODES, *part.shape[1:]) for part in (rate.shift, rate.precision))
        return Site(*(self.mesh.transfer(part, mesh, cells) for part in parts))

    def expected_loss(self, path: PathMoments) -> float:
        cells = self.cells(path.mesh)
        value, _ = self._expected(path.mesh.times[cells], path.mean[cells], path.cov[cells])
        return float((path.mesh.weights[cells] * value).sum())

    def error(self, path: PathMoments) -> float:
        """About how far the site's polynomials move the marginals from the ideal, in sds."""
        rate = self.ideal(path) / self._weights
        shape = (len(self.mesh) - 1, NODES)
        rough = Site(*(tail(part.reshape(shape + part.shape[1:])) for part in rate.parts[::-1]))
        middles = (self.mesh.edges + self.mesh.widths / 2)[:-1]
        gradient = np.abs(rough.about(path.at(middles)[0]).shift)
        moves = (gradient * path.unit()[path.mesh.cell(middles)]).max(1) * self.mesh.widths[:-1]
        # The last Legendre polynomial integrates to this share of its largest value, at most.
        return float(moves.max() / (2 * NODES - 1))
