"""Factors that are already members of their variable's family, and so are their own sites."""

from typing import Any

import numpy as np
from scipy.special import betaln, gammaln

from epgraph import factors, families
from epgraph.arrays import LOG_2PI, Array
from epgraph.families.product import Joined
from epgraph.sites.product.arguments import Arguments
from epgraph.sites.product.base import Integral, ProductSites


class ConjugateSites(ProductSites):
    """Factors exp(log_constant + natural · statistics(x))."""

    fixed = exact = True

    def __init__(self, arguments: Arguments, natural: Any, log_constant: Array) -> None:
        super().__init__(arguments.batch, [arguments.entries[0].port])
        self.natural, self.log_constant = natural, log_constant

    def first_sites(self, proper: bool = False) -> Joined:
        return self.family.join([self.natural.copy()])

    def integrate(
        self, members: Array, real: None, cavities: list[Any], marginals: list[Any], power: float
    ) -> Integral:
        family, tilted = self.ports[0].family, cavities[0] + power * self.natural[members]
        log_z = power * self.log_constant[members] + family.log_partition(tilted)
        return Integral(log_z, [family.to_mean(tilted)])


def conjugate_sites(arguments: Arguments) -> ConjugateSites | None:
    """The batch's exact sites, if it has any. A subclass may have another density, so has none."""
    if arguments.real or len(arguments.entries) != 1 or arguments.entries[0].offset.any():
        return None
    batch, (entry,) = arguments.batch, arguments.entries
    kind, family, slope = type(batch), type(entry.port.family), entry.slope
    if family is families.Gamma and (slope > 0).all():
        if kind is factors.Gamma and not batch.unknown:
            shape, rate = batch.concentration, batch.rate
            constant = shape * np.log(rate) - gammaln(shape) + (shape - 1) * np.log(slope)
            return ConjugateSites(arguments, family.natural(shape, rate * slope), constant)
        if kind is factors.Normal and 0 in arguments.constants:
            squares = (batch.y - arguments.constants[0]) ** 2
            natural = family.natural(np.full(batch.count, 1.5), 0.5 * squares * slope)
            return ConjugateSites(arguments, natural, 0.5 * (np.log(slope) - LOG_2PI))
    if family is families.Beta and entry.is_plain:
        if kind is factors.Beta and not batch.unknown:
            return ConjugateSites(
                arguments, family.natural(batch.a, batch.b), -betaln(batch.a, batch.b)
            )
        if kind in (factors.Binomial, factors.Bernoulli):
            a, b = batch.y + 1, batch.trials - batch.y + 1
            return ConjugateSites(
                arguments, family.natural(a, b), -betaln(a, b) - np.log(a + b - 1)
            )
    return None
