"""Factors on real variables only, when every entry has a Gaussian of its own."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import LOG_2PI, Array, Index, Matrix, dense
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.noise import GaussianTerm, Noise
from epgraph.families import GaussianMoments
from epgraph.families.product import Joined
from epgraph.graph import Factor
from epgraph.sites.base import GaussianSites, Tilted
from epgraph.sites.product.base import Integral, PortedSites, ProductSites
from epgraph.sites.product.projection import ViewCavity, project
from epgraph.sites.product.stores import Port, Store


def take_gaussian(store: Store, terms: list[GaussianTerm]) -> tuple[list[Any], list[GaussianTerm]]:
    """Sites for Gaussian terms; and the terms that went into the store's base and its couplings."""
    groups: list[Any] = []
    folded = []
    for term in terms:
        if not term.noise.is_diagonal and term.noise.by_covariance:
            groups.append(NoiseSites(store, term.factor, term.residual.ravel(), term.noise.given))
            continue
        if term.noise.is_diagonal and term.noise.rank == term.noise.size:
            flat, precision = term.residual.ravel(), term.precision().diagonal()
            wide = (sp.csr_array(store.layout.matrix(flat)) != 0).sum(axis=1) > 2
            if wide.any():
                owner: Any = term.factor
                if isinstance(owner, Likelihood):
                    owner = owner.take(np.flatnonzero(wide))
                groups.append(NoiseSites(store, owner, flat[wide], 1 / precision[wide]))
            if wide.all():
                continue
            noise = Noise(term.noise.what, int((~wide).sum()), precision=precision[~wide])
            term = GaussianTerm(term.factor, flat[~wide].reshape(1, -1), noise)
        folded.append(term)
    if folded:
        forms = [term.information_form(store.layout) for term in folded]
        precision = sp.csr_array(sum(sp.csr_array(form[0]) for form in forms))
        store.base.precision[:-1] = precision.diagonal()
        store.base.shift[:-1] = sum(form[1] for form in forms)
        coupled = [t for t, form in zip(folded, forms, strict=True) if sp.triu(form[0], 1).nnz]
        if sp.triu(precision, 1).count_nonzero():
            groups.append(CouplingSites(store, coupled[0].factor, precision))
    return groups, folded


class _Whole(Factor):
    """A factor under its own name, for sites that do not match its entries one to one."""

    def __init__(self, factor: Factor) -> None:
        self._label, self.position = factor.label, -1

    @property
    def label(self) -> str:
        return self._label


class CouplingSites(PortedSites):
    """Gaussian belief propagation: a site for each exp(−Jₛₜ xₛ xₜ), all terms' couplings added."""

    exact = True
    is_whole_factor = False

    def __init__(self, store: Store, factor: Factor, precision: Matrix) -> None:
        rows, columns, self.couplings = sp.find(sp.triu(precision, 1))
        super().__init__(_Whole(factor), [Port(store, np.column_stack([rows, columns]))])

    def tilt(self, index: Index, cavity: Joined, marginal: Joined, power: float) -> Tilted:
        (natural,), (moments,) = cavity.split(), marginal.split()
        precision, shift, centre, var = (
            part.reshape(-1, 2).T for part in (*natural.parts, moments.mean, moments.var)
        )
        # Around the marginal's mean, where the backbone accounts for the factor's value.
        coupling = power * self.couplings[index]
        gradient = shift - precision * centre - coupling * centre[::-1]
        determinant = precision.prod(axis=0) - coupling**2
        determinant[~((determinant > 0) & (precision[0] > 0))] = np.nan
        move = (precision[::-1] * gradient - coupling * gradient[::-1]) / determinant
        log_site = 0.5 * ((gradient * move).sum(axis=0) - np.log(determinant * var.prod(axis=0)))
        found = GaussianMoments.of(
            (centre + move).T.ravel(), (precision[::-1] / determinant).T.ravel()
        )
        return Tilted(self.family.join([found]), log_site / power)


class NoiseSites(ProductSites):
    """A site for each residual that is Gaussian noise: `cov` is one matrix, or a variance each."""

    exact = True

    def __init__(self, store: Store, factor: Factor, residual: Any, cov: Array) -> None:
        width = len(cov) if cov.ndim == 2 else 1
        port, projection = project(store, residual, width, factor.label)
        whole = len(getattr(factor, "source", ())) == len(port.nodes)
        super().__init__(factor if whole else _Whole(factor), [port], projection)
        shape = self.count, width, width
        self.cov = np.broadcast_to(dense(cov), shape) if cov.ndim == 2 else cov.reshape(shape)

    def integrate(
        self, members: Array, real: ViewCavity, cavities: Any, marginals: Any, power: float
    ) -> Integral:
        noise = self.cov[members] / power
        total = real.cov + noise
        solved = np.linalg.solve(total, np.dstack([real.mean[:, :, None], real.cov]))
        both = noise @ solved
        log_z = -0.5 * ((real.mean * solved[:, :, 0]).sum(axis=1) + _log_det(total))
        if power != 1:
            log_z += 0.5 * (_log_det(noise) - power * _log_det(self.cov[members]))
        return Integral(log_z, [], both[:, :, 0], both[:, :, 1:])


def _log_det(cov: Array) -> Array:
    """log det (2π cov)."""
    return np.linalg.slogdet(cov)[1] + cov.shape[1] * LOG_2PI


class ProjectedSites(ProductSites):
    """Any group of Gaussian sites on views, with its moments passed on to the entries."""

    def __init__(self, store: Store, sites: GaussianSites) -> None:
        port, projection = project(store, sites.view, sites.width, sites.factor.label)
        super().__init__(sites.factor, [port], projection)
        self.on_views, self.delegated = sites, sites.delegated
        self.last_curvature = np.zeros((self.count if self.delegated else 0, *[sites.width] * 2))
        """The precision that each shard last added to its views, which is dear to ask for again."""

    def integrate(
        self, members: Array, real: ViewCavity, cavities: Any, marginals: Any, power: float
    ) -> Integral:
        sites = self.on_views
        cavity = sites.family.to_natural(sites.moments(real.mean.ravel(), real.cov))
        marginal = sites.moments(real.marginal.mean.ravel(), real.marginal.cov)
        moments, _, log_z = sites.tilt(members, cavity, marginal, power)
        log_z = np.full(len(members), np.nan) if log_z is None else log_z
        mean, cov = moments.mean.reshape(real.mean.shape), moments.cov.reshape(real.cov.shape)
        if self.delegated:
            self.last_curvature[members] = (
                sites.family.to_natural(moments) - cavity
            ).precision.reshape(cov.shape) / power
        return Integral(log_z, [], mean, cov)
