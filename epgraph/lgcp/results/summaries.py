"""What `Intensity` answers with."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from epgraph.errors import ModelError


@dataclass(frozen=True, eq=False)
class Estimate:
    """The intensity at some places: events per unit area, and per step if there are steps.

    Attributes:
        mean: its posterior mean.
        log_mean: the posterior mean of its logarithm.
        log_sd: the posterior sd of its logarithm, which the other answers take to be Gaussian.
    """

    mean: np.ndarray
    log_mean: np.ndarray
    log_sd: np.ndarray

    @property
    def median(self) -> np.ndarray:
        """The posterior median."""
        return np.exp(self.log_mean)

    @property
    def sd(self) -> np.ndarray:
        """The posterior standard deviation."""
        return self.mean * np.sqrt(np.expm1(self.log_sd**2))

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """The intensity that is not passed with probability `q`."""
        return np.exp(self.log_mean + self.log_sd * special.ndtri(_probability(q, "q")))

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The central credible interval."""
        low, high = tails(level)
        return self.quantile(low), self.quantile(high)

    def exceedance(self, threshold: ArrayLike) -> np.ndarray:
        """The probability that the intensity is above `threshold`."""
        with np.errstate(divide="ignore"):
            log_threshold = np.log(np.maximum(threshold, 0))
        return special.ndtr((self.log_mean - log_threshold) / self.log_sd)


@dataclass(frozen=True, eq=False)
class Count:
    """The number of events that the intensity would give in a region: a mixture of Poissons.

    Attributes:
        mean: the expected number.
        rates: posterior draws of the intensity's integral over the region.
    """

    mean: float
    rates: np.ndarray

    def exceedance(self, events: ArrayLike) -> np.ndarray:
        """The probability of more than this many events."""
        most = np.floor(np.expand_dims(events, -1))
        return np.where(most < 0, 1.0, special.pdtrc(np.maximum(most, 0), self.rates)).mean(axis=-1)

    def quantile(self, q: float) -> int:
        """The least number of events that is not passed with probability `q`."""
        q = float(_probability(q, "q"))
        low, high = -1, int(self.rates.max() + 10 * np.sqrt(self.rates.max()) + 20)  # past any tail
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self.exceedance(float(middle)) > 1 - q else (low, middle)
        return high

    def interval(self, level: float = 0.95) -> tuple[int, int]:
        """The central predictive interval."""
        low, high = tails(level)
        return self.quantile(low), self.quantile(high)

    def __repr__(self) -> str:
        low, high = self.interval()
        return f"Count(mean {self.mean:,.4g}, 95% interval {low:,} to {high:,})"


@dataclass(frozen=True, eq=False)
class Check:
    """The pattern's L-function, and the pointwise envelope of patterns drawn from the posterior.

    Attributes:
        r: the distances.
        observed: L(r) of the events.
        replicates: L(r) of each simulated pattern, a row each.
        low: the envelope's lower edge.
        median: its middle.
        high: its upper edge.
    """

    r: np.ndarray
    observed: np.ndarray
    replicates: np.ndarray
    low: np.ndarray
    median: np.ndarray
    high: np.ndarray

    @property
    def outside(self) -> np.ndarray:
        """At which distances the events leave the envelope."""
        return (self.observed < self.low) | (self.observed > self.high)

    def __repr__(self) -> str:
        outside = self.outside.sum()
        return f"Check(L is outside its envelope at {outside} of {len(self.r)} distances)"


def tails(level: float) -> tuple[float, float]:
    """The probabilities at the two ends of a central interval."""
    tail = (1 - float(_probability(level, "level"))) / 2
    return tail, 1 - tail


def _probability(value: ArrayLike, name: str) -> np.ndarray:
    numbers = np.asarray(value, dtype=float)
    if not np.all((numbers > 0) & (numbers < 1)):
        raise ModelError(f"{name} must be between 0 and 1, not {value!r}")
    return numbers
