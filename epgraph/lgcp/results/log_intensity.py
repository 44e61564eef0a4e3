"""A posterior log intensity, and the correction that its mean needs for skew.

Where no events were seen the log intensity is skewed to the left, and exp(mean + variance / 2)
overstates the intensity. A site's tilted distribution, cavity × likelihood, has that skew, and
gives the mean by one more integral: e^x N(x; m, v) = exp(m + v/2) N(x; m + v, v).
"""

from dataclasses import dataclass

import numpy as np

from epgraph.factors import Poisson
from epgraph.graph import View
from epgraph.posterior import Posterior


@dataclass(frozen=True, eq=False)
class LogIntensity:
    """log E exp(view) = mean + variance / 2 + skew, entry by entry."""

    posterior: Posterior
    view: View
    skew: np.ndarray

    @classmethod
    def observed(cls, posterior: Posterior, likelihood: Poisson) -> "LogIntensity":
        """The field under a likelihood, from a posterior that holds its sites."""
        marginal = posterior[likelihood.view]
        seen = likelihood.merged([likelihood])
        mean, var = (part.ravel()[seen.entry] for part in posterior.cavity(likelihood))
        tilt = seen.moments(mean + var, var)[0] - seen.moments(mean, var)[0]
        gaussian = np.ravel(marginal.mean + marginal.var / 2)[seen.entry]
        skew = np.zeros(likelihood.count)
        skew[seen.entry] = mean + var / 2 + tilt - gaussian
        return cls(posterior, likelihood.view, skew.reshape(likelihood.shape))
