"""One Gaussian site for each observed class, on the other classes' logits less its own."""

import numpy as np

from epgraph.arrays import Array, variances
from epgraph.families.gaussian import GaussianMoments, GaussianNatural
from epgraph.numerics.softmax import softmax_moments
from epgraph.sites.narrow import NarrowSites
from epgraph.sites.vector import VectorMoments

# Logits are often tied, as when few coefficients serve many classes, and a site needs a covariance
# of full rank. So each gets noise of its own: this share of its variance, and this much.
_RELATIVE_NOISE, _LEAST_NOISE = 1e-7, 1e-10


class SoftmaxSites(NarrowSites):
    """For the batch that `Softmax.against_observed` gives."""

    def first_sites(self, proper: bool = False) -> GaussianNatural:
        """Newton's step from equal logits. From flat sites, the first sweep would overshoot."""
        sites, share = self.family.flat(self.count), 1 / (self.width + 1)
        sites.precision[:], sites.shift[:] = share * (np.eye(self.width) - share), -share
        return sites

    def moments(self, mean: Array, blocks: Array) -> GaussianMoments:
        noise = _RELATIVE_NOISE * variances(blocks) + _LEAST_NOISE
        return super().moments(mean, blocks + noise[:, :, None] * np.eye(self.width))

    def integrate(
        self, members: Array, base: GaussianMoments, marginal: GaussianMoments, power: float
    ) -> VectorMoments:
        return softmax_moments(base.mean, base.cov, power)
