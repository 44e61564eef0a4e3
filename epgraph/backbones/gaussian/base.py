"""What the dense, sparse and chain backbones share: one joint Gaussian, kept exact."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix, dense
from epgraph.backbones.base import Backbone, Changes, Patch
from epgraph.backbones.gaussian.local import LocalGaussian
from epgraph.errors import Improper, InferenceError
from epgraph.factors.noise import GaussianTerm
from epgraph.graph import Layout
from epgraph.posterior.beliefs.gaussian import GaussianBelief
from epgraph.sites.base import GaussianSites

Visit = tuple[Patch, LocalGaussian, Array]
"""One site, a small Gaussian that holds its view, and the view's matrix in that Gaussian."""


class GaussianBackbone(Backbone):
    """Gaussian terms times Gaussian sites. A subclass factorises the product.

    Group k's flat view is `matrices[k] @ z + offsets[k]`, in the subclass's own coordinates z.
    """

    groups: list[GaussianSites]  # type: ignore[assignment]
    matrices: list[Matrix]
    offsets: list[Array]
    starts_with_marginals = True
    lost_digits = 0.0
    """An estimate of the decimal digits that rounding took from the last factorisation."""

    def __init__(
        self, layout: Layout, terms: Sequence[GaussianTerm], groups: Sequence[GaussianSites]
    ) -> None:
        self.layout, self.terms, self.groups = layout, list(terms), list(groups)
        self._visit: Visit | None = None

    @abstractmethod
    def _solve(self, sites: list[Any]) -> tuple[GaussianBelief, float]:
        """The Gaussian over z, and the log normaliser. Raises `Improper`."""

    def refresh(self, sites: list[Any]) -> None:
        self.joint, self._log_normaliser = self._solve(sites)
        self.sites = sites
        self._marginals: dict[int, Any] = {}

    def log_normaliser(self) -> float:
        return self._log_normaliser

    def belief(self) -> GaussianBelief:
        return self.joint

    def details(self) -> dict[str, Any]:
        return {"lost_digits": self.lost_digits}

    def site_slope(self, group: int, site: Any, z: Array | None = None) -> Array:
        """The gradient at z (or at 0) of the log of a group's sites."""
        value = self.offsets[group] if z is None else self.matrices[group] @ z + self.offsets[group]
        if site.precision.ndim == 1:
            slope = site.shift - site.precision * value
        else:
            value = value.reshape(site.shift.shape)
            slope = site.shift - np.einsum("nij,nj->ni", site.precision, value)
        return self.matrices[group].T @ slope.reshape(-1)

    def marginal(self, patch: Patch) -> Any:
        group = self.groups[patch.group]
        if self._visit:
            _, local, matrix = self._visit
            mean, cov = local.project(matrix)
            return group.moments(mean + self._offset(patch), cov[None])
        if patch.group not in self._marginals:
            matrix = self.matrices[patch.group]
            mean = matrix @ self.joint.mean + self.offsets[patch.group]
            blocks = self.joint.blocks(matrix, group.width)
            self._marginals[patch.group] = group.moments(mean, blocks)
        return self._marginals[patch.group][patch.index]

    # Sequential EP follows each update in a small Gaussian, and factorises afresh only when it
    # leaves that one.

    def stages(self, schedule: str) -> Iterator[list[Patch]]:
        if schedule in ("static", "greedy") and self.name == "chain":
            schedule = "parallel"  # they order the messages between steps, which are exact here
        if schedule not in ("sequential", "filter"):
            yield from super().stages(schedule)
            return
        self.sites = [site.copy() for site in self.sites]
        try:
            for self._visit in self._visits(schedule):  # noqa: B020
                yield [self._visit[0]]
        finally:
            self._visit = None

    @abstractmethod
    def _visits(self, schedule: str) -> Iterator[Visit]:
        """Every site in turn, with `_catch_up` called after the last of each small Gaussian."""

    def _catch_up(self) -> None:
        try:
            self.refresh(self.sites)
        except Improper as failure:
            raise InferenceError(
                f"rounding made the posterior of {failure} improper: use the parallel schedule"
            ) from None

    def _site_rows(self, group: int, site: int) -> Array:
        width = self.groups[group].width
        return dense(self.matrices[group][site * width : (site + 1) * width])

    def _offset(self, patch: Patch) -> Array:
        return self.offsets[patch.group].reshape(-1, self.groups[patch.group].width)[patch.index][0]

    def update(self, changes: Changes) -> None:
        if not self._visit:
            super().update(changes)
            return
        ((patch, natural),) = changes
        _, local, matrix = self._visit
        change, width = natural - self.sites[patch.group][patch.index], len(matrix)
        precision = change.precision.reshape(width, width)
        local.absorb(matrix, precision, change.shift.reshape(-1) - precision @ self._offset(patch))
        self.sites[patch.group][patch.index] = natural


class StackedBackbone(GaussianBackbone):
    """One whose coordinates are the layout's own, so that all its matrices are sparse."""

    def __init__(
        self, layout: Layout, terms: Sequence[GaussianTerm], groups: Sequence[GaussianSites]
    ) -> None:
        super().__init__(layout, terms, groups)
        self.matrices = [sp.csr_array(layout.matrix(group.view)) for group in groups]
        self.offsets = [group.view.offset for group in groups]
        self._residuals = [sp.csr_array(layout.matrix(term.residual)) for term in terms]
        self._mean = np.zeros(layout.size)


def terms_at(
    terms: Sequence[GaussianTerm], matrices: Sequence[Matrix], x: Array
) -> tuple[Array, float]:
    """The gradient and value of the terms' log density, given their residuals' matrices."""
    slope, value = np.zeros(len(x)), 0.0
    for term, matrix in zip(terms, matrices, strict=True):
        residual = (matrix @ x + term.residual.offset).reshape(term.residual.shape)
        weighted = term.noise.times_precision(residual)
        slope -= matrix.T @ weighted.reshape(-1)
        value += term.log_constant - 0.5 * float((weighted * residual).sum())
    return slope, value
