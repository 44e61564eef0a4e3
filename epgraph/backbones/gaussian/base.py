"""What the dense, sparse and chain backbones share: one joint Gaussian, kept exact.

With sites exp(hᵢ·uᵢ − uᵢ·τᵢ uᵢ / 2) on the views uᵢ = Bᵢ x + cᵢ, its precision is that of the
Gaussian terms plus Σᵢ Bᵢᵀ τᵢ Bᵢ. The backbones differ only in how they factorise that matrix.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix, dense
from epgraph.backbones.base import Backbone, Changes, Patch
from epgraph.backbones.gaussian.local import LocalGaussian, Visit
from epgraph.errors import Improper, InferenceError
from epgraph.factors.noise import GaussianTerm
from epgraph.families import GaussianMoments, GaussianNatural
from epgraph.graph import Layout
from epgraph.posterior import Belief
from epgraph.posterior.beliefs.gaussian import GaussianBelief
from epgraph.sites.base import GaussianSites


class GaussianBackbone(Backbone[GaussianNatural, GaussianMoments]):
    """Gaussian terms times Gaussian sites. A subclass factorises the product.

    Group k's flat view is `matrices[k] @ z + offsets[k]`, in the subclass's own coordinates z.
    """

    groups: list[GaussianSites]
    matrices: list[Matrix]
    offsets: list[Array]
    starts_with_marginals = stationary = True

    def __init__(
        self, layout: Layout, terms: Sequence[GaussianTerm], groups: Sequence[GaussianSites]
    ) -> None:
        self.layout, self.terms, self.groups = layout, list(terms), list(groups)
        self.visit: Visit | None = None
        """The site that a sequential sweep has reached."""

    @abstractmethod
    def _solve(self, sites: list[GaussianNatural]) -> tuple[GaussianBelief, float]:
        """The Gaussian over z, and the log normaliser. Raises `Improper`."""

    def refresh(self, sites: list[GaussianNatural]) -> None:
        self.joint, self._log_normaliser = self._solve(sites)
        self.sites = sites
        self._marginals: dict[int, GaussianMoments] = {}

    def log_normaliser(self) -> float:
        return self._log_normaliser

    def belief(self) -> Belief:
        return self.joint

    def details(self) -> dict[str, Any]:
        return {"lost_digits": self.lost_digits}

    def site_gradient(self, group: int, site: GaussianNatural, z: Array | None = None) -> Array:
        """The gradient at z (or at 0) of the log of a group's sites."""
        value = self.offsets[group] if z is None else self.matrices[group] @ z + self.offsets[group]
        return self.matrices[group].T @ site_gradient(site, value)

    def marginal(self, patch: Patch) -> GaussianMoments:
        group = self.groups[patch.group]
        if self.visit:
            return self.visit.marginal(group)
        if patch.group not in self._marginals:
            self._marginals[patch.group] = self._moments(patch.group)
        return self._marginals[patch.group][patch.index]

    def _moments(self, group: int) -> GaussianMoments:
        blocks = self.joint.blocks(self.matrices[group], self.groups[group].width)
        return self.groups[group].moments(self.view_mean(group), blocks)

    def view_mean(self, group: int) -> Array:
        """The mean of a group's flat view, without the cost of its variances."""
        return self.matrices[group] @ self.joint.mean + self.offsets[group]

    # Sequential EP follows each update in a small Gaussian, and factorises afresh only when it
    # leaves that one.

    def stages(self, schedule: str) -> Iterator[list[Patch]]:
        if schedule not in ("sequential", "filter"):
            yield from super().stages(schedule)
            return
        self.sites = [site.copy() for site in self.sites]
        try:
            for self.visit in self._visits(schedule):  # noqa: B020
                yield [self.visit.patch]
        finally:
            self.visit = None

    @abstractmethod
    def _visits(self, schedule: str) -> Iterator[Visit]:
        """Every site in turn, with `catch_up` called after the last of each small Gaussian."""

    def catch_up(self) -> None:
        """Factorise afresh, with the sites as they are now."""
        try:
            self.refresh(self.sites)
        except Improper as failure:
            raise InferenceError(
                f"rounding left the posterior of {failure} improper: try the parallel schedule"
            ) from None

    def _visit_to(
        self, group: int, site: int, local: LocalGaussian, matrix: Array | None = None
    ) -> Visit:
        rows = slice(site * self.groups[group].width, (site + 1) * self.groups[group].width)
        matrix = dense(self.matrices[group][rows]) if matrix is None else matrix
        return Visit(Patch(group, slice(site, site + 1)), local, matrix, self.offsets[group][rows])

    def update(self, changes: Changes[GaussianNatural]) -> None:
        if not self.visit:
            super().update(changes)
            return
        ((patch, natural),) = changes
        self.visit.replace(self.sites[patch.group], natural)


class StackedBackbone(GaussianBackbone):
    """One whose coordinates are the layout's own, so that all its matrices are sparse."""

    def __init__(
        self, layout: Layout, terms: Sequence[GaussianTerm], groups: Sequence[GaussianSites]
    ) -> None:
        super().__init__(layout, terms, groups)
        self.matrices = [sp.csr_array(layout.matrix(group.view)) for group in groups]
        self.offsets = [group.view.offset for group in groups]
        linear = (term.on(layout) for term in terms)
        self._linear = [term._replace(matrix=sp.csr_array(term.matrix)) for term in linear]
        self._mean = np.zeros(layout.size)

    def _exact_part(self, x: Array) -> tuple[Array, float]:
        """The gradient and the value of the terms' log density."""
        gradient, value = np.zeros(len(x)), 0.0
        for own_gradient, own_value in (term.gradient_and_value(x) for term in self._linear):
            gradient, value = gradient + own_gradient, value + own_value
        return gradient, value

    def _gradient(self, sites: list[GaussianNatural], x: Array) -> Array:
        """Of the log of the terms times the sites."""
        gradients = (self.site_gradient(k, site, x) for k, site in enumerate(sites))
        return sum(gradients, self._exact_part(x)[0])


def site_gradient(sites: GaussianNatural, at: Array) -> Array:
    """The gradient of the sites' logs, at these values of their flat view."""
    if sites.precision.ndim == 1:
        return sites.shift - sites.precision * at
    products = np.einsum("nij,nj->ni", sites.precision, at.reshape(sites.shift.shape))
    return (sites.shift - products).ravel()


def site_precision(sites: GaussianNatural) -> sp.csr_array:
    """The sites' precision on their flat view, which is block diagonal."""
    count = len(sites)
    blocks = sites.precision.reshape(count, sites.shift.size // count, -1)
    return sp.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()


def dense_bytes(
    layout: Layout, terms: Sequence[GaussianTerm], groups: Sequence[GaussianSites]
) -> float:
    """The dense backbone's memory: five square matrices, and three copies of all rows."""
    rows = sum(term.residual.size for term in terms) + sum(group.view.size for group in groups)
    return 8.0 * layout.size * (5 * layout.size + 3 * rows)
