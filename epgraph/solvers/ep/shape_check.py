"""A warning where the tilted densities, and so the posterior, are far from Gaussian."""

import numpy as np

from epgraph.backbones.base import Patch
from epgraph.errors import AccuracyWarning, warn
from epgraph.posterior.tilted import shape_of_tilted
from epgraph.sites.base import FLAT
from epgraph.sites.scalar import ScalarSites
from epgraph.solvers.ep.loop import Loop

# A half-Gaussian is at 0.19 from the Gaussian of its moments, and an exponential at 0.31; two
# modes six sds apart are at 0.39.
_FAR = 0.35
_SITES_CHECKED = 24  # in each batch, so that the check costs far less than a sweep
_LEAST_SHARE = 0.05  # of a marginal's precision; a weaker site leaves it nearly Gaussian


def check_shapes(loop: Loop) -> float | None:
    """The largest total variation distance found, among each batch's most telling sites."""
    largest = None
    for k, group in enumerate(loop.backbone.groups):
        if not isinstance(group, ScalarSites) or group.fixed or not group.factor.has_log_density:
            continue
        factor = group.factor
        marginal, site = loop.backbone.marginal(Patch(k)), loop.backbone.sites[k]
        # A site can distort its marginal only as far as it makes up that marginal's precision.
        share = site.precision * marginal.var
        weight = np.where(share < 1 - FLAT, np.abs(share), -1.0)
        chosen = np.argpartition(-weight, min(_SITES_CHECKED, group.count - 1))[:_SITES_CHECKED]
        chosen = chosen[weight[chosen] > _LEAST_SHARE]
        if not len(chosen):
            continue
        cavity = group.family.to_mean(group.family.to_natural(marginal[chosen]) - site[chosen])
        distance = shape_of_tilted(factor.take(chosen), cavity.mean, cavity.var)[4]
        largest = max(largest or 0.0, float(distance.max()))
        if distance.max() > _FAR:
            warn(
                f"the posterior at {factor.describe(chosen[distance.argmax()])} is far from "
                f"Gaussian (total variation {distance.max():.2f}), so its mean and sd say little "
                "of its shape: see post.corrected(factor), or compare with HMC",
                AccuracyWarning,
            )
    return largest
