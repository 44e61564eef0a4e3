"""One Gaussian site for each entry of a likelihood.

With cavity N(m, v) and factor f, the tilted density is N(x; m, v) f(x) / Z. The new site is the
Gaussian of its mean and variance, divided by the cavity, and times Z (Minka, 2001).
"""

import numpy as np

from epgraph.arrays import Array, Index, kernel_argument
from epgraph.compiling.tracing import float64_if_loaded
from epgraph.errors import InferenceError, ModelError
from epgraph.factors.likelihood import Likelihood, Moments
from epgraph.families.gaussian import Gaussian, GaussianMoments, GaussianNatural
from epgraph.sites.base import FLAT, GaussianSites, Tilted

_CROWD = 20  # sites for each unknown; with fewer, a first sweep from flat sites does as well
_RUNAWAY_VARIANCE = 1e60  # a variance that only a variable with no prior at all reaches


class ScalarSites(GaussianSites):
    """One Gaussian site for each element of a `Likelihood`."""

    factor: Likelihood
    family = Gaussian()
    width = 1

    def __init__(self, factor: Likelihood) -> None:
        self.factor = factor
        self.view = factor.view
        self.count, self.has_density = factor.count, factor.has_log_density
        self.is_crowded = self.count >= _CROWD * sum(v.size for v in self.view.variables)

    def first_sites(self, proper: bool = False) -> GaussianNatural:
        guess = self.factor.first_site() or (0.0, 0.0)
        mean, precision = (np.array(np.broadcast_to(part, self.count), float) for part in guess)
        if self.is_crowded and (rough := self.factor.rough_site()):
            flat = precision <= 0
            mean, precision = np.where(flat, rough[0], mean), np.where(flat, rough[1], precision)
        if proper:
            precision[precision <= 0] = 1.0
        return GaussianNatural(precision, precision * mean)

    def log_factor(self, points: Array, index: Index) -> Array:
        return self.factor.take(index).evaluate(points)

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
        least = share.min(initial=np.inf)
        if not least > FLAT:
            cavity = self._widest(factor, cavity, marginal, share)
        base = self.family.to_mean(cavity)
        if least > -FLAT:
            log_z, mean, var = checked_moments(factor, base.mean, base.var, power)
        else:
            usable = share > -FLAT
            log_z, mean, var = out = np.full((3, len(usable)), np.nan)
            if usable.any():
                part = factor.take(np.flatnonzero(usable))
                out[:, usable] = checked_moments(part, base.mean[usable], base.var[usable], power)
        # The site is Z × marginal / cavity. In place, since there may be millions.
        log_site = np.square(marginal.mean - base.mean)
        log_site *= cavity.precision
        log_site += np.log(base.var / marginal.var)
        log_site *= 0.5
        log_site += log_z
        return Tilted(GaussianMoments.of(mean, var), log_site / power, log_z)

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


def checked_moments(factor: Likelihood, mean: Array, var: Array, power: float) -> Moments:
    with float64_if_loaded():
        moments = (
            factor.moments(mean, var) if power == 1 else factor.powered_moments(mean, var, power)
        )
    try:
        log_z, new_mean, new_var = out = [kernel_argument(part, mean.shape) for part in moments]
    except ValueError:
        raise ModelError(
            f"{factor.label}: moments must return log Z, mean and variance, each shaped like its "
            "arguments; pass per-entry data to Likelihood.__init__ by name"
        ) from None
    if any(np.isnan(part).any() for part in out):
        element = int(np.isnan(out).any(axis=0).argmax())
        raise InferenceError(
            f"the moments of {factor.describe(element)} are NaN for the cavity with mean "
            f"{mean[element]:g} and variance {var[element]:g}: try epgraph.check_factor"
        )
    return log_z, new_mean, new_var
