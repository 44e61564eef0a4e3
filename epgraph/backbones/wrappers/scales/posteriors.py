"""The variational posterior of unknown scales, each of which stands for a precision λ.

Given n Gaussian residuals whose expected squares sum to S,  q(s) ∝ prior(s) λ^(n/2) exp(−λ S / 2).
Under Gamma priors on precisions that is again a Gamma. Any other is kept as a table (Teng, Nathoo
and Johnson, 2017, section 2.3, with an inverse gamma).
"""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.families import Gamma
from epgraph.posterior import Belief
from epgraph.posterior.beliefs.families import FamilyBelief
from epgraph.posterior.beliefs.tabulated import TabulatedBelief
from epgraph.structure.parameters import Scales

_POINTS = 401  # in a table; the trapezoid rule then has eight digits on a smooth density
_DROP = 30.0  # nats below the top, beyond which a table leaves out less than rounding
_FIRST_REACH = 60.0  # in log s, to each side of the data's own estimate: any prior lies within
_ZOOMS = 4  # each narrows the table up to 200 times, enough for 10¹² residuals


class ScalePosterior(ABC):
    """After `take`, each λ has the mean and the variance of a Gamma of this `shape` and `rate`."""

    shape: Array
    rate: Array
    log_z: float
    """The log integral of the unnormalised q."""

    @abstractmethod
    def take(self, counts: Array, squares: Array) -> None:
        """Take n and S, for each scale."""

    @abstractmethod
    def belief(self) -> Belief: ...


class GammaScales(ScalePosterior):
    def __init__(self, scales: Scales) -> None:
        self._layout, self._log_prior = scales.layout, 0.0
        self.shape, self.rate = self._prior = np.outer([1.0, 0.0], np.ones(scales.layout.size))
        for prior, (entries, multiples) in scales.priors:
            form = prior.as_conjugate()
            assert form is not None
            np.add.at(self._prior[0], entries, form.a - 1)
            np.add.at(self._prior[1], entries, form.b * multiples)
            self._log_prior += float((form.log_constant + (form.a - 1) * np.log(multiples)).sum())

    def take(self, counts: Array, squares: Array) -> None:
        self.shape, self.rate = self._prior + 0.5 * np.array([counts, squares])
        for entry in np.flatnonzero((self.rate <= 0) | (self.shape <= 0))[:1]:
            raise ModelError(
                f"the precision '{self._layout.describe(entry)}' needs one proper prior, such as "
                "Gamma(x, 1, 1)"
            )
        self.log_z = self._log_prior + float(
            (gammaln(self.shape) - self.shape * np.log(self.rate)).sum()
        )

    def belief(self) -> FamilyBelief:
        return FamilyBelief(self._layout, Gamma(), Gamma.natural(self.shape, self.rate))


class TabulatedScales(ScalePosterior):
    def __init__(self, scales: Scales, powers: Array) -> None:
        """λ = s^power."""
        self._layout, self._priors, self._powers = scales.layout, scales.priors, powers

    def _log_prior(self, log_s: Array) -> Array:
        """Of log s."""
        total = log_s.copy()
        for prior, (entries, multiples) in self._priors:
            u, form = multiples * np.exp(log_s[:, entries]), prior.as_conjugate()
            own = (
                form.log_constant + (form.a - 1) * np.log(u) - form.b * u
                if form
                else prior.evaluate(u)
            )
            np.add.at(total.T, entries, own.T)
        return total

    def take(self, counts: Array, squares: Array) -> None:
        """Tabulate q(log s), on a range that closes in on where it matters."""
        centre = self._powers * np.log((counts + 1) / np.where(counts > 0, squares + 1e-300, 1.0))
        low, high, scales = centre - _FIRST_REACH, centre + _FIRST_REACH, np.arange(len(centre))
        for _ in range(_ZOOMS):
            log_s = np.linspace(low, high, _POINTS)
            precision = np.exp(self._powers * log_s)
            log_q = self._log_prior(log_s) + 0.5 * (
                counts * self._powers * log_s - squares * precision
            )
            top = log_q.max(axis=0)
            matters, step = log_q > top - _DROP, log_s[1] - log_s[0]
            low = log_s[matters.argmax(axis=0), scales] - step
            high = log_s[::-1][matters[::-1].argmax(axis=0), scales] + step
        mass = np.exp(log_q - top)
        self._knots, self._mass = np.exp(log_s), mass / mass.sum(axis=0)
        self.log_z = float((top + np.log(mass.sum(axis=0) * step)).sum())
        mean, var = self._moments(precision)
        self.shape, self.rate = mean**2 / var, mean / var

    def _moments(self, values: Array) -> tuple[Array, Array]:
        mean = (self._mass * values).sum(axis=0)
        return mean, (self._mass * (values - mean) ** 2).sum(axis=0)

    def belief(self) -> TabulatedBelief:
        density, (mean, var) = self._mass / self._knots, self._moments(self._knots)
        density /= np.trapezoid(density, self._knots, axis=0)
        cov = sp.diags_array(var, format="csr")
        return TabulatedBelief(self._layout, mean, cov, self._knots.T, density.T)
