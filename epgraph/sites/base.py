"""A group of sites: the stand-ins, all in one exponential family, for one batch of factors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Generic, NamedTuple

import numpy as np

from epgraph.arrays import Array, Index
from epgraph.families.family import Family, MeanT, NaturalT
from epgraph.families.gaussian import (
    Gaussian,
    GaussianMoments,
    GaussianNatural,
    MultivariateGaussian,
)
from epgraph.graph import Factor, View

if TYPE_CHECKING:
    from epgraph.sites.vector import DelegatedSites

FLAT = 1e-8
"""A cavity precision within this share of the marginal's is zero, up to rounding."""


class Tilted(NamedTuple, Generic[MeanT]):
    """Cavity × factor for some sites. A site whose cavity is improper has NaN throughout."""

    moments: MeanT
    log_site: Array
    """The log of the site at its marginal's mean: its share of the evidence."""
    log_z: Array | None = None
    """The log integral of the normalised cavity × factor."""


class SiteGroup(ABC, Generic[NaturalT, MeanT]):
    """`count` sites in one `family`, which stand in for `factor`."""

    factor: Factor
    family: Family[NaturalT, MeanT]
    count: int
    fixed = False
    """Whether `first_sites` are the factors themselves, whatever the cavity."""
    is_whole_factor = True
    """False if the backbone holds the rest of each factor, so that a site has no Z of its own."""
    delegated: DelegatedSites | None = None
    """The sites behind these whose moments come from shards, if any."""

    @abstractmethod
    def tilt(self, index: Index, cavity: NaturalT, marginal: MeanT, power: float) -> Tilted[MeanT]:
        """Cavity × factor^power for the sites at `index`."""

    def first_sites(self, proper: bool = False) -> NaturalT:
        """The sites to start from; with `proper`, every one has some weight."""
        return self.family.flat(self.count)

    def from_saved(self, parts: tuple[Array, ...]) -> tuple[Array, ...]:
        """The parts of its sites, from those that an earlier run has kept."""
        return parts

    def sources(self) -> Array:
        """For each site, the position in the graph of the factor that it stands for, or −1."""
        source = getattr(self.factor, "source", None)
        if source is not None and len(source) == self.count:
            return source
        return np.full(self.count, self.factor.position if source is None else -1)

    def entries(self) -> Array:
        """Beside `sources`: the flat index within that factor."""
        return getattr(self.factor, "entry", np.arange(self.count))

    def leave_one_out(
        self, index: Index, cavity: NaturalT, marginal: MeanT, tilted: Tilted[MeanT]
    ) -> Array | None:
        """At the end of a run, the log predictive densities of the `entries` of these sites."""
        return tilted.log_z

    def labels(self, sites: Array) -> list[str]:
        """For each of these sites, the label of the factor that the user added."""
        if (graph := self.factor.graph) is None:
            return [self.factor.label] * len(sites)
        positions, which = np.unique(self.sources()[sites], return_inverse=True)
        labels = [(graph.factors[k] if k >= 0 else self.factor).label for k in positions]
        return [labels[k] for k in which]


class GaussianSites(SiteGroup[GaussianNatural, GaussianMoments]):
    """Gaussian sites, each on `width` consecutive entries of the flat `view`."""

    family: Gaussian | MultivariateGaussian
    view: View
    width: int
    has_density = False
    """Whether `log_factor` answers."""
    is_crowded = False
    """Whether they far outnumber the unknowns, and so start as Gaussians at their data."""

    @abstractmethod
    def moments(self, mean: Array, blocks: Array) -> GaussianMoments:
        """Mean parameters from the means of the sites' entries, and their covariance blocks."""

    def log_factor(self, points: Array, index: Index) -> Array:
        """The log factor at `points`, which have a first axis before that over these sites."""
        raise NotImplementedError
