"""Gaussian noise whose precision changes between sweeps, held as sites that are always exact."""

import numpy as np

from epgraph.arrays import LOG_2PI, Index
from epgraph.factors.noise import GaussianTerm
from epgraph.families import GaussianMoments, GaussianNatural
from epgraph.sites.base import Tilted
from epgraph.sites.scalar import ScalarSites


class ScaledSites(ScalarSites):
    """One for each number of a diagonal term. Whoever owns the scale sets `precision`."""

    fixed = True

    def __init__(self, unit: GaussianTerm) -> None:
        self.factor, self.view = unit.factor, unit.residual.ravel()  # type: ignore[assignment]
        self.count = self.view.size
        self.precision = self.unit = unit.precision().diagonal()

    def first_sites(self, proper: bool = False) -> GaussianNatural:
        return GaussianNatural(self.precision.copy(), np.zeros(self.count))

    def tilt(
        self, index: Index, cavity: GaussianNatural, marginal: GaussianMoments, power: float
    ) -> Tilted[GaussianMoments]:
        precision, base = self.precision[index], self.family.to_mean(cavity)
        moments = self.family.to_mean(cavity + GaussianNatural(power * precision, 0 * precision))
        log_site = 0.5 * (np.log(precision) - LOG_2PI - precision * marginal.mean**2)
        predicted = GaussianMoments.of(base.mean, base.var + 1 / precision)
        return Tilted(moments, log_site, self.family.log_density(predicted, 0 * precision))
