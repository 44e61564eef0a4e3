"""Groups of sites: how a batch of factors turns cavities into moments."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from epgraph.arrays import Array, Index
from epgraph.compiling.tracing import float64_if_loaded
from epgraph.errors import InferenceError, ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.families.family import Family
from epgraph.families.gaussian import Gaussian, GaussianMoments, GaussianNatural
from epgraph.graph import Factor, View

FLAT = 1e-8
"""A cavity precision within this share of the marginal's is zero, up to rounding."""
_RUNAWAY_VARIANCE = 1e60


class Tilted(NamedTuple):
    """Cavity × factor for some sites. A site whose cavity is improper has NaN throughout."""

    moments: Any
    log_height: Array
    """The log of the site's value at its marginal's mean: its share of the evidence."""
    log_z: Array | None = None
    """The log integral of the normalised cavity × factor."""


class SiteGroup(ABC):
    """The sites that stand in for one batch of factors, all in one family."""

    factor: Any
    family: Family
    count: int

    @abstractmethod
    def tilt(self, index: Index, cavity: Any, marginal: Any, power: float) -> Tilted:
        """Cavity × factor^power for the sites at `index`.

        `cavity` is in natural parameters, and `marginal` in mean parameters.
        """

    def first_sites(self, proper: bool = False) -> Any:
        """The sites to start from; with `proper`, every one has some weight."""
        return self.family.flat(self.count)

    def labels(self, sites: Array) -> list[str]:
        """For each of these sites, the label of the factor that the user added."""
        source = getattr(self.factor, "source", None)
        if source is None or len(source) != self.count or self.factor.graph is None:
            return [self.factor.label] * len(sites)
        positions, which = np.unique(source[sites], return_inverse=True)
        labels = [self.factor.graph.factors[position].label for position in positions]
        return [labels[k] for k in which]


class GaussianSites(SiteGroup):
    """Gaussian sites, each on `width` consecutive entries of the flat `view`."""

    view: View
    width: int

    @abstractmethod
    def moments(self, mean: Array, blocks: Array) -> GaussianMoments:
        """Mean parameters from the means of the sites' entries, and their covariance blocks."""


class ScalarSites(GaussianSites):
    """One Gaussian site for each element of a `Likelihood`."""

    family: Gaussian = Gaussian()
    width = 1

    def __init__(self, factor: Likelihood) -> None:
        self.factor = factor
        self.view = factor.view
        self.count = factor.count

    def first_sites(self, proper: bool = False) -> GaussianNatural:
        guess = self.factor.first_site() or (0.0, 0.0)
        mean, precision = (np.array(np.broadcast_to(part, self.count), float) for part in guess)
        if proper:
            precision[precision <= 0] = 1.0
        return GaussianNatural(precision, precision * mean)

    def moments(self, mean: Array, blocks: Array) -> GaussianMoments:
        var = blocks.reshape(-1)
        # An entry that the model fixes exactly gets a width that nothing else can notice.
        fixed = var <= (1e-15 * mean) ** 2
        if fixed.any():
            var = np.where(fixed, (1e-9 * np.maximum(np.abs(mean), 1.0)) ** 2, var)
        return GaussianMoments.of(mean, var)

    def tilt(
        self, index: Index, cavity: GaussianNatural, marginal: GaussianMoments, power: float
    ) -> Tilted:
        factor = self.factor.take(index)
        share = cavity.precision * marginal.var
        usable = share > -FLAT
        if not (share > FLAT).all():
            cavity = self._widest(factor, cavity, marginal, share)
        base = self.family.to_mean(cavity)
        if usable.all():
            log_z, mean, var = _checked_moments(factor, base.mean, base.var, power)
        else:
            log_z, mean, var = out = np.full((3, len(usable)), np.nan)
            if usable.any():
                part = factor.take(np.flatnonzero(usable))
                out[:, usable] = _checked_moments(part, base.mean[usable], base.var[usable], power)
        # The site is Z × marginal / cavity.
        gap = marginal.mean - base.mean
        log_height = log_z + 0.5 * (gap**2 / base.var + np.log(base.var / marginal.var))
        return Tilted(GaussianMoments.of(mean, var), log_height / power, log_z)

    @staticmethod
    def _widest(
        factor: Likelihood, cavity: GaussianNatural, marginal: GaussianMoments, share: Array
    ) -> GaussianNatural:
        """A flat cavity, as when a factor is its variable's only prior, as a very wide Gaussian."""
        flat = np.abs(share) <= FLAT
        runaway = flat & (marginal.var > _RUNAWAY_VARIANCE)
        if runaway.any():
            raise ModelError(
                f"nothing constrains the view of {factor.describe(int(np.argmax(runaway)))}: "
                "give it a prior, such as a wide Normal"
            )
        added = np.where(flat, FLAT / marginal.var - cavity.precision, 0.0)
        return cavity + GaussianNatural(added, added * marginal.mean)


def _checked_moments(factor: Likelihood, mean: Array, var: Array, power: float) -> Array:
    with float64_if_loaded():
        moments = (
            factor.moments(mean, var) if power == 1 else factor.powered_moments(mean, var, power)
        )
    try:
        out = np.array([np.broadcast_to(part, mean.shape) for part in moments], float)
        out = out.reshape(3, len(mean))
    except ValueError:
        raise ModelError(
            f"{factor.label}: moments must return log Z, mean and variance, each shaped like its "
            "arguments; pass per-entry data to Likelihood.__init__ by name"
        ) from None
    if np.isnan(out).any():
        element = int(np.isnan(out).any(axis=0).argmax())
        raise InferenceError(
            f"the moments of {factor.describe(element)} are NaN for the cavity with mean "
            f"{mean[element]:g} and variance {var[element]:g}: try epgraph.check_factor"
        )
    return out


def split(batches: Iterable[Factor]) -> tuple[list[Any], list[GaussianSites]]:
    """The exact `GaussianTerm`s among these factors, and Gaussian sites for the rest."""
    terms, groups = [], []
    for batch in batches:
        term = batch.gaussian()
        if term is None:
            groups.append(gaussian_sites(batch))
        elif term.residual.size:
            terms.append(term)
    return terms, groups


def gaussian_sites(batch: Factor) -> GaussianSites:
    """The Gaussian sites that stand in for a batch of factors on real variables."""
    if isinstance(batch, Likelihood) and len(batch.views) == 1:
        return ScalarSites(batch)
    from epgraph.sites.vector import vector_sites

    return vector_sites(batch)
