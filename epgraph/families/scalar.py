"""Families on one continuous number, written from their sufficient statistics.

A member's density is exp(Σₖ natural[k] · statistics(x)[k] − log_partition(natural)).
"""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import special

from epgraph.arrays import Array
from epgraph.families.family import Family, Parameters
from epgraph.numerics.transforms import unconstrained


class ScalarFamily(Family[Parameters, Parameters]):
    """The base of `Gamma`, `Beta` and users' families.

    Natural and mean parameters are both plain `Parameters`, with an array for each statistic.
    """

    domain: ClassVar[str]
    """The domain of the variables that it can stand for: "real", "positive" or "unit"."""

    @abstractmethod
    def statistics(self, x: Array) -> tuple[Array, ...]:
        """The sufficient statistics at `x`."""

    @abstractmethod
    def log_partition(self, natural: Parameters) -> Array:
        """The log normaliser of proper members."""

    @abstractmethod
    def distribution(self, natural: Parameters) -> Any:
        """The members as one frozen SciPy distribution."""

    @abstractmethod
    def typical(self) -> tuple[float, ...]:
        """The natural parameters of one proper member, to start from where there is no prior."""

    def flat(self, count: int) -> Parameters:
        return Parameters(*np.zeros((len(self.typical()), count)))

    def log_kernel(self, natural: Parameters, x: Array) -> Array:
        """The unnormalised log density. The last axis of `x` runs over the members."""
        pairs = zip(natural.parts, self.statistics(x), strict=True)
        return np.asarray(sum(a * t for a, t in pairs))

    def bulk(self, natural: Parameters) -> tuple[Array, Array]:
        """Roughly, the centre and spread of proper members, on the scale of `unconstrained`."""
        levels = special.ndtr(np.array([[-1.0], [0.0], [1.0]]))
        low, middle, high = unconstrained(self.distribution(natural).ppf(levels), self.domain)
        return middle, (high - low) / 2

    def difference(self, moments: Parameters, reference: Parameters) -> Array:
        (centre, spread), (its_centre, its_spread) = (
            self.bulk(self.to_natural(member)) for member in (moments, reference)
        )
        return np.stack([(centre - its_centre) / its_spread, spread / its_spread - 1])


def trigamma(x: Array) -> Array:
    return special.zeta(2, x)
