"""Sites that are a product of one-variable messages."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from epgraph.arrays import Array, Index
from epgraph.families.product import Joined, Product
from epgraph.sites.base import SiteGroup, Tilted
from epgraph.sites.product.projection import JointCavity, Projection, Together, ViewCavity
from epgraph.sites.product.stores import Port


class Integral(NamedTuple):
    """Cavity × factor. Only the Gaussian part of the cavity has been normalised."""

    log_z: Array
    moments: list[Any]
    """The mean parameters at each port that is not Gaussian."""
    mean: Any = None
    """With `cov`, the moments of the real views."""
    cov: Any = None


class PortedSites(SiteGroup[Joined, Joined]):
    """Sites that send a message through each of their `ports`."""

    family: Product
    factor: Any
    exact = False
    """Whether a message, given its cavity, loses nothing: belief propagation, not just EP."""

    def __init__(self, factor: Any, ports: list[Port]) -> None:
        self.factor, self.ports, self.count = factor, ports, len(ports[0].nodes)
        self.family = Product([p.family for p in ports], [p.nodes.shape[1] for p in ports])

    def from_saved(self, parts: tuple[Array, ...]) -> tuple[Array, ...]:
        """The first release sent a message of its own to each real view."""
        if self.ports[0].views == 1 or parts[0].ndim != 2:
            return parts
        return (
            (parts[0][:, :, None] * np.eye(parts[0].shape[1]))[:, None],
            parts[1][:, None],
            *parts[2:],
        )

    def check(self, sites: Any) -> None:
        """Raise if the run has ended in a state that this factor forbids."""


class ProductSites(PortedSites):
    """A subclass integrates over the factor's arguments. Real ones come through the first port."""

    has_loo = True

    def __init__(
        self, factor: Any, ports: list[Port], projection: Projection | Together | None = None
    ) -> None:
        super().__init__(factor, ports)
        self.projection = projection

    @abstractmethod
    def integrate(
        self, members: Array, real: Any, cavities: list[Any], marginals: list[Any], power: float
    ) -> Integral:
        """`real` is the real views' `ViewCavity`, if any. The lists hold natural parameters."""

    def tilt(self, index: Index, cavity: Joined, marginal: Joined, power: float) -> Tilted:
        members = np.arange(*index.indices(self.count)) if isinstance(index, slice) else index
        if self.projection is None:
            return self._tilt(members, None, cavity, marginal, power)
        usable = self.projection.usable(cavity.split()[0], marginal.split()[0])
        if usable.all():
            real = self.projection.cavity(members, cavity.split()[0], marginal.split()[0])
            return self._tilt(members, real, cavity, marginal, power)
        moments, (log_site, log_z) = marginal.copy(), np.full((2, len(members)), np.nan)
        moments.parts[0][:] = np.nan
        if usable.any():
            found = self.tilt(members[usable], cavity[usable], marginal[usable], power)
            moments[usable], log_site[usable], log_z[usable] = found
        return Tilted(moments, log_site, log_z)

    def _tilt(
        self,
        members: Array,
        real: ViewCavity | JointCavity | None,
        cavity: Joined,
        marginal: Joined,
        power: float,
    ) -> Tilted:
        first = 0 if real is None else 1
        families: list[Any] = self.family.families[first:]
        cavities = cavity.split()[first:]
        marginals = [
            f.to_natural(m) for f, m in zip(families, marginal.split()[first:], strict=True)
        ]
        found = self.integrate(members, real, cavities, marginals, power)

        def over(normalisers: list[Any]) -> Array:
            pairs = zip(families, normalisers, strict=True)
            return found.log_z - sum(family.log_partition(natural) for family, natural in pairs)

        moments, log_site = found.moments, over(marginals)
        if real is not None:
            moments = [real.entry_moments(found.mean, found.cov), *moments]
            log_site = log_site + real.log_ratio
        with np.errstate(invalid="ignore"):
            log_z = over(cavities) if self.has_loo else None
        return Tilted(self.family.join(moments), log_site / power, log_z)
