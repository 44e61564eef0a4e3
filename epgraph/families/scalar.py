"""Families on one continuous number, written from their sufficient statistics.

A member's density is exp(Σₖ natural[k] · statistics(x)[k] − log_partition(natural)).
"""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import special

from epgraph.arrays import Array, namespace
from epgraph.families.family import Family, Parameters

# Beyond these, exp and expit no longer give distinct numbers inside the domain.
_FARTHEST = {"positive": 300.0, "unit": 36.0}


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


def transformed(free: Any, domain: str) -> tuple[Any, Any]:
    """NumPy's or JAX's real numbers mapped into a domain by exp or expit, and the log Jacobian."""
    xp, functions = namespace(free)
    if domain == "real":
        return free, xp.broadcast_to(0.0, free.shape)
    if domain == "positive":
        return xp.exp(free), free
    return functions.expit(free), -abs(free) - 2 * xp.log1p(xp.exp(-abs(free)))


def constrained(free: Array, domain: str) -> tuple[Array, Array]:
    """`transformed`, with no weight on the points that rounding would put on the domain's edge."""
    if domain == "real":
        return transformed(free, domain)
    inside = np.clip(free, -_FARTHEST[domain], _FARTHEST[domain])
    x, log_jacobian = transformed(inside, domain)
    return x, np.where(inside == free, log_jacobian, -np.inf)


def unconstrained(x: Array, domain: str) -> Array:
    """The inverse of `constrained`."""
    if domain == "real":
        return x
    with np.errstate(divide="ignore"):
        free = np.log(x) if domain == "positive" else special.logit(x)
    return np.clip(free, -_FARTHEST[domain], _FARTHEST[domain])


def trigamma(x: Array) -> Array:
    return special.zeta(2, x)
